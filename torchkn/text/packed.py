"""Sentences of ids, end to end in one array."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array, Int32s, Int64s, UInt32s, offsets_of
from torchkn.runtime.compiler.intrinsics import address_of, copy_64, i64
from torchkn.runtime.compiler.jit import jit

_RUN = 16  # ids that are copied at a time
u = np.uint64


class Packed(NamedTuple):
    """Sentences end to end: sentence i is `ids[offsets[i]:offsets[i + 1]]`."""

    ids: Int32s  # [T]
    offsets: Int64s  # [S + 1]
    strays: int = 0  # markers in mid-sentence, which became <unk>


@jit
def _frame(
    words: Int32s, ends: UInt32s, markers: tuple[int, int, int], bos: bool, eos: bool, out: Packed
) -> tuple[int, int]:
    """Copy each line's words, with its markers put right. Returns (tokens, stray markers)."""
    (unk_id, bos_id, eos_id), (ids, offsets, _) = markers, out
    size, strays, start, written = 0, 0, 0, False
    for at in range(len(words)):
        written |= (words[u(at)] == np.int32(bos_id)) | (words[u(at)] == np.int32(eos_id))
    for line in range(len(ends)):
        stop, closed = i64(ends[line]), False
        offsets[line] = size
        if written or stop + _RUN > len(words):
            if start < stop and words[start] == bos_id:
                ids[size] = bos_id
                size += not bos
                start += 1
            closed = start < stop and words[stop - 1] == eos_id
            for at in range(start, stop - closed):
                stray = (words[u(at)] == bos_id) | (words[u(at)] == eos_id)
                ids[u(size)] = unk_id if stray else words[u(at)]
                size, strays = size + 1, strays + stray
        else:  # most texts have no markers. Copying past the line's end spares a branch.
            for at in range(0, stop - start, _RUN):
                copy_64(address_of(words) + 4 * (start + at), address_of(ids) + 4 * (size + at))
            size += stop - start
        ids[u(size)] = eos_id
        size, start = size + (eos or closed), stop
    offsets[len(ends)] = size
    for at in range(size):
        ids[u(at)] = np.int32(unk_id) if ids[u(at)] < 0 else ids[u(at)]
    return size, strays


def frame(
    words: Array, ends: Array, markers: tuple[int, int, int], bos: bool = True, eos: bool = True
) -> Packed:
    """Close each line with `</s>`. A line's own `<s>` and `</s>` are not added twice.

    Without `bos` a leading `<s>` stays as a token; without `eos` only a written `</s>` does.
    """
    ids = np.empty(len(words) + len(ends) + 1, np.int32)
    offsets = np.empty(len(ends) + 1, np.int64)
    size, strays = _frame(words, ends, markers, bool(bos), bool(eos), Packed(ids, offsets))
    return Packed(ids[:size], offsets, strays)


def pack(sentences: Sequence[Iterable[int]], closing: list[int]) -> Packed:
    """Lists of ids, each followed by `closing`."""
    closed = [[*sentence, *closing] for sentence in sentences]
    offsets = offsets_of([len(sentence) for sentence in closed])
    return Packed(np.fromiter(chain.from_iterable(closed), np.int32, offsets[-1]), offsets)


def without_blanks(packed: Packed) -> Packed:
    """Drop the sentences that are only `</s>`."""
    lengths = np.diff(packed.offsets)
    if len(lengths) == 0 or lengths.min() > 1:
        return packed
    filled = lengths > 1
    ids = packed.ids[np.repeat(filled, lengths)]
    return Packed(ids, offsets_of(lengths[filled]), packed.strays)


def join(parts: Sequence[Packed]) -> Packed:
    lengths = np.concatenate([np.diff(part.offsets) for part in parts])
    return Packed(np.concatenate([part.ids for part in parts]), offsets_of(lengths))
