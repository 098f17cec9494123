"""How patterns are weighed. A weighting looks only at the context, so the mixture sums to one.

    p(w) = sum over patterns of (coefficients . shares(w))
           + classes[class(w)] p(w | class) + flat / V

`describe` and `shares` are functions of one row of counts, so a model applies them once to its
few different rows, and fitting applies them to counts with a token left out.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkn.models.skip.patterns import GATE_INPUTS, GATE_SHARES, HINGES, Pattern, farthest

Values = Mapping[str, Tensor]  # a weighting's tensors, by their names in the checkpoint
Shapes = dict[str, tuple[int, ...]]


class Mix(NamedTuple):
    coefficients: Tensor  # [T, P, B]
    flat: Tensor  # [T]
    classes: Tensor | None = None  # [T, C]


def _inverse(values: Tensor) -> Tensor:
    return (values > 0) / values.clamp(min=1)


class Recursive:
    """Pickhardt et al. (2014): a pattern's discounted counts, and for what is left, the patterns
    that drop one of its words. `logits` are 0 for the paper's equal weights.
    """

    def __init__(self, patterns: Sequence[Pattern]) -> None:
        masks, width = [each.mask for each in patterns], max(len(each.kinds) for each in patterns)
        self.order = farthest(masks[-1]) + 1
        # A column is a pattern with the kind of count by which it is reached.
        routes = np.zeros((len(masks), len(masks) * width), np.bool_)
        for p, each in enumerate(patterns):
            for kind, j in enumerate(each.kinds[1:], 1):
                routes[masks.index(each.mask | 1 << (j - 1)), p * width + kind] = True
        # With no context at all, start as order 2 backs off; else from raw counts.
        tops = [1, *(masks.index((1 << m) - 1) * width for m in range(1, self.order))]
        self.arrays = {"routes": routes, "tops": np.eye(len(masks) * width, dtype=np.float32)[tops]}
        self.shapes: Shapes = {"discounts": (len(masks), width, 3), "logits": routes.shape}

    def describe(self, values: Values, sums: Tensor, owner: Tensor) -> Tensor:
        """[..., K, SUMS] -> [..., 2 K]: 1 / N and gamma."""
        one, two, three = values["discounts"].double().index_select(0, owner).unbind(-1)
        h0, h1, h2, h3, total = sums.double().unbind(-1)
        kept = (
            (1 - one) * (h0 - h1) + (1 - two + one) * (h1 - h2) + (1 - three + two) * (h2 - h3) + h3
        )
        return torch.cat([_inverse(total), (1 - kept * _inverse(total)).clamp(min=0)], -1).float()

    def shares(self, values: Values, counts: Tensor, owner: Tensor) -> Tensor:
        one, two, three = values["discounts"].index_select(0, owner).unbind(-1)
        discount = torch.where(counts > 2, three, torch.where(counts > 1, two, one))
        return (counts - discount) * (counts > 0)

    def mix(self, values: Values, described: Tensor, words: Tensor) -> Mix:
        inverse, gamma = described.chunk(2, 2)
        allowed = values["routes"]
        routes = values["logits"].masked_fill(allowed == 0, -1e4).softmax(1) * allowed
        arrived = top = values["tops"].index_select(0, (words >= 0).sum(0)).view(gamma.shape)
        for _ in range(self.order - 1):
            arrived = top + ((arrived * gamma).sum(2) @ routes).view(gamma.shape)
        return Mix(arrived * inverse, (arrived * gamma).select(1, 0).sum(1))


class Gated:
    """A small network weighs three distributions for each pattern, word classes, and 1 / V.

    The three are: even over the words seen; by count less one; by continuation count less one.
    Their mixtures are absolute discounting and Kneser-Ney, with discounts that follow the context.
    """

    def __init__(self, patterns: Sequence[Pattern], size: int, sizes: Mapping[str, int]) -> None:
        count, back = len(patterns), farthest(patterns[-1].mask)
        hidden, embedded = sizes["hidden"], sizes["embedding"]
        outputs = count * GATE_SHARES + 1 + sizes["classes"]
        self.arrays: dict[str, np.ndarray] = {}
        self.shapes: Shapes = {
            "embeddings": (sizes["rows"], embedded),
            "counts.weight": (count * GATE_INPUTS, hidden),
            "words.weight": (back * embedded, hidden),
            "hidden.bias": (hidden,),
            "output.weight": (hidden, outputs),
            "output.bias": (outputs,),
            "word.share": (size,),  # p(w | class)
        }
        # name: (shape, end). The last of `word.rows` is for a place before the sentence.
        self.indices = {
            "word.class": ((size,), max(sizes["classes"], 1)),
            "word.rows": ((size + 1, 2), sizes["rows"]),
        }

    def describe(self, values: Values, sums: Tensor, owner: Tensor) -> Tensor:
        """[..., 2, SUMS] -> [..., inputs + shares]: the inputs, then 1 / each share's total."""
        raw, continuation = (each.unbind(-1) for each in sums.unbind(-2))
        types = (raw[0] - raw[1]).clamp(min=0)
        counts = [types, raw[HINGES] - types, raw[1] - raw[2], continuation[1]]
        inputs = torch.stack(counts, -1).clamp_(min=0).float().log1p_() / 3
        totals = torch.stack([types, raw[1], continuation[1]], -1)
        return torch.cat([(types > 0).unsqueeze(-1), inputs, _inverse(totals)], -1)

    def shares(self, values: Values, counts: Tensor, owner: Tensor) -> Tensor:
        return torch.cat([counts.narrow(-1, 0, 1) > 0, (counts - 1).clamp(min=0)], -1).float()

    def mix(self, values: Values, described: Tensor, words: Tensor) -> Mix:
        inputs, inverse = (x.flatten(1) for x in described.split([GATE_INPUTS, GATE_SHARES], 2))
        rows = values["word.rows"].index_select(0, words.t().reshape(-1) % len(values["word.rows"]))
        of_class, own = (values["embeddings"].index_select(0, each) for each in rows.unbind(1))
        embedded = of_class + own * values.get("dropout", 1)
        embedded = embedded.view(inputs.shape[0], len(values["words.weight"]))
        hidden = torch.addmm(values["hidden.bias"], inputs, values["counts.weight"])
        hidden = hidden.addmm_(embedded, values["words.weight"]).relu_()
        logits = torch.addmm(values["output.bias"], hidden, values["output.weight"])
        shares = inverse.shape[1]
        logits.narrow(1, 0, shares).add_(inverse.sign().sub_(1), alpha=1e4)  # unseen: no weight
        own, flat, classes = logits.softmax(1).tensor_split([shares, shares + 1], 1)
        coefficients = (own * inverse).view(inputs.shape[0], described.shape[1], GATE_SHARES)
        return Mix(coefficients, flat.squeeze(1), classes if classes.shape[1] else None)


def probability(
    mix: Mix, shares: Tensor, flat: Tensor, word_class: Tensor | None, in_class: Tensor | None
) -> Tensor:
    """[T], from the next word's [T, P, B] shares, its flat probability, and its class."""
    total = (mix.coefficients * shares).flatten(1).sum(1) + mix.flat * flat
    if mix.classes is None or word_class is None or in_class is None:
        return total
    return total + mix.classes.gather(1, word_class.long().unsqueeze(1)).squeeze(1) * in_class
