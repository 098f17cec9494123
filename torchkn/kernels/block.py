"""The backoff rule for a batch, in compiled code.

Scoring is bound by memory latency. So a block of tokens goes through one order at a time: all its
probes of that order run behind a line of prefetches, and the hits mark the tokens to probe in the
next. It gives the same scores as `step.py`, and is several times as fast on a large model.

The rule is written once, in `_scorer`, over a function that searches one order's table.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array, Float32s, Int32s, Int64Rows, Int64s, UInt8s
from torchkn.runtime.compiler.intrinsics import (
    address_of,
    as_float,
    float_bits,
    i64,
    load_i64,
    ones,
    prefetch,
    row_as,
    trailing_zeros,
)
from torchkn.runtime.compiler.jit import inline, jit
from torchkn.tables.descriptors import Probing, Sorted, Unigrams
from torchkn.tables.probe import find_all, find_all_unpacked
from torchkn.tables.probing import (
    SIGN,
    extend_key,
    find_slot,
    home_slot,
    kenlm_id,
    natural,
    stored_values,
)
from torchkn.tables.table import ORDER_LIMIT

_FLAGS = 64  # `wanted` is read this many flags at a time, so the arrays have as many spare rows
_STAGGER = 104  # more spare rows: arrays that began at one place in a page would share cache sets
_AHEAD = 48  # how many searches of KenLM's tables the prefetching runs in front
_WINDOW = 4  # the slots of KenLM's tables that are compared at once
u = np.uint64
_local = threading.local()


class Scratch(NamedTuple):
    """Scratch arrays with one row for each token, updated once for each order.

    Row 0 is a dummy sentence end, so that row 1 always has a token before it. After order n,
    `logprob` is each token's score in the model cut down to n + 1 orders, if the next probe misses.
    """

    # What the search gives for a wanted token, and takes from the token before as its context:
    # a slot, or in KenLM's tables the id of the n-gram's first word. It is -1 after a miss.
    found: Int64s
    values: Int64s  # the two values of the n-gram that was found
    keys: Int64s  # scratch of the search
    homes: Int64s  # scratch of the search of KenLM's tables, as are the next and the last
    firsts: Int64s
    rows: Int32s  # the tokens that are being searched for
    word: Int32s
    backoff: Int32s  # the bits of the backoff of its context
    logprob: Float32s
    matched: UInt8s  # the length of its longest match
    closes: UInt8s  # 1 if it ends a sentence
    wanted: UInt8s  # 1 if it is to be probed in the next order
    extends: UInt8s  # 1 if some longer n-gram ends in its match


TOKEN_BYTES = 43  # of the arrays that a search of sorted tables touches


def scratch(tokens: int) -> Scratch:
    """This thread's block, with room for so many tokens and their context."""
    if getattr(_local, "tokens", -1) < tokens:
        rows = -(-tokens // 4096) * 4096 + ORDER_LIMIT + _FLAGS + _STAGGER
        wide, narrow = np.zeros((5, rows), np.int64), np.zeros((4, rows), np.int32)
        flags = np.zeros((4, rows), np.uint8)
        _local.block = Scratch._make([*wide, *narrow[:3], narrow[3].view(np.float32), *flags])
        _local.tokens = tokens
    return _local.block


class Sentences(NamedTuple):
    ids: Int32s
    offsets: Int64s
    bos: int  # the word that each is scored after, or -1


@inline
def _open(unigrams: Unigrams, text: Sentences, low: int, size: int, block: Scratch) -> None:
    """Start a block at token `low`, and look up its unigrams."""
    ids, offsets, word = text.ids, text.offsets, block.word
    word[0] = block.backoff[0] = 0
    for i in range(1, size):
        word[u(i)] = min(max(i64(ids[u(low + i - 1)]), 0), unigrams.words - 1)
    for i in range(size):
        block.found[u(i)] = word[u(i)]
        block.values[u(i)] = load_i64(unigrams.address + 8 * word[u(i)])
    for i in range(size + _FLAGS):
        block.wanted[u(i)], block.closes[u(i)], block.matched[u(i)] = (i > 0) & (i < size), 0, 0
    sentence, last = 0, len(offsets)
    while sentence < last:  # find the first sentence that starts after `low`
        middle = (sentence + last) >> 1
        sentence, last = (middle + 1, last) if offsets[middle] <= low else (sentence, middle)
    row = 0
    while 0 <= row < size - 1:  # the token before each sentence stands for <s>
        block.closes[row], block.found[row] = 1, max(text.bos, 0)
        row = offsets[sentence] - low if sentence < len(offsets) else size
        sentence += 1


@inline
def _back_off(size: int, opening: int, block: Scratch) -> None:
    """Take in an order's results, and mark the tokens that the next order may match.

    A hit replaces its token's score, and its backoff goes to the next token; a sentence's first
    token gets `opening` instead. Masks stand in for branches, so that both loops are vectorised.
    """
    wanted, logprob, backoff = block.wanted, block.logprob, block.backoff
    for k in range(size):
        i = u(k)
        hit, values = (wanted[i] != 0) & (block.found[i] >= 0), block.values[i]
        missed, closed = np.int32(hit - 1), np.int32(-np.int32(block.closes[i]))
        logprob[i] = as_float(float_bits(logprob[i]) & missed | values & ~missed)
        backoff[i + u(1)] = values >> 32 & ~missed & ~closed | opening & closed
        wanted[i] = hit
    for k in range(size):
        i = u(k)
        logprob[i] += as_float(backoff[i])
        block.matched[i] += wanted[i]
        wanted[i] &= backoff[i] != 0  # a backoff of +0.0 marks a context with no successors


def _sorted_search(find: Callable[..., None]) -> Any:
    @inline
    def search(descriptors: Array, n: int, size: int, block: Scratch) -> int:
        """Look up the wanted tokens' n-grams, and return how many there were."""
        count, words = 0, row_as(Unigrams, descriptors, 0).words
        for base in range(0, size, _FLAGS):
            flags = ones(address_of(block.wanted) + base)
            while flags:
                i = base + trailing_zeros(flags)
                block.keys[u(count)] = block.found[u(i - 1)] * words + block.word[u(i)]
                block.rows[u(count)] = i
                count, flags = count + 1, flags & (flags - 1)
        table = row_as(Sorted, descriptors, n - 1)
        find(table, count, block.keys, block.rows, block.found, block.values)
        return count

    return search


@inline
def _probe_windows(table: Probing, count: int, block: Scratch) -> None:
    """Each pass compares a window of slots for every search, and keeps those that must go on."""
    homes, rows, passes = block.homes, block.rows, 0
    while count:
        for k in range(count, count + _AHEAD):
            homes[u(k)] = 0
        going, passes = 0, passes + 1
        for k in range(-_AHEAD, count):
            soon = table.address + homes[u(k + _AHEAD)] * table.stride
            prefetch(soon)
            prefetch(soon + (_WINDOW - 1) * table.stride + 7)
            if k < 0:
                continue
            i, slot = u(rows[u(k)]), homes[u(k)]
            key, equal, empty = block.keys[i], 0, False
            if slot + _WINDOW >= table.slots or passes > 8:  # it may wrap round, or is very long
                slot = find_slot(table, key, slot)
                equal, empty, slot = int(slot >= 0), True, max(slot, 0)
            else:
                for lane in range(_WINDOW):
                    stored = load_i64(table.address + (slot + lane) * table.stride)
                    equal, empty = equal | i64(stored == key) << lane, empty | (stored == 0)
                equal *= key != 0
            block.values[i] = stored_values(table, slot + (trailing_zeros(equal | 16) & 3))
            block.found[i] = block.firsts[i] | i64(equal != 0) - 1
            rows[u(going)], homes[u(going)] = i, slot + _WINDOW
            going += (equal == 0) & (not empty)
        count = going


@inline
def _search_probing(descriptors: Array, n: int, size: int, block: Scratch) -> int:
    """The search of KenLM's tables. Each token keeps its n-gram's key, and adds a word to it."""
    unigrams, table = row_as(Unigrams, descriptors, 0), row_as(Probing, descriptors, n - 1)
    keys, found, values, extends = block.keys, block.found, block.values, block.extends
    for i in range(size if n == 2 else 0):
        keys[u(i)] = kenlm_id(unigrams, i64(block.word[u(i)]))
        found[u(i)], extends[u(i)] = kenlm_id(unigrams, found[u(i)]), 1
    for i in range(size):
        block.wanted[u(i)] &= extends[u(i)]
    count = 0
    for base in range(0, size, _FLAGS):
        flags = ones(address_of(block.wanted) + base)
        while flags:
            i = base + trailing_zeros(flags)
            keys[u(i)] = key = extend_key(keys[u(i)], found[u(i - 1)])
            block.rows[u(count)], block.firsts[u(i)] = i, found[u(i - 1)]
            block.homes[u(count)] = home_slot(table, key)
            count, flags = count + 1, flags & (flags - 1)
    _probe_windows(table, count, block)
    for i in range(size):
        extends[u(i)], values[u(i)] = values[u(i)] & SIGN == 0, natural(values[u(i)])
    return count


def _scorer(search: Callable[[Array, int, int, Scratch], int]) -> Any:
    @jit
    def score_tokens(
        descriptors: Int64Rows,
        text: Sentences,
        span: tuple[int, int, int],
        block: Scratch,
        logprob: Float32s,
        matched: Int32s,
    ) -> None:
        """Score the tokens of a `span`, which is (start, stop, the tokens of a block)."""
        unigrams, (begin, end, step) = row_as(Unigrams, descriptors, 0), span
        opening = load_i64(unigrams.address + 8 * text.bos) >> 32 if text.bos >= 0 else 0
        for start in range(begin, end, step):
            low = max(start - unigrams.order + 1, 0)  # a few tokens again, for their context
            size = min(start + step, end) - low + 1
            _open(unigrams, text, low, size, block)
            for n in range(1, unigrams.order + 1):
                _back_off(size, opening if n == 1 else 0, block)
                if n == unigrams.order or search(descriptors, n + 1, size, block) == 0:
                    break
            for i in range(start - low + 1, size):
                logprob[u(low + i - 1)] = block.logprob[u(i)]
                matched[u(low + i - 1)] = block.matched[u(i)]

    return score_tokens


score_unpacked = _scorer(_sorted_search(find_all_unpacked))
score_sorted = _scorer(_sorted_search(find_all))
score_probing = _scorer(_search_probing)
