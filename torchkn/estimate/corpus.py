"""Reading a training corpus into one stream of ids, and choosing its vocabulary."""

import unicodedata
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice, repeat
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.estimate.batches import Source, batches_of, describe_source, encode_batch, text_blocks
from torchkn.estimate.count_files import count_files, read_count_files
from torchkn.estimate.options import Options
from torchkn.estimate.recover import Earlier
from torchkn.estimate.sources import Listed
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.shuffle import take
from torchkn.runtime.columns.workspace import Workspace
from torchkn.runtime.memory import resident_memory
from torchkn.runtime.threads import ordered_map
from torchkn.tables.table import ORDER_LIMIT
from torchkn.text import vocabulary
from torchkn.text.encoder import Encoder, collect, fresh_lexicon
from torchkn.text.lexicon import WORD_LIMIT, Lexicon
from torchkn.text.lookalikes import script_doubts
from torchkn.text.normaliser import Normaliser
from torchkn.text.numbers import PAST_TOTAL, TOTAL_LIMIT, split_weights
from torchkn.text.packed import Packed, without_blanks
from torchkn.text.reader import Block
from torchkn.text.subwords import Subwords, open_tokenizer
from torchkn.text.vocabulary import BOS, EOS, MARKERS, UNK, Vocabulary
from torchkn.text.word_lists import words_alone
from torchkn.text.words import Words, split_words

_LINE_BYTES = 32  # of memory for each byte of a line, with several lines in flight
_TOKENIZER_BYTES = 100 << 20  # what a tokenizer allocates to encode one block


class NfcWatch:
    """Notes whether composing accents changes any of the text."""

    changed = False

    def see(self, data: bytes) -> None:
        if not self.changed and not data.isascii():
            text = data.decode("utf-8", "surrogateescape")
            self.changed |= not unicodedata.is_normalized("NFC", text)


class Corpus(NamedTuple):
    encoder: Encoder
    stream: Column  # int32: </s>, then every sentence's words and </s>
    weights: Column | None = None  # float64: those of the stream's positions after the first
    listed: Listed = MappingProxyType({})  # n-grams from files of counts
    earlier: Earlier | None = None  # a model whose counts are added


def listed_words(source: Source, encoding: str | None, normaliser: Normaliser) -> Vocabulary:
    """The markers, and the words of a file or of some strings."""
    lexicon = fresh_lexicon()
    for data in words_alone(text_blocks(source, encoding)):
        collect(lexicon, split_words(normaliser(data)))
    if lexicon.count == len(MARKERS):
        raise TorchknError(f"{describe_source(source, 'vocab')}: the word list is empty")
    return Vocabulary(*lexicon.contents())


def _with_one_unknown(
    vocab: Vocabulary, options: Options, settled: int = 0
) -> tuple[Vocabulary, Array | None]:
    """`--unk NAME` stands for that word also as the text settings change it."""
    if options.closed_vocab and options.unk is None:
        return vocab, None
    names = vocabulary.unknown_names(options.unk)
    if options.unk is not None:
        changed = options.normaliser(f"{options.unk}\n".encode()).decode().split()
        names += changed if len(changed) == 1 else []
    return vocabulary.with_one_unknown(vocab, names, options.unk, settled)


def _numbered_words(options: Options) -> Vocabulary:
    """The vocabulary of bare ids. Markers that are not given get the ids after the others."""
    if options.vocab_size is None:
        raise TorchknError("training from id sequences needs tokenizer= or vocab_size=")
    words = [str(index) for index in range(options.vocab_size)]
    markers = []
    for given, marker in ((options.bos_id, "<s>"), (options.eos_id, "</s>")):
        if given is not None and not 0 <= given < options.vocab_size:
            raise TorchknError(f"the id {given} of {marker} is not below vocab_size")
        markers.append(len(words) if given is None else given)
        words += [marker] * (given is None)
    return vocabulary.vocabulary_of(words, markers[0], markers[1], None)


