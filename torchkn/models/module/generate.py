"""Prediction and sampling, from any model's states."""

import secrets
from collections.abc import Iterable, Iterator
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from torchkn.errors import TorchknError
from torchkn.models.contract.core import CELLS, Core

_PASSES = 16  # a state that depends on more words than this is made one position at a time


def context_size(model: Core) -> float:
    """How many of the last words a state depends on."""
    return max(model.order - 1, model.lookback)


def states_before(model: Core, ids: Tensor, bos: bool) -> Tensor:
    """[B, T] ids -> [B, T, width]. Each pass over all the positions adds a word of context."""
    (batch, width), start = ids.shape, model.start(ids.shape[0], bos)
    if context_size(model) > _PASSES:
        found = list(accumulate(ids.t().contiguous(), model.advance, initial=start))
        return torch.stack(found, 1).narrow(1, 0, width)
    start = start.unsqueeze(1)
    states = start.repeat(1, width, 1)
    first = (torch.arange(width, device=ids.device) == 0).unsqueeze(1)
    for _ in range(int(context_size(model))):
        moved = model.advance(states.flatten(0, 1), ids.flatten())
        states = torch.where(first, start, moved.view(batch, width, model.state_width).roll(1, 1))
    return states


def states_at(model: Core, ids: Tensor, ends: Tensor, lengths: Tensor) -> Tensor:
    """The state after `<s>` and the `lengths` ids before each of `ends`. All lie on the CPU."""
    state = model.start(len(ends), True)
    for back in range(int(min(int(lengths.max()) if len(ends) else 0, context_size(model))), 0, -1):
        going = (lengths >= back).to(state.device).unsqueeze(1)
        words = ids[(ends - back).clamp_(min=0)].to(state.device, torch.int64)
        state = torch.where(going, model.advance(state, words), state)
    return state


def state_after(model: Core, prefixes: str | Iterable[str]) -> Tensor:
    ids, offsets = map(torch.from_numpy, model.encoder.encode_sentences(prefixes, eos=False)[:2])
    return states_at(model, ids, offsets[1:], offsets.diff())


def sample_rows(
    model: Core,
    state: Tensor,
    length: int,
    seed: int,
    temperature: float,
    top_k: int | None,
) -> Tensor:
    """[B, length] ids that go on from the states, padded with `</s>`."""
    direct = temperature == 1 and top_k is None
    if direct and (whole := model.draw(state, length, seed)) is not None:
        return whole
    eos, generator = model.vocab.eos_id, torch.Generator(state.device).manual_seed(seed)
    ids = state.new_full((len(state), length), eos)
    for going in torch.arange(len(state), device=state.device).split(CELLS // len(model.vocab) + 1):
        own = state[going]
        for step in range(length):
            rows = model.next_logprobs(own)
            if top_k is not None and top_k < rows.shape[1]:
                best = rows.topk(top_k)
                rows = torch.full_like(rows, -torch.inf).scatter_(1, best.indices, best.values)
            sums = ((rows - rows.amax(1, True)) / temperature).exp_().cumsum(1, dtype=torch.float64)
            drawn = torch.rand(
                len(own), 1, generator=generator, device=own.device, dtype=sums.dtype
            )
            words = torch.searchsorted(sums, drawn * sums[:, -1:], right=True).squeeze(1)
            ids[going, step] = words = words.clamp_(max=rows.shape[1] - 1)
            going, own = going[words != eos], model.advance(own, words)[words != eos]
            if len(going) == 0:
                break
    return ids


def sample_batches(
    model: Core,
    count: int,
    prompt: str,
    *,
    max_tokens: int,
    temperature: float,
    top_k: int | None,
    seed: int | None,
) -> Iterator[list[str]]:
    for sound, need in (
        (count >= 0, "a count of 0 or more"),
        (1 <= max_tokens <= CELLS, f"from 1 to {CELLS:,} tokens"),
        (temperature > 0, "a temperature above 0; a top-k of 1 takes the likeliest word"),
        (top_k is None or top_k >= 1, "a top-k of 1 or more"),
    ):
        if not sound:
            raise TorchknError(f"sampling needs {need}")
    state = state_after(model, prompt)
    seeds = np.random.default_rng(secrets.randbits(63) if seed is None else seed % 2**64)
    for done in range(0, count, step := CELLS // max_tokens):
        states = state.expand(min(step, count - done), -1).contiguous()
        ids = sample_rows(model, states, max_tokens, int(seeds.integers(2**63)), temperature, top_k)
        yield model.encoder.decode_rows(prompt, ids.cpu().numpy())
