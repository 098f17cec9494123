"""The `language_model/` that pyctcdecode saves, and that many speech models on the hub have."""

import json
import os
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

from torchkn.errors import TorchknError, warn
from torchkn.models.files.model_file import ModelFile, naming
from torchkn.runtime.arrays import LN10
from torchkn.runtime.extras import require
from torchkn.runtime.files import PathLike
from torchkn.runtime.hub import from_hub
from torchkn.tasks.decode.scorer.pickles import HeldModel, hold
from torchkn.text.reader import read_text
from torchkn.text.vocabulary import unspelled_words

ALPHABET, MODEL_FOLDER = "alphabet.json", "language_model"
ATTRS, UNIGRAMS = "attrs.json", "unigrams.txt"
ATTR_NAMES = ("alpha", "beta", "unk_score_offset", "score_boundary")
# pyctcdecode's `unk_score_offset` is in log10, and stands for an unknown word's letters as well as
# for `oov_penalty`. So the two defaults are taken as equal, and a change to one moves the other.
_USUAL_OFFSET, _USUAL_PENALTY, _PENALTY_LIMIT = -10.0, 8.0, 1000.0
_ACTION = "cannot decode with this model"


def offset_of(oov_penalty: float) -> float:
    return round(_USUAL_OFFSET - (oov_penalty - _USUAL_PENALTY) / LN10, 4)


def _penalty_of(offset: float) -> float:
    penalty = _USUAL_PENALTY - (offset - _USUAL_OFFSET) * LN10
    return round(min(max(penalty, -_PENALTY_LIMIT), _PENALTY_LIMIT), 2)


def visible_files(folder: PathLike) -> list[str]:
    return sorted(name for name in os.listdir(folder) if not name.startswith((".", "__")))


def model_in(folder: PathLike) -> str:
    """The path of the one model that is beside the weights and the words."""
    names = visible_files(folder)
    models = [name for name in names if name not in (ATTRS, UNIGRAMS)]
    if len(names) != 3 or len(models) != 1:
        raise TorchknError(
            f"{folder}: expected {ATTRS}, {UNIGRAMS} and one model, but found "
            f"{', '.join(names[:6]) or 'nothing'}"
        )
    return os.path.join(folder, models[0])


def read_attrs(path: PathLike) -> list[Any]:
    """The value of each of `ATTR_NAMES`."""
    text = read_text(path)
    with naming(path):
        try:
            saved = json.loads(text)
            *weights, boundary = values = [saved[name] for name in ATTR_NAMES]
        except (ValueError, TypeError, KeyError, RecursionError):
            raise TorchknError(f"expected a JSON object of {', '.join(ATTR_NAMES)}") from None
        if not isinstance(boundary, bool):
            raise TorchknError(f"score_boundary must be true or false, not {boundary!r}")
        for name, value in zip(ATTR_NAMES, weights, strict=False):
            if not isinstance(value, Real) or value != value:
                raise TorchknError(f"{name} must be a number, not {value!r}")
    return values


class FolderModel(NamedTuple):
    """A folder's language model, and its weights as `CTCDecoder` takes them."""

    path: str
    weights: dict[str, float]

    def open(self) -> HeldModel:
        """The list of words matters only to a binary that lacks their spellings."""
        held = hold(self.path, _ACTION)
        if unspelled_words(held.checkpoint.encoder.vocab):
            words = os.path.join(os.path.dirname(self.path), UNIGRAMS)
            return hold(ModelFile(self.path, vocab=words), _ACTION)
        return held


def _download(name: str) -> str | None:
    """Only the model's folder is fetched. Offline, it counts only if it is in the cache."""

    def fetch(hub: Any) -> str:
        with suppress(require("huggingface_hub.errors", "hub").EntryNotFoundError):
            hub.hf_hub_download(name, f"{MODEL_FOLDER}/{ATTRS}")
            return str(hub.snapshot_download(name, allow_patterns=[f"{MODEL_FOLDER}/*"]))
        return ""

    return from_hub(name, fetch) or None


def find_model(acoustic: str) -> FolderModel | None:
    """The language model of a speech model's folder or repository, if it has one."""
    root = acoustic if os.path.exists(acoustic) else _download(acoustic)
    if root is None or not os.path.isdir(folder := os.path.join(root, MODEL_FOLDER)):
        return None
    path = model_in(folder)
    alpha, beta, offset, boundary = read_attrs(attrs := os.path.join(folder, ATTRS))
    if not boundary:
        warn(f"{attrs}: score_boundary is false, but this search scores the ends of a sentence")
    return FolderModel(path, {"alpha": alpha, "beta": beta, "oov_penalty": _penalty_of(offset)})
