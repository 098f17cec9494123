"""Finding a stretch of zeros in a KenLM binary, as a broken download leaves.

The file has no checksum, and zeros read as empty slots, so scores would change without a sign.
"""

from typing import IO

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.formats.kenlm.header import damaged
from torchkn.runtime.arrays import Array
from torchkn.runtime.threads import run_ranges

_COUNTED_SLOTS = 1 << 18  # a larger table is only sampled, unless all of it will be read anyway
_SAMPLES = 64
# With a load factor of a, k slots in a row are empty with a chance below exp(-a * k).
_IMPROBABLE = 48


def zeroed(where: str) -> TorchknError:
    return damaged(f"part of its {where} is zeros, as after a broken download")


def _count_filled(keys: Array, window: int) -> tuple[int, bool]:
    """(the slots in use, whether some window of slots has none in use)."""

    def some(start: int, stop: int) -> tuple[int, bool]:
        filled = keys[start * window : stop * window] != 0
        return int(np.count_nonzero(filled)), not filled.reshape(-1, window).any(1).all()

    whole = len(keys) // window
    counts, gaps = zip(*run_ranges(some, whole, _COUNTED_SLOTS // window + 1), strict=True)
    return sum(counts) + int(np.count_nonzero(keys[whole * window :])), any(gaps)


def check_table(
    table: Array, stride: int, count: int, name: str, source: tuple[IO[bytes], int] | None
) -> None:
    """Check a probing table against the header's count, which leaves out any fillers.

    With a `source`, which is the file and the table's place in it, a large table is sampled. The
    samples are read from the file, because touching the map would fetch megabytes round each.
    """
    slots = len(table) // stride
    window = _IMPROBABLE * slots // max(count, 1)
    if source is None or slots <= _COUNTED_SLOTS:
        filled, gap = _count_filled(np.ndarray(slots, "<i8", table, 0, (stride,)), window)
        if gap or filled < count:
            raise zeroed(name)
    elif window <= _COUNTED_SLOTS // _SAMPLES:
        file, start = source
        for slot in np.linspace(0, slots - window, _SAMPLES, dtype=np.int64).tolist():
            file.seek(start + slot * stride)
            if not file.read(window * stride).strip(b"\0"):
                raise zeroed(name)


def check_unigrams(values: Array, strict: bool) -> None:
    """[words, 2] values, without those of `<s>`. A model edited by hand may have true zeros."""
    blank = (values.view(np.int32)[:, 0] | values.view(np.int32)[:, 1]) == 0
    if strict and (blank[1:] & blank[:-1]).any():
        raise zeroed("1-grams")
    if blank.any():
        warn(
            f"{np.count_nonzero(blank):,} of the KenLM binary's words have a probability of 1; if "
            "a broken download left zeros in it, copy it again"
        )


def check_centres(centres: Array) -> None:
    """A quantiser's values rise, so nothing negative follows a zero."""
    if ((centres[:-1].view(np.int32) == 0) & (centres[1:] < 0)).any():
        raise zeroed("quantiser")
