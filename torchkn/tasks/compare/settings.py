"""The models that a comparison covers."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from torchkn.errors import TorchknError, warn
from torchkn.estimate.options import parse_order
from torchkn.estimate.smoothing.recipe import METHODS, Recipe, make_recipe

# Each method in each of its forms. Stupid backoff has no perplexity to compare.
TWELVE = [
    name + "-backoff" * (form != method.forms[0])
    for name, method in METHODS.items()
    for form in method.forms
    if method.fixed_backoff is None
]
SKIPPING = {"glm": "gated", "glm-learned": "learned", "glm-uniform": "uniform"}


class Setting(NamedTuple):
    smoothing: str
    order: int | None  # None for no limit
    discounts: int | None  # K, for mkn

    @property
    def recipe(self) -> Recipe:
        name = self.smoothing.removesuffix("-backoff")
        return make_recipe(name, name != self.smoothing, discounts=self.discounts)


def list_settings(
    names: Sequence[str], orders: Sequence[str], discounts: Sequence[int]
) -> list[Setting]:
    """Every combination that exists: unlimited order is for mkn, and glm has orders 2 to 7."""
    found = []
    listed = (each for given in names for each in (TWELVE if given == "all" else [given]))
    for name in dict.fromkeys(listed):
        if name not in (known := [*TWELVE, *SKIPPING]):
            raise TorchknError(f"--smoothing {name} is not one of {', '.join(known)}")
        ks: Sequence[int | None] = sorted(set(discounts)) if name.startswith("mkn") else [None]
        own = [
            Setting(name, order, k)
            for order, k in product(dict.fromkeys(map(parse_order, orders)), ks)
            if (order in range(2, 8) if name in SKIPPING else order or name == "mkn")
        ]
        if not own and "all" not in names:
            raise TorchknError(f"--smoothing {name} has none of the orders {', '.join(orders)}")
        found += own
    for order in orders:
        if all(each.order != parse_order(order) for each in found):
            warn(f"none of these smoothers has order {order}, so it is left out")
    if set(discounts) != {3} and not any(each.discounts for each in found):
        warn("--discounts is only for mkn, which is not among the smoothers")
    for each in found:
        if each.smoothing not in SKIPPING:
            each.recipe  # noqa: B018 (making it checks K)
    return found
