"""`array_kernel` on tensors, for any device."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchkn.kernels import array_kernel
from torchkn.kernels.array_kernel import Found, ProbingSearch, Search, SortedSearch, part
from torchkn.kernels.torch_probe import SortedKeys, backoffs_in, probe, search_keys
from torchkn.runtime.arrays import sentence_starts
from torchkn.tables.layout import MIX_FIRST
from torchkn.tables.successors import Successors
from torchkn.tables.table import Table, Tables

TensorTables = Tables[Tensor] | SortedKeys


def readable(tensor: Tensor) -> bool:
    """Whether looking at its values costs no synchronisation, and breaks no graph."""
    on_cpu = type(tensor) is Tensor and tensor.device.type == "cpu"
    return not torch.compiler.is_compiling() and on_cpu


def dense(tensor: Tensor) -> Tensor:
    """`contiguous()`, which fake CUDA tensors lack."""
    return tensor if tensor.is_contiguous() else tensor.clone(memory_format=torch.contiguous_format)


def look_up(table: Table[Tensor], keys: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """[M] int64 keys -> [M] slots and both values. Absent or negative keys give -1 and 0."""
    hit, slot, values = probe(table, keys * MIX_FIRST)
    hit = hit.logical_and_(keys >= 0)
    kept = [(value.view(torch.int32) * hit).view(torch.float32) for value in values]
    second = kept[1] if len(kept) > 1 else torch.zeros_like(kept[0])
    return torch.where(hit, slot, -1), kept[0], second


def _unigrams(tables: TensorTables, word: Tensor) -> tuple[Tensor, ...]:
    values = tables.unigrams.view(-1, 2).index_select(0, word.reshape(-1))
    return values.view(*word.shape, 2).unbind(-1)


def _in_sorted(
    tables: Tables[Tensor], n: int, context: Tensor, word: Tensor, wanted: Tensor
) -> Found:
    """The searches that are not wanted all read one bucket."""
    factor = (tables.words * MIX_FIRST) % 2**62  # a mixed key has fewer bits than that
    scaled = (word * MIX_FIRST).add_(context, alpha=factor).mul_(wanted)
    hit, slot, values = probe(tables.higher[n - 2], scaled.view(-1))
    shaped = tuple(each.view(word.shape) for each in values)
    return Found(hit.view(word.shape).logical_and_(wanted), slot.view(word.shape), shaped)


def backoffs_at(tables: Tables[Tensor], n: int, slot: Tensor) -> Tensor:
    safe = slot.clamp(0, tables.slots(n) - 1)
    backoff = backoffs_in(tables.higher[n - 2], safe) if n > 1 else _unigrams(tables, safe)[1]
    return torch.where(slot == safe, backoff, 0.0)


def _search(tables: TensorTables) -> Search:
    shared = tables.order, partial(_unigrams, tables)
    if isinstance(tables, SortedKeys):
        return ProbingSearch(*shared, partial(search_keys, tables), tables.ids)
    return SortedSearch(*shared, partial(_in_sorted, tables), partial(backoffs_at, tables))


def _words(tables: TensorTables, ids: Tensor) -> Tensor:
    return ids.clamp(0, tables.words - 1).long()


def score(tables: TensorTables, ids: Tensor, offsets: Tensor, bos: int) -> tuple[Tensor, Tensor]:
    given = _words(tables, ids), sentence_starts(ids, offsets)
    word, first = (pad(each, (tables.order - 1, 0)) for each in given)
    logprob, matched = array_kernel.score(_search(tables), word, first, bos)
    return dense(logprob), matched


def score_ngrams(
    tables: TensorTables, ids: Tensor, offsets: Tensor, last: Tensor
) -> tuple[Tensor, Tensor]:
    at = last + torch.arange(1 - tables.order, 1, device=ids.device).unsqueeze(1)  # [order, S]
    word, first = _words(tables, ids.take(at.clamp(min=0))), at == part(offsets, 0, 1)
    logprob, matched = array_kernel.score(_search(tables), word, first, -1)
    return dense(logprob.squeeze(0)), matched.squeeze(0)


def advance(tables: TensorTables, state: Tensor, ids: Tensor) -> Tensor:
    columns = array_kernel.advance(_search(tables), list(state.unbind(1)), _words(tables, ids))
    return torch.stack(columns, 1) if columns else state.clone()


def successor_places(
    starts: Tensor, context: Tensor, known: Tensor, widest: int
) -> tuple[Tensor, Tensor]:
    """For [B] contexts: [B, width] rows of a successor index, and a mask of those that are real."""
    start = starts.index_select(0, context).long()
    count = (starts.index_select(0, context + 1) - start) * known
    width = int(count.max()) if readable(context) and len(context) else widest
    steps = torch.arange(width, device=context.device)
    real = steps < count.unsqueeze(1)
    return (start.unsqueeze(1) + steps) * real, real


def next_logprobs(
    tables: TensorTables, successors: Successors[Tensor] | None, state: Tensor
) -> Tensor:
    """Each row starts as the unigrams, and each order's successors overwrite those below.

    To keep shapes fixed, a context writes its last successor again and again. One that has no
    successors writes to a spare row. Where no successors can be listed, every word is tried.
    """
    batch, size = state.shape[0], tables.words
    if isinstance(tables, SortedKeys) or successors is None:
        words = torch.arange(size, device=state.device).unsqueeze(0)
        if isinstance(tables, SortedKeys):
            return array_kernel.step(_search(tables), list(state.split(1, 1)), words)
        columns = [each.repeat_interleave(size) for each in state.unbind(1)]
        rows = array_kernel.step(_search(tables), columns, words.repeat(1, batch).view(-1))
        return rows.view(batch, size)
    longer = successors.unigrams.new_zeros(batch + 1)  # the backoffs of the longer contexts
    contexts = []
    for n in range(tables.order - 1, 0, -1):
        contexts.append((n, state.select(1, n - 1), part(longer, 0, 1)))
        longer = longer + pad(backoffs_at(tables, n, state.select(1, n - 1)), (0, 1))
    rows = successors.unigrams + longer.unsqueeze(1)
    own = torch.arange(0, batch * size, size, device=state.device)
    steps = torch.arange(
        max(successors.widest, default=0), dtype=successors.starts.dtype, device=state.device
    )
    for n, slot, backoff in reversed(contexts):
        starts = part(successors.starts, successors.firsts[n - 1])
        start = starts.index_select(0, safe := slot.clamp(0, tables.slots(n) - 1))
        count = part(starts, 1).index_select(0, safe).sub_(start).mul_(slot == safe)
        width = successors.widest[n - 1]
        row = torch.where(count > 0, own, batch * size).unsqueeze(1)
        last = count.sub_(1).clamp_(min=0).unsqueeze(1)
        at = steps.narrow(0, 0, width).minimum(last).add_(start.unsqueeze(1)).view(-1)
        words = successors.words.index_select(0, at).view(batch, width)
        logprobs = successors.logprobs.index_select(0, at).view(batch, width)
        logprobs = logprobs.add_(backoff.unsqueeze(1))
        rows.view(-1).scatter_(0, (words + row).view(-1), logprobs.view(-1))
    return rows.narrow(0, 0, batch)
