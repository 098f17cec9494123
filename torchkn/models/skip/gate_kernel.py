"""`Gated`'s probability of given words, in compiled code.

It spends nothing on unseen patterns or idle hidden units, and embeddings come already multiplied
by their weights. A layer's columns are cut into panels whose sums fit in registers, and a tile of
tokens goes through one panel after another, so that each panel is read from the first cache.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from torchkn.models.skip.patterns import GATE_INPUTS, GATE_SHARES
from torchkn.runtime.arrays import (
    CACHE_LINE,
    Array,
    Float32Cubes,
    Float32Rows,
    Float32s,
    Int32Cubes,
    Int32Rows,
    Int32s,
    Int64Rows,
    Int64s,
    aligned,
)
from torchkn.runtime.compiler.intrinsics import load_u32, prefetch_near, trailing_zeros
from torchkn.runtime.compiler.jit import inline, jit, subroutine
from torchkn.runtime.compiler.vectors import (
    add,
    largest,
    load,
    maximum,
    multiply,
    multiply_add,
    positive_bits,
    power_of_two,
    store,
    total,
    where_positive,
)

_INPUTS, _SHARES = GATE_INPUTS, GATE_SHARES
_DESCRIBED, _WHOLE = _INPUTS + _SHARES, 4  # a row of `described`; a vector that holds _SHARES
_UNITS, _OUTPUTS = 64, 80  # in a panel of the first layer, and of the second
_MOST, _REST = 64, 16  # the latter, as vectors that LLVM keeps whole: powers of two
_STEP = 16  # outputs at a time in the softmax
_TILE, _AHEAD = 64, 2  # tokens; and how far in front of its token an embedding is prefetched
_NEVER = -1e4  # the logit of an output that gets no weight
f, u = np.float32, np.uint64


class Gate(NamedTuple):
    """A gated model, arranged for `probabilities`."""

    # [panels, inputs + (order - 1) * embeddings, _UNITS]; the bias is in the latter
    first: Float32Cubes
    second: Float32Cubes  # [panels, hidden + 1, _OUTPUTS], the bias last; logits are to base 2
    word_embedding: Int32s  # [V + 1]; the last is for a place before the sentence
    word_class: Int32s
    word_share: Float32s
    flat: Float32s
    described: Float32Rows  # with a spare row, into which a whole vector may reach
    shares: Float32Rows  # likewise
    bounds: Int32Rows  # [2, P + 1]: each pattern's rows in `described` and in `shares`


class _Tile(NamedTuple):
    seen: Int64s  # [_TILE] a bit for each pattern whose context was seen
    embedded: Int64Rows  # [order - 1, _TILE + _AHEAD] where in a panel each context word's row is
    inputs: Float32s  # [P * _TILE * _DESCRIBED]
    inverse: Float32Rows  # 1 / the total of each token's distributions, or 0 if one is empty
    chance: Float32Rows  # likewise, the next word's probability in each
    flat: Float32s  # [_TILE] its probability in the flat distribution ...
    in_class: Float32s  # ... and in its class
    output: Int64s  # [_TILE] the output that weighs its class
    units: Float32Rows  # [_TILE, hidden]
    logits: Float32Rows  # [_TILE, outputs]


def _panels(matrix: Array, width: int) -> Array:
    return aligned(np.stack(np.split(matrix, matrix.shape[1] // width, 1)).astype(f, order="C"))


def fold(
    values: Mapping[str, Array], back: int, described: Array, shares: Array, bounds: Array
) -> Gate:
    """Arrange a gate's tensors, and do ahead what does not depend on the text.

    Args:
        values: The gate's tensors, by their names in the checkpoint, and `flat`.
        back: The number of words in a context.
        described: `Gated.describe` of every row of sums.
        shares: `Gated.shares` of every row of counts.
        bounds: `PatternTables.bounds`.

    Returns:
        The first argument of `probabilities`.
    """
    embeddings, (of_class, own) = values["embeddings"], values["word.rows"].T.astype(np.int64)
    pairs, word_embedding = np.unique(of_class * len(embeddings) + own, return_inverse=True)
    summed = embeddings[pairs // len(embeddings)] + embeddings[pairs % len(embeddings)]
    projected = [summed @ part for part in np.split(values["words.weight"], back)]
    projected[0] += values["hidden.bias"]
    hidden, outputs = values["output.weight"].shape
    idle = -hidden % _UNITS if hidden else _UNITS
    first = np.pad(np.vstack([values["counts.weight"], *projected]), [(0, 0), (0, idle)])
    # There is always an added output, which stands for the class in a gate that has no classes.
    second = np.zeros((hidden + idle + 1, (outputs // _OUTPUTS + 1) * _OUTPUTS))
    second[:hidden, :outputs] = values["output.weight"]
    second[-1], second[-1, :outputs] = _NEVER, values["output.bias"]
    return Gate(
        _panels(first, _UNITS),
        _panels(second / math.log(2), _OUTPUTS),
        word_embedding.astype(np.int32),
        values["word.class"],
        values["word.share"],
        values["flat"],
        aligned(np.pad(described, [(0, 1), (0, 0)])),
        np.pad(shares, [(0, 1), (0, 0)]),
        bounds,
    )


@inline
def _address(array: Array, row: int) -> int:
    return int(np.int64(array.ctypes.data) + row * array.strides[0])


@subroutine
def _copy_rows(size: int, read: tuple[int, ...], write: tuple[int, ...], stride: int) -> None:
    """Copy one pattern's rows for each token. Its own function has the registers to itself.

    Whole vectors are the fastest, so it writes one place past the pattern's distributions.
    """
    (contexts, entries, described, shares), (inputs, inverse, chance) = read, write
    for k in range(size):
        own = described + 4 * _DESCRIBED * load_u32(contexts + 4 * k)
        scale = load(own + 4 * _INPUTS, _WHOLE)
        share = load(shares + 4 * _SHARES * load_u32(entries + 4 * k), _WHOLE)
        store(inputs + 4 * _DESCRIBED * k, load(own, _DESCRIBED))
        store(inverse + k * stride, scale)
        store(chance + k * stride, multiply(scale, share))


@inline
def _gather(gate: Gate, words: Array, ids: Array, found: Array, start: int, tile: _Tile) -> None:
    """Fill the tile, for the tokens from `start` on. Here no read has to wait for another."""
    size, patterns, seen = min(_TILE, len(ids) - start), found.shape[1], tile.seen
    for k in range(size):
        seen[k] = 0
    for p in range(patterns):
        contexts, first = found[0, p, start:], 4 * _SHARES * p
        for k in range(size):
            seen[k] |= np.int64(contexts[k] != 0) << p
        read = (
            _address(contexts, 0),
            _address(found[1, p], start),
            _address(gate.described, gate.bounds[0, p]),
            _address(gate.shares, gate.bounds[1, p]),
        )
        inputs = _address(tile.inputs, p * _TILE * _DESCRIBED)
        write = inputs, _address(tile.inverse, 0) + first, _address(tile.chance, 0) + first
        _copy_rows(size, read, write, tile.chance.strides[0])
    embeddings, flat = (gate.first.shape[1] - patterns * _INPUTS) // len(words), patterns * _SHARES
    for j in range(len(words)):
        for k in range(min(size + _AHEAD, len(ids) - start)):
            row = j * embeddings + gate.word_embedding[words[j, u(start + k)]]
            tile.embedded[j, k] = 4 * _UNITS * (patterns * _INPUTS + row)
    for k in range(size):
        word = u(ids[u(start + k)])
        tile.inverse[k, u(flat)], tile.chance[k, u(flat)] = 1, 0
        tile.flat[k], tile.in_class[k] = gate.flat[word], gate.word_share[word]
        tile.output[k] = flat + 1 + gate.word_class[word]


@inline
def _first_layer(panel: int, tile: _Tile, k: int, units: int) -> None:
    for j in range(len(tile.embedded)):
        for line in range(0, 4 * _UNITS, CACHE_LINE):
            prefetch_near(panel + tile.embedded[j, u(k + _AHEAD)] + line)
    sums = load(panel + tile.embedded[0, u(k)], _UNITS)
    for j in range(1, len(tile.embedded)):
        sums = add(sums, load(panel + tile.embedded[u(j), u(k)], _UNITS))
    seen = tile.seen[u(k)]
    while seen:
        p = trailing_zeros(seen)
        for i in range(_INPUTS):
            weights = load(panel + 4 * _UNITS * (p * _INPUTS + i), _UNITS)
            sums = multiply_add(weights, tile.inputs[u((p * _TILE + k) * _DESCRIBED + i)], sums)
        seen &= seen - 1
    store(units, sums)


@inline
def _second_layer(panel: int, units: Array, logits: int) -> None:
    bias = panel + 4 * _OUTPUTS * len(units)
    most, rest = load(bias, _MOST), load(bias + 4 * _MOST, _REST)
    for first in range(0, len(units), _UNITS):
        active = positive_bits(load(_address(units, first), _UNITS))
        while active:
            j = first + trailing_zeros(active)
            row, unit = panel + 4 * _OUTPUTS * j, units[u(j)]
            most = multiply_add(load(row, _MOST), unit, most)
            rest = multiply_add(load(row + 4 * _MOST, _REST), unit, rest)
            active &= active - 1
    store(logits, most)
    store(logits + 4 * _MOST, rest)


@subroutine
def _softmax(
    logits: int, inverse: int, chance: int, shared: int, outputs: int
) -> tuple[float, float]:
    """Replace `logits` by weights that are not yet normalised. These are addresses.

    Of the first `shared` outputs, those with no `inverse` get no weight. Returns the sum of their
    weights times their `chance`, and the sum of all weights.
    """
    for at in range(0, 4 * shared, 4 * _STEP):  # a sum, as a choice would compile to a slow store
        penalty = where_positive(load(inverse + at, _STEP), f(0), f(_NEVER))
        store(logits + at, add(load(logits + at, _STEP), penalty))
    tops = load(logits, _STEP)
    for at in range(4 * _STEP, 4 * outputs, 4 * _STEP):
        tops = maximum(tops, load(logits + at, _STEP))
    top = largest(tops)
    mass = weight = multiply(tops, f(0))
    for at in range(0, 4 * outputs, 4 * _STEP):
        power = power_of_two(add(load(logits + at, _STEP), -top))
        weight = add(weight, power)
        store(logits + at, power)
    for at in range(0, 4 * shared, 4 * _STEP):
        mass = multiply_add(load(logits + at, _STEP), load(chance + at, _STEP), mass)
    return total(mass), total(weight)


def probabilities(gate: Gate, words: Array, ids: Array, found: Array, out: Array) -> None:
    """Fill `out` with each token's probability.

    Args:
        gate: The model.
        words: [order - 1, T] the words back, or -1.
        ids: [T] the next words.
        found: [2, P, T] the rows that a `Finder` gives.
        out: float32 [T].
    """
    patterns, outputs = found.shape[1], len(gate.second) * _OUTPUTS
    tile = _Tile(
        np.empty(_TILE, np.int64),
        np.zeros((len(words), _TILE + _AHEAD), np.int64),
        np.empty(patterns * _TILE * _DESCRIBED, f),
        aligned(np.ones((_TILE, patterns * _SHARES + _STEP), f)),
        aligned(np.zeros((_TILE, patterns * _SHARES + _STEP), f)),
        np.empty(_TILE, f),
        np.empty(_TILE, f),
        np.empty(_TILE, np.int64),
        aligned(np.empty((_TILE, gate.second.shape[1] - 1), f)),
        aligned(np.empty((_TILE, outputs), f)),
    )
    _probabilities(gate, words, ids, found, tile, out)


@jit
def _probabilities(
    gate: Gate, words: Int64Rows, ids: Int64s, found: Int32Cubes, tile: _Tile, out: Float32s
) -> None:
    units, logits = tile.units, tile.logits
    shared, outputs = found.shape[1] * _SHARES, logits.shape[1]
    for start in range(0, len(ids), _TILE):
        size = min(_TILE, len(ids) - start)
        _gather(gate, words, ids, found, start, tile)
        for panel in range(len(gate.first)):
            for k in range(size):
                own = _address(units, k) + 4 * _UNITS * panel
                _first_layer(_address(gate.first, panel), tile, k, own)
        for panel in range(len(gate.second)):
            for k in range(size):
                own = _address(logits, k) + 4 * _OUTPUTS * panel
                _second_layer(_address(gate.second, panel), units[k], own)
        for k in range(size):
            inverse, chance = _address(tile.inverse, k), _address(tile.chance, k)
            mass, weight = _softmax(_address(logits, k), inverse, chance, shared, outputs)
            mass += logits[k, u(shared)] * tile.flat[k]
            mass += logits[k, u(tile.output[k])] * tile.in_class[k]
            out[u(start + k)] = mass / weight
