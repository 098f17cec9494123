"""Greedy and beam search over a transducer, for a batch, in tensors of fixed shapes.

Each step calls the joiner and the predictor once. It extends the hypotheses that are at their
utterance's earliest frame, while the others wait, so that rivals have heard about the same frames.

A language model only takes probability from labels, which would favour the blank. So greedy search
decides between the blank and a label without it. Beam search counts that decision 1 + alpha times.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.threads import check_wanted
from torchkn.tasks.decode.labels.description import Labels
from torchkn.tasks.decode.search.ctc.beam import TRACE
from torchkn.tasks.decode.search.label_table import HASH_BASE
from torchkn.tasks.decode.search.transducer.networks import Networks
from torchkn.tasks.decode.search.transducer.scorers import Scorer

_TOTAL, _ACOUSTIC, _TEXT = range(3)  # a hypothesis's scores


class Limits(NamedTuple):
    labels: Labels
    beam: int
    margin: float  # hypotheses this far below the best are dropped
    max_symbols: int
    durations: tuple[int, ...]  # TDT's; empty for RNN-T
    alpha: float  # the language model's weight, or 0 without one
    unk: int | None  # a label that counts as the blank


class Hypotheses(NamedTuple):
    """Each is [B, K], but `scores` has a last dimension of 3."""

    scores: Tensor
    frame: Tensor
    symbols: Tensor  # the labels that were written in this frame
    text: Tensor  # a hash of all its labels


class _Choices(NamedTuple):
    """[B, C] ways to go on."""

    parent: Tensor
    label: Tensor
    skip: Tensor  # frames
    scores: Tensor


def _take(values: Tensor, index: Tensor) -> Tensor:
    """[B, C, ...] by [B, M] places."""
    if values.ndim == 3:
        index = index.unsqueeze(2).expand(-1, -1, values.shape[2])
    return values.gather(1, index)


def _normalised(logits: Tensor) -> Tensor:
    return logits.clone(memory_format=torch.contiguous_format).log_softmax(1)


def _summed(found: Hypotheses) -> Tensor:
    """The scores, with equal hypotheses added up in the first, which is the best, of each."""
    keys = (found.text * HASH_BASE + found.frame) * HASH_BASE + found.symbols
    keys, order = keys.sort(stable=True)
    places = torch.arange(keys.shape[1], device=keys.device)
    opens = (keys != keys.roll(1, 1)) | (places == 0)
    first = (places * opens).cummax(1).values
    scores = _take(found.scores, order)
    shares = (scores - _take(scores, first)).narrow(2, 0, _TEXT).exp().nan_to_num(0, 0, 0)
    sums = torch.zeros_like(shares).scatter_add_(1, first.unsqueeze(2).expand_as(shares), shares)
    scores.narrow(2, 0, _TEXT).add_(sums.log())
    return _take(scores, order.argsort(1))


class Search:
    """`frames` are [M, D]; each utterance has `lengths` of them, from its place in `starts` on."""

    def __init__(
        self,
        limits: Limits,
        networks: Networks,
        scorer: Scorer | None,
        frames: Tensor,
        spans: tuple[Tensor, Tensor],
    ) -> None:
        self._limits, self._networks, self._scorer, self._frames = limits, networks, scorer, frames
        self._starts, self._lengths = (each.unsqueeze(1) for each in spans)
        device, shape = frames.device, (len(self._starts), limits.beam)
        zeros = torch.zeros(shape, dtype=torch.int64, device=device)
        kind = torch.float32 if device.type == "mps" else torch.float64
        scores = torch.zeros((*shape, 3), dtype=kind, device=device)
        scores.narrow(1, 1, limits.beam - 1).narrow(2, 0, _TEXT).fill_(-math.inf)
        self.beam, self._zeros = Hypotheses(scores, zeros, zeros, zeros), zeros
        self._rows = torch.arange(shape[0], device=device).unsqueeze(1) * limits.beam
        self._durations = torch.tensor(limits.durations or (0,)).to(device)
        self._blank = torch.tensor([limits.labels.blank]).to(device)
        self._broken = zeros.bool().flatten()
        self._history: list[tuple[Tensor, Tensor]] = []

    def _wanted(self) -> Tensor:
        """[B, K]: the hypotheses that the next step extends."""
        frame = self.beam.frame
        if self._limits.beam == 1:
            return frame < self._lengths
        frame = torch.where(self.beam.scores.select(2, _TOTAL) > -math.inf, frame, self._lengths)
        return (frame == frame.amin(1, True)) & (frame < self._lengths)

    def _listen(self, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The log-probabilities of the labels, and of the durations."""
        limits, at = self._limits, (self._starts + self.beam.frame).flatten()
        frames = self._frames.index_select(0, at.clamp_(max=len(self._frames) - 1))
        logits = self._networks.logits(frames, wanted.flatten()).float()
        width = logits.shape[1] - len(limits.durations)
        logprob = _normalised(logits.narrow(1, 0, width))
        lasting = logits.new_zeros((len(logits), 1))
        if limits.durations:
            lasting = _normalised(logits.narrow(1, width, len(limits.durations)))
        self._broken |= (logprob.select(1, 0) + lasting.select(1, 0)).isnan()
        if limits.unk is not None:  # greedy search follows one path, and a beam adds them up
            blank, unk = (logprob.select(1, k) for k in (limits.labels.blank, limits.unk))
            blank.copy_(blank.maximum(unk) if limits.beam == 1 else blank.logaddexp(unk))
            unk.fill_(-math.inf)
        return logprob, lasting

    def _greedy_step(self, wanted: Tensor, logprob: Tensor, lasting: Tensor) -> _Choices:
        blank, label = self._limits.labels.blank, logprob.argmax(1, True)
        gain = lasting.new_zeros(label.shape)
        if self._scorer is not None:
            speaks = wanted & (label != blank)
            if logprob.device.type != "cpu" or speaks.any():
                labels = logprob.masked_fill(speaks.logical_not(), -math.inf)
                labels.index_fill_(1, self._blank, -math.inf)
                added = self._scorer.added(labels)
                label = torch.where(speaks, (labels + added).argmax(1, True), label)
                gain = torch.where(speaks, added.gather(1, label), gain)
        chance, duration = lasting.max(1, True)
        heard = (logprob.gather(1, label) + chance).masked_fill_(wanted.logical_not(), 0)
        scores = self.beam.scores + torch.stack([heard + gain, heard, gain], 2)
        return _Choices(self._zeros, label, self._durations.take(duration), scores)

    def _beam_step(self, wanted: Tensor, logprob: Tensor, lasting: Tensor) -> _Choices:
        (batch, size), width, limits = wanted.shape, logprob.shape[1], self._limits
        waits, blank = wanted.logical_not().view(-1, 1), limits.labels.blank
        silent = logprob.narrow(1, blank, 1).masked_fill(waits, 0)
        labels = logprob.masked_fill(waits, -math.inf).index_fill_(1, self._blank, -math.inf)
        added = torch.zeros_like(labels) if self._scorer is None else self._scorer.added(labels)
        added.index_fill_(1, self._blank, 0)
        total = labels + added
        if limits.alpha:
            total.add_(labels.logsumexp(1, True), alpha=limits.alpha)
        total.index_copy_(1, self._blank, silent * (1 + limits.alpha))
        labels.index_copy_(1, self._blank, silent)
        before = self.beam.scores.select(2, _TOTAL)
        behind = (before - before.amax(1, True)).float().view(-1, 1)
        index = (total + behind).view(batch, -1).topk(min(2, width) * size).indices
        parent = index.div(width, rounding_mode="floor")
        parts = [each.view(batch, -1).gather(1, index) for each in (total, labels, added)]
        scores = _take(self.beam.scores, parent) + torch.stack(parts, 2)
        label = index - parent * width
        if not limits.durations:
            return _Choices(parent, label, torch.zeros_like(label), scores)
        count = lasting.shape[1]
        once = torch.arange(count, device=lasting.device) > 0  # one that waits has only one way
        lasting = lasting.masked_fill(waits, 0).masked_fill_(waits & once, -math.inf)
        lasting = _take(lasting.view(batch, size, count), parent)
        ways = (scores.narrow(2, _TOTAL, 1) + lasting).flatten(1)
        index = ways.topk(index.shape[1] * min(2, count)).indices
        way = index.div(count, rounding_mode="floor")
        scores = _take(scores, way)
        scores.narrow(2, 0, _TEXT).add_(lasting.flatten(1).gather(1, index).unsqueeze(2))
        skip = self._durations.take(index - way * count)
        return _Choices(_take(parent, way), _take(label, way), skip, scores)

    def _after(self, choices: _Choices, wanted: Tensor) -> tuple[Hypotheses, Tensor]:
        """(the hypotheses that the choices lead to, which of them write a label)."""
        limits, (parent, label, skip, scores) = self._limits, choices
        before = wanted, *self.beam[1:]
        wanted, frame, symbols, text = (_take(x, parent) if limits.beam > 1 else x for x in before)
        written = wanted & (label != limits.labels.blank)
        symbols = symbols + written
        moves = written.logical_not() | (symbols >= limits.max_symbols)
        skip = skip.maximum(moves.long()) * wanted
        text = torch.where(written, text * HASH_BASE + label + 1, text) if limits.beam > 1 else text
        frame = (frame + skip).minimum(self._lengths)
        return Hypotheses(scores, frame, symbols * (skip == 0), text), written

    def step(self) -> None:
        """It never waits for a GPU, unless the scorer does."""
        wanted, size = self._wanted(), self._limits.beam
        logprob, lasting = self._listen(wanted)
        choices = (self._greedy_step if size == 1 else self._beam_step)(wanted, logprob, lasting)
        found, written = self._after(choices, wanted)
        parent, label, start, rows = choices.parent, choices.label, self.beam.frame, None
        if size > 1:
            scores = _summed(found)
            totals, kept = scores.select(2, _TOTAL).topk(size)
            found = Hypotheses(*(_take(each, kept) for each in found._replace(scores=scores)))
            weak = totals < totals.narrow(1, 0, 1) - self._limits.margin
            found.scores.select(2, _TOTAL).masked_fill_(weak, -math.inf)
            parent, label, written = (_take(each, kept) for each in (parent, label, written))
            written = written & (found.scores.select(2, _TOTAL) > -math.inf)
            start, rows = _take(start, parent), (parent + self._rows).flatten()
        peak = logprob.take((parent + self._rows) * logprob.shape[1] + label)
        shown = label.masked_fill(written.logical_not(), -1)
        numbers = torch.stack([parent, shown, start, found.frame])
        self._history.append((numbers, torch.cat([found.scores, peak.unsqueeze(2)], 2)))
        self.beam = found
        self._networks.advance(rows, label.flatten(), written.flatten())
        if self._scorer is not None and (size > 1 or written.device.type != "cpu" or written.any()):
            self._scorer.advance(rows, label.flatten(), written.flatten())

    def run(self, longest: int) -> None:
        """`longest` is the most frames in an utterance. Each takes up to `max_symbols` steps."""
        fewest = longest // max((1, *self._limits.durations))  # a GPU runs these steps unasked
        certain = 0 if self._frames.device.type == "cpu" else fewest
        for step in range(longest * self._limits.max_symbols):
            check_wanted()
            if step >= certain and (not self._wanted().any() or self._broken.any()):
                break
            self.step()
        if self._broken.any():
            index = int(self._broken.int().argmax()) // self._limits.beam
            raise TorchknError(f"utterance {index}: the joiner's logits are NaN or infinite")

    def results(self) -> tuple[Array, Array]:
        """([B, K, 3] final scores, [B, K, steps] `TRACE`s, whose label is -1 for a blank)."""
        scores = self.beam.scores.cpu().double().numpy().copy()
        if self._scorer is not None:
            scores[..., _TOTAL] += self._scorer.ending().cpu().numpy().reshape(scores.shape[:2])
        paths = np.zeros((*scores.shape[:2], len(self._history)), TRACE)
        if not self._history:
            return scores, paths
        numbers, values = (torch.stack(each).cpu() for each in zip(*self._history, strict=True))
        shares = values.select(3, _TOTAL).softmax(2).numpy()
        whole, real = numbers.numpy(), values.numpy()
        rows, own = np.arange(len(scores))[:, None], np.arange(scores.shape[1])[None]
        places = np.empty(paths.shape, np.int64)
        for step in range(len(whole) - 1, -1, -1):
            places[..., step], own = own, whole[step, 0, rows, own]
        at = np.arange(len(whole)), rows[..., None], places
        paths["label"], paths["start"], paths["end"] = (whole[:, k][at] for k in (1, 2, 3))
        paths["end"] = np.maximum(paths["end"], paths["start"] + 1)
        paths["share"], paths["score"] = shares[at], real[..., _TEXT][at]
        paths["peak"] = np.exp(real[..., 3][at])
        return scores, paths