def _fixed_encoder(options: Options, normaliser: Normaliser, text: bool) -> Encoder | None:
    """The encoder, unless the corpus itself decides the vocabulary."""
    limits = [x for x in (options.vocab, options.vocab_size, options.min_count) if x is not None]
    for name, value in (("--vocab-size", options.vocab_size), ("--min-count", options.min_count)):
        if value is not None and not 1 <= value <= WORD_LIMIT:
            raise TorchknError(f"{name} must be from 1 to {WORD_LIMIT:,}")
    if options.unk is not None and (options.tokenizer is not None or not text):
        raise TorchknError("--unk is for a model over words; a tokenizer has its own")
    if options.tokenizer is None and not text:
        return Encoder(_numbered_words(options), normaliser)
    if options.bos_id is not None or options.eos_id is not None:
        raise TorchknError("bos_id and eos_id are for id sequences that have no tokenizer")
    if options.tokenizer is not None:
        if limits or options.closed_vocab:
            raise TorchknError(
                "--tokenizer fixes the vocabulary; drop the other vocabulary options"
            )
        subwords, vocab = open_tokenizer(options.tokenizer)
        return Encoder(vocab, normaliser, subwords=subwords)
    if options.vocab is not None:
        if len(limits) > 1:
            raise TorchknError("--vocab fixes the words; drop --vocab-size and --min-count")
        listed = listed_words(options.vocab, options.encoding, normaliser)
        return Encoder(_with_one_unknown(listed, options)[0], normaliser, options.closed_vocab)
    if limits and options.closed_vocab:
        raise TorchknError("--closed-vocab has no <unk> for --vocab-size or --min-count to use")
    return None


def _frequent(counts: Array, options: Options) -> Array:
    """[V] mask of the words to keep. Among equal counts the word seen first stays."""
    keep = counts >= (options.min_count or 1)
    if options.vocab_size is not None:
        ranked = np.argsort(-counts[len(MARKERS) :], kind="stable") + len(MARKERS)
        keep[ranked[options.vocab_size :]] = False
    keep[: len(MARKERS)] = True
    return keep


def _check_coverage(unknown: float, words: float) -> None:
    if (share := unknown / max(words, 1)) > 0.5:
        warn(f"{share:.0%} of the training words are outside the vocabulary, and became <unk>")


def _word_counts(space: Workspace, corpus: Corpus) -> Array:
    """float64 [V]: how often each word occurs. Listed orders all count the same text."""
    counts = np.zeros(size := len(corpus.encoder.vocab))
    for n, (ids, own) in corpus.listed.items():
        pairs = zip(ids.blocks(n * space.block), own.blocks(space.block), strict=True)
        last = sum(np.bincount(a.read()[n - 1 :: n], b.read(), size) for a, b in pairs)
        counts = np.maximum(counts, last)
    weights = repeat(None) if corpus.weights is None else corpus.weights.blocks(space.block)
    for ids, some in zip(corpus.stream[1:].blocks(space.block), weights, strict=False):
        np.add.at(counts, ids.read(), 1.0 if some is None else some.read())
    return counts


def _renumbered(space: Workspace, corpus: Corpus, encoder: Encoder, ids: Array | None) -> Corpus:
    """The corpus with another encoder, and with these int32 ids in place of its own."""
    if ids is None:
        return corpus._replace(encoder=encoder)
    new = space.column([space.store(ids)], np.int32)
    listed = {n: (take(space, new, own), count) for n, (own, count) in corpus.listed.items()}
    return Corpus(encoder, take(space, new, corpus.stream), corpus.weights, listed)


