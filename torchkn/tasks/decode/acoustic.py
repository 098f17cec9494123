"""Hugging Face speech models, and the logits that a CTC model gives for a recording."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.devices import choose_device, with_fallback
from torchkn.runtime.extras import require
from torchkn.runtime.progress import progress_line, show_progress
from torchkn.tasks.decode import audio
from torchkn.text.subwords import first_line

_CONTEXT = 8  # of a chunk, one part in this many at each end is only context for the rest
_SHORTEST = 0.2  # seconds; anything shorter is padded, as convolutions need some width
_PROBE = 2.56  # seconds; a whole number of frames of 10, 20, 40 or 80 ms


@contextmanager
def quiet() -> Iterator[None]:
    """Without the remarks and bars that transformers prints for programmers."""
    logging = require("transformers", "audio").utils.logging
    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()


def load_part(name: str, loader: str, **options: Any) -> Any:
    """What one of transformers' `Auto` classes loads from a name or a folder."""
    with quiet(), progress_line():
        show_progress("loading the acoustic model")
        try:
            load = getattr(require("transformers", "audio"), loader).from_pretrained
            return load(name, trust_remote_code=False, **options)
        except Exception as error:  # the hub, the disk and each model have their own errors
            raise TorchknError(
                f"{name}: cannot load a CTC or Whisper model ({first_line(error)})"
            ) from None


def is_whisper(name: str) -> bool:
    return bool(load_part(name, "AutoConfig").model_type == "whisper")


def load_network(name: str, loader: str, device: str) -> Any:
    device = choose_device(device)
    model, loading = load_part(name, loader, output_loading_info=True)
    if missing := sorted(key for key in loading["missing_keys"] if "masked_spec" not in key):
        raise TorchknError(
            f"{name}: there are no weights for {missing[0]}; give a model that was fine-tuned "
            "for speech recognition"
        )
    return with_fallback(device, lambda to: (model.float() if to == "cpu" else model).to(to).eval())


class CTCModel:
    def __init__(self, name: str, device: str, chunk_seconds: float) -> None:
        self._model = load_network(name, "AutoModelForCTC", device)
        self._extractor = load_part(name, "AutoFeatureExtractor")
        self._rate, self._chunk_seconds = int(self._extractor.sampling_rate), chunk_seconds

    def _run(self, samples: Array) -> Array:
        import torch

        samples = np.pad(samples, (0, max(int(_SHORTEST * self._rate) - len(samples), 0)))
        inputs = self._extractor(samples, sampling_rate=self._rate, return_tensors="pt")
        with torch.inference_mode():
            logits = self._model(**inputs.to(self._model.device, self._model.dtype)).logits
        return logits[0].float().cpu().numpy()

    @cached_property
    def _hop(self) -> int:
        """The samples in a frame. They are measured if the model does not state them."""
        if stated := getattr(self._model.config, "inputs_to_logits_ratio", None):
            return int(stated)
        size = round(_PROBE * self._rate)
        short, long = (len(self._run(np.zeros(k * size, np.float32))) for k in (1, 2))
        return round(size / (long - short))

    @property
    def frame_seconds(self) -> float:
        return self._hop / self._rate

    def logits(self, path: str, advance: Callable[[float], Any]) -> Array:
        """float32 [frames, labels]. Chunks start on a frame, so times do not drift."""
        size = max(round(self._chunk_seconds / self.frame_seconds), 2 * _CONTEXT)  # in frames
        edge, parts, silent = size // _CONTEXT, list[Array](), True
        blocks = audio.samples(path, self._rate)
        for chunk, last in audio.overlapping(
            blocks, size * self._hop, (size - 2 * edge) * self._hop
        ):
            end = 0 if not len(chunk) else None if last else size - edge
            parts.append(self._run(chunk)[edge if parts else 0 : end])
            advance(len(parts[-1]) * self.frame_seconds)
            silent &= not chunk.any()
        return parts[0][:0] if silent else np.concatenate(parts)  # silence would be heard as words
