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
from torchkn.text.numbers import (
    COUNT_LIMIT,
    PAST_TOTAL,
    TOTAL_LIMIT,
    numbers_at,
    shown,
    without_spans,
)
from torchkn.text.reader import Block, read_blocks, read_progress
from torchkn.text.vocabulary import BOS, EOS
from torchkn.text.words import Words, split_words

_WEB_1T = re.compile(r"(\d)gms")
_NOT_COUNTS = re.compile(r"total|.*\.idx|.*total_?counts.*|readme.*", re.IGNORECASE)
# Google Books' lines: a year and its counts, or a field of "year,count,books" for each year.
_ONE_YEAR = re.compile(rb"[^\t\n]+\t\d{1,4}(\t\d+){2,3} *\n")
_ALL_YEARS = re.compile(rb"[^\t\n]+\t\d{1,4},\d+,\d+[\t\n]")
_TAG = re.compile(rb"_(?:NOUN|VERB|ADJ|ADV|PRON|DET|ADP|NUM|CONJ|PRT|X|ROOT|\.)_?[ \n]|=>")
_OWN_MARKER = re.compile(rb"(?<!\S)</?s>\s")
_WEB_1T_MARKER = re.compile(rb"(?<!\S)</?S>(?=\s)")
_BOOKS_MARKER = re.compile(rb"(?<!\S)_(?:START|END)_(?=\s)")
_MARKERS = {b"<S>": b"<s>", b"</S>": b"</s>", b"_START_": b"<s>", b"_END_": b"</s>"}
_IRSTLM_HEADER = re.compile(rb"DICTIONARY +\d+ +\d+ *(?=\n)")
_SAMPLE_LINES = 200
# Other lists of counts, by what each of their lines looks like.
_NUMBERED = rb"\d+\t[^\t]+\t\d+"  # which would pass for bigrams
_OTHER_LAYOUTS = {
    _NUMBERED: "an id, a word and its count; keep the last two, as `cut -f2,3` does",
    rb'.+[,;]"?\d+"?': "CSV; put a tab before each count",
    rb" *\d+[ \t].*": "a count and then its words, as `uniq -c` writes; put the count last",
    rb"\S+": "one word, with no count; train on the list as text, or give it to --vocab",
}


class _Layout(NamedTuple):
    """What the start of a file shows of all of it."""

    by_year: bool  # as in Google Books
    all_years: bool
    markers: re.Pattern[bytes] | None  # those that are not spelled <s> and </s>


_Counted = tuple[bytes, Array]  # a block's n-grams without their numbers, and each line's count


def count_files(paths: Sequence[PathLike], order: int) -> list[PathLike]:
    """The files, and those in the folders. Of Web 1T's, the orders up to this one are read."""
    found: list[PathLike] = []
    for path in paths:
        if not os.path.isdir(path):
            found.append(path)
            continue
        files = [each for each in files_below(Path(path)) if not _NOT_COUNTS.fullmatch(each.name)]
        names = {each.parent / each.name.partition(".")[0] for each in files}
        # Web 1T's vocab_cs holds the same 1-grams as vocab, in the order of their counts.
        files = [f for f in files if f.name[:8] != "vocab_cs" or f.parent / "vocab" not in names]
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
    return without_spans(block.data, starts, stops), counts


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
    return words, counts


def _refuse_other_layouts(block: Block) -> None:
    lines = block.data.split(b"\n", _SAMPLE_LINES)[:-1]
    lines = [line.rstrip() for line in lines if line.strip()]
    usual = all(re.fullmatch(rb".*\S\s+\d+", line) for line in lines)
    for pattern, what in _OTHER_LAYOUTS.items():
        fits = all(re.fullmatch(pattern, line) for line in lines[len(lines) > 2 :])  # or a header
        if fits and (not usual or (pattern == _NUMBERED and len(lines) > 1)):
            raise block.error(0, f"each line is {what}")


