"""Fitting a set of labels to a model's words, or to those of a lexicon."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.arrays import Array, offsets_of
from torchkn.tasks.decode.labels.description import Labels
from torchkn.tasks.decode.scorer.letters import fit_letters, no_letters
from torchkn.tasks.decode.scorer.orthography import Marks, Orthography, as_bytes, as_text
from torchkn.tasks.decode.scorer.reader import SOFT_BREAK, SOFT_POINT, KnownWords, Spelled
from torchkn.tasks.decode.scorer.spellings import Entry, Spellings
from torchkn.tasks.decode.scorer.token_model import NO_TOKEN, token_ids
from torchkn.tasks.decode.scorer.tree import Lines
from torchkn.tasks.decode.scorer.vocabulary_tree import known_words
from torchkn.tasks.decode.scorer.word_model import WordModel
from torchkn.text.normaliser import Normaliser
from torchkn.text.phrases import fold, fold_case
from torchkn.text.vocabulary import MARKERS, UNK, as_lines, translate, vocabulary_of

_WORD_LIMIT = 200  # bytes; longer words stay out of the tree
SOFT_BREAKS = bytes(range(SOFT_POINT, SOFT_BREAK + 1))


def packed(texts: Sequence[bytes]) -> tuple[Array, Array]:
    """With one more label, a space, that ends the text."""
    offsets = offsets_of([*map(len, texts), 1]).astype(np.int32)
    return np.frombuffer(b"".join([*texts, b" "]), np.uint8).copy(), offsets


def _check_coverage(letters: bytes, words: bytes, unigrams: Array, chosen: Array) -> None:
    """Warn or refuse if these bytes cannot spell the chosen lines of `words`."""
    lines, spellable = Lines.of(words), np.zeros(256, np.bool_)
    spellable[list(set(letters))] = spellable[10] = True
    lacking = np.logical_or.reduceat(~spellable[lines.text], lines.starts)
    share = np.exp(unigrams, dtype=np.float64) * chosen
    if not (chosen & ~lacking).any():
        raise TorchknError(
            "the labels cannot spell any word of the model or the lexicon; check that both "
            "are for the same language and script"
        )
    if (lost := share[lacking].sum() / max(share.sum(), 1e-300)) > 0.2:
        word = words.split(b"\n")[int(np.argmax(share * lacking))]
        warn(
            f"the labels cannot spell {lost:.0%} of the model's text, such as "
            f"{word.decode(errors='replace')[:40]!r}"
        )


class Speller:
    """Works out what each label spells (`spelled`), and which spellings are words (`words`).

    With `closed`, only the lexicon's words can be written, or the model's if there is no lexicon.
    `spellings` is None unless the lexicon gives some.
    """

    def __init__(
        self,
        labels: Labels,
        model: WordModel,
        lexicon: Sequence[Entry] | None = None,
        closed: bool = False,
        marks: Marks = Marks.SPLIT,
    ) -> None:
        self.labels, self.model, self.closed = labels, model, closed
        self.unspaced = not any(b" " in text for text in labels.texts)
        vocab, unigrams = model.vocab, model.unigrams()
        self.unk_logprob = 0.0 if vocab.unk_id is None else float(unigrams[vocab.unk_id])
        real: Any = model.parts.ids.any(0)  # a listed word that the model lacks scores as <unk>
        own = np.where(real, unigrams, -np.inf) if model.encoder.over_words else unigrams
        tokens = token_ids(labels, model.encoder, own) if model.tables else None
        self.over_words = tokens is None and bool(model.tables)
        if closed and lexicon is None and not self.over_words:
            raise TorchknError("lexicon=True needs a model over words; give a list of words")
        normaliser = model.encoder.normaliser
        if not self.over_words:
            vocab = vocabulary_of([*MARKERS, *(word for word, _ in lexicon or ())])
            own = unigrams = np.zeros(len(vocab), np.float32)
            real, normaliser = np.ones(len(vocab), np.bool_), Normaliser(nfc=False)
        self.orthography = Orthography(labels, as_lines(vocab), own, normaliser, marks)
        self.spellings: Spellings | None = None
        if tokens is None:
            tokens = np.full(len(labels.texts), NO_TOKEN, np.int32)
        if lexicon and any(spelling for _, spelling in lexicon):
            self.spellings = Spellings(lexicon, labels, self.orthography.as_labels_write)
            for_words = for_phrases = self.spellings.variants.texts
            words = self._spelled_words(self.spellings, unigrams, real)
            tokens = tokens[self.spellings.columns]
        else:
            for_words = list(map(self.orthography.spell, labels.texts))
            for_phrases = list(map(fold, labels.texts))
            words = self._written_words(b"".join(for_words) + b" ", lexicon, unigrams, real)
        tokens = np.append(tokens, np.int32(NO_TOKEN))
        self.spelled = Spelled(packed(for_words), packed(for_phrases), tokens)
        self.words = words._replace(
            unk_id=model.vocab.unk_id or 0, scored=self.over_words, closed=closed
        )

    def _written_words(
        self, letters: bytes, lexicon: Sequence[Entry] | None, unigrams: Array, real: Array
    ) -> KnownWords:
        """Of words that are spelled alike, the tree keeps the likeliest that the model has."""
        orthography = self.orthography
        lines, ids = Lines.of(orthography.words), np.arange(len(unigrams))
        chosen = (ids >= len(MARKERS)) & (lines.sizes <= _WORD_LIMIT)
        prices = fit_letters(lines) if self.over_words else no_letters()
        if self.over_words and lexicon is not None:
            wanted = set(as_bytes(orthography.simplify("\n".join(w for w, _ in lexicon))).split())
            chosen &= np.array([word in wanted for word in orthography.words.split(b"\n")[:-1]])
        soft = bool(set(letters) & set(SOFT_BREAKS))
        if self.over_words or self.closed:
            _check_coverage(letters + b".," * soft, orthography.words, unigrams, chosen)
        if soft:
            lines = Lines.of(orthography.words_with_breaks())
        ranked = ids[chosen][np.lexsort((unigrams[chosen], real[chosen]))]
        return known_words(lines, ids, unigrams, ranked, soft)._replace(letters=prices)

    def _spelled_words(self, spellings: Spellings, unigrams: Array, real: Array) -> KnownWords:
        ids = np.full(len(spellings.keys), UNK)
        if self.over_words:
            ids = self._ids_of(spellings.words, np.where(real, unigrams, -np.inf))
            if (missing := (ids == UNK).mean()) > 0.9:
                word = spellings.words[int(np.argmax(ids == UNK))]
                warn(f"the model lacks {missing:.0%} of the lexicon's words, such as {word[:40]!r}")
        lines = Lines.of(b"".join(key + b"\n" for key in spellings.keys))
        return known_words(lines, ids, unigrams[ids], np.arange(len(ids)))

    def _ids_of(self, words: Sequence[str], unigrams: Array) -> Array:
        """Each word's id as the model normalises it, or else in its likeliest case, or `UNK`."""
        vocab, normaliser = self.model.vocab, self.model.encoder.normaliser
        text = as_text(normaliser("\n".join([*words, ""]).encode("utf-8", "replace")))
        words = [word.strip() for word in text.split("\n")[:-1]]
        ids = translate(vocabulary_of(words), vocab)
        if len(missing := np.flatnonzero((ids < 0) | (unigrams[ids] == -np.inf))):
            forms = fold_case(as_text(as_lines(vocab))).split("\n")
            rising = np.argsort(unigrams, kind="stable")[np.isinf(unigrams).sum() :].tolist()
            likeliest = {forms[k]: k for k in rising}
            ids[missing] = [likeliest.get(fold_case(words[k]), UNK) for k in missing.tolist()]
        return ids
