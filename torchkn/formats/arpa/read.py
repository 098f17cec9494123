"""Reading ARPA files, as KenLM, SRILM, IRSTLM, Kaldi and Sphinx write them."""

import re
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from itertools import chain, groupby
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.formats.arpa.rows import parse_rows
from torchkn.formats.checkpoint import Checkpoint, backoff_checkpoint
from torchkn.runtime.arrays import LN10, Array
from torchkn.runtime.files import PathLike
from torchkn.runtime.progress import notice, show_progress
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.tables.assemble import Assembler, Keyed
from torchkn.tables.build import DuplicateKey
from torchkn.tables.entries import entries_at, words_of
from torchkn.tables.table import NEVER, ORDER_LIMIT
from torchkn.text import vocabulary
from torchkn.text.encoder import Encoder, fresh_lexicon
from torchkn.text.lexicon import Lexicon
from torchkn.text.normaliser import Normaliser
from torchkn.text.reader import Block, count_lines, display_name, read_blocks
from torchkn.text.vocabulary import BOS, EOS, MARKERS, UNK, Vocabulary

_HEADING = re.compile(rb"\\(data\\|end\\|\d{1,9}-grams:)[ \t\v\f]*\n", re.IGNORECASE)
_COUNT = re.compile(rb"\s*ngram\s+(\d{1,9})\s*=\s*(\d{1,19})\s*", re.IGNORECASE)
_PREAMBLE_LIMIT = 16 << 20
_NO_UNK = -100 * LN10
BLOCK_BYTES = 8 << 20

Section = tuple[bytes, int]  # a heading without its first backslash, and its line


def _sections(blocks: Iterator[Block]) -> Iterator[tuple[Section, Block]]:
    """The lines between headings. Every section gives at least one block, perhaps empty."""
    section = (b"", 0)
    for block in blocks:
        data, start, line, at = block.data.replace(b"\r", b" "), 0, block.line, -1
        while (at := data.find(b"\\", at + 1)) >= 0:
            if not (heading := _HEADING.match(data, at)):
                continue
            opening = data.rfind(b"\n", 0, at) + 1
            if not data[opening:at].strip():
                yield section, Block(data[start:opening], block.name, line)
                line += count_lines(data[start : heading.end()])
                section, start = (heading[1].lower(), line - 1), heading.end()
        yield section, Block(data[start:], block.name, line)


def _read_counts(blocks: Iterator[Block]) -> list[int]:
    """Only compared with what is found: nothing is allocated from these."""
    counts: list[int] = []
    for block in blocks:
        for index, line in enumerate(block.data.split(b"\n")):
            if not line.strip() or line.lstrip().startswith(b"#"):
                continue
            match = _COUNT.fullmatch(line)
            if not match or int(match[1]) != len(counts) + 1:
                raise block.error(
                    index, f"expected 'ngram {len(counts) + 1}=COUNT' or '\\1-grams:'"
                )
            if len(counts) == ORDER_LIMIT:
                raise block.error(index, f"the order is past the limit of {ORDER_LIMIT}")
            counts.append(int(match[2]))
    return counts


class _Rows(NamedTuple):
    ids: Array  # [M, n]
    values: Array  # [M, 2]
    lines: Array  # [M]


