"""The n-gram lines of an ARPA file, read and written in compiled code."""

import re
from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import (
    LN10,
    Array,
    Float32Rows,
    Float32s,
    Int32Rows,
    Int64s,
    UInt8s,
    UInt32s,
)
from torchkn.runtime.compiler.jit import inline, jit
from torchkn.runtime.digits import NUMBER_BYTES, put_bytes, put_decimal
from torchkn.text.reader import Block
from torchkn.text.vocabulary import Vocabulary, spellings
from torchkn.text.words import Words, split_words

_POWERS = np.array([float(f"1e{k}") for k in range(-300, 301)])  # `**` differs by processor
_INITY = tuple(b"inity")
_PLACES = 7
_FIELDS, _PROBABILITY, _BACKOFF = 1, 2, 3  # what can be wrong with a line
u = np.uint64


class _Parsed(NamedTuple):
    words: UInt32s  # the edges of each row's n words
    values: Float32Rows  # [M, 2] natural logs
    lines: UInt32s  # each row's line


@inline
def _integer(text: Array, at: int, stop: int, value: float) -> tuple[int, float]:
    while at < stop and np.uint8(text[u(at)] - 48) < 10:
        value, at = value * 10 + (text[u(at)] - 48), at + 1
    return at, value


@inline
def _number(text: Array, at: int, stop: int) -> float:
    """A decimal number or an infinity; NaN for anything else."""
    sign = -1.0 if text[at] == 45 else 1.0
    at += (text[at] == 45) | (text[at] == 43)
    if (text[at] | 32, text[at + 1] | 32, text[at + 2] | 32) == (105, 110, 102):
        spelled = stop - at == 8
        for k in range(5 * spelled):
            spelled &= text[at + 3 + k] | 32 == _INITY[k]
        return sign * np.inf if stop - at == 3 or spelled else np.nan
    point, value = _integer(text, at, stop, 0.0)
    end, digits, exponent = point, point - at, 0
    if end < stop and text[end] == 46:
        end, value = _integer(text, point + 1, stop, value)
        exponent, digits = point + 1 - end, end - at - 1
    if end < stop and text[end] | 32 == 101:
        first = end + 1 + ((text[end + 1] == 45) | (text[end + 1] == 43))
        last, power = _integer(text, first, stop, 0.0)
        exponent += int(min(power, 999.0)) * (-1 if text[end + 1] == 45 else 1)
        end = last if last > first else end
    if end != stop or digits == 0:
        return np.nan
    return float(sign * value * _POWERS[min(max(exponent, -300), 300) + 300])


@jit
def _parse(given: Words, n: int, scale: float, parsed: _Parsed) -> tuple[int, int]:
    """Returns (rows, 0), or (the bad line, what is wrong with it)."""
    (text, edges, ends), (words, values, lines) = given, parsed
    rows, first = 0, 0
    for line in range(len(ends)):
        fields = int(np.int64(ends[line])) - first
        if fields == 0:
            continue
        if fields != n + 1 and fields != n + 2:
            return line, _FIELDS
        at, first = 2 * first, first + fields
        logprob, backoff = _number(text, np.int64(edges[at]), np.int64(edges[at + 1])), 0.0
        if fields == n + 2:
            last = at + 2 * n + 2
            backoff = _number(text, np.int64(edges[last]), np.int64(edges[last + 1]))
        if not logprob < 1e30:
            return line, _PROBABILITY
        if not backoff < 1e30:
            return line, _BACKOFF
        for k in range(2 * n):
            words[u(2 * n * rows + k)] = edges[u(at + 2 + k)]
        values[rows, 0], values[rows, 1], lines[rows] = logprob * scale, backoff * scale, line
        rows += 1
    return rows, 0


def parse_rows(block: Block, n: int, log10: bool = False) -> tuple[Array, Array, Array, Array]:
    """(text, the edges of each row's n words, [M, 2] natural logs or `log10`, each row's line)."""
    text, edges, ends = given = split_words(block.data, narrow=True)
    words, lines = np.empty_like(edges), np.empty_like(ends)
    values = np.empty((len(ends), 2), np.float32)
    rows, fault = _parse(given, n, 1.0 if log10 else LN10, _Parsed(words, values, lines))
    if fault:
        fields = re.findall(rb"[^ \t]+", block.data.split(b"\n")[rows])
        if fault == _FIELDS:
            cause = (
                f"a {n}-gram needs a log-probability, {n} word{'s' * (n > 1)} and at most a "
                f"backoff, but this line has {len(fields)} field{'s' * (len(fields) > 1)}"
            )
        else:
            what, field = ("log-probability", 0) if fault == _PROBABILITY else ("backoff", -1)
            cause = f"the {what} {fields[field][:40].decode('utf-8', 'replace')!r} is not a number"
        raise block.error(rows, cause)
    return text, words[: 2 * n * rows], values[:rows], lines[:rows]


@inline
def _put_log10(out: Array, at: int, value: float, log10: bool) -> int:
    """A natural log to 7 places, as lmplz does, or a `log10` to 7 digits, as SRILM does."""
    places, number = (5, np.float64(value)) if log10 else (_PLACES, value / LN10)
    while log10 and places < 14 and abs(number) * _POWERS[300 + places] < 1e6:
        places += 1
    even = log10 and int(abs(number) * _POWERS[300 + places]) % 2 == 0  # where a tie goes
    at = put_decimal(out, at, number * (1 - 1e-15 * even), places)
    while (log10 or not value) and out[at - 1] == 48:
        at -= 1
    return int(at - (out[at - 1] == 46))


@jit
def _format(
    spelling: UInt8s,
    offsets: Int64s,
    ids: Int32Rows,
    logprob: Float32s,
    backoff: Float32s,
    log10: bool,
    out: UInt8s,
) -> int:
    at = 0
    for row in range(len(ids)):
        at = _put_log10(out, at, logprob[row], log10)
        for k in range(ids.shape[1]):
            out[at] = 32 if k else 9
            at = put_bytes(out, at + 1, spelling, offsets[ids[row, k]], offsets[ids[row, k] + 1])
        if len(backoff) and backoff[row] == backoff[row]:
            out[at] = 9
            at = _put_log10(out, at + 1, backoff[row], log10)
        out[at] = 10
        at += 1
    return at


def format_rows(
    vocab: Vocabulary, ids: Array, logprob: Array, backoff: Array | None, log10: bool
) -> Array:
    """uint8: a line for each of [M, n] ids. A backoff of NaN is left out."""
    (letters, offsets), ids = spellings(vocab), np.ascontiguousarray(ids, np.int32)
    spelled = int((offsets.take(ids + 1) - offsets.take(ids)).sum())
    out = np.empty(spelled + ids.size + len(ids) * (2 * NUMBER_BYTES + 2), np.uint8)
    values = (
        np.ascontiguousarray(x) for x in (logprob, logprob[:0] if backoff is None else backoff)
    )
    return out[: _format(letters, offsets, ids, *values, log10, out)]
