"""Reading files of n-gram counts: SRILM's, KenLM's, Web 1T's and Google Books'."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.estimate.sources import Listed
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Piece
from torchkn.runtime.columns.workspace import Workspace
from torchkn.runtime.files import PathLike, files_below
from torchkn.runtime.threads import ordered_map
from torchkn.tables.table import ORDER_LIMIT
from torchkn.text.numbers import COUNT_LIMIT, numbers_at, shown, without_spans
from torchkn.text.reader import Block, read_blocks, read_progress
from torchkn.text.vocabulary import BOS, EOS
from torchkn.text.words import Words, split_words

_WEB_1T = re.compile(r"(\d)gms")
_NOT_COUNTS = re.compile(r"vocab_cs\b.*|total|.*\.idx|.*total_?counts.*|readme.*", re.IGNORECASE)
# Google Books' lines: a year and its counts, or a field of "year,count,books" for each year.
_ONE_YEAR = re.compile(rb"[^\t\n]+\t\d{1,4}(\t\d+){2,3} *\n")
_ALL_YEARS = re.compile(rb"[^\t\n]+\t\d{1,4},\d+,\d+[\t\n]")
_TAG = re.compile(rb"_(?:NOUN|VERB|ADJ|ADV|PRON|DET|ADP|NUM|CONJ|PRT|X|ROOT|\.)_?[ \n]|=>")
_MARKERS = {
    b"<S>": b"<s>",
    b"</S>": b"</s>",
    b"<UNK>": b"<unk>",
    b"_START_": b"<s>",
    b"_END_": b"</s>",
}
_MARKER = re.compile(rb"(?:%s)(?=\s)" % b"|".join(m + rb"(?<!\S%s)" % m for m in _MARKERS))


class _Counted(NamedTuple):
    """A block's n-grams without their numbers, and each line's count."""

    text: bytes
    counts: Array


def count_files(paths: Sequence[PathLike], order: int) -> list[PathLike]:
    """The files, and those in the folders. Of Web 1T's, the orders up to this one are read."""
    found: list[PathLike] = []
    for path in paths:
        if not os.path.isdir(path):
            found.append(path)
            continue
        files = [each for each in files_below(Path(path)) if not _NOT_COUNTS.fullmatch(each.name)]
        orders = {f: int(m[1]) for f in files if (m := _WEB_1T.fullmatch(f.absolute().parent.name))}
        if not (files := [each for each, n in orders.items() if n <= order] if orders else files):
            raise TorchknError(f"{path}: there are no files of counts in this folder")
        found += files
    return found


def _checked(block: Block, text: Array, lines: Array, starts: Array, stops: Array) -> Array:
    counts = numbers_at(text, starts, stops)
    for at in np.flatnonzero(~((counts == np.floor(counts)) & (counts < COUNT_LIMIT)))[:1]:
        advice = "for fractional counts, weigh the text with --weighted"
        if not counts[at] < COUNT_LIMIT:
            advice = "each line must be an n-gram's words and then its count"
        spelled = shown(block.data, starts[at], stops[at])
        raise block.error(
            lines[at], f"the count {spelled} is not a whole number below 2^53; {advice}"
        )
    return counts.astype(np.int64)


def _count_last(block: Block) -> _Counted:
    text, edges, ends = split_words(block.data, narrow=True)
    sizes = np.diff(ends, prepend=np.uint32(0))
    lines = np.flatnonzero(sizes)
    starts, stops = (edges[2 * ends[lines].astype(np.int64) - k].astype(np.int64) for k in (2, 1))
    counts = np.zeros(len(ends), np.int64)
    counts[lines] = _checked(block, text, lines, starts, stops)
    for line in np.flatnonzero(sizes == 1)[:1]:
        raise block.error(line, "there is a count, but no words before it")
    return _Counted(without_spans(block.data, starts, stops), counts)


