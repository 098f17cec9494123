"""The formats that a model can be written in, and which one a file's name asks for."""

from torchkn.errors import TorchknError
from torchkn.runtime.files import PathLike, plain_suffix
from torchkn.tables.layout import QUANTISED_BITS

FORMATS = {
    "safetensors": "a checkpoint",
    "arpa": "ARPA",
    "probing": "a KenLM binary",
    "trie": "a KenLM binary",
}


def is_arpa(path: PathLike) -> bool:
    return path == "-" or plain_suffix(path) in (".arpa", ".lm")


def format_of(path: PathLike | None, asked: str | None) -> str:
    if asked is not None and asked not in FORMATS:
        raise TorchknError(f"the format {asked!r} is not one of {', '.join(FORMATS)}")
    return asked or ("arpa" if path is not None and is_arpa(path) else "safetensors")


def check_bits_for(format: str, bits: int | None) -> None:
    if bits is not None and format == "arpa":
        raise TorchknError("ARPA is text, so --quantize would save nothing")
    if bits is not None and format == "probing":
        raise TorchknError("KenLM's probing tables cannot be quantised; give --format trie")
    if bits is not None and bits not in QUANTISED_BITS:
        raise TorchknError(f"--quantize must be from 4 to 8, or 16, not {bits}")


def check_order(order: int) -> None:
    if order < 2:
        raise TorchknError("a KenLM binary needs an order of at least 2")
