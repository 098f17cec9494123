"""The description of a neural model's labels, which every decoder works from.

`files.py` reads a `Listing`, which holds only what a file or a tokenizer states.
`evidence.py` settles the rest, and gives the `Labels`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.labels.boundaries import Boundary

LABEL_LIMIT = 1 << 20
GIVEN = "as given"  # the evidence for a part that the user chose
_SHOWN = 4  # silent labels that the description names


class Evidence(NamedTuple):
    """What settled each part of the description, as words to show. Empty if nothing has."""

    blank: str = ""
    boundary: str = ""
    silent: str = ""


_UNSETTLED = Evidence()


@dataclass(frozen=True)
class Listing:
    names: list[str]  # in the order of their ids
    source: str = ""  # the file, for messages
    language: str | None = None  # if the file has labels for each of several
    blank: int | None = None  # it may be negative, or one past the last label
    padding: int | None = None  # the tokenizer's, which is the blank in transformers
    boundary: Boundary | None = None
    delimiter: str | None = None  # the tokenizer's label for a space
    special: frozenset[str] = frozenset()  # the tokenizer's control tokens
    added: frozenset[str] = frozenset()  # tokens for which the logits may have no columns
    silent: frozenset[str] | None = None  # the labels that write nothing, if the user listed them
    evidence: Evidence = _UNSETTLED  # for the parts that are stated here
    doubt: str = ""  # a line of the file that may not be meant as a label


@dataclass(frozen=True)
class Labels:
    """Pickles may hold only the first three fields, so the others need their defaults."""

    names: Sequence[str]
    texts: Sequence[bytes]  # UTF-8, with a space for a word boundary; empty if it writes nothing
    blank: int  # -1 for the tokens of a model that has no blank
    boundary: Boundary | None = None
    evidence: Evidence = _UNSETTLED
    listing: Listing | None = None  # kept so that the logits can settle the labels again

    @cached_property
    def sizes(self) -> Array:
        return np.fromiter(map(len, self.texts), np.int64, len(self.texts))

    def __str__(self) -> str:
        """The description, in one line."""
        names, texts = self.names, self.texts
        silent = [names[k] for k, text in enumerate(texts) if not text and k != self.blank]
        listed = " ".join(silent[:_SHOWN])
        listed += f" and {len(silent) - _SHOWN:,} more" * (len(silent) > _SHOWN)
        name, language = self.names[self.blank], self.listing and self.listing.language
        parts = (
            f"the blank is {self.blank}" + f", {name!r}" * bool(name),
            self.boundary,
            silent and f"nothing is written for {listed}",
        )
        pairs = zip(parts, self.evidence, strict=True)
        said = (f"{part} ({why})" if why else str(part) for part, why in pairs if part)
        return "; ".join([f"{len(names):,} labels" + f" for {language}" * bool(language), *said])
