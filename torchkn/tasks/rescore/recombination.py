"""Making new hypotheses from the parts of a list's own.

Each hypothesis is aligned with its utterance's best. Edits that touch form a site, where each
hypothesis makes one choice. The choices' costs are fitted to the first-pass scores, and the
cheapest combinations that the list lacks are added to it.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain, count
from typing import Any, NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array, Int32s, Int64Rows, Int64s, offsets_of
from torchkn.runtime.compiler.jit import jit
from torchkn.tasks.rescore.features import Features, first_pass
from torchkn.tasks.rescore.nbest import NBest
from torchkn.text.phrases import ALONE

_ADDED = 60  # hypotheses for each utterance, at most
_REACH = 12  # the most words to skip on either side in search of a match
_SWEEPS = 200
_WORD = re.compile(rf" ?(?:[{ALONE}]|[^ {ALONE}]+)")  # with the space before it


@jit
def _find_edits(words: Int32s, offsets: Int64s, bases: Int64s, edits: Int64Rows) -> int:
    """Write (row, start and stop in its base, the same in itself), and return how many there are.

    An edit ends at the nearest word that both have, which takes linear time.
    """
    found = 0
    for row in range(len(bases)):
        at, stop = offsets[row], offsets[row + 1]
        to, end = offsets[bases[row]], offsets[bases[row] + 1]
        while at < stop and to < end and words[stop - 1] == words[end - 1]:
            stop, end = stop - 1, end - 1
        while at < stop or to < end:
            if at < stop and to < end and words[at] == words[to]:
                at, to = at + 1, to + 1
                continue
            own, other = min(stop - at, _REACH), min(end - to, _REACH)
            least = max(own, other) * _REACH + abs(own - other)
            for i in range(min(stop - at, _REACH)):
                for j in range(min(end - to, _REACH)):
                    cost = max(i, j) * _REACH + abs(i - j)
                    if cost < least and words[at + i] == words[to + j]:
                        own, other, least = i, j, cost
            for column, value in enumerate((row, to, to + other, at, at + own)):
                edits[found, column] = value
            found, at, to = found + 1, at + own, to + other
    return found


class _Choices(NamedTuple):
    """The sites of all utterances in order, and their choices. Each site's first is its base's."""

    bases: Array  # [sites] the row of its base
    openings: list[str]  # for each site, the base's words before it
    offsets: Array  # [sites + 1]
    texts: Array  # [choices] with the base's words up to the next site
    rows: Array  # each hypothesis that makes another choice than its base's,
    made: Array  # and that choice


def _choices(texts: list[str], bases: Array) -> _Choices:
    split = [_WORD.findall(f" {' '.join(text.split())}") for text in texts]
    words, offsets = list(chain.from_iterable(split)), offsets_of(list(map(len, split)))
    numbers = dict(zip(dict.fromkeys(words), count()))
    ids = np.fromiter(map(numbers.__getitem__, words), np.int32, len(words))
    edits = np.empty((len(words) + int(np.diff(offsets)[bases].sum()) + 1, 5), np.int64)
    row, start, stop, first, last = edits[: _find_edits(ids, offsets, bases, edits)].T

    order = np.argsort(start + bases[row], kind="stable")  # a gap more keeps utterances apart
    reach = np.maximum.accumulate((stop + bases[row])[order])
    opens = (start + bases[row])[order] > np.append(-1, reach[:-1])
    (site := np.empty_like(order))[order] = np.cumsum(opens) - 1
    owner, low = bases[row][order][opens], start[order][opens]
    high = reach[np.roll(opens, -1)] - owner
    after = np.where(np.diff(owner, append=-1) == 0, np.roll(low, -1), offsets[owner + 1])

    def joined(starts: Array, stops: Array) -> Iterable[str]:
        return map("".join, map(words.__getitem__, map(slice, starts.tolist(), stops.tolist())))

    new = (np.diff(row, prepend=-1) != 0) | (np.diff(site, prepend=-1) != 0)
    ends, at = np.roll(new, -1), site[new]
    own = joined(first[new] - start[new] + low[at], last[ends] + high[at] - stop[ends])
    pairs = [*enumerate(joined(low, high)), *zip(at.tolist(), own, strict=True)]
    listed = sorted(dict.fromkeys(pairs), key=lambda pair: pair[0])
    places, tails = dict(zip(listed, count())), list(joined(high, after))
    return _Choices(
        owner,
        list(joined(np.where(np.diff(owner, prepend=-1) == 0, low, offsets[owner]), low)),
        offsets_of(np.bincount([at for at, _ in listed], minlength=len(low))),
        np.array([text + tails[at] for at, text in listed], object),
        row[new],
        np.array([places[pair] for pair in pairs[len(low) :]], np.int64),
    )


def _fitted(choices: _Choices, gains: Array, most: float) -> Array:
    """Each choice's part of the rows' gains over their bases, by least squares and up to `most`."""
    rows, made, size = choices.rows, choices.made, len(choices.texts)
    steps, parts = np.bincount(made, np.bincount(rows)[rows], size).clip(1), np.zeros(size)
    steps[choices.offsets[:-1]] = np.inf
    for _ in range(_SWEEPS):
        left = gains - np.bincount(rows, parts[made], len(gains))
        parts = np.minimum(parts + np.bincount(made, left[rows], size) / steps, most)
    return parts


def _ranks(groups: Array) -> Array:
    """Each one's place among its neighbours of the same group. The groups must be sorted."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def _combine(choices: _Choices, parts: Array, widths: Array) -> list[Array]:
    """A beam search over the sites of all utterances at once, which is exact as costs add up.

    Returns the combinations' base rows, texts and sums of `parts` [choices, columns]. The first
    column ranks them. An utterance keeps as many as `widths` has at its base's row.
    """
    site = np.flatnonzero(np.diff(choices.bases, prepend=-1))
    texts, sums = np.array(choices.openings, object)[site], np.zeros((len(site), parts.shape[1]))
    finished, is_last = [], np.diff(choices.bases, append=-1) != 0
    while len(site):
        parent = np.repeat(np.arange(len(site)), np.diff(choices.offsets)[site])
        choice = choices.offsets[site[parent]] + _ranks(parent)
        order = np.lexsort((-sums[parent, 0] - parts[choice, 0], site[parent]))
        order = order[_ranks(site[parent]) < widths[choices.bases[site[parent]]]]
        parent, choice = parent[order], choice[order]
        site, texts = site[parent], texts[parent] + choices.texts[choice]
        sums = sums[parent] + parts[choice]
        done = is_last[site]
        finished.append((choices.bases[site[done]], texts[done], sums[done]))
        site, texts, sums = site[~done] + 1, texts[~done], sums[~done]
    return list(map(np.concatenate, zip(*finished, strict=True)))


