"""The kernel in plain tensor operations, for any device. It specifies the other two.

Off the CPU every shape is fixed and nothing is read back, so CUDA graphs and `torch.compile`
can capture it. On the CPU, `compact` drops the positions that no longer match.
"""

import torch
from torch import Tensor

from torchkn.runtime.arrays import sentence_starts
from torchkn.tables.layout import BUCKET_WORDS, FLOAT_BITS, MIX_FIRST, MIX_SECOND
from torchkn.tables.successors import Successors
from torchkn.tables.table import Table, Tables

_CPU_TOKENS = 1 << 16  # at a time, so that the buckets they touch stay in cache


def compacts(tensor: Tensor) -> bool:
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling()


def dense(tensor: Tensor) -> Tensor:
    """`contiguous()`, which fake CUDA tensors lack."""
    return tensor if tensor.is_contiguous() else tensor.clone(memory_format=torch.contiguous_format)


def _field(table: Table[Tensor], bucket: Tensor, bit: Tensor | int, width: int) -> Tensor:
    """[M] int64: `width` bits of each bucket, from `bit` on."""
    if table.layout.plain:
        halves = table.data.view(torch.int32)
        return halves.index_select(0, bucket * 16 + (bit >> 5)).long() & 0xFFFFFFFF
    bit = bucket * (64 * BUCKET_WORDS) + bit
    low = table.data.index_select(0, bit >> 6)
    high = table.data.index_select(0, (bit + (width - 1)) >> 6)
    skip = bit & 63
    taken = (64 - skip).clamp_(max=width)  # from the low word; the rest are in the high one
    return ((low >> skip) & ((1 << taken) - 1) | (high << taken)) & ((1 << width) - 1)


def _value(table: Table[Tensor], bucket: Tensor, lane: Tensor, which: int) -> Tensor:
    layout = table.layout
    if which >= layout.values:
        return torch.zeros_like(bucket, dtype=torch.float32)
    if layout.plain:
        at = lane.mul(layout.values).add_(bucket, alpha=16).add_(layout.lanes + which)
        return table.data.view(torch.float32).index_select(0, at)
    bit = layout.lanes * layout.key_bits + (lane * layout.values + which) * layout.value_bits
    stored = _field(table, bucket, bit, layout.value_bits)
    if layout.value_bits == FLOAT_BITS:
        return stored.int().view(torch.float32)
    assert table.codes is not None
    return table.codes.index_select(0, stored + (which << layout.value_bits))


