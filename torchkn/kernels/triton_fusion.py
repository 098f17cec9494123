"""A step of `ShallowFusion` on CUDA: one launch finds the states, and one combines the scores.

`words` [V + 1] gives the model's own id for each token. It has -1 for a token that is not context,
and -2 for one that opens a sentence. `shallow_fusion.py` specifies the rest.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchkn.kernels.triton_kernel import BLOCK, extended, opened

_NEVER = tl.constexpr(float("-inf"))


@triton.jit(do_not_specialize=["batch", "length", "stride", "size", "bos"])
def last_state_kernel(
    descriptors: tl.tensor, ids: tl.tensor, words: tl.tensor, states: tl.tensor, batch: tl.tensor,
    length: tl.tensor, stride: tl.tensor, size: tl.tensor, bos: tl.tensor,
    ORDER: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A state first takes its row's last words, nearest first, and then their n-grams' slots."""
    row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    state, found, going = states + row * (ORDER - 1), tl.zeros_like(row), row < batch
    at = found + length
    while tl.max(going.to(tl.int32), 0) > 0:
        at -= 1
        token = tl.load(ids + row * stride + at, going & (at >= 0), other=0)
        word = tl.load(words + tl.minimum(tl.maximum(token, 0), size), going & (at >= 0), other=-2)
        tl.store(state + found, tl.where(word < 0, bos.to(tl.int64), word), going & (word != -1))
        found += (going & (word != -1)).to(tl.int64)
        going = going & (word != -2) & (found < ORDER - 1)
    for k in range(ORDER - 2, -1, -1):
        tl.debug_barrier()
        slot = opened(descriptors, tl.load(state + k, found > k, other=-1))
        for n in range(1, k + 1):
            slot = extended(descriptors, n, slot, tl.load(state + k - n, slot >= 0, other=0))
        tl.debug_barrier()
        tl.store(state + k, slot, row < batch)


@triton.jit
def _log_add(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    top = tl.maximum(a, b)
    return top + tl.log(1 + tl.exp(tl.minimum(a, b) - tl.where(top == _NEVER, 0.0, top)))


@triton.jit
def _log_sum(values: tl.tensor) -> tl.tensor:
    """It is 0 if all the values are -inf."""
    top = tl.where(tl.max(values, 0) == _NEVER, 0.0, tl.max(values, 0))
    return top + tl.log(tl.maximum(tl.sum(tl.exp(values - top), 0), 1.0))


@triton.jit(do_not_specialize=["width", "size", "eos"])
def combine_kernel(
    scores: tl.tensor, logprobs: tl.tensor, words: tl.tensor, fused: tl.tensor, width: tl.tensor,
    size: tl.tensor, eos: tl.tensor, weight: tl.tensor, bonus: tl.tensor,
    LINEAR: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A program reads its row twice: to sum it before and after the change, and to write it."""
    row = tl.program_id(0).to(tl.int64)
    before, after = tl.full((BLOCK,), _NEVER, tl.float32), tl.full((BLOCK,), _NEVER, tl.float32)
    for writes in tl.static_range(2):
        total = _log_sum(before)
        shift = tl.where(tl.max(after, 0) == _NEVER, 0.0, _log_sum(after) - total)
        for start in range(0, width, BLOCK):
            at = start + tl.arange(0, BLOCK)
            score = tl.load(scores + row * width + at, at < width, other=_NEVER).to(tl.float32)
            logprob = tl.load(logprobs + row * size + at, at < size, other=_NEVER)
            if LINEAR:
                counted = at < width
                new = _log_add(score - total + tl.log(1 - weight), logprob + tl.log(weight))
                new = tl.where(score == _NEVER, _NEVER, new)
            else:
                counted = (tl.load(words + at, at < size, other=-1) >= 0) | (at == eos)
                never = tl.where(weight > 0, _NEVER, 0.0)
                new = score + weight * tl.where(logprob == _NEVER, never, logprob)
            new += tl.where(at == eos, 0.0, bonus)
            if writes:
                new = tl.where(counted, new, score + shift)
                tl.store(fused + row * width + at, new, at < width)
            else:
                before = _log_add(before, tl.where(counted, score, _NEVER))
                after = _log_add(after, tl.where(counted, new, _NEVER))


def fuse(descriptors: Tensor, step: Any, ids: Tensor, scores: Tensor, *settings: Any) -> Tensor:
    model, words, (batch, width) = step.model, step.words, scores.shape
    state, fused = words.new_empty((batch, model.state_width)), scores.new_empty(scores.shape)
    ids, size = ids if ids.stride(1) == 1 else ids.contiguous(), len(words) - 1
    if state.numel():
        sizes = batch, ids.shape[1], ids.stride(0), size, model.for_text.vocab.bos_id
        grid = (triton.cdiv(batch, BLOCK),)
        last_state_kernel[grid](descriptors, ids, words, state, *sizes, model.order, BLOCK)
    rows = scores.contiguous(), model.next_logprobs(state), words, fused
    combine_kernel[(batch,)](*rows, width, size, model.vocab.eos_id, *settings, 8 * BLOCK)
    return fused
