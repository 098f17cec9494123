"""Importing optional packages."""

from importlib import import_module
from typing import Any

from torchkn.errors import TorchknError

_PACKAGES = {
    "hub": "huggingface_hub",
    "audio": "soundfile soxr",
    "bleu": "sacrebleu",
    "report": "matplotlib",
    "dask": "dask[distributed]",
    "parquet": "pyarrow",
}


class MissingExtra(TorchknError, ImportError):
    """An optional package is not installed."""


def require(module: str, extra: str) -> Any:
    """Import `module`, or say how to install the extra that brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = '" "'.join(_PACKAGES.get(extra, extra).split())
        raise MissingExtra(
            f'this needs {module} ({error}); run: pip install "{package}", or in a checkout: '
            f'pip install ".[{extra}]"'
        ) from None
