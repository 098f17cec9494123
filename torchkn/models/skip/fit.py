"""Fitting a weighting by gradient.

First on a seeded sample of the training text, with each token left out of its own counts; then
on the validation text, for as long as that helps on a part of it that is set aside.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from torchkn.models.skip.pattern_tables import PatternTables
from torchkn.models.skip.weights import Gated, Recursive, probability
from torchkn.runtime.progress import show_progress

_CHUNK = 8192  # tokens looked up at a time
_DROPOUT = 0.3  # of the words' own embeddings
_VALID_EPOCHS, _VALID_RATE, _VALID_BATCH, _VALID_TOKENS = 4, 1e-3, 256, 500_000

Text = tuple[Tensor, Tensor]  # int32 [order - 1, T] words back, and [T] ids


@contextmanager
def repeatable() -> Iterator[None]:
    """One thread adds up in one order, so the file does not depend on the machine's cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.device("cpu"),
            torch.autocast("cpu", enabled=False),
        ):
            yield
    finally:
        torch.set_num_threads(threads)


@dataclass
class Fitter:
    tables: PatternTables
    weighting: Gated | Recursive
    values: dict[str, Tensor]
    flat: Tensor  # [V] the flat distribution
    in_class: Tensor | None  # [2, V] p(w | class), and the same with one token of w left out
    generator: torch.Generator

    def _logprobs(
        self, text: Text, rows: Tensor, size: int, left_out: Sequence[int] | None
    ) -> Iterator[Tensor]:
        """For one batch after another, under the values as they are by then."""
        values, weighting, owner = self.values, self.weighting, torch.arange(len(self.tables.masks))
        for chunk in rows.split(_CHUNK):
            words, ids = text[0][:, chunk].long(), text[1][chunk].long()
            sums, counts = self.tables.observe(words, ids, left_out)
            described = weighting.describe(values, sums, owner)
            shares = weighting.shares(values, counts, owner)
            for span in (slice(at, at + size) for at in range(0, len(ids), size)):
                own, word_class, in_class = dict(values), None, None
                if self.in_class is not None:
                    word_class = values["word.class"][ids[span]]
                    in_class = self.in_class[int(left_out is not None), ids[span]]
                if left_out is not None and "embeddings" in values:
                    draws = torch.rand(words[:, span].numel(), 1, generator=self.generator)
                    own["dropout"] = (draws >= _DROPOUT) / (1 - _DROPOUT)
                mix = weighting.mix(own, described[span], words[:, span])
                p = probability(mix, shares[span], self.flat[ids[span]], word_class, in_class)
                yield p.clamp_min(1e-30).log()

    def descend(
        self,
        text: Text,
        rows: Tensor,
        names: Sequence[str],
        rate: float,
        size: int,
        left_out: Sequence[int] | None,
    ) -> None:
        """One pass over `rows`, at a rate that rises briefly and then falls to zero."""
        tensors = [self.values[name].requires_grad_() for name in names]
        optimiser = torch.optim.AdamW(tensors, rate, weight_decay=0.01, fused=True)
        for step, logprob in enumerate(self._logprobs(text, rows, size, left_out)):
            done = (step + 0.5) * size / (len(rows) + size)
            optimiser.param_groups[0]["lr"] = rate * min(done / 0.05, 1 - done)
            optimiser.zero_grad()
            (-logprob.sum() / size).backward()
            optimiser.step()
            if step % 64 == 0:
                show_progress(f"fitting the weights: {done:.0%}")
        for tensor in tensors:
            tensor.requires_grad_(False).grad = None

    def shuffled(self, tokens: int, total: int) -> Tensor:
        """`total` of the numbers below `tokens`, in one random order after another."""
        passes = [
            torch.randperm(tokens, generator=self.generator, dtype=torch.int32)
            for _ in range(-(-total // tokens))
        ]
        return torch.cat(passes)[:total]

    def adapt(self, valid: Text, names: Sequence[str]) -> None:
        tokens = len(valid[1])
        aside = torch.arange(tokens) * 50 // tokens % 5 == 4  # ten stretches, a fifth of the text
        check, rows = (mask.nonzero().squeeze(1) for mask in (aside, ~aside))

        def likelihood() -> float:
            logprobs = self._logprobs(valid, check[:_VALID_TOKENS], _CHUNK, None)
            return sum(float(each.sum()) for each in logprobs)

        best = likelihood() if len(check) else torch.inf
        for _ in range(_VALID_EPOCHS if len(check) else 0):
            before = {name: self.values[name].clone() for name in names}
            order = rows[self.shuffled(len(rows), min(len(rows), _VALID_TOKENS))]
            rate = _VALID_RATE * (10 if "logits" in names else 1)
            self.descend(valid, order, names, rate, _VALID_BATCH, None)
            if (found := likelihood()) <= best:
                self.values |= before
                return
            best = found