class Reader:
    def __init__(self, name: str, counts: list[int], unk: str | None = None) -> None:
        self.name, self.counts, self.unk = name, counts, unk
        self.positive, self.two_unknowns, self.log10 = 0, False, False

    def _check_count(self, n: int, found: int, line: int) -> None:
        if found != (claimed := self.counts[n - 1]):
            raise TorchknError(
                f"{self.name}:{line}: the header counts {claimed:,} {n}-grams, but this "
                f"section has {found:,}" + "; is the file cut short?" * (found < claimed)
            )

    def _cap(self, values: Array) -> None:
        """IRSTLM's rounding can put a probability above 1."""
        self.positive += int(np.count_nonzero(above := values[:, 0] > 0))
        values[above, 0] = 0

    def unigram_rows(self, lexicon: Lexicon, blocks: Iterator[Block], heading: int) -> _Rows:
        self.lexicon, parts = lexicon, []
        for block in blocks:
            text, edges, values, lines = parse_rows(block, 1, self.log10)
            ids = lexicon.look_up(text, edges, grow=True)
            parts.append((ids, values, lines + np.int64(block.line)))
        ids, values, lines = map(np.concatenate, zip(*parts, strict=True))
        self._check_count(1, len(ids), heading)
        self._cap(values)
        return _Rows(ids, values, lines)

    def unigrams(self, blocks: Iterator[Block], heading: int) -> None:
        ids, values, lines = self.unigram_rows(fresh_lexicon(), blocks, heading)
        vocab = Vocabulary(*self.lexicon.contents())
        # KenLM reads <UNK> as <unk>. Vosk's [unk] is the unknown word only where neither is.
        usual = UNK in ids or "<UNK>" in vocab
        names = vocabulary.unknown_names(self.unk or (MARKERS[UNK] if usual else None))
        spelled, (vocab, self.renumber) = vocab, vocabulary.with_one_unknown(vocab, names, self.unk)
        if self.renumber is not None:
            unknown = np.flatnonzero(self.renumber[ids] == UNK)
            if len(both := dict.fromkeys(spelled[each] for each in np.sort(ids[unknown]))) > 1:
                warn(
                    f"{self.name}:{lines[unknown[-1]]}: {' and '.join(both)} are read as one word, "
                    "with this row's values, as in KenLM"
                )
                self.two_unknowns = True
                ids, values, lines = (np.delete(x, unknown[:-1], 0) for x in (ids, values, lines))
            elif not usual and self.unk is None:
                notice(f"{self.name}: {vocab[UNK]} is the unknown word")
            ids = self.renumber[ids]
        rows = np.unique(ids, return_index=True)[1]
        if len(again := np.setdiff1d(np.arange(len(ids)), rows)):
            if ids[rows[0]] == UNK:
                rows[0] = np.flatnonzero(ids == UNK)[-1]
            word, which = vocab[ids[again[0]]][:60], "last" if ids[again[0]] == UNK else "first"
            more = f" ({len(again) - 1:,} more rows repeat a word)" * (len(again) > 1)
            warn(
                f"{self.name}:{lines[again[0]]}: {word!r} is listed twice; its {which} row "
                f"counts, as in KenLM{more}"
            )
            ids, values = ids[rows], values[rows]
        if re.search("[\udc80-\udcff]", " ".join(vocab)):
            warn(
                f"{self.name}: some words are not UTF-8, and will match no text; convert "
                "it with --encoding"
            )
        table = np.zeros((len(vocab), 2), np.float32)
        table[: len(MARKERS), 0] = _NO_UNK, NEVER, NEVER
        table[ids] = values
        if UNK not in ids:
            warn(
                f"{self.name}: there is no <unk>, so an unknown word costs log10 -100; if it has "
                "another spelling, give --unk"
            )
        if BOS not in ids:
            warn(f"{self.name}: there is no <s>, so a sentence starts with no context")
        if EOS not in ids:
            warn(f"{self.name}: there is no </s>, so a sentence's end costs what <unk> does")
            table[EOS, 0] = table[UNK, 0]
        self.vocab, self.assembler = vocab, Assembler(table, len(self.counts))

    def _key(self, n: int, block: Block) -> tuple[Keyed, tuple[int, Array], _Rows]:
        """(the n-grams, their lines, those held back because `<UNK>` may repeat them)."""
        text, edges, values, lines = parse_rows(block, n, self.log10)
        ids = self.lexicon.look_up(text, edges)
        if len(ids) and ids[at := int(ids.argmin())] < 0:
            word = block.data[edges[2 * at] : edges[2 * at + 1]][:60].decode("utf-8", "replace")
            raise block.error(int(lines[at // n]), f"{word!r} is not among the 1-grams")
        if self.renumber is not None:
            ids = self.renumber.take(ids)
        rows = _Rows(ids.reshape(-1, n), values.copy(), lines.copy())
        doubtful = np.flatnonzero((rows.ids == UNK).any(1) if self.two_unknowns else ())
        held = _Rows(rows.ids[doubtful], values[doubtful], lines[doubtful] + np.int64(block.line))
        if len(doubtful):
            rows = _Rows(*(np.delete(each, doubtful, 0) for each in rows))
        return self.assembler.key(rows.ids, rows.values), (block.line, rows.lines), held

    def higher(self, n: int, blocks: Iterator[Block], heading: int) -> None:
        parts, places, waiting = [], [], []
        for keyed, place, held in ordered_map(partial(self._key, n), blocks, thread_count()):
            parts.append(keyed)
            places.append(place)
            waiting.append(held)
        held = _Rows(*map(np.concatenate, zip(*waiting, strict=True)))
        self._check_count(n, sum(len(part.keys) for part in parts) + len(held.ids), heading)
        if len(held.ids):  # of two rows for one n-gram, KenLM finds the first
            first = np.unique(held.ids, return_index=True, axis=0)[1]
            parts.append(self.assembler.key(held.ids[first], held.values[first]))
            places.append((0, held.lines[first]))
        for keyed in parts:
            self._cap(keyed.values)
        try:
            self.assembler.add(parts.pop(0) for _ in places)
        except DuplicateKey as twice:
            tables = self.assembler.tables
            prefix, word = divmod(twice.key, tables.words)
            ids = [*words_of(tables, n - 1, entries_at(tables, n - 1, np.array([prefix])))[0], word]
            line = np.concatenate([lines + np.int64(first) for first, lines in places])[twice.row]
            words = " ".join(self.vocab[each] for each in ids)[:100]
            raise TorchknError(f"{self.name}:{line}: {words!r} is listed twice") from None


def _read_header(name: str, sections: Iterator[tuple[Section, Iterator[Any]]]) -> list[int]:
    """Skip any banner, which may quote the format's own marks, and read the counts after it."""
    skipped, fault = 0, None
    for (heading, line), group in sections:
        blocks = (block for _, block in group)
        try:
            if heading == b"data\\":
                if counts := _read_counts(blocks):
                    return counts
                raise TorchknError(f"{name}:{line}: no 'ngram 1=COUNT' follows \\data\\")
        except TorchknError as error:
            fault = fault or error
        for block in blocks:
            if (skipped := skipped + len(block.data) + 1) > _PREAMBLE_LIMIT:
                break
        if skipped > _PREAMBLE_LIMIT:
            break
    raise fault or TorchknError(
        f"{name}: not a torchkn model, nor an ARPA file: no \\data\\ line opens it"
    )


def read_arpa(path: PathLike, encoding: str | None = None, unk: str | None = None) -> Checkpoint:
    """Read an ARPA file, compressed or not, into tables. Its words are matched byte for byte."""
    with closing(read_blocks(path, encoding, BLOCK_BYTES, raw=True)) as blocks:
        return read_sections(display_name(path), blocks, partial(Reader, unk=unk))


def read_sections(
    name: str, text: Iterator[Block], make_reader: Callable[[str, list[int]], Reader]
) -> Checkpoint:
    sections = groupby(_sections(text), itemgetter(0))
    reader = make_reader(name, _read_header(name, sections))
    for done, ((heading, line), group) in enumerate(sections):
        blocks = (block for _, block in group)
        if heading == b"end\\":
            if done == 0:
                reader._check_count(1, 0, line)
                raise TorchknError(f"{name}:{line}: there are no 1-grams")
            for n in range(done + 1, len(reader.counts) + 1):  # an empty order may have no heading
                reader.higher(n, iter([Block(b"", name, line)]), line)
            for _ in chain(blocks, sections):  # an archive's checksum comes last
                pass
            if reader.positive:
                warn(f"{name}: {reader.positive:,} log-probabilities above 0 were set to 0")
            encoder = Encoder(reader.vocab, Normaliser(nfc=False))
            return backoff_checkpoint(encoder, reader.assembler.tables, {"smoothing": "imported"})
        if heading != b"%d-grams:" % (done + 1) or done == len(reader.counts):
            expected = "end\\" if done == len(reader.counts) else f"{done + 1}-grams:"
            raise TorchknError(f"{name}:{line}: expected \\{expected}, not \\{heading.decode()}")
        show_progress(f"reading {done + 1}-grams")
        reader.higher(done + 1, blocks, line) if done else reader.unigrams(blocks, line)
    raise TorchknError(f"{name}: the file is cut short: there is no \\end\\ line")
