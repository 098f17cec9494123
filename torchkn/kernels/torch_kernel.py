"""The kernel in plain tensor operations, for any device. It specifies the other two.

Off the CPU every shape is fixed and nothing is read back, so CUDA graphs and `torch.compile`
can capture it. On the CPU, `compact` drops the positions that no longer match.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchkn.kernels.torch_probe import Found, backoffs_in, probe, tail
from torchkn.runtime.arrays import sentence_starts
from torchkn.tables.layout import MIX_FIRST
from torchkn.tables.successors import Successors
from torchkn.tables.table import Table, Tables

_CPU_TOKENS = 1 << 18  # at a time: enough to hide the cost of calling each operation


def compacts(tensor: Tensor) -> bool:
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling()


def dense(tensor: Tensor) -> Tensor:
    """`contiguous()`, which fake CUDA tensors lack."""
    return tensor if tensor.is_contiguous() else tensor.clone(memory_format=torch.contiguous_format)


def look_up(table: Table[Tensor], keys: Tensor, compact: bool) -> tuple[Tensor, Tensor, Tensor]:
    """[M] int64 keys -> [M] slots and both values. Absent or negative keys give -1 and 0."""
    hit, slot, values = probe(table, keys * MIX_FIRST, compact)
    hit = hit.logical_and_(keys >= 0)
    kept = [(value.view(torch.int32) * hit).view(torch.float32) for value in values]
    second = kept[1] if len(kept) > 1 else torch.zeros_like(kept[0])
    return torch.where(hit, slot, -1), kept[0], second


def _extend(
    tables: Tables[Tensor], n: int, context: Tensor, scaled: Tensor, wanted: Tensor | None
) -> Found:
    """Search order `n` for contexts' slots, each followed by a word, given times `MIX_FIRST`.

    With a mask, shapes are fixed, and the searches that are not `wanted` all read one bucket.
    """
    factor = (tables.words * MIX_FIRST) % 2**62  # a mixed key has fewer bits than that
    scaled, table = scaled.add(context, alpha=factor), tables.higher[n - 2]
    if wanted is None:
        return probe(table, scaled, True)
    hit, slot, values = probe(table, scaled.mul_(wanted), False)
    return Found(hit.logical_and_(wanted), slot, values)


def _unigrams(tables: Tables[Tensor], word: Tensor, which: int) -> Tensor:
    """[M] these words' log-probabilities (0) or backoffs (1)."""
    return tables.unigrams.view(-1, 2).select(1, which).index_select(0, word)


def _is_context(backoff: Tensor) -> Tensor:
    return backoff.view(torch.int32).bool()


def _but_last(tensor: Tensor) -> Tensor:
    return tensor.narrow(0, 0, len(tensor) - 1)


def _score(tables: Tables[Tensor], word: Tensor, first: Tensor, bos: int) -> tuple[Tensor, Tensor]:
    """The longest match's log-probability, plus the backoffs of the longer contexts.

    Each order drops one token of padding from the front, so a token's context is only a view.
    """
    word, first = (pad(each, (tables.order - 1, 0)) for each in (word, first))
    logprob, order = _unigrams(tables, word, 0), torch.ones_like(word, dtype=torch.int32)
    if tables.order == 1:
        return logprob, order
    scaled, first = word.long() * MIX_FIRST, tail(first, 1)
    context, inside = torch.where(first, max(bos, 0), _but_last(word)), first.logical_not()
    backoff = _unigrams(tables, context, 1)
    if bos < 0:
        backoff = backoff.masked_fill_(first, 0)
    wanted = _is_context(backoff)
    for n in range(2, tables.order + 1):
        hit, slot, values = _extend(tables, n, context, tail(scaled, n - 1), wanted)
        logprob = torch.where(hit, values[0], tail(logprob, 1) + backoff)
        order = tail(order, 1) + hit
        if n < tables.order:
            context, follows = _but_last(slot), _but_last(hit) & tail(inside, n - 1)
            bits = _but_last(values[1]).view(torch.int32) * follows
            backoff, wanted = bits.view(torch.float32), tail(hit, 1).logical_and(bits)
    return logprob, order


