"""Writing ARPA files. N-grams go in the order of their words' ids, which IRSTLM needs."""

import re
from collections.abc import Iterator

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.formats.arpa.rows import format_rows
from torchkn.formats.checkpoint import Checkpoint, backoff_tables
from torchkn.runtime.arrays import Array, index_type
from torchkn.runtime.columns.sort import sort_keys
from torchkn.runtime.files import PathLike, writing
from torchkn.runtime.progress import show_progress
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.tables.entries import entries_at, scan, words_of
from torchkn.tables.table import NEVER, Tables
from torchkn.text.vocabulary import MARKERS, Vocabulary, vocabulary_of

_ROWS = 1 << 15


def _spellings(vocab: Vocabulary) -> tuple[Vocabulary, int]:
    """The words as ARPA must spell them, markers that the model lacks last; and the id of <s>."""
    words = list(vocab)
    opening = len(words) if vocab.bos_id == vocab.eos_id else vocab.bos_id
    for marker, word in zip(MARKERS, (vocab.unk_id, opening, vocab.eos_id), strict=True):
        if word is not None and word < len(vocab):
            words[word] = marker
    words += ["<s>"] * (opening == len(vocab)) + ["<unk>"] * (vocab.unk_id is None)
    spelled = vocabulary_of(words)
    if re.search("[ \t\r\n]", "".join(words)) or "" in words or len(set(words)) < len(words):
        raise TorchknError(
            "ARPA cannot hold this vocabulary: tokens are repeated or hold white space"
        )
    return spelled, opening


def _unigram_rows(
    tables: Tables[Array], vocab: Vocabulary, spelled: Vocabulary, opening: int
) -> Array:
    values = np.zeros((len(spelled), 2), np.float32)
    values[:, 0] = NEVER
    values[: len(vocab)] = tables.unigrams.reshape(-1, 2)
    if opening != vocab.bos_id:  # one token for both ends: its successors belong to <s>
        values[opening, 1], values[vocab.bos_id, 1] = values[vocab.bos_id, 1], 0
    ids = np.arange(len(spelled), dtype=np.int32)[:, None]
    return format_rows(spelled, ids, values[:, 0], values[:, 1] if tables.higher else None)


def sorted_slots(tables: Tables[Array], rank: Array) -> Iterator[Array]:
    """For orders 2 and up, the slots of the model's own n-grams, sorted by their words.

    `rank` is where each word sorts as the first of an n-gram.
    """
    for n, table in enumerate(tables.higher, 2):
        kind = index_type(table.layout.slots)
        blocks = [
            (
                block.slot.astype(kind),
                rank[block.prefix].astype(np.int64) * tables.words + block.word,
            )
            for block in scan(tables, n)
        ]
        slots, keys = map(np.concatenate, zip(*blocks, strict=True))
        del blocks
        slots = slots[sort_keys(keys)[1]]
        del keys
        rank = np.zeros(table.layout.slots, kind)
        rank[slots] = np.arange(len(slots), dtype=kind)
        yield slots[~np.isin(slots, table.fillers)] if len(table.fillers) else slots


def write_arpa(path: PathLike, checkpoint: Checkpoint) -> None:
    encoder, tables = checkpoint.encoder, backoff_tables(checkpoint)
    vocab, normaliser = encoder.vocab, encoder.normaliser
    spelled, opening = _spellings(vocab)
    if normaliser.lowercase or normaliser.strip_punctuation or encoder.subwords is not None:
        warn(
            f"{path}: ARPA does not keep the model's text settings; prepare its input the same way"
        )
    if not checkpoint.normalised:
        warn(f"{path}: ARPA cannot say that stupid backoff's scores are not probabilities")
    if encoder.closed:
        warn(f"{path}: ARPA has no closed vocabulary; an unknown word will cost log10 -99")
    first = np.arange(len(vocab), dtype=np.int32)
    first[vocab.bos_id] = opening

    def rows(task: tuple[int, Array]) -> Array:
        n, slots = task
        entries = entries_at(tables, n, slots)
        ids = words_of(tables, n, entries)
        ids[:, 0] = first[ids[:, 0]]
        return format_rows(
            spelled, ids, entries.logprob, entries.backoff if n < tables.order else None
        )

    with writing(path) as file:
        counts = enumerate([len(spelled), *tables.counts[1:]], 1)
        file.write(b"\\data\\\n" + b"".join(b"ngram %d=%d\n" % each for each in counts))
        file.write(b"\n\\1-grams:\n" + _unigram_rows(tables, vocab, spelled, opening).tobytes())
        for n, slots in enumerate(sorted_slots(tables, first), 2):
            show_progress(f"writing {n}-grams")
            file.write(b"\n\\%d-grams:\n" % n)
            tasks = ((n, slots[at : at + _ROWS]) for at in range(0, len(slots), _ROWS))
            for text in ordered_map(rows, tasks, thread_count()):
                file.write(text.data)
        file.write(b"\n\\end\\\n")
