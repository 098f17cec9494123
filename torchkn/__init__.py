"""N-gram language models as PyTorch tensors.

Start with `train` or `load`, which give a `LanguageModel`. The names in `__all__` and the modules
`torchkn.kenlm` and `torchkn.ctc` are public, and the subpackages are not. Each name is imported
on first use, so that commands that need no PyTorch do not wait for it.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from torchkn import _moved
from torchkn.errors import TorchknError, TorchknWarning

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchkn._stand_in import stand_in
    from torchkn.api import Counts, count, load, mix, prune, quantize, train
    from torchkn.ctc import ctc_language_model
    from torchkn.models.module.language_model import LanguageModel
    from torchkn.models.running.batch import Batch, TokenScores
    from torchkn.models.running.perplexity import Perplexity
    from torchkn.tasks.decode.recognise.recogniser import SpeechRecogniser
    from torchkn.tasks.decode.scorer.hotwords import Hotwords
    from torchkn.tasks.decode.search.ctc.decoder import CTCDecoder
    from torchkn.tasks.decode.search.ctc.stream import CTCStream
    from torchkn.tasks.decode.search.generate.phrase_boost import PhraseBoost
    from torchkn.tasks.decode.search.generate.shallow_fusion import ShallowFusion
    from torchkn.tasks.decode.search.transcript import Transcript, Word
    from torchkn.tasks.decode.search.transducer.decoder import TransducerDecoder
    from torchkn.tasks.filter.documents import document_likeness, document_perplexities
    from torchkn.tasks.neural.fused_model import FusedModel
    from torchkn.tasks.rescore.rescorer import read_nbest, rescore
    from torchkn.tasks.rescore.result import Rescored
    from torchkn.tasks.rescore.weights import Weights
    from torchkn.text.vocabulary import Vocabulary

__all__ = [
    "Batch",
    "CTCDecoder",
    "CTCStream",
    "Counts",
    "FusedModel",
    "Hotwords",
    "LanguageModel",
    "Perplexity",
    "PhraseBoost",
    "Rescored",
    "ShallowFusion",
    "SpeechRecogniser",
    "TokenScores",
    "TorchknError",
    "TorchknWarning",
    "Transcript",
    "TransducerDecoder",
    "Vocabulary",
    "Weights",
    "Word",
    "count",
    "ctc_language_model",
    "document_likeness",
    "document_perplexities",
    "load",
    "mix",
    "prune",
    "quantize",
    "read_nbest",
    "rescore",
    "stand_in",
    "train",
]

_HOMES = {
    "api": "Counts count load mix prune quantize train",
    "_stand_in": "stand_in",
    "ctc": "ctc_language_model",
    "models.running.batch": "Batch TokenScores",
    "models.module.language_model": "LanguageModel",
    "models.running.perplexity": "Perplexity",
    "tasks.decode.search.ctc.decoder": "CTCDecoder",
    "tasks.decode.scorer.hotwords": "Hotwords",
    "tasks.decode.search.ctc.stream": "CTCStream",
    "tasks.decode.search.transducer.decoder": "TransducerDecoder",
    "tasks.decode.recognise.recogniser": "SpeechRecogniser",
    "tasks.decode.search.transcript": "Transcript Word",
    "tasks.filter.documents": "document_likeness document_perplexities",
    "tasks.neural.fused_model": "FusedModel",
    "tasks.decode.search.generate.phrase_boost": "PhraseBoost",
    "tasks.decode.search.generate.shallow_fusion": "ShallowFusion",
    "tasks.rescore.rescorer": "read_nbest rescore",
    "tasks.rescore.result": "Rescored",
    "tasks.rescore.weights": "Weights",
    "text.vocabulary": "Vocabulary",
}


class _Package(ModuleType):
    """Pickled by name. Outside site-packages, dill would copy the contents of a plain module.

    `datasets` pickles a function with the modules that it names, to find its cached results.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return import_module, (self.__name__,)


sys.modules[__name__].__class__ = _Package
_moved.install()


def _restore_model(*data: Any) -> Any:
    """Every pickled model names this function, so it can never be moved or renamed."""
    return import_module("torchkn.models.module.language_model").restore(*data)


def _restore_decoder(*data: Any) -> Any:
    """Every pickled decoder names this function, so it can never be moved or renamed."""
    return import_module("torchkn.tasks.decode.scorer.pickles").restore(*data)


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("kenlm", "ctc"):
            return import_module(f"torchkn.{name}")
        for home, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(import_module(f"torchkn.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module 'torchkn' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__", "ctc", "kenlm"]
