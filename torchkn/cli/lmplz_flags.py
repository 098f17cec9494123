"""The flags of KenLM's `lmplz` that `train` takes too, with the meanings that they have there."""

import os
import re
from argparse import Namespace
from typing import Any

from torchkn._options import TrainingOptions
from torchkn.cli import flags
from torchkn.errors import TorchknError, warn

_UNITS = "BKMGTP"
_LEAST_BYTES = 352 << 20  # beyond what the process has already


def add_flags(add: flags.Add) -> None:
    add(
        "-S",
        dest="sort_memory",
        metavar="SIZE",
        help="--memory in lmplz's units: a bare number is KiB, and 80%% is a share of the "
        "machine's memory (default: as for --memory)",
    )
    add(
        "-T",
        "--temp_prefix",
        dest="temp_prefix",
        metavar="PREFIX",
        help="--temp-dir as lmplz takes it: a folder, or the start of names in one (default: as "
        "for --temp-dir)",
    )
    add("--text", metavar="FILE", help="lmplz's way to name the corpus (default: as for CORPUS)")
    add("--arpa", metavar="FILE", help="--out, as ARPA whatever its name (default: as for --out)")
    add(
        "--discount_fallback",
        nargs="*",
        default=False,
        metavar="D",
        help=TrainingOptions.__dataclass_fields__["discount_fallback"].metadata["help"],
    )


def split_fallback(given: list[str]) -> tuple[list[float], list[str]]:
    """`--discount_fallback` takes every word that follows it: (its values, the files after)."""
    values = []
    for word in given:
        if os.path.exists(word) or not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", word):
            break
        values.append(float(word))
    return values, given[len(values) :]


def _memory(size: str) -> int:
    import psutil

    from torchkn.runtime.memory import format_size, resident_memory, usable_memory

    if not (match := re.fullmatch(rf"(\d{{1,30}}(?:\.\d*)?)\s*([{_UNITS}%]?)", size.upper())):
        raise TorchknError(f"-S {size} is not a size; write it like 4G or 80%")
    unit = match[2] or "K"
    scale = psutil.virtual_memory().total / 100 if unit == "%" else 1024 ** _UNITS.index(unit)
    asked, least = int(float(match[1]) * scale), resident_memory() + _LEAST_BYTES
    if asked < least:  # lmplz's limit is for its buffers alone, so people give small ones
        warn(f"-S {size} is {format_size(asked)}, which is too little; using {format_size(least)}")
    return max(min(asked, usable_memory()), least)


def options(arguments: Namespace) -> dict[str, Any]:
    """The options of training that these flags stand for."""
    found: dict[str, Any] = {}
    if (size := arguments.sort_memory) is not None:
        if arguments.memory is not None:
            raise TorchknError("give -S or --memory, not both")
        found["memory"] = _memory(size)
    elif (arguments.memory or "").endswith("%"):  # lmplz's long name for -S
        found["memory"] = _memory(arguments.memory)
    if (prefix := arguments.temp_prefix) is not None:
        if arguments.temp_dir is not None:
            raise TorchknError("give -T or --temp-dir, not both")
        found["temp_dir"] = prefix if os.path.isdir(prefix) else os.path.dirname(prefix) or "."
    return found
