"""Everything that `train` can be told, checked before any text is read."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass

from torchkn.errors import TorchknError
from torchkn.estimate.corpus import Source, TextOptions
from torchkn.estimate.smoothing.recipe import Recipe, make_recipe
from torchkn.runtime.files import PathLike
from torchkn.tables.table import ORDER_LIMIT


def parse_order(order: int | float | str) -> int | None:
    """None stands for no limit."""
    if order in ("inf", math.inf):
        return None
    try:
        number = int(order) if isinstance(order, str) else operator.index(order)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = 0
    if not 1 <= number <= ORDER_LIMIT:
        raise TorchknError(f"--order must be from 1 to {ORDER_LIMIT}, or inf, not {order}")
    return number


@dataclass(frozen=True)
class Options(TextOptions):
    order: int | float | str = 5
    smoothing: str = "mkn"
    backoff: bool = False
    discount: float | None = None
    discounts: int | None = None
    discount_fallback: Sequence[float] | None = None
    buckets: int | None = None
    prune: Sequence[int] | None = None
    valid: Source | None = None
    skip_weights: str | None = None
    skip_patterns: int | None = None
    seed: int = 0
    memory: int | str | None = None
    temp_dir: PathLike | None = None
    threads: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    nemo: bool = False

    def __post_init__(self) -> None:
        order = self.finite_order
        if order is None and self.smoothing != "mkn":
            raise TorchknError(f"--order inf is for --smoothing mkn, not {self.smoothing}")
        for name in ("threads", "workers"):
            if (count := getattr(self, name)) is not None and count < 1:
                raise TorchknError(f"--{name} must be at least 1")
        if self.workers is not None and self.scheduler is not None:
            raise TorchknError("give --workers for a local cluster or --scheduler, not both")
        if self.nemo and self.text_recipe is not None:
            raise TorchknError("--recipe is for filtering and --nemo for decoding; give only one")
        if order is not None and len(self.recipe.prune) > order:
            raise TorchknError(f"--prune has more thresholds than the order, {order}")

    @property
    def finite_order(self) -> int | None:
        """The order, or None if it has no limit."""
        return parse_order(self.order)

    @property
    def recipe(self) -> Recipe:
        return make_recipe(
            "mkn" if self.smoothing == "glm" else self.smoothing,
            self.backoff,
            [self.prune] if isinstance(self.prune, int) else self.prune or (),
            self.discount_fallback,
            discount=self.discount,
            discounts=self.discounts,
            buckets=self.buckets,
        )