class _Reading:
    """One pass over a corpus."""

    def __init__(self, space: Workspace, options: Options, watch: NfcWatch, order: int) -> None:
        self.space, self.options, self.watch, self.order = space, options, watch, order
        self.normaliser = options.normaliser
        self.weighted = options.weighted or options.weight_field is not None
        self._weights = deque[Array]()  # of the lines of the batches that are on their way

    def without_weights(self, batch: Any) -> Any:
        if not self.weighted:
            return batch
        if not isinstance(batch, Block):
            raise TorchknError("id sequences cannot be weighted")
        batch, weights = split_weights(batch)
        self._weights.append(weights)
        return batch

    def _prepare(self, data: bytes) -> bytes:
        if (prepared := self.normaliser(data)) != data and self.normaliser.nfc:
            self.watch.see(data)
        return prepared

    def _listed(self, to_ids: Callable[[Words], Array], pieces: bool = False) -> Listed:
        """Counted `pieces`, and the words of a recipe, are already prepared."""
        if not (paths := count_files(self.options.counts, self.order)):
            return {}
        prepare = bytes if pieces or self.normaliser.recipe else self._prepare
        return read_count_files(self.space, paths, self.options.encoding, prepare, to_ids)

    def _listed_tokens(self, tokens: Vocabulary) -> Listed:
        """Counts spell a tokenizer's pieces as they are, but its markers as `<s>` and `</s>`."""
        lexicon = fresh_lexicon()
        listed = dict(self._listed(lambda words: lexicon.look_up(*words[:2], grow=True), True))
        ids = vocabulary.translate(words := Vocabulary(*lexicon.contents()), tokens)
        ids[[UNK, BOS, EOS]] = tokens.unk_id or 0, tokens.bos_id, tokens.eos_id
        for word in np.flatnonzero(ids < 0)[:1]:
            raise TorchknError(
                f"{describe_source(list(map(Path, self.options.counts)), 'the counts')}: "
                f"{words[word][:60]!r} is not one of the tokenizer's pieces; make the counts with "
                "the same --tokenizer"
            )
        if 1 in listed and tokens.bos_id == tokens.eos_id:  # which would then be counted twice
            own, counts = (each.read() for each in listed[1])
            listed[1] = Column.of(own[own != BOS]), Column.of(counts[own != BOS])
        new = self.space.column([self.space.store(ids)], np.int32)
        return {n: (take(self.space, new, own), count) for n, (own, count) in listed.items()}

    def _store(self, parts: Iterable[Packed], eos: int) -> tuple[Column, Column | None]:
        """(the stream, its weights)."""
        space, pieces, weights, waiting = self.space, [], [], [np.full(1, eos, np.int32)]
        tokens, stored, strays, total = 0, 0, 0, 0.0
        for part in parts:
            if self.weighted:
                lengths = np.diff(part.offsets)
                own = self._weights.popleft().repeat(lengths * (lengths > 1))
                if (total := total + own.sum()) >= TOTAL_LIMIT:
                    raise TorchknError(f"the weighted words {PAST_TOTAL}; use smaller weights")
                weights.append(space.store(own))
            waiting.append(without_blanks(part).ids)
            tokens, strays = tokens + len(waiting[-1]), strays + part.strays
            if tokens - stored >= space.block:
                pieces.append(space.store(np.concatenate(waiting)))
                waiting, stored = [], tokens
        if waiting:
            pieces.append(space.store(np.concatenate(waiting)))
        if strays:
            warn(f"{strays:,} <s> or </s> in mid-sentence were counted as <unk>")
        stream = space.column(pieces, np.int32)
        return stream, space.column(weights, np.float64) if weights else None

    def discover(self, batches: Iterable[Any], lexicon: Lexicon, prepare: Any = None) -> Corpus:
        """New words get their ids in the order in which they first occur."""
        space, options, charged, settled = self.space, self.options, 0, lexicon.count

        def split(block: Block) -> Words:
            if not isinstance(block, Block):
                raise TorchknError("without a tokenizer, a corpus cannot mix text and id sequences")
            return split_words((prepare or self._prepare)(block.data))

        def checked(ids: Array) -> Array:
            nonlocal charged
            if options.closed_vocab and (ids == UNK).any():
                raise TorchknError(
                    "the corpus has <unk>, or a marker in mid-sentence, which "
                    "--closed-vocab cannot hold"
                )
            if lexicon.nbytes > charged:
                space.set_aside(2 * (lexicon.nbytes - charged), "the vocabulary")
                charged = lexicon.nbytes
            return ids

        listed = self._listed(
            lambda words: checked(lexicon.look_up(*words[:2], grow=True)), bool(prepare)
        )
        parts = (collect(lexicon, w) for w in ordered_map(split, batches, min(space.threads, 2)))
        stream, weights = self._store((p._replace(ids=checked(p.ids)) for p in parts), EOS)
        encoder = Encoder(Vocabulary(*lexicon.contents()), self.normaliser, options.closed_vocab)
        corpus = Corpus(encoder, stream, weights, listed)
        if prepare is None:
            vocab, ids = _with_one_unknown(encoder.vocab, options, settled)
            corpus = _renumbered(space, corpus, replace(encoder, vocab=vocab), ids)
        if options.vocab_size is None and options.min_count is None:
            return corpus
        counts = _word_counts(space, corpus)
        vocab, ids = vocabulary.select_words(corpus.encoder.vocab, _frequent(counts, options))
        _check_coverage(counts[ids <= UNK].sum(), counts[len(MARKERS) :].sum() + counts[UNK])
        return _renumbered(space, corpus, replace(encoder, vocab=vocab), np.maximum(ids, UNK))

    def discover_pieces(
        self, batches: Iterable[Any], lexicon: Lexicon, subwords: Subwords
    ) -> Corpus:
        """As CCNet trains, by giving lmplz what `spm_encode` prints.

        The model's words are the pieces that occur, and text that SentencePiece does not know is a
        word too. Both change the probabilities, and with them the cut-offs of a filter.
        """

        def pieces(data: bytes) -> bytes:
            lines = self.normaliser(data).decode("utf-8", "replace").split("\n")
            split = subwords.engine.encode(lines, out_type=str, num_threads=1)
            return "\n".join(map(" ".join, split)).encode()

        corpus = self.discover(batches, lexicon, pieces)
        if len(corpus.encoder.vocab) == len(MARKERS):
            return corpus
        return corpus._replace(encoder=corpus.encoder.with_tokenizer(subwords.engine))

    def encode(self, batches: Iterable[Any], encoder: Encoder) -> Corpus:
        def to_ids(words: Words) -> Array:
            ids = vocabulary.ids_of(encoder.vocab, words).clip(UNK, None)
            if encoder.closed and UNK in ids:
                raise TorchknError("the counts have a word that is not in the closed vocabulary")
            return ids

        def parts() -> Iterator[Packed]:
            for batch in batches:
                if self.normaliser.nfc and encoder.over_words and isinstance(batch, Block):
                    self.watch.see(batch.data)
                yield encode_batch(encoder, batch)

        listed = self._listed(to_ids) if encoder.over_words else self._listed_tokens(encoder.vocab)
        corpus = Corpus(encoder, *self._store(parts(), encoder.vocab.eos_id), listed)
        if encoder.over_words:
            counts = _word_counts(self.space, corpus)
            _check_coverage(counts[UNK], counts[len(MARKERS) :].sum() + counts[UNK])
        return corpus

    def read(self, batches: Iterator[Any], start: Encoder | None, grows: bool) -> Corpus:
        space, before = self.space, resident_memory()
        first = list(islice(batches, 1))
        space.set_aside(max(resident_memory() - before, 0), "reading the corpus")  # as with Parquet
        text, before = all(isinstance(each, Block) for each in first), resident_memory()
        encoder = start or _fixed_encoder(self.options, self.normaliser, text)
        batches, subwords = chain(first, batches), None if encoder is None else encoder.subwords
        lexicon = fresh_lexicon() if start is None else Lexicon(*vocabulary.spellings(start.vocab))
        if encoder is None or (start is not None and grows and subwords is None):
            return self.discover(batches, lexicon)
        working = _TOKENIZER_BYTES * (subwords is not None)
        space.set_aside(max(resident_memory() - before, 0) + working, "the vocabulary or tokenizer")
        as_ccnet = grows if start else text and self.normaliser.recipe
        if as_ccnet and subwords is not None and subwords.kind == "sentencepiece":
            return self.discover_pieces(batches, lexicon, subwords)
        return self.encode(batches, encoder)


