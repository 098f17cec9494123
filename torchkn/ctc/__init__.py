"""Language models for pyctcdecode."""

from collections.abc import Collection
from importlib import import_module
from typing import Any

from torchkn.runtime.files import PathLike


def ctc_language_model(
    path: PathLike, unigrams: Collection[str] | None = None, **weights: Any
) -> Any:
    """For `pyctcdecode.BeamSearchDecoderCTC(alphabet, ctc_language_model(path))`.

    `unigrams` are the model's own words unless given. `weights` are pyctcdecode's: `alpha`,
    `beta`, `unk_score_offset` and `score_boundary`.
    """
    return import_module("torchkn.ctc.adapter").adapt(path, unigrams, **weights)


def __getattr__(name: str) -> Any:
    if name == "_Adapter":  # the first release's pickles name it
        return import_module("torchkn.ctc.adapter")._Adapter
    raise AttributeError(f"module 'torchkn.ctc' has no attribute {name!r}")
