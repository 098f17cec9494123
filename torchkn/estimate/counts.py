"""Counting the n-grams of a stream of ids, order after order."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any, TypeVar

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array, Int32s, Int64s, index_type, offsets_of
from torchkn.runtime.columns.column import Column, Piece
from torchkn.runtime.columns.shuffle import Shuffle, bincount
from torchkn.runtime.columns.sort import group_keys
from torchkn.runtime.columns.workspace import Store, Workspace
from torchkn.runtime.compiler.jit import jit
from torchkn.runtime.progress import progress
from torchkn.text.vocabulary import Vocabulary

Item = TypeVar("Item")


def reported(
    items: Sequence[Item], advance: Callable[[float], Any], amount: float
) -> Iterable[Item]:
    """The items of a step, each of which reports its share of `amount` once it has been taken."""
    for item in items:
        yield item
        advance(amount / len(items))


@dataclass
class Level:
    """The n-grams of one order, sorted by (prefix, word). Unigrams are every word, by id."""

    prefix: Column  # the row of the first n - 1 words in the level below
    word: Column  # the last word
    suffix: Column  # the row of the last n - 1 words in the level below
    count: Column

    def __len__(self) -> int:
        return len(self.count)


@jit
def _extend(words: Int32s, rows: Int32s, size: int, opening: int, eos: int, keys: Int64s) -> None:
    """The key of the n-gram that ends at each position after the first, or -1 if there is none."""
    for at in range(len(keys)):
        prefix = opening if words[at] == eos else np.int64(rows[at])
        keys[at] = -1 if prefix < 0 else prefix * size + words[at + 1]


def _count_block(
    store: Store, words: Column, rows: Column, size: int, opening: int, eos: int
) -> tuple[Piece, ...]:
    below = rows.read()
    ids, keys = words.read(), np.empty(len(words) - 1, np.int64)
    if _extend.pays(1e-8 * len(keys)):
        _extend(ids, below, size, opening, eos, keys)
    else:
        prefix = np.where(ids[:-1] == eos, opening, below[:-1].astype(np.int64))
        keys = np.where(prefix < 0, -1, prefix * size + ids[1:])
    groups = group_keys(keys)
    suffix = below[1:].take(groups.rows)
    return store(groups.keys), store(groups.weights), store(suffix), store(groups.inverse)


def _merge_part(
    store: Store, keys: Column, counts: Column, suffix: Column, size: int, kind: np.dtype
) -> tuple[Piece, ...]:
    groups = group_keys(keys.read(), counts.read().astype(kind, copy=False))
    prefix = groups.keys // size
    word = (groups.keys - prefix * size).astype(np.int32)
    level = prefix.astype(kind), word, suffix.read().take(groups.rows), groups.weights
    return *map(store, level), store(groups.inverse)


def _number_block(
    store: Store, inverse: Column, ranks: Column, firsts: Array, sizes: Array
) -> Piece:
    rows = np.append(ranks.read() + np.repeat(firsts, sizes), firsts.dtype.type(-1))
    return store(rows.take(inverse.read()))


def _next_level(
    space: Workspace,
    stream: Column,
    rows: Column,
    below: int,
    vocab: Vocabulary,
    n: int,
    last: bool,
    advance: Callable[[float], Any],
) -> tuple[Level, Column]:
    """From each position's row among the (n-1)-grams, the n-grams and its row among those."""
    size, kind = len(vocab), index_type(len(stream) + len(vocab))
    if below * size >= 2**61:
        raise TorchknError(
            f"{below:,} {n - 1}-grams times {size:,} words is past the limit of 2^61; "
            "use a smaller vocabulary (--vocab-size)"
        )
    opening = vocab.bos_id if n == 2 else -1  # a sentence has one <s>, so only bigrams open it
    spans = [slice(at, at + space.block + 1) for at in range(0, len(stream) - 1, space.block)]
    blocks = (
        (stream[span], rows[span], size, opening, vocab.eos_id)
        for span in reported(spans, advance, 0.5)
    )
    keys, counts, suffix, inverse = space.columns(
        _count_block, blocks, np.int64, np.int32, rows.dtype, np.int32
    )
    shuffle = Shuffle(space, keys, max(below, 1) * size)
    parts = zip(*map(shuffle.parts, (keys, counts, suffix)), repeat(size), repeat(kind))
    *columns, ranks = space.columns(_merge_part, parts, kind, np.int32, rows.dtype, kind, np.int32)
    level = Level(*columns)
    advance(0.5)
    if last:
        return level, rows
    del keys, counts, suffix, parts
    firsts = offsets_of(np.diff(level.count.bounds))[:-1].astype(kind)
    back = zip(inverse.each_piece(), shuffle.replies(ranks), repeat(firsts), shuffle.sizes)
    numbered = [space.store(np.full(1, -1, kind)), *space.map(_number_block, back)]
    return level, space.column(numbered, kind)


def count_ngrams(
    space: Workspace, stream: Column, vocab: Vocabulary, order: int
) -> Iterator[Level]:
    """Levels 1 to `order`. The stream is `</s>`, then every sentence's words and `</s>`."""
    space.expect(len(stream))
    nothing = Column.of(np.zeros(len(vocab), np.int32))
    count = bincount(space, stream[1:], len(vocab), index_type(len(stream) + len(vocab)))
    level = Level(nothing, Column.of(np.arange(len(vocab), dtype=np.int32)), nothing, count)
    yield level
    rows = stream
    with progress("counting", (order - 1) * len(stream), " n-grams") as advance:

        def share_done(share: float) -> None:
            advance(share * len(stream))

        for n in range(2, order + 1):
            level, rows = _next_level(
                space, stream, rows, len(level), vocab, n, n == order, share_done
            )
            yield level


def _or_raw(store: Store, continuation: Column, count: Column) -> tuple[Piece]:
    seen = continuation.read()
    return (store(np.where(seen > 0, seen, count.read())),)


def continuation_counts(space: Workspace, level: Level, above: Level) -> Column:
    """Kneser-Ney's counts: how many different words were seen before each n-gram.

    Nothing comes before `<s>`, so an n-gram that starts with it keeps its own count.
    """
    seen = bincount(space, above.suffix, len(level), level.count.dtype)
    blocks = zip(seen.blocks(space.block), level.count.blocks(space.block), strict=True)
    return space.columns(_or_raw, blocks, seen.dtype)[0]
