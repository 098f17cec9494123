"""Noticing that a weight is being fitted on the text that a model was trained on."""

import numpy as np

from torchkn.errors import warn
from torchkn.models.contract.core import Core
from torchkn.runtime.arrays import Array

_USUAL_RATE = 0.2  # of new n-grams for each token, for a model that does not tell its own
_ENOUGH, _FEW = 20, 0.05


def warn_of_own_text(core: Core, matched: Array, offsets: Array, name: str) -> None:
    """New text brings new n-grams, at nearly the rate of the training text. Its own brings none.

    `matched` has the length of the n-gram that scored each token.
    """
    count = core.checkpoint.body.get(f"order{core.order}", {}).get("count")
    tokens = core.checkpoint.about.get("training_tokens")
    rate = count / tokens if count and tokens else _USUAL_RATE * (core.order > 2)
    expected = len(matched) * rate
    longest = np.arange(len(matched)) - np.repeat(offsets[:-1], np.diff(offsets)) + 2  # with <s>
    new = np.count_nonzero(matched < np.minimum(longest, core.order))
    if expected >= _ENOUGH and new <= _FEW * expected:
        warn(
            f"{name} has seen {1 - new / len(matched):.0%} of this text's longest n-grams, so its "
            "weight will be too high; fit on text that it was not trained on"
        )
