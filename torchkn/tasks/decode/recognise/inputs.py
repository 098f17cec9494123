"""The utterances in the files that `decode` is given: recordings, and saved logits."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy

from torchkn.errors import TorchknError, warn
from torchkn.formats.safetensors import is_container
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import replacing
from torchkn.runtime.hub import local_path
from torchkn.tasks.decode.recognise import audio
from torchkn.tasks.decode.scorer.hotwords import Hotwords
from torchkn.tasks.decode.search.logits import without_padding
from torchkn.tasks.decode.search.transcript import Transcript

FRAME_SECONDS = 0.02  # Whisper's and wav2vec2's, and that of saved logits that do not give one
_FLOATS = ("F16", "BF16", "F32", "F64")


class Utterance(NamedTuple):
    id: str
    path: str
    seconds: float
    saved: Callable[[], Array] | None = None  # reads its logits; None for a recording
    frame_seconds: float = FRAME_SECONDS
    given: Callable[[int], Iterable[Array]] | None = None  # samples in memory, at any rate
    hotwords: Hotwords | None = None

    def samples(self, rate: int) -> Iterable[Array]:
        return audio.samples(self.path, rate) if self.given is None else self.given(rate)

    @property
    def name(self) -> str:
        return self.path if self.saved is None else f"{self.path}: {self.id!r}"


class Result(NamedTuple):
    utterance: Utterance
    transcript: Transcript
    greedy: str | None  # the text with no search and no language model, if it was asked for


def _as_id(name: str) -> str:
    """An id has no spaces, as a space ends it in a line of `id text`."""
    return re.sub(r"\s", "_", name) or "_"


def _tensor(opened: Callable[[str], Any], key: str, kind: str) -> Array:
    """float32 [frames, labels]."""
    if kind == "BF16":  # which NumPy lacks
        values = opened("pt").get_tensor(key).float().numpy()
    else:
        values = opened("numpy").get_tensor(key)
    return np.asarray(without_padding(values.reshape(values.shape[-2:])), np.float32)


def _saved(path: str, frame_seconds: float | None) -> Iterator[Utterance]:
    opened = cache(partial(safetensors.safe_open, path))
    try:
        file = opened("numpy")
    except safetensors.SafetensorError as error:
        raise TorchknError(f"{path}: the file is cut short or damaged ({error})") from None
    if frame_seconds is None:
        stated, frame_seconds = (file.metadata() or {}).get("frame_seconds", FRAME_SECONDS), 0.0
        with suppress(ValueError):
            frame_seconds = float(stated)
        if not 0 < frame_seconds <= 10:
            raise TorchknError(f"{path}: its frame_seconds is wrong; give --frame-seconds")
    if not (keys := sorted(file.keys())):
        raise TorchknError(f"{path}: there are no tensors in this file")
    for key in keys:
        kind, shape = (tensor := file.get_slice(key)).get_dtype(), tensor.get_shape()
        if kind not in _FLOATS or len(shape) < 2 or shape[:-2] not in ([], [1]):
            raise TorchknError(
                f"{path}: {key!r} is {kind} {shape}, but a file of logits holds a float tensor of "
                "[frames, labels] for each utterance; a language model goes after -m"
            )
        read = partial(_tensor, opened, key, kind)
        yield Utterance(_as_id(key), path, shape[-2] * frame_seconds, read, frame_seconds)


def _files(path: str) -> list[str]:
    if not os.path.isdir(path):
        return [path]
    names = [each for each in sorted(os.listdir(path)) if not each.startswith(".")]
    if left := [each for each in names if each.lower().endswith(audio.UNREADABLE)]:
        others = f" and {len(left) - 1:,} more" * (len(left) > 1)
        warn(f"{path}: left out {left[0]!r}{others}; convert such files to WAV, FLAC, MP3 or Ogg")
    if not (found := [each for each in names if each.lower().endswith(audio.SUFFIXES)]):
        raise TorchknError(f"{path}: there are no recordings in this folder")
    return [os.path.join(path, each) for each in found]


def _in_file(path: str, frame_seconds: float | None) -> Iterable[Utterance]:
    if path == "-" or (os.path.exists(path) and not os.path.isfile(path)):
        raise TorchknError(f"{path}: recordings and logits cannot come from a pipe; give a file")
    with open(path, "rb") as file:
        head = file.read(9)
    if is_container(head) or path.endswith(".safetensors"):
        return _saved(path, frame_seconds)
    return [Utterance(_as_id(Path(path).stem), path, audio.duration(path))]


def list_utterances(paths: Iterable[str], frame_seconds: float | None) -> list[Utterance]:
    """Only headers are read. A recording's id is its file's name without the suffix."""
    found: dict[str, Utterance] = {}
    for path in (each for given in paths for each in _files(local_path(given))):
        for utterance in _in_file(path, frame_seconds):
            if (other := found.setdefault(utterance.id, utterance)) is not utterance:
                raise TorchknError(f"{path}: the id {utterance.id!r} is also used in {other.path}")
    return list(found.values())


def recording(given: Any, rate: int, number: int) -> Utterance:
    """From a file's name, or from samples at that rate."""
    if isinstance(given, str | os.PathLike):
        return Utterance("", path := local_path(os.fspath(given)), audio.duration(path))
    seconds = len(given) / max(rate, 1) if hasattr(given, "__len__") else 0
    samples = partial(audio.from_array, given, rate)
    return Utterance("", f"recording {number}", seconds, given=samples)


def save_logits(path: str, logits: Mapping[str, Array], frame_seconds: float) -> None:
    contents = safetensors.numpy.save(dict(logits), {"frame_seconds": repr(frame_seconds)})
    with replacing(path) as file:
        file.write(contents)