def _distance(table: Table[Tensor], home: Tensor, target: Tensor, least: int) -> Tensor:
    """How many buckets past its home each key belongs: a binary search of their last keys."""
    layout = table.layout
    last = (layout.lanes - 1) * layout.key_bits
    least = min(least, layout.reach)
    distance, left = torch.full_like(home, least), layout.reach + 1 - least
    while left > 1:
        trial = distance + (left // 2 - 1)
        beyond = _field(table, home + trial, last, layout.key_bits) > target + (
            trial << layout.shift
        )
        distance = distance + beyond * (left // 2)
        left -= left // 2
    return distance


def _search_plain(rows: Tensor, lanes: int, target: Tensor) -> tuple[Tensor, Tensor]:
    """In the [M, 8] int32 first halves of buckets: (lane, whether it matches)."""
    # Eight comparisons are the eight bytes of one integer; a product moves their place to its top.
    equal = (rows == target.int().unsqueeze(1)).view(torch.int64).squeeze(1)
    equal = equal.bitwise_and_((1 << (8 * lanes - 1)) - 1)
    return (equal * 0x0001020304050607).bitwise_right_shift_(56).clamp_(0, lanes - 1), equal.bool()


def _search_packed(table: Table[Tensor], bucket: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    layout = table.layout
    lane, left = torch.zeros_like(bucket), layout.lanes
    while left > 1:
        stored = _field(table, bucket, (lane + (left // 2 - 1)) * layout.key_bits, layout.key_bits)
        lane = lane + (stored > target) * (left // 2)
        left -= left // 2
    return lane, _field(table, bucket, lane * layout.key_bits, layout.key_bits) == target


def _locate(table: Table[Tensor], keys: Tensor, compact: bool) -> tuple[Tensor, Tensor, Tensor]:
    """[M] int64 keys -> [M] buckets, lanes, and whether the key is there."""
    layout = table.layout
    mask, step = (1 << layout.bits) - 1, 1 << layout.shift
    mixed = (keys * MIX_FIRST).bitwise_and_(mask)
    mixed = (
        mixed.bitwise_xor_(mixed >> ((layout.bits + 1) >> 1)).mul_(MIX_SECOND).bitwise_and_(mask)
    )
    stretched = (mixed & 63).add_(mixed >> 6, alpha=layout.scale)
    bucket, target = stretched >> layout.shift, step - stretched.bitwise_and_(step - 1)
    halves = table.data.view(torch.int32).view(-1, 8)
    if compact and layout.plain:  # read each home once, and look further only for a few
        rows = halves.index_select(0, 2 * bucket)
        last = rows.select(1, layout.lanes - 1).long().bitwise_and_(0xFFFFFFFF)
        moved = (last > target).nonzero().squeeze(1)
        home = bucket.index_select(0, moved)
        far = _distance(table, home, target.index_select(0, moved), 1)
        rows.index_copy_(0, moved, halves.index_select(0, 2 * (home + far)))
        bucket, target = bucket.index_add_(0, moved, far), target.index_add_(0, moved, far * step)
        return bucket, *_search_plain(rows, layout.lanes, target)
    far = _distance(table, bucket, target, 0)
    bucket, target = bucket + far, target + far * step
    if layout.plain:
        return bucket, *_search_plain(halves.index_select(0, 2 * bucket), layout.lanes, target)
    return bucket, *_search_packed(table, bucket, target)


def look_up(table: Table[Tensor], keys: Tensor, compact: bool) -> tuple[Tensor, Tensor, Tensor]:
    """[M] int64 keys -> [M] slots and both values. Absent or negative keys give -1 and 0."""
    bucket, lane, found = _locate(table, keys, compact)
    missed = (found & (keys >= 0)).logical_not_()
    first, second = (_value(table, bucket, lane, which).masked_fill_(missed, 0) for which in (0, 1))
    return lane.add_(bucket, alpha=table.layout.lanes).masked_fill_(missed, -1), first, second


def backoff_at(tables: Tables[Tensor], n: int, slot: Tensor) -> Tensor:
    """[M] the backoffs in these slots of order `n`; +0.0 for a slot that does not exist."""
    safe = slot.clamp(0, tables.slots(n) - 1)
    if n == 1:
        backoff = tables.unigrams.index_select(0, 2 * safe + 1)
    else:
        table = tables.higher[n - 2]
        backoff = _value(table, safe // table.layout.lanes, safe % table.layout.lanes, 1)
    return torch.where(slot == safe, backoff, 0.0)


def _is_context(backoff: Tensor) -> Tensor:
    return backoff.view(torch.int32).bool()


def _unigrams(tables: Tables[Tensor], word: Tensor, first: Tensor, bos: int) -> tuple[Tensor, ...]:
    """For each token: (log-probability, matched length, its context, that context's backoff)."""
    context = word.roll(1).masked_fill_(first, bos)
    logprob = tables.unigrams.index_select(0, 2 * word)
    return (
        logprob,
        torch.ones_like(word, dtype=torch.int32),
        context,
        backoff_at(tables, 1, context),
    )


def _score(tables: Tables[Tensor], word: Tensor, first: Tensor, bos: int) -> tuple[Tensor, Tensor]:
    """The longest match's log-probability, plus the backoffs of the longer contexts."""
    logprob, order, context, backoff = _unigrams(tables, word, first, bos)
    for n, table in enumerate(tables.higher, 2):
        wanted = _is_context(backoff) & (order == n - 1)
        slot, match, weight = look_up(
            table, torch.where(wanted, context * tables.words + word, -1), False
        )
        logprob = torch.where(slot >= 0, match, logprob + backoff)
        order = order + (slot >= 0)
        context, backoff = slot.roll(1), torch.where(first, 0.0, weight.roll(1))
    return logprob, order


def _score_compact(
    tables: Tables[Tensor], word: Tensor, first: Tensor, bos: int
) -> tuple[Tensor, Tensor]:
    """`_score`, on a list of only the tokens that are still matching."""
    logprob, order, context, backoff = _unigrams(tables, word, first, bos)
    at = _is_context(backoff).nonzero().squeeze(1)
    context, first = context.index_select(0, at), torch.nn.functional.pad(first, (0, 1), value=True)
    logprob = torch.nn.functional.pad(logprob + backoff, (0, 1))
    for n, table in enumerate(tables.higher, 2):
        keys = word.index_select(0, at).add_(context, alpha=tables.words)
        bucket, lane, found = _locate(table, keys, True)
        hits = found.nonzero().squeeze(1)
        at, bucket, lane = (x.index_select(0, hits) for x in (at, bucket, lane))
        logprob.scatter_(0, at, _value(table, bucket, lane, 0))
        order.scatter_(0, at, torch.full_like(at, n, dtype=torch.int32))
        if n == tables.order:
            break
        weight, slot = _value(table, bucket, lane, 1), lane.add_(bucket, alpha=table.layout.lanes)
        after = at + 1
        logprob.scatter_add_(0, after, weight.masked_fill_(first.index_select(0, after), 0))
        going = (_is_context(weight)[:-1] & (after[:-1] == at[1:])).nonzero().squeeze(1)
        at, context = after.index_select(0, going), slot.index_select(0, going)
    return logprob[:-1], order


def score(tables: Tables[Tensor], ids: Tensor, offsets: Tensor, bos: int) -> tuple[Tensor, Tensor]:
    word, first = ids.long().clamp(0, tables.words - 1), sentence_starts(ids, offsets)
    if not compacts(ids):
        return _score(tables, word, first, bos)
    parts = []
    for start in range(0, max(len(ids), 1), _CPU_TOKENS):
        low = max(start - tables.order + 1, 0)  # score a few tokens again, for their context
        span = slice(low, start + _CPU_TOKENS)
        parts.append(
            [x[start - low :] for x in _score_compact(tables, word[span], first[span], bos)]
        )
    logprob, order = map(torch.cat, zip(*parts, strict=True))
    return logprob, order


def advance(tables: Tables[Tensor], state: Tensor, ids: Tensor) -> Tensor:
    if tables.order == 1:
        return state.clone()
    word = ids.clamp(0, tables.words - 1)
    columns = [torch.where(_is_context(backoff_at(tables, 1, word)), word, -1)]
    for table, context in zip(tables.higher[:-1], state.unbind(1), strict=False):
        slot, _, backoff = look_up(table, context * tables.words + word, compact=False)
        columns.append(torch.where(_is_context(backoff), slot, -1))
    return torch.stack(columns, 1)


def successor_places(
    starts: Tensor, context: Tensor, known: Tensor, widest: int
) -> tuple[Tensor, Tensor]:
    """For [B] contexts: [B, width] rows of a successor index, and a mask of those that are real."""
    start = starts.index_select(0, context).long()
    count = (starts.index_select(0, context + 1) - start) * known
    width = int(count.max()) if compacts(context) and len(context) else widest
    steps = torch.arange(width, device=context.device)
    real = steps < count.unsqueeze(1)
    return (start.unsqueeze(1) + steps) * real, real


def next_logprobs(tables: Tables[Tensor], successors: Successors[Tensor], state: Tensor) -> Tensor:
    batch, size, slots = len(state), tables.words, state.unbind(1)
    longer = [successors.unigrams.new_zeros(batch)]  # the backoffs of the longer contexts
    for k in reversed(range(len(slots))):
        longer.insert(0, longer[0] + backoff_at(tables, k + 1, slots[k]))
    spare = successors.unigrams.new_zeros(1)  # a last column takes the writes that pad a row
    rows = torch.cat([successors.unigrams, spare]) + longer[0].unsqueeze(1)
    for k, slot in enumerate(slots):
        safe = slot.clamp(0, tables.slots(k + 1) - 1)
        context = safe + successors.firsts[k]
        at, real = successor_places(successors.starts, context, slot == safe, successors.widest[k])
        words = torch.where(real, successors.words.take(at).long(), size)
        rows.scatter_(1, words, successors.logprobs.take(at) + longer[k + 1].unsqueeze(1))
    return dense(rows.narrow(1, 0, size))
