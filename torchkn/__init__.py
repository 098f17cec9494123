"""N-gram language models as PyTorch tensors.

The names in `__all__` and the module `torchkn.kenlm` are public; the subpackages are not. Each
name is imported on first use, so that commands that need no PyTorch do not wait for it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchkn.errors import TorchknError, TorchknWarning

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchkn.api import load, mix, prune, quantize, train
    from torchkn.ctc import ctc_language_model
    from torchkn.models.batch import Batch, TokenScores
    from torchkn.models.language_model import LanguageModel
    from torchkn.models.perplexity import Perplexity
    from torchkn.tasks.fusion.fused_model import FusedModel
    from torchkn.tasks.fusion.shallow_fusion import ShallowFusion
    from torchkn.tasks.rescore.rescorer import Rescored, rescore
    from torchkn.tasks.rescore.weights import Weights
    from torchkn.text.vocabulary import Vocabulary

__all__ = [
    "Batch",
    "FusedModel",
    "LanguageModel",
    "Perplexity",
    "Rescored",
    "ShallowFusion",
    "TokenScores",
    "TorchknError",
    "TorchknWarning",
    "Vocabulary",
    "Weights",
    "ctc_language_model",
    "load",
    "mix",
    "prune",
    "quantize",
    "rescore",
    "train",
]

_HOMES = {
    "ctc": "ctc_language_model",
    "fusion.generation": "ShallowFusion",
    "fusion.scoring": "FusedModel",
    "models.base": "LanguageModel",
    "models.batch": "Batch TokenScores",
    "models.making": "load mix prune quantize train",
    "rescoring.rescorer": "Rescored rescore",
    "rescoring.weights": "Weights",
    "scoring.perplexity": "Perplexity",
    "text.vocabulary": "Vocabulary",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "kenlm":
            return import_module("torchkn.kenlm")
        for home, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(import_module(f"torchkn.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module 'torchkn' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__", "kenlm"]
