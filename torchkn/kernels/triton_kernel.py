"""The CUDA kernel: one launch for each call. All positions and addresses are 64-bit.

The tables reach it as their descriptors, which lie on the device. `table` is a row of them.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchkn.tables.descriptors import WIDTH
from torchkn.tables.layout import MIX_FIRST, MIX_SECOND
from torchkn.tables.successors import Successors
from torchkn.tables.table import Tables

BLOCK = 256
TILE = 8192  # words of a row that one program fills

_WIDTH, _FIRST, _SECOND = map(tl.constexpr, (WIDTH, MIX_FIRST, MIX_SECOND))
# The columns of `Sorted`. In the first row, `_ADDRESS` and `_SLOTS` are those of the unigrams.
(
    _ADDRESS, _CODES, _SLOTS, _, _BITS, _SCALE, _SHIFT, _LANES,
    _KEY_BITS, _VALUE_BITS, _VALUES, _REACH,
) = map(tl.constexpr, range(WIDTH))  # fmt: skip


@triton.jit
def _field(
    table: tl.tensor, bucket: tl.tensor, bit: tl.tensor, width: tl.tensor, mask: tl.tensor
) -> tl.tensor:
    data = tl.load(table + _ADDRESS).to(tl.pointer_type(tl.int64)) + bucket * 8 + (bit >> 6)
    taken = tl.minimum(64 - (bit & 63), width)
    one = tl.full((), 1, tl.int64)
    low = (tl.load(data, mask, other=0) >> (bit & 63)) & ((one << taken) - 1)
    high = tl.load(data + 1, mask & (taken < width), other=0)
    return (low | (high << taken)) & ((one << width) - 1)


@triton.jit
def _value(table: tl.tensor, slot: tl.tensor, which: tl.tensor) -> tl.tensor:
    """An entry's log-probability (0) or backoff (1); +0.0 where there is none."""
    lanes, width, values = (
        tl.load(table + _LANES),
        tl.load(table + _VALUE_BITS),
        tl.load(table + _VALUES),
    )
    mask = (slot >= 0) & (slot < tl.where(which < values, tl.load(table + _SLOTS), 0))
    safe = tl.where(mask, slot, 0)
    bit = lanes * tl.load(table + _KEY_BITS) + (safe % lanes * values + which) * width
    stored = _field(table, safe // lanes, bit, width, mask)
    codes = tl.load(table + _CODES).to(tl.pointer_type(tl.int32))
    code = stored + (tl.full((), 1, tl.int64) << width) * which
    decoded = tl.load(codes + code, mask & (tl.zeros_like(code) + width < 32), other=0)
    return tl.where(width < 32, decoded, stored.to(tl.int32)).to(tl.float32, bitcast=True)


@triton.jit
def _unigram(descriptors: tl.tensor, word: tl.tensor, which: tl.tensor) -> tl.tensor:
    values = tl.load(descriptors + _ADDRESS).to(tl.pointer_type(tl.float32))
    return tl.load(
        values + 2 * word + which, (word >= 0) & (word < tl.load(descriptors + _SLOTS)), other=0.0
    )


@triton.jit
def _find(table: tl.tensor, key: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """The slot of each wanted key, or -1."""
    bits, shift, lanes = tl.load(table + _BITS), tl.load(table + _SHIFT), tl.load(table + _LANES)
    key_bits, one = tl.load(table + _KEY_BITS), tl.full((), 1, tl.int64)
    mixed = (key * _FIRST) & ((one << bits) - 1)
    mixed = ((mixed ^ (mixed >> ((bits + 1) >> 1))) * _SECOND) & ((one << bits) - 1)
    stretched = (mixed >> 6) * tl.load(table + _SCALE) + (mixed & 63)
    bucket, target = stretched >> shift, (one << shift) - (stretched & ((one << shift) - 1))
    steps, going = tl.load(table + _REACH), wanted
    while (steps > 0) & (tl.max(going.to(tl.int32), 0) > 0):
        last = tl.zeros_like(key) + (lanes - 1) * key_bits
        going = going & (_field(table, bucket, last, key_bits, going) > target)
        bucket += going.to(tl.int64)
        target += going.to(tl.int64) << shift
        steps -= 1
    lane, left = tl.zeros_like(key), lanes
    while left > 1:
        stored = _field(table, bucket, (lane + (left >> 1) - 1) * key_bits, key_bits, wanted)
        lane += tl.where(stored > target, left >> 1, 0)
        left -= left >> 1
    found = wanted & (_field(table, bucket, lane * key_bits, key_bits, wanted) == target)
    return tl.where(found, bucket * lanes + lane, -1)


@triton.jit
def _is_context(backoff: tl.tensor) -> tl.tensor:
    return backoff.to(tl.int32, bitcast=True) != 0


@triton.jit
def opened(descriptors: tl.tensor, word: tl.tensor) -> tl.tensor:
    """What a state holds for a word: the word, or -1 if it is no context."""
    return tl.where(_is_context(_unigram(descriptors, word, 1)), word, -1)


@triton.jit
def extended(descriptors: tl.tensor, n: tl.tensor, slot: tl.tensor, word: tl.tensor) -> tl.tensor:
    """What a state holds for the n-gram in a slot and one more word."""
    table = descriptors + n * _WIDTH
    found = _find(table, slot * tl.load(descriptors + _SLOTS) + word, slot >= 0)
    return tl.where(_is_context(_value(table, found, 1)), found, -1)


@triton.jit(do_not_specialize=["tokens", "edges", "bos"])
def score_kernel(
    descriptors: tl.tensor,
    ids: tl.tensor,
    offsets: tl.tensor,
    logprobs: tl.tensor,
    orders: tl.tensor,
    tokens: tl.tensor,
    edges: tl.tensor,
    bos: tl.tensor,
    ORDER: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program scores a few tokens again, for their context."""
    lane, words = tl.arange(0, BLOCK), tl.load(descriptors + _SLOTS)
    at = tl.program_id(0).to(tl.int64) * (BLOCK - ORDER + 1) - (ORDER - 1) + lane
    inside = (at >= 0) & (at < tokens)
    word = tl.minimum(tl.maximum(tl.load(ids + at, inside, other=0).to(tl.int64), 0), words - 1)
    sentence, left = tl.zeros_like(at), edges.to(tl.int64)
    while left > 1:
        sentence += tl.where(tl.load(offsets + sentence + (left >> 1)) <= at, left >> 1, 0)
        left -= left >> 1
    first = tl.load(offsets + sentence) == at
    before = tl.maximum(lane - 1, 0)
    logprob, order = _unigram(descriptors, word, 0), tl.full((BLOCK,), 1, tl.int32)
    context = tl.where(first, bos.to(tl.int64), tl.gather(word, before, 0))
    backoff = _unigram(descriptors, context, 1)
    for n in range(2, ORDER + 1):
        table = descriptors + (n - 1) * _WIDTH
        slot = _find(
            table, context * words + word, inside & _is_context(backoff) & (order == n - 1)
        )
        logprob = tl.where(slot >= 0, _value(table, slot, 0), logprob + backoff)
        order += (slot >= 0).to(tl.int32)
        context = tl.gather(slot, before, 0)
        backoff = tl.where(first, 0.0, tl.gather(_value(table, slot, 1), before, 0))
    tl.store(logprobs + at, logprob, inside & (lane >= ORDER - 1))
    tl.store(orders + at, order, inside & (lane >= ORDER - 1))


@triton.jit(do_not_specialize=["batch"])
def advance_kernel(
    descriptors: tl.tensor,
    state: tl.tensor,
    ids: tl.tensor,
    after: tl.tensor,
    batch: tl.tensor,
    ORDER: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside, words = row < batch, tl.load(descriptors + _SLOTS)
    word = tl.minimum(tl.maximum(tl.load(ids + row, inside, other=0), 0), words - 1)
    tl.store(after + row * (ORDER - 1), opened(descriptors, word), inside)
    for k in range(1, ORDER - 1):
        context = tl.load(state + row * (ORDER - 1) + k - 1, inside, other=-1)
        tl.store(after + row * (ORDER - 1) + k, extended(descriptors, k, context, word), inside)


@triton.jit
def _longer_backoffs(
    descriptors: tl.tensor, state: tl.tensor, shortest: tl.tensor, ORDER: tl.constexpr
) -> tl.tensor:
    """The backoffs of a state's contexts of more than `shortest` words, longest first."""
    total = tl.full((), 0.0, tl.float32)
    for k in range(ORDER - 2, 0, -1):
        slot = tl.where(k >= shortest, tl.load(state + k), -1)
        total += _value(descriptors + k * _WIDTH, slot, 1)
    if ORDER > 1:
        total += _unigram(descriptors, tl.where(shortest == 0, tl.load(state), -1), 1)
    return total


@triton.jit
def rows_kernel(
    descriptors: tl.tensor,
    unigrams: tl.tensor,
    starts: tl.tensor,
    successors: tl.tensor,
    logprobs: tl.tensor,
    states: tl.tensor,
    rows: tl.tensor,
    ORDER: tl.constexpr,
    BLOCK: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    words, index, lane = (
        tl.load(descriptors + _SLOTS),
        tl.program_id(0).to(tl.int64),
        tl.arange(0, BLOCK),
    )
    low = tl.program_id(1).to(tl.int64) * TILE
    high = tl.minimum(low + TILE, words)
    row, state = rows + index * words, states + index * (ORDER - 1)
    backoff = _longer_backoffs(descriptors, state, tl.full((), 0, tl.int32), ORDER)
    for step in range(0, TILE, BLOCK):
        own = low + step + lane
        tl.store(row + own, tl.load(unigrams + own, own < high) + backoff, own < high)
    first = tl.full((), 0, tl.int64)
    for k in range(ORDER - 1):
        tl.debug_barrier()  # each order overwrites the one below
        slot, slots = tl.load(state + k), tl.load(descriptors + k * _WIDTH + _SLOTS)
        known = (slot >= 0) & (slot < slots)
        at = tl.load(starts + first + slot, known, other=0).to(tl.int64)
        stop = tl.load(starts + first + slot + 1, known, other=0).to(tl.int64)
        backoff = _longer_backoffs(descriptors, state, k + 1, ORDER)
        while at < stop:
            word = tl.load(successors + at + lane, at + lane < stop, other=-1)
            mine = (word >= low) & (word < high)
            tl.store(row + word, tl.load(logprobs + at + lane, mine) + backoff, mine)
            at += BLOCK
        first += slots


def score(
    descriptors: Tensor, tables: Tables[Tensor], ids: Tensor, offsets: Tensor, bos: int
) -> tuple[Tensor, Tensor]:
    logprob, order = (torch.empty_like(ids, dtype=kind) for kind in (torch.float32, torch.int32))
    if len(ids):
        grid = (triton.cdiv(len(ids), BLOCK - tables.order + 1),)
        sizes = len(ids), len(offsets), bos
        score_kernel[grid](descriptors, ids, offsets, logprob, order, *sizes, tables.order, BLOCK)
    return logprob, order


def advance(descriptors: Tensor, tables: Tables[Tensor], state: Tensor, ids: Tensor) -> Tensor:
    after = torch.empty_like(state)
    if after.numel():
        grid = (triton.cdiv(len(ids), BLOCK),)
        advance_kernel[grid](descriptors, state, ids, after, len(ids), tables.order, BLOCK)
    return after


def next_logprobs(
    descriptors: Tensor, tables: Tables[Tensor], successors: Successors[Tensor], state: Tensor
) -> Tensor:
    rows = state.new_empty((len(state), tables.words), dtype=torch.float32)
    if len(state):
        grid = (len(state), triton.cdiv(tables.words, TILE))
        given = state if state.numel() else descriptors  # order 1 reads no state
        rows_kernel[grid](descriptors, *successors[:4], given, rows, tables.order, 4 * BLOCK, TILE)
    return rows
