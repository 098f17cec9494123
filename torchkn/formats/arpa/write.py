"""Writing ARPA files. N-grams go in the order of their words' ids, which IRSTLM needs."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np

from torchkn.errors import warn
from torchkn.formats.arpa.rows import format_rows
from torchkn.formats.arpa.spelling import nemo_spelling, plain_spelling
from torchkn.formats.checkpoint import Checkpoint, backoff_tables
from torchkn.runtime.arrays import Array, index_type
from torchkn.runtime.columns.sort import sort_keys
from torchkn.runtime.files import PathLike, output_name, writing
from torchkn.runtime.progress import progress
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.tables.entries import entries_at, scan, words_of
from torchkn.tables.table import NEVER, Tables
from torchkn.text.encoder import Encoder
from torchkn.text.vocabulary import UNK, spellings

COMPOSED = "nfc_changed_text"  # in a checkpoint's `about`, if composing changed its training text
_TASK_BYTES = 3 << 20  # about how much text one task formats

Rows = tuple[Array, Array, Array | None]  # int32 [M, n] ids, log-probabilities and backoffs


def report_losses(
    name: str, form: str, encoder: Encoder, about: dict[str, Any], nemo: bool = False
) -> None:
    """Warn of what a file of words and values, such as ARPA, cannot keep."""
    text = encoder.normaliser
    changed = text.lowercase or text.strip_punctuation or text.characters or text.recipe
    if changed or (encoder.subwords is not None and not nemo):
        warn(
            f"{name}: {form} does not keep the model's text settings; prepare its input the same "
            "way"
        )
    if about.get(COMPOSED):
        warn(
            f"{name}: training composed the text's accents (NFC), but {form} is matched byte for "
            f"byte, so some words will be unknown; train straight to {form}, or with --no-nfc"
        )
    if about.get("normalised") is False:
        warn(f"{name}: {form} cannot say that stupid backoff's scores are not probabilities")
    if form == "ARPA" and encoder.over_words and encoder.vocab.index("<UNK>") != UNK:
        warn(f"{name}: the model has the word <UNK>, which readers of ARPA take for <unk>")
    if form != "ARPA" and encoder.over_words and (unknown := encoder.vocab[UNK]) != "<unk>":
        warn(f"{name}: {form} spells {unknown} as <unk>, which changes no score")
    if encoder.closed:
        warn(f"{name}: {form} has no closed vocabulary; an unknown word will cost log10 -99")


class ArpaWriter:
    """Writes the 1-grams, and then each higher order from rows that are already sorted.

    Args:
        path: The file, compressed as its suffix says, or `-`.
        encoder: The model's words and text settings.
        about: How the model was made. What ARPA cannot keep of it gives warnings.
        nemo: Spell tokens as NeMo does.
    """

    srilm = False  # the values are in log10 already, and are laid out as SRILM does it

    def __init__(self, path: PathLike, encoder: Encoder, about: dict[str, Any], nemo: bool) -> None:
        self._path, self.vocab, self._nemo = path, encoder.vocab, nemo
        self._words, opening, self.unwritten = (nemo_spelling if nemo else plain_spelling)(encoder)
        self.first = np.arange(len(self.vocab), dtype=np.int32)  # each word's id when it opens
        self.first[self.vocab.bos_id] = opening
        self.listed = np.ones(len(self._words), np.bool_)  # the 1-grams
        self.listed[self.unwritten[self.unwritten != self.vocab.unk_id]] = False
        self.name = output_name(path)
        report_losses(self.name, "ARPA", encoder, about, nemo)

    @contextmanager
    def open(self, higher: list[int]) -> Iterator[list[int]]:
        """Takes how many n-grams each order from 2 up has, and gives that for every order."""
        counts = [int(self.listed.sum()), *higher]
        padded = self._nemo and not higher  # NeMo reads no model of order 1
        with writing(self._path) as file:
            self._file: IO[bytes] = file
            lines = (b"ngram %d=%d\n" % each for each in enumerate(counts + [0] * padded, 1))
            file.write(b"\n" * self.srilm + b"\\data\\\n" + b"".join(lines))
            yield counts
            file.write(b"\n\\2-grams:\n" * padded + b"\n\\end\\\n")

    def task_rows(self, n: int) -> int:
        """How many n-grams to give each task."""
        word = len(spellings(self._words)[0]) / len(self._words) + 1
        return max(int(_TASK_BYTES / (n * word + 64)), 1)

    def unigrams(self, given: Array, backoffs: bool) -> None:
        """Write [V, 2] log-probabilities and backoffs."""
        bos, values = self.vocab.bos_id, np.zeros((len(self._words), 2), np.float32)
        values[:, 0] = NEVER
        values[: len(given)] = given
        if (opening := self.first[bos]) != bos:  # its successors belong to <s>
            values[opening, 1], values[bos, 1] = values[bos, 1], 0
        if not self.srilm:  # as lmplz writes it; a common recipe copies this row to </s>
            values[opening, 0] = 0
        self._file.write(b"\n\\1-grams:\n")
        listed, size = np.flatnonzero(self.listed).astype(np.int32), self.task_rows(1)
        for at in range(0, len(listed), size):
            logprob, backoff = values[ids := listed[at : at + size]].T
            shown = backoff if backoffs else None
            self._file.write(
                format_rows(self._words, ids[:, None], logprob, shown, self.srilm).data
            )

    def writable(self, ids: Array) -> Array:
        """Which of [M, n] ids the form can hold."""
        return np.asarray(~np.isin(ids, self.unwritten).any(1))

    def _format(self, task: Callable[[], Rows]) -> tuple[Array, int]:
        ids, logprob, backoff = task()
        if len(self.unwritten):
            kept = self.writable(ids)
            ids, logprob = ids[kept], logprob[kept]
            backoff = None if backoff is None else backoff[kept]
        ids[:, 0] = self.first[ids[:, 0]]
        return format_rows(self._words, ids, logprob, backoff, self.srilm), len(ids)

    def higher(
        self,
        n: int,
        tasks: Iterable[Callable[[], Rows]],
        threads: int,
        advance: Callable[[float], Any],
    ) -> None:
        """Write order `n`, and report each number of rows to `advance`."""
        self._file.write(b"\n\\%d-grams:\n" % n)
        for text, rows in ordered_map(self._format, tasks, threads):
            self._file.write(text.data)
            advance(rows)


def sorted_slots(tables: Tables[Array], rank: Array, fillers: bool = False) -> Iterator[Array]:
    """For orders 2 and up, the slots of the model's own n-grams, sorted by their words.

    `rank` is where each word sorts as the first of an n-gram. With `fillers`, the n-grams that
    are there only as the suffixes of others come too.
    """
    for n, table in enumerate(tables.higher, 2):
        kind = index_type(table.layout.slots)
        blocks = [
            (b.slot.astype(kind), rank[b.prefix].astype(np.int64) * tables.words + b.word)
            for b in scan(tables, n)
        ]
        slots, keys = map(np.concatenate, zip(*blocks, strict=True))
        del blocks
        slots = slots[sort_keys(keys)[1]]
        del keys
        rank = np.zeros(table.layout.slots, kind)
        rank[slots] = np.arange(len(slots), dtype=kind)
        yield slots if fillers or not len(table.fillers) else slots[~np.isin(slots, table.fillers)]


def _table_rows(tables: Tables[Array], n: int, slots: Array) -> Rows:
    entries = entries_at(tables, n, slots)
    backoff = entries.backoff if n < tables.order else None
    return words_of(tables, n, entries), entries.logprob, backoff


def _nemo_counts(tables: Tables[Array], writer: ArpaWriter) -> list[int]:
    """NeMo needs the suffix of every n-gram, so fillers count."""
    counts = [table.layout.count for table in tables.higher]
    if not len(writer.unwritten):
        return counts
    kept = [
        sum(int(writer.writable(words_of(tables, n, block)).sum()) for block in scan(tables, n))
        for n in range(2, tables.order + 1)
    ]
    if lost := sum(counts) - sum(kept):
        warn(f"{writer.name}: {lost:,} n-grams were left out, as a word of theirs is not a token")
    return kept


def write_arpa(path: PathLike, checkpoint: Checkpoint, nemo: bool = False) -> list[int]:
    """Write a backoff model's tables. Returns how many n-grams each order has in the file."""
    tables = backoff_tables(checkpoint)
    writer = ArpaWriter(path, checkpoint.encoder, checkpoint.about, nemo)
    higher = _nemo_counts(tables, writer) if nemo else tables.counts[1:]
    with writer.open(higher) as counts, progress("writing", sum(higher), " n-grams") as advance:
        writer.unigrams(tables.unigrams.reshape(-1, 2), tables.order > 1)
        for n, slots in enumerate(sorted_slots(tables, writer.first, nemo), 2):
            size = writer.task_rows(n)
            parts = (slots[at : at + size] for at in range(0, len(slots), size))
            tasks = (partial(_table_rows, tables, n, part) for part in parts)
            writer.higher(n, tasks, thread_count(), advance)
    return counts
