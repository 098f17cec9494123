"""Fitting a method's free parameters to held-out text."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchkn.estimate import expected
from torchkn.estimate.estimator import Contexts
from torchkn.estimate.evidence import Evidence, token_probabilities
from torchkn.estimate.smoothing.jelinek_mercer import JelinekMercer
from torchkn.estimate.smoothing.recipe import Recipe
from torchkn.runtime.arrays import Array
from torchkn.runtime.progress import show_progress

_STEPS = 40
_MARGIN = 1e-3  # parameters stay this share of their range away from its ends
_PRIOR = 0.5  # nats that it costs to move a parameter by one unit of its logit


def is_tunable(recipe: Recipe) -> bool:
    return isinstance(recipe.method, JelinekMercer) or recipe.method.ceilings() is not None


def fit_lambdas(
    method: JelinekMercer, evidence: Sequence[Evidence], words: int, left_out: int = 0
) -> list[Array]:
    """By EM. For tokens of the training text itself, `left_out` is 1."""
    counts, totals = [], []
    for order in evidence:
        count = expected.mean(order.count)
        total = np.maximum(np.bincount(order.context, count), order.total)
        own = np.append(count, 0)[order.token_row]
        counts.append(own - np.minimum(own, left_out))
        totals.append(np.append(total, 0)[order.token_context] - np.minimum(own, left_out))
    return method.fit(np.array(counts), np.array(totals), words)


def tune(
    recipe: Recipe, parameters: Sequence[Array], evidence: Sequence[Evidence], predicted: Array
) -> list[Array]:
    """Maximise the held-out likelihood by L-BFGS, starting from the formula's `parameters`.

    A weak pull toward that start keeps parameters that few tokens inform where they are.
    """
    if isinstance(recipe.method, JelinekMercer):
        return fit_lambdas(recipe.method, evidence, int(predicted.sum()))
    import torch

    class TensorContexts(Contexts):
        where = staticmethod(torch.where)

        def sum(self, values: Any) -> Any:
            sums = torch.zeros(self.size, dtype=torch.float64)
            return sums.index_add(0, self.index, values.double())

        def spread(self, values: Any) -> Any:
            return values.index_select(0, self.index)

    with torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"):
        ceilings = torch.tensor(recipe.method.ceilings())
        tensors = [Evidence(*map(torch.from_numpy, order)) for order in evidence]
        start = torch.logit(torch.tensor(np.array(parameters)) / ceilings, _MARGIN)
        logits = start.clone().requires_grad_()
        optimiser = torch.optim.LBFGS(
            [logits], max_iter=_STEPS, tolerance_change=1e-7, line_search_fn="strong_wolfe"
        )

        def values() -> Any:
            return ceilings * torch.sigmoid(logits).clamp(_MARGIN**2, 1 - _MARGIN**2)

        def loss() -> Any:
            optimiser.zero_grad()
            p = token_probabilities(
                tensors, recipe, values(), predicted, TensorContexts, torch.from_numpy
            )
            pull = _PRIOR * (logits - start).square().sum()
            cost = (pull - p.clamp_min(1e-99).log().sum()) / len(p)
            cost.backward()
            show_progress(f"tuning: perplexity {cost.exp().item():.2f}")
            return cost

        optimiser.step(loss)
        return list(values().detach().numpy().round(6).clip(_MARGIN**2, None))