def _google_books(block: Block, all_years: bool) -> _Counted:
    text = np.frombuffer(block.data, np.uint8)
    feeds, tabs = np.flatnonzero(text == 10), np.flatnonzero(text == 9)
    lines, first = np.unique(owners := np.searchsorted(feeds, tabs), return_index=True)
    marks = np.flatnonzero((text == 9) | (text == 10) | (text == 44) & all_years)
    years = np.arange(len(tabs)) if all_years else first  # the tabs that a year follows
    after = np.searchsorted(marks, tabs[years])
    bare = np.setdiff1d(np.flatnonzero(np.diff(feeds, prepend=-1) > 1), lines)
    short = text[marks[after + 1]] != (44 if all_years else 9)
    for line in np.sort(np.append(bare, owners[years][short]))[:1]:
        raise block.error(
            line, "this is not an n-gram with a year and its counts, as the first line is"
        )
    counts = np.zeros(len(feeds), np.int64)
    own = _checked(block, text, owners[years], marks[after + 1] + 1, marks[after + 2])
    np.add.at(counts, owners[years], own)
    words = without_spans(block.data, tabs[first], feeds[lines])
    # The n-grams with tags or dependencies count the same occurrences again.
    tagged = np.fromiter(map(re.Match.start, _TAG.finditer(words)), np.int64)
    counts[np.searchsorted(np.flatnonzero(np.frombuffer(words, np.uint8) == 10), tagged)] = 0
    return _Counted(words, counts)


def _blocks(paths: Sequence[PathLike], encoding: str | None) -> Iterator[tuple[Block, bytes]]:
    """Each block, with the first line of its file."""
    with read_progress(paths) as advance:
        for path in paths:
            opening = b""
            for block in read_blocks(path, encoding, advance=advance):
                opening = opening or b"".join(block.data.lstrip().partition(b"\n")[:2])
                yield block, opening


def _parse(
    block: Block, opening: bytes, prepare: Callable[[bytes], bytes]
) -> tuple[Block, Words, Array]:
    all_years = bool(_ALL_YEARS.match(opening))
    by_year = all_years or _ONE_YEAR.match(opening)
    text, counts = _google_books(block, all_years) if by_year else _count_last(block)
    if not counts.all():  # so that their words stay out of the vocabulary
        feeds = np.flatnonzero(np.frombuffer(text, np.uint8) == 10)
        text = without_spans(text, np.append(0, feeds[:-1] + 1)[counts == 0], feeds[counts == 0])
    if b"S>" in text or b"K>" in text or b"_START_" in text or b"_END_" in text:
        text = _MARKER.sub(lambda found: _MARKERS[found[0]], text)
    return block, split_words(prepare(text)), counts


def read_count_files(
    space: Workspace,
    paths: Sequence[PathLike],
    encoding: str | None,
    prepare: Callable[[bytes], bytes],
    to_ids: Callable[[Words], Array],
) -> Listed:
    """`prepare` normalises lines without changing their number of words."""
    pieces, crossing, total = defaultdict[int, list[tuple[Piece, Piece]]](list), 0, 0.0
    parsed = ordered_map(
        lambda each: _parse(*each, prepare), _blocks(paths, encoding), space.threads
    )
    for block, words, counts in parsed:
        ids, stops = to_ids(words), words.line_ends.astype(np.int64)
        starts = np.append(0, stops[:-1])
        while len(
            padded := np.flatnonzero(
                (stops - starts > 1) & (np.append(ids, [0, 0])[starts + 1] == BOS)
            )
        ):
            padded = padded[ids[starts[padded]] == BOS]  # KenLM pads with more <s> in front
            starts[padded] += 1
            if not len(padded):
                break
        sizes = stops - starts
        for line in np.flatnonzero(sizes > ORDER_LIMIT)[:1]:
            raise block.error(
                line, f"{sizes[line]:,} words are past the limit of {ORDER_LIMIT} in an n-gram"
            )
        if (total := total + counts.sum(dtype=np.float64)) >= 2**62:
            raise TorchknError(f"{block.name}: the counts add up to more than the limit of 2^62")
        for n in np.flatnonzero(np.bincount(sizes)[1:]) + 1:
            rows = np.flatnonzero(sizes == n)
            ngrams = ids[starts[rows, None] + np.arange(n)]
            inside = ~((ngrams[:, 1:] == BOS) | (ngrams[:, :-1] == EOS)).any(1)
            crossing += len(rows) - int(inside.sum())
            if inside.any():
                pieces[int(n)].append(
                    (space.store(ngrams[inside].ravel()), space.store(counts[rows[inside]]))
                )
    if crossing:
        warn(f"{crossing:,} n-grams run across the end of a sentence, and were left out")
    return {
        n: (
            space.column([p[0] for p in own], np.int32),
            space.column([p[1] for p in own], np.int64),
        )
        for n, own in sorted(pieces.items())
    }
