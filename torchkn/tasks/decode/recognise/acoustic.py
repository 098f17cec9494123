"""Hugging Face speech models, and the logits that a CTC model gives for a recording."""

import json
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.devices import choose_device, with_fallback
from torchkn.runtime.extras import require
from torchkn.runtime.hub import describe_failure, load_pretrained
from torchkn.runtime.progress import progress_line, show_progress
from torchkn.tasks.decode.recognise import audio

CTC, WHISPER = "AutoModelForCTC", "AutoModelForSpeechSeq2Seq"
_CHUNK_SECONDS = 20.0
_CONTEXT = 8  # of a chunk, one part in this many at each end is only context for the rest
_SHORTEST = 0.2  # seconds; anything shorter is padded, as convolutions need some width
_PROBE = 0.64, 2.56  # seconds, and seconds more; both are whole frames of 10, 20, 40 or 80 ms
_WITH_LM = "Wav2Vec2FeatureExtractor", "SeamlessM4TFeatureExtractor"  # Wav2Vec2ProcessorWithLM's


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
        kind = getattr(require("transformers", "audio"), loader)
        return load_pretrained(kind, name, "a CTC, transducer or Whisper model", **options)


def loader_of(name: str) -> str:
    """The `Auto` class of transformers that loads this model."""
    config, library = load_part(name, "AutoConfig"), require("transformers", "audio")
    for kind in ("TDT", "RNNT"):
        if type(config) in getattr(library, f"MODEL_FOR_{kind}_MAPPING", ()):
            return f"AutoModelFor{kind}"
    return WHISPER if config.model_type == "whisper" else CTC


def load_tokenizer(name: str) -> Any:
    """A tokenizer for phonemes needs another package to read text, but not to list its labels."""
    return load_part(name, "AutoTokenizer", do_phonemize=False)


def load_network(name: str, loader: str, device: Any) -> Any:
    device = choose_device(device)
    model, loading = load_part(name, loader, output_loading_info=True)
    if missing := sorted(key for key in loading["missing_keys"] if "masked_spec" not in key):
        raise TorchknError(
            f"{name}: there are no weights for {missing[0]}; give a model that was fine-tuned "
            "for speech recognition"
        )
    return with_fallback(device, lambda to: (model.float() if to == "cpu" else model).to(to).eval())


def _load_adapter(model: Any, name: str, language: str) -> None:
    """MMS has small layers and an output layer for each language."""
    if getattr(model.config, "adapter_attn_dim", None) is None:
        raise TorchknError(f"{name}: this model has no adapters for --language to choose from")
    try:
        with quiet():
            model.load_adapter(language)
    except Exception as error:  # the hub, the disk and the weights each have their own errors
        raise TorchknError(
            f"{name}: cannot load the adapter for {language!r} ({describe_failure(error)})"
        ) from None


class CTCModel:
    _loader = CTC

    def __init__(
        self,
        name: str,
        device: Any,
        chunk_seconds: float | None = None,
        language: str | None = None,
    ) -> None:
        self._model = load_network(name, self._loader, device)
        if language is not None:
            _load_adapter(self._model, name, language)
        self._extractor = load_part(name, "AutoFeatureExtractor")
        self._name, self._chunk_seconds = name, chunk_seconds or _CHUNK_SECONDS
        self.rate = int(self._extractor.sampling_rate)

    def save(self, folder: Path, tokenizer: bool) -> None:
        """transformers' pipeline looks for a language model if the processor's name says so."""
        with quiet():
            for part in (self._model, self._extractor):
                part.save_pretrained(folder)
            if tokenizer:
                load_tokenizer(self._name).save_pretrained(folder)
        if type(self._extractor).__name__ in _WITH_LM:
            settings = json.loads((path := folder / "preprocessor_config.json").read_bytes())
            settings["processor_class"] = "Wav2Vec2ProcessorWithLM"
            path.write_text(json.dumps(settings, indent=2))

    def _run(self, samples: Array) -> Array:
        import torch

        samples = np.pad(samples, (0, max(int(_SHORTEST * self.rate) - len(samples), 0)))
        inputs = self._extractor(samples, sampling_rate=self.rate, return_tensors="pt")
        with torch.inference_mode():
            found = self._forward(inputs.to(self._model.device, self._model.dtype))
        return found.float().cpu().numpy()

    def _forward(self, inputs: Any) -> Any:
        return self._model(**inputs).logits[0]

    def _frames(self, samples: int) -> int:
        return len(self._run(np.zeros(samples, np.float32)))

    def _next_step(self, samples: int, span: int) -> int:
        """The least length, within `span` samples more, that gives more frames."""
        lengths = range(samples, samples + span)
        return samples + bisect_right(lengths, self._frames(samples), key=self._frames)

    @cached_property
    def _framing(self) -> tuple[int, int]:
        """(the samples in a frame, the frames that convolutions lose at a chunk's end).

        Both are measured. A configuration's `inputs_to_logits_ratio` leaves out adapter layers,
        and in some families it counts a spectrogram's frames and not samples.
        """
        short, span = (round(seconds * self.rate) for seconds in _PROBE)
        frames = self._frames(short)
        if (gained := self._frames(short + span) - frames) <= 0:
            raise TorchknError(f"{self._name}: the model's frames do not follow the audio's length")
        hop = span / gained
        if 100 * hop % self.rate:  # not a multiple of 10 ms, so the probe may have cut a frame
            first = self._next_step(short, span)
            second = self._next_step(first, span)
            hop = (second - first) / (self._frames(second) - self._frames(first))
        return round(hop), max(ceil(short / hop) - frames, 0)

    @property
    def frame_seconds(self) -> float:
        return self._framing[0] / self.rate

    def hear(
        self, blocks: Iterable[Array], advance: Callable[[float], Any] = lambda _: None
    ) -> Array:
        """float32 [frames, labels]. Chunks start on a frame, so times do not drift."""
        hop, lost = self._framing
        least = max(lost, ceil(_SHORTEST / 2 / self.frame_seconds), 2)  # so no chunk is padded
        size = max(round(self._chunk_seconds / self.frame_seconds), least * _CONTEXT)  # in frames
        edge, parts, silent = size // _CONTEXT, list[Array](), True
        for chunk, last in audio.overlapping(blocks, size * hop, (size - 2 * edge) * hop):
            end = 0 if not len(chunk) else None if last else size - edge
            parts.append(self._run(chunk)[edge if parts else 0 : end])
            advance(len(parts[-1]) * self.frame_seconds)
            silent &= not chunk.any()
        return parts[0][:0] if silent else np.concatenate(parts)  # silence would be heard as words