def recombine(features: Features) -> NBest:
    """The list with new hypotheses at its end.

    Their acoustic scores and their fields are fitted in the same way as their first-pass scores.
    """
    nbest, rows, texts = features.nbest, features.rows, features.texts
    bases = np.repeat(features.offsets[:-1], sizes := np.diff(features.offsets))
    first = first_pass(nbest, features.scale)
    ruled_out = first[rows] < -1e29
    choices = _choices(texts, np.where(ruled_out, np.arange(len(rows)), bases))
    if not len(choices.bases):
        return replace(nbest, bases=np.arange(len(rows)))
    split = [] if nbest.acoustic is None else [nbest.acoustic, nbest.scores]
    columns = np.array([first, *split, *(nbest.fields or {}).values()])[:, rows].clip(-1e30)
    parts = [_fitted(choices, c - c[bases], np.inf if k else 0) for k, c in enumerate(columns)]
    base, made, sums = _combine(choices, np.array(parts).T, np.repeat(sizes + _ADDED, sizes))

    order = np.argsort(base, kind="stable")
    pairs = list(zip(base[order].tolist(), map(str.strip, made[order]), strict=True))
    places = dict(zip(reversed(pairs), reversed(order.tolist()), strict=True))
    for pair in zip(bases.tolist(), (" ".join(text.split()) for text in texts), strict=True):
        places.pop(pair, None)
    kept = np.array(sorted(places.values()), np.int64)
    kept = kept[np.argsort(base[kept], kind="stable")]
    kept = kept[_ranks(base[kept]) < _ADDED]
    values: Any = iter((columns.T[base[kept]] + sums[kept]).T)
    scores, acoustic, source = next(values), None, rows[base[kept]]
    if split:
        acoustic, scores = np.append(split[0], next(values)), next(values)
    return replace(
        nbest,
        utterances=nbest.utterances + list(map(nbest.utterances.__getitem__, source.tolist())),
        texts=nbest.texts + list(map(str.strip, made[kept])),
        scores=np.append(nbest.scores, scores),
        acoustic=acoustic,
        fields={name: np.append(own, next(values)) for name, own in (nbest.fields or {}).items()},
        bases=np.append(np.arange(len(rows)), source),
    )