def read_corpus(
    space: Workspace,
    source: Source,
    options: Options,
    watch: NfcWatch | None = None,
    *,
    order: int = ORDER_LIMIT,
    start: tuple[Encoder, bool] | None = None,
) -> Corpus:
    """Read a training corpus, with warnings about text that would be counted wrongly.

    `start` is the encoder of an earlier model, and whether its vocabulary may grow.
    """
    reading = _Reading(space, options, watch or NfcWatch(), order)
    reader = replace(
        options.reader(),
        longest=space.room // _LINE_BYTES,
        weight_field=options.weight_field,
        weighted=reading.weighted,
    )
    tokenizer = options.tokenizer if start is None else start[0].subwords
    if options.text_recipe is not None and tokenizer is None:
        warn("without --tokenizer this counts words, where the recipe counts SentencePiece pieces")

    def checked(batch: Any) -> Any:
        by_words = tokenizer is None and not options.characters
        if by_words and isinstance(batch, Block) and batch.line == 1:
            name = "the corpus" if batch.name == "sentence" else batch.name
            reader.doubt(name, script_doubts(batch.data))
        return reading.without_weights(batch)

    with closing(batches_of(source, options.encoding, reader=reader)) as batches:
        corpus = reading.read(map(checked, batches), *start or (None, True))
    if len(corpus.stream) == 1 and not corpus.listed and start is None:
        name = describe_source(list(map(Path, options.counts)) or source, "the corpus")
        raise TorchknError(f"{name}: there are no words to train on")
    return corpus
