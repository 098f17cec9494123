"""A language model that pyctcdecode itself takes for one of its own."""

from importlib import import_module
from typing import Any

from torchkn.ctc.language_model import LanguageModel
from torchkn.runtime.extras import MissingExtra

try:
    _Base: Any = import_module("pyctcdecode.language_model").LanguageModel
except ImportError as error:
    raise MissingExtra(
        f"this needs pyctcdecode ({error}), which pins an old NumPy that it does not need; "
        "run: pip install --no-deps pyctcdecode pygtrie"
    ) from None


if _Base is LanguageModel:  # torchkn stands in for pyctcdecode
    _Base = object


class _Adapter(LanguageModel, _Base):
    """Every method is torchkn's, so pyctcdecode makes none of `kenlm`'s states."""

    _public_name = "torchkn.ctc:_Adapter"
