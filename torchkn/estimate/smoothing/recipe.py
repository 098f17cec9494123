"""The table of smoothers, and a checked choice of one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from torchkn.errors import TorchknError, warn
from torchkn.estimate.smoothing.absolute import Absolute
from torchkn.estimate.smoothing.additive import Additive
from torchkn.estimate.smoothing.jelinek_mercer import JelinekMercer
from torchkn.estimate.smoothing.katz import Katz
from torchkn.estimate.smoothing.kneser_ney import KneserNey, ModifiedKneserNey
from torchkn.estimate.smoothing.method import DISCOUNT_LIMIT, Method
from torchkn.estimate.smoothing.natural import Natural
from torchkn.estimate.smoothing.stupid import Stupid
from torchkn.estimate.smoothing.witten_bell import WittenBell
from torchkn.runtime.arrays import Array

METHODS: dict[str, type[Method]] = {
    "mkn": ModifiedKneserNey,
    "kn": KneserNey,
    "absolute": Absolute,
    "witten-bell": WittenBell,
    "katz": Katz,
    "natural": Natural,
    "additive": Additive,
    "jelinek-mercer": JelinekMercer,
    "stupid": Stupid,
}
_REPEATED = (
    ". Nothing occurs only once, as in a text that is repeated or weighted as a whole; to weigh "
    "whole corpora, train a model on each and use `torchkn mix`"
)


@dataclass(frozen=True)
class Recipe:
    name: str
    method: Method
    backoff: bool
    prune: tuple[int, ...] = (0,)  # the last threshold also holds for all higher orders
    reserve: float | None = None  # asks for SRILM's form, where a context keeps back this much

    def threshold(self, n: int) -> int:
        """An n-gram seen this often or less is left out."""
        return self.prune[min(n, len(self.prune)) - 1]

    def parameters(self, tallies: Sequence[Array] | Array, quiet: bool = False) -> list[Array]:
        """Each order's parameters by the method's formula, with a warning where it failed."""
        found = [self.method.estimate(tally) for tally in tallies]
        failed = [
            n for n, (_, held) in enumerate(found, 1) if not held and tallies[n - 1][1:].any()
        ]
        if failed and not quiet:
            used = ", ".join(f"{value:g}" for value in found[failed[0] - 1][0][:3])
            repeated = any(each[2:].any() and not each[1] for each in list(tallies)[-1:])
            warn(
                f"the {self.method.parameter} of order {', '.join(map(str, failed))} cannot be "
                "estimated, as happens with small, repetitive or character-level text; "
                + ("those counts are not discounted" if self.name == "katz" else f"using {used}")
                + _REPEATED * repeated
            )
        return [parameters for parameters, _ in found]


def _three_discounts(given: Sequence[float]) -> tuple[float, ...]:
    """As in lmplz, the last one also stands for any that are left out."""
    values = [*given, *given[-1:], *given[-1:]][:3]
    if not 1 <= len(given) <= 3 or not all(0 <= d <= i for i, d in enumerate(values, 1)):
        raise TorchknError(
            "--discount_fallback takes up to three discounts, from 0 to at most 1, 2 and 3"
        )
    return tuple(map(float, values))


def make_recipe(
    name: str = "mkn",
    backoff: bool = False,
    prune: Sequence[int] = (),
    discount_fallback: Sequence[float] | None = None,
    **constants: float | None,
) -> Recipe:
    """`constants` are the methods' own options: discount, discounts and buckets."""
    if name not in METHODS:
        raise TorchknError(f"--smoothing {name} is not one of {', '.join(METHODS)}, glm")
    kind = METHODS[name]
    given: dict[str, Any] = {key: value for key, value in constants.items() if value is not None}
    for key, value in given.items():
        if key not in {field.name for field in fields(kind)}:
            owners = [n for n, m in METHODS.items() if key in {field.name for field in fields(m)}]
            raise TorchknError(f"--{key} is for --smoothing {' or '.join(owners)}, not {name}")
        if key != "discount" and value not in range(1, DISCOUNT_LIMIT + 1):
            raise TorchknError(f"--{key} must be a whole number from 1 to {DISCOUNT_LIMIT}")
        if key == "discount" and not 0 < value < (math.inf if name == "additive" else 1):
            raise TorchknError("--discount must be above 0" + " and below 1" * (name != "additive"))
    if discount_fallback is not None:
        if kind is not ModifiedKneserNey:
            raise TorchknError(f"--discount_fallback's values are for --smoothing mkn, not {name}")
        given["discount_fallback"] = _three_discounts(discount_fallback)
    if backoff and "backoff" not in kind.forms:
        raise TorchknError(f"--smoothing {name} has no backoff form")
    if list(prune) != sorted(prune) or min(prune, default=0) < 0:
        raise TorchknError("--prune thresholds must not be negative or fall as the order rises")
    backoff = backoff or kind.forms[0] == "backoff"
    return Recipe(name, kind(**given), backoff, tuple(map(int, prune)) or (0,))