def _score_compact(
    tables: Tables[Tensor], ids: Tensor, first: Tensor, bos: int
) -> tuple[Tensor, Tensor]:
    """`_score`, on a list of only the tokens that are still matching.

    The tokens stand from place 2 on. Place 0 takes what is written for a search that missed, and
    place 1 what is written for a next token that is not there: masks would cost a branch each.
    """
    word = pad(ids.clamp(0, tables.words - 1).long(), (2, 0))
    starts = first.nonzero().squeeze(1).add_(2)
    following = torch.arange(1, len(word) + 1).index_fill_(0, starts - 1, 1)
    following[-1] = 1
    context = word.roll(1).index_fill_(0, starts, max(bos, 0))
    backoff = _unigrams(tables, context, 1)
    if bos < 0:
        backoff.index_fill_(0, starts, 0)
    backoff[:2] = 0
    logprob = _unigrams(tables, word, 0).add_(backoff)
    order, scaled = torch.ones_like(word, dtype=torch.int32), word.mul_(MIX_FIRST)
    at = _is_context(backoff).nonzero().squeeze(1)
    context = context.gather(0, at)
    for n in range(2, tables.order + 1):
        hit, slot, values = _extend(tables, n, context, scaled.gather(0, at), None)
        at = at.mul_(hit)
        logprob.scatter_(0, at, values[0])
        order.scatter_(0, at, torch.full_like(at, n, dtype=torch.int32))
        if n < tables.order:
            after = following.gather(0, at)
            logprob.scatter_add_(0, after, values[1])
            going = (after[:-1] == at[1:]).bitwise_and_(_is_context(values[1][:-1])).nonzero()[:, 0]
            at, context = after.gather(0, going), slot.gather(0, going)
    return logprob[2:], order[2:]


def score(tables: Tables[Tensor], ids: Tensor, offsets: Tensor, bos: int) -> tuple[Tensor, Tensor]:
    first = sentence_starts(ids, offsets)
    if not compacts(ids) or tables.order == 1:
        return _score(tables, ids.clamp(0, tables.words - 1), first, bos)
    logprob, order = (torch.empty_like(ids, dtype=kind) for kind in (torch.float32, torch.int32))
    for start in range(0, len(ids), _CPU_TOKENS):
        low = max(start - tables.order + 1, 0)  # score a few tokens again, for their context
        stop = start + _CPU_TOKENS
        found = _score_compact(tables, ids[low:stop], first[low:stop], bos)
        logprob[start:stop], order[start:stop] = (each[start - low :] for each in found)
    return logprob, order


def advance(tables: Tables[Tensor], state: Tensor, ids: Tensor) -> Tensor:
    if tables.order == 1:
        return state.clone()
    word = ids.clamp(0, tables.words - 1)
    scaled, known = word * MIX_FIRST, state >= 0
    slots, kept = [word], [_is_context(_unigrams(tables, word, 1))]
    for k in range(tables.order - 2):
        hit, slot, values = _extend(tables, k + 2, state.select(1, k), scaled, known.select(1, k))
        slots.append(slot)
        kept.append(hit.logical_and_(values[1].view(torch.int32)))
    return torch.where(torch.stack(kept, 1), torch.stack(slots, 1), -1)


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
    """Each row starts as the unigrams, and each order's successors overwrite those below.

    To keep shapes fixed, a context writes its last successor again and again. One that has no
    successors writes to a spare row.
    """
    batch, size = len(state), tables.words
    longer = successors.unigrams.new_zeros(batch + 1)  # the backoffs of the longer contexts
    contexts = []
    for n in range(tables.order - 1, 0, -1):
        slot = state.select(1, n - 1)
        safe = slot.clamp(0, tables.slots(n) - 1)
        contexts.append((n, safe, known := slot == safe, longer.narrow(0, 0, batch)))
        backoff = backoffs_in(tables.higher[n - 2], safe) if n > 1 else _unigrams(tables, safe, 1)
        longer = longer + pad(torch.where(known, backoff, 0.0), (0, 1))
    rows = successors.unigrams + longer.unsqueeze(1)
    own = torch.arange(0, batch * size, size, device=state.device)
    steps = torch.arange(
        max(successors.widest, default=0), dtype=successors.starts.dtype, device=state.device
    )
    for n, slot, known, backoff in reversed(contexts):
        starts = tail(successors.starts, successors.firsts[n - 1])
        start = starts.index_select(0, slot)
        count = tail(starts, 1).index_select(0, slot).sub_(start).mul_(known)
        width = int(count.max()) if compacts(state) and batch else successors.widest[n - 1]
        row = torch.where(count > 0, own, batch * size).unsqueeze(1)
        last = count.sub_(1).clamp_(min=0).unsqueeze(1)
        at = steps.narrow(0, 0, width).minimum(last).add_(start.unsqueeze(1)).view(-1)
        words = successors.words.index_select(0, at).view(batch, width)
        logprobs = successors.logprobs.index_select(0, at).view(batch, width)
        logprobs = logprobs.add_(backoff.unsqueeze(1))
        rows.view(-1).scatter_(0, (words + row).view(-1), logprobs.view(-1))
    return rows.narrow(0, 0, batch)
