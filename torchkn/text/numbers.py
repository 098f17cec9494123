"""The numbers that stand beside text: a weight before each line, or a count after it."""

import re

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.text.reader import Block
from torchkn.text.words import split_words

COUNT_LIMIT = 2**53  # below it, a float64 holds every whole number
TOTAL_LIMIT, PAST_TOTAL = 2**61, "add up to more than the limit of 2^61"
LEAST_WEIGHT = 1e-9
BAD_WEIGHT = "is not 0 or a number from 1e-9 to 2^53"
_NUMBER = re.compile(rb"\+?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
_DIGITS = 15
_GROUPED = re.compile(rb"(?m)^ *\d{1,3}(?: \d{3})+(?:[.,]\d+)?(?= *\t)")


def numbers_at(text: Array, starts: Array, stops: Array) -> Array:
    """float64: the number that each span of the bytes spells, or NaN. None is negative."""
    sizes, found = (stops - starts).astype(np.int64), np.zeros(len(starts))
    odd, rows = (sizes > _DIGITS) | (sizes <= 0), np.arange(len(starts))
    for place in range(_DIGITS):  # whole numbers, a digit at a time
        if not len(rows := rows[sizes[rows] > place]):
            break
        digit = text[starts[rows] + place] - np.uint8(48)
        found[rows], odd[rows] = found[rows] * 10 + digit, odd[rows] | (digit > 9)
    if len(rows := np.flatnonzero(odd)):
        places = starts[rows, None] + np.arange(min(int(sizes[rows].max()), 40) + 1)
        letters = np.where(places < stops[rows, None], text.take(places, mode="clip"), np.uint8(0))
        strings = letters.view(f"S{letters.shape[1]}").ravel()
        different, index = np.unique(strings, return_inverse=True)
        spelled = different.tolist()
        valid = np.fromiter(map(bool, map(_NUMBER.fullmatch, spelled)), np.bool_, len(spelled))
        values = np.where(valid, different, b"nan").astype(np.float64)
        found[rows] = np.where(sizes[rows] > 40, np.nan, values[index])
    return found


def shown(data: bytes, start: int, stop: int) -> str:
    return repr(data[start:stop][:40].decode("utf-8", "replace"))


def without_spans(data: bytes, starts: Array, stops: Array) -> bytes:
    """The bytes outside some ascending spans."""
    edges = np.concatenate([[0], np.column_stack([starts, stops]).ravel(), [len(data)]])
    kept = np.repeat(np.arange(len(edges) - 1) % 2 == 0, np.diff(edges))
    return np.frombuffer(data, np.uint8)[kept].tobytes()


def split_weights(block: Block) -> tuple[Block, Array]:
    """(the lines without their first words, the float64 weights that those are).

    A line of weight 0 is left blank.
    """
    if b"\t" in block.data and (grouped := _GROUPED.search(block.data)):
        line = block.data.count(b"\n", 0, grouped.start())
        weight = shown(block.data, *grouped.span())
        raise block.error(line, f"the weight {weight} has spaces in it; remove them")
    text, edges, ends = split_words(block.data)
    firsts = np.append(0, ends[:-1]).astype(np.int64)
    lines = np.flatnonzero(firsts < ends)
    starts, stops = (edges[2 * firsts[lines] + k].astype(np.int64) for k in (0, 1))
    given = numbers_at(text, starts, stops)
    for at in np.flatnonzero(~((given == 0) | (given >= LEAST_WEIGHT) & (given < COUNT_LIMIT)))[:1]:
        weight = shown(block.data, starts[at], stops[at])
        raise block.error(lines[at], f"the weight {weight} {BAD_WEIGHT}")
    weights = np.zeros(len(ends))
    weights[lines] = given
    stops = np.where(given == 0, np.flatnonzero(text == 10)[lines], stops + (text[stops] != 10))
    return block._replace(data=without_spans(block.data, starts, stops)), weights
