"""Recordings, read a piece at a time as one channel at the acoustic model's sample rate."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.arrays import Array
from torchkn.runtime.extras import require

SUFFIXES = (".wav", ".flac", ".mp3", ".ogg", ".opus", ".aif", ".aiff", ".au", ".caf", ".sph")
UNREADABLE = (".m4a", ".m4b", ".mp4", ".aac", ".wma", ".webm", ".mkv", ".mov", ".amr", ".3gp")
_RATES = range(1_000, 768_001)
_UNKNOWN_LENGTH = 1 << 62  # libsndfile gives more frames than this if the header has no count
# libsndfile reads a cut WAV, AIFF or AU file without an error, and only notes this in its log.
_CUT = re.compile(r"(?:data|SSND|Data Size) *: (\d+) \(should be (\d+)\)")
_UNKNOWN_BYTES = 0x7F000000  # a program that writes to a pipe states at least this size
_PAUSE_SECONDS = 0.2


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    soundfile = require("soundfile", "audio")

    class Sequential(soundfile.SoundFile):  # type: ignore[name-defined]
        """soundfile seeks after each read if it can, and a seek resets the MP3 decoder."""

        def seekable(self) -> bool:
            return False

    with open(path, "rb") as stored:
        try:
            file = Sequential(stored.fileno(), closefd=False)
        except soundfile.LibsndfileError:
            raise TorchknError(
                f"{path}: this is neither a safetensors file of logits nor a recording in a "
                "known format, such as WAV, FLAC, MP3 or Ogg"
            ) from None
        try:
            with file:
                if file.samplerate not in _RATES:
                    raise TorchknError(
                        f"{path}: the sample rate, {file.samplerate:,} Hz, is outside "
                        f"{_RATES[0]:,} to {_RATES[-1]:,}"
                    )
                yield file
        except soundfile.LibsndfileError as error:
            cause = error.error_string.removeprefix("Error : ").rstrip(".")
            raise TorchknError(f"{path}: the recording is cut short or damaged ({cause})") from None


def duration(path: str) -> float:
    """In seconds, or 0 if the header does not say."""
    with _opened(path) as file:
        for stated, held in (map(int, each) for each in _CUT.findall(file.extra_info)):
            if held + 1 < stated < _UNKNOWN_BYTES:
                warn(f"{path}: the recording is cut short, to {held:,} bytes of {stated:,}")
        return float(file.frames / file.samplerate) if file.frames < _UNKNOWN_LENGTH else 0.0


def samples(path: str, rate: int) -> Iterator[Array]:
    """float32 blocks of about a second. Several channels are averaged."""
    with _opened(path) as file:
        resampler = None
        if file.samplerate != rate:
            resampler = require("soxr", "audio").ResampleStream(file.samplerate, rate, 1)
        last = False
        while not last:
            block = file.read(file.samplerate, "float32", always_2d=True).mean(1)
            if not np.isfinite(block).all():
                raise TorchknError(f"{path}: the recording has samples that are NaN or infinite")
            last = len(block) == 0
            yield block if resampler is None else resampler.resample_chunk(block, last)


def from_array(given: Any, own_rate: int, rate: int) -> Iterator[Array]:
    """As `samples`, from a tensor, an array or a list."""
    if hasattr(given, "is_floating_point") and given.is_floating_point():
        given = given.detach().cpu().float()
    if (array := np.asarray(given)).dtype.kind != "f" or array.squeeze().ndim > 1:
        raise TorchknError(
            f"the audio must be one channel of floats, not {array.dtype} {list(array.shape)}"
        )
    if own_rate not in _RATES:
        raise TorchknError(f"the sample rate must be from {_RATES[0]:,} to {_RATES[-1]:,}")
    if not np.isfinite(array := array.astype(np.float32).reshape(-1)).all():
        raise TorchknError("the audio has samples that are NaN or infinite")
    yield array if own_rate == rate else require("soxr", "audio").resample(array, own_rate, rate)


def overlapping(blocks: Iterable[Array], size: int, step: int) -> Iterator[tuple[Array, bool]]:
    """(A window of at most `size` samples, whether it is the last). One starts at each `step`."""
    held = np.zeros(0, np.float32)
    for block in blocks:
        held = np.concatenate([held, block])
        while len(held) > size:
            yield held[:size], False
            held = held[step:]
    yield held, True


def between_pauses(blocks: Iterable[Array], size: int, rate: int) -> Iterator[Array]:
    """Pieces of at most `size` samples, each cut at the quietest moment of its last third."""
    held, width = np.zeros(0, np.float32), int(_PAUSE_SECONDS * rate)
    for block in blocks:
        held = np.concatenate([held, block])
        while len(held) > size:
            first = size - size // 3
            energy = np.cumsum(np.square(held[first:size], dtype=np.float64))
            cut = first + int(np.argmin(energy[width:] - energy[:-width])) + width // 2
            yield held[:cut]
            held = held[cut:]
    if len(held):
        yield held
