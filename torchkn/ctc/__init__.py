"""The interfaces of pyctcdecode 0.5.0 and of torchaudio's `ctc_decoder`, on the compiled search.

Write `import torchkn.ctc as pyctcdecode`, or `from torchkn.ctc import ctc_decoder`. Neither needs
the package that it replaces, or `kenlm`. Only `ctc_decoder` uses PyTorch, for its results.
"""

from collections.abc import Collection
from importlib import import_module
from typing import Any

from torchkn.ctc.alphabet import Alphabet
from torchkn.ctc.decoder import BeamSearchDecoderCTC, build_ctcdecoder
from torchkn.ctc.language_model import LanguageModel, MultiLanguageModel
from torchkn.ctc.torchaudio import CTCDecoder, CTCHypothesis, ctc_decoder
from torchkn.runtime.files import PathLike

__all__ = [
    "Alphabet",
    "BeamSearchDecoderCTC",
    "CTCDecoder",
    "CTCHypothesis",
    "LanguageModel",
    "MultiLanguageModel",
    "build_ctcdecoder",
    "ctc_decoder",
    "ctc_language_model",
]


def ctc_language_model(
    path: PathLike, unigrams: Collection[str] | None = None, **weights: float
) -> Any:
    """Make a language model for pyctcdecode's own beam search, without `kenlm`.

    `torchkn.ctc.build_ctcdecoder` is much faster, and does not need pyctcdecode.

    Args:
        path: A checkpoint, an ARPA file or a KenLM binary.
        unigrams: The words that count as known. By default all of the model's words do.
        **weights: pyctcdecode's `alpha`, `beta`, `unk_score_offset` and `score_boundary`.

    Returns:
        A `pyctcdecode.LanguageModel`.

    Raises:
        ImportError: If pyctcdecode is not installed.
        OSError: If the model cannot be opened.

    Example:
        ```python
        model = torchkn.ctc_language_model("model.safetensors", alpha=0.5)
        decoder = pyctcdecode.BeamSearchDecoderCTC(alphabet, model)
        ```
    """
    return import_module("torchkn.ctc.adapter")._Adapter(path, unigrams, **weights)


def __getattr__(name: str) -> Any:
    if name == "_Adapter":  # the first release's pickles name it
        return import_module("torchkn.ctc.adapter")._Adapter
    raise AttributeError(f"module 'torchkn.ctc' has no attribute {name!r}")
