"""Everything that `train` can be told, checked before any text is read."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import NamedTuple

from torchkn._options import TrainingOptions, public_name
from torchkn.errors import TorchknError
from torchkn.estimate.smoothing.recipe import Recipe, make_recipe
from torchkn.runtime.files import PathLike, check_named
from torchkn.runtime.memory import parse_size
from torchkn.tables.file_formats import check_bits_for, format_and_bits
from torchkn.tables.table import ORDER_LIMIT
from torchkn.text.documents import DocumentReader
from torchkn.text.normaliser import Normaliser


class Budget(NamedTuple):
    """How large a model may be: so many n-grams, or so many bytes in one format."""

    ngrams: int | None
    size: int | None
    bits: int | None  # of each value, if they were given
    most_bits: int  # 32, unless the model is quantised already
    format: str
    name: str  # of a file that is compressed as the real one will be
    nemo: bool
    temp_dir: PathLike | None

    @property
    def own_bits(self) -> int | None:
        """The bits of each value, unless a size decides them."""
        keeps = self.most_bits < 32 and self.format in ("safetensors", "trie")
        return self.bits or (self.most_bits if keeps else None)

    def higher(self, words: int) -> int:
        """How many n-grams there may be beside the unigrams."""
        if self.ngrams is not None and self.ngrams < words:
            raise TorchknError(f"pruning keeps all {words:,} unigrams; ask for more n-grams")
        return (self.ngrams or words) - words


def parse_order(order: int | float | str) -> int | None:
    """None stands for no limit."""
    if order in ("inf", math.inf):
        return None
    try:
        number = int(order) if isinstance(order, str | int) else operator.index(order)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = 0
    if not 1 <= number <= ORDER_LIMIT:
        raise TorchknError(f"--order must be from 1 to {ORDER_LIMIT}, or inf, not {order}")
    return number


@dataclass(frozen=True, repr=False, eq=False)
class Options(TrainingOptions):
    """`update` is a path, a `ModelFile` or a `Checkpoint`."""

    counts: Sequence[PathLike] = ()

    def __post_init__(self) -> None:
        for each in fields(self):
            check_named(getattr(self, each.name), public_name(each))
        if self.out is not None:  # settled once, as the file there may change
            format, bits = format_and_bits(self.out, self.format, self.quantize)
            vars(self).update(format=format, quantize=bits if self.size is None else self.quantize)
        if isinstance(self.size, str) and "%" in self.size:
            raise TorchknError(f"--size takes a size such as 50M, not the share {self.size}")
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
        if self.weighted and self.weight_field is not None:
            raise TorchknError("give --weighted or --weight-field, not both")
        if self.ngrams is not None and self.size is not None:
            raise TorchknError("give --ngrams or --size, not both")
        if any(self.recipe.prune) and (self.budget is not None or self.learns):
            raise TorchknError("--prune does not go with --ngrams, --size or --learn-discounts")
        check_bits_for(self.out_format, self.quantize)

    @property
    def out_format(self) -> str:
        return format_and_bits(self.out, self.format)[0]

    @property
    def budget(self) -> Budget | None:
        if self.ngrams is None and self.size is None:
            return None
        ngrams = None if self.ngrams is None else int(self.ngrams)
        size = None if self.size is None else parse_size(self.size)
        name = "model" + "".join(Path(self.out or "").suffixes[-1:])
        output = self.out_format, name, self.nemo, self.temp_dir
        return Budget(ngrams, size, self.quantize, 32, *output)

    @property
    def learns(self) -> bool:
        """Whether the discounts are to be learned, if the counts allow it."""
        if self.learn_discounts is not None:
            return self.learn_discounts
        return self.budget is not None and self.recipe.method.continuation and not self.backoff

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

    @property
    def normaliser(self) -> Normaliser:
        if self.text_recipe is not None and (self.lowercase or self.nfc):
            raise TorchknError("--recipe sets the case and the accents; drop --lowercase and --nfc")
        nfc = self.nfc is not False and self.text_recipe is None
        return Normaliser(
            self.lowercase, self.strip_punctuation, nfc, self.characters, self.text_recipe
        )

    def reader(self) -> DocumentReader:
        return DocumentReader(self.encoding, self.text_field, self.text_recipe is not None)