def _layout(block: Block) -> _Layout:
    """Text may have the words `<S>` and `_START_`, so only Google's own files mean markers."""
    opening = b"".join(block.data.lstrip().partition(b"\n")[:2])
    all_years = bool(_ALL_YEARS.match(opening))
    if all_years or _ONE_YEAR.match(opening):
        return _Layout(True, all_years, _BOOKS_MARKER)
    _refuse_other_layouts(block)
    in_web_1t = _WEB_1T.fullmatch(Path(block.name).absolute().parent.name)
    own = not in_web_1t and _OWN_MARKER.search(block.data)
    return _Layout(False, False, None if own else _WEB_1T_MARKER)


def _blocks(paths: Sequence[PathLike], encoding: str | None) -> Iterator[tuple[Block, _Layout]]:
    with read_progress(paths) as advance:
        for path in paths:
            layout = None
            for block in read_blocks(path, encoding, advance=advance):
                if layout is None and (header := _IRSTLM_HEADER.match(block.data)):
                    block = block._replace(data=block.data[header.end() :])
                if block.data.strip():
                    yield block, (layout := layout or _layout(block))


def _parse(
    block: Block, layout: _Layout, prepare: Callable[[bytes], bytes]
) -> tuple[Block, Words, Array]:
    text, counts = _google_books(block, layout.all_years) if layout.by_year else _count_last(block)
    if not counts.all():  # so that their words stay out of the vocabulary
        feeds = np.flatnonzero(np.frombuffer(text, np.uint8) == 10)
        text = without_spans(text, np.append(0, feeds[:-1] + 1)[counts == 0], feeds[counts == 0])
    if layout.markers and (b"S>" in text or b"_START_" in text or b"_END_" in text):
        text = layout.markers.sub(lambda found: _MARKERS[found[0]], text)
    words = split_words(prepared := prepare(text))
    if prepared != text:
        for line in np.flatnonzero(words.line_ends != split_words(text).line_ends)[:1]:
            raise block.error(
                line,
                "the text settings would split this n-gram or drop its words; make the counts with "
                "the same --strip-punctuation and --characters",
            )
    return block, words, counts


def read_count_files(
    space: Workspace,
    paths: Sequence[PathLike],
    encoding: str | None,
    prepare: Callable[[bytes], bytes],
    to_ids: Callable[[Words], Array],
) -> Listed:
    """`prepare` normalises lines. It is an error if that changes their number of words."""
    ids_of, counts_of = defaultdict[int, list[Piece]](list), defaultdict[int, list[Piece]](list)
    crossing, total = 0, 0.0
    blocks = _blocks(paths, encoding)
    for block, words, counts in ordered_map(lambda b: _parse(*b, prepare), blocks, space.threads):
        ids, stops = to_ids(words), words.line_ends.astype(np.int64)
        starts = np.append(0, stops[:-1])
        opens = np.append(ids, [0, 0]) == BOS  # KenLM pads with more <s> in front
        while (padded := (stops - starts > 1) & opens[starts] & opens[starts + 1]).any():
            starts[padded] += 1
        sizes = stops - starts
        for line in np.flatnonzero(sizes > ORDER_LIMIT)[:1]:
            raise block.error(
                line, f"{sizes[line]:,} words are past the limit of {ORDER_LIMIT} in an n-gram"
            )
        if (total := total + counts.sum(dtype=np.float64)) >= TOTAL_LIMIT:
            raise TorchknError(f"{block.name}: the counts {PAST_TOTAL}")
        for n in np.flatnonzero(np.bincount(sizes)[1:]) + 1:
            rows = np.flatnonzero(sizes == n)
            ngrams = ids[starts[rows, None] + np.arange(n)]
            inside = ~((ngrams[:, 1:] == BOS) | (ngrams[:, :-1] == EOS)).any(1)
            crossing += len(rows) - int(inside.sum())
            if inside.any():
                ids_of[int(n)].append(space.store(ngrams[inside].ravel()))
                counts_of[int(n)].append(space.store(counts[rows[inside]]))
    if crossing:
        warn(f"{crossing:,} n-grams run across the end of a sentence, and were left out")
    return {
        n: (space.column(ids_of[n], np.int32), space.column(counts_of[n], np.int64))
        for n in sorted(ids_of)
    }
