"""Whisper's networks: encoding pieces of audio, and searching for their text."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.recognise.acoustic import load_network, load_part, quiet
from torchkn.text.subwords import first_line


class Segment(NamedTuple):
    text: str  # with its own leading space, in a script that has spaces
    start: float  # seconds from the start of its piece
    end: float


class Found(NamedTuple):
    segments: list[Segment]
    score: float  # by which the search chose it


class WhisperModel:
    def __init__(self, name: str, device: Any, language: str | None) -> None:
        self._name, self._language = name, language
        self._model = load_network(name, "AutoModelForSpeechSeq2Seq", device)
        self._extractor = load_part(name, "AutoFeatureExtractor")
        self.tokenizer = load_part(name, "AutoTokenizer")
        self.rate, self.piece_samples = self._extractor.sampling_rate, self._extractor.n_samples

    @property
    def device(self) -> torch.device:
        return self._model.device

    def hear(self, pieces: Sequence[Array]) -> list[Any]:
        """For each piece of at most `piece_samples`, what `search` takes."""
        return list(pieces)

    def search(
        self, heard: Sequence[Any], processors: Sequence[Any], beams: int, times: bool = False
    ) -> list[Found]:
        """Without `times`, a piece is one segment."""
        model, options = self._model, {"language": self._language} if self._language else {}
        inputs = self._extractor(
            list(heard), sampling_rate=self.rate, return_attention_mask=True, return_tensors="pt"
        )
        if getattr(model.generation_config, "is_multilingual", False):
            options["task"] = "transcribe"
        with quiet(), torch.inference_mode():
            try:
                found = model.generate(
                    **inputs.to(model.device, model.dtype),
                    logits_processor=list(processors),
                    num_beams=beams,
                    return_timestamps=times,
                    return_segments=True,
                    **options,
                )
            except ValueError as error:  # such as for a language that the model lacks
                cause = first_line(error).partition(". ")[0]
                raise TorchknError(f"{self._name}: {cause}") from None
        return [Found(list(map(self._segment, own)), 0.0) for own in found["segments"]]

    def _segment(self, found: dict[str, Any]) -> Segment:
        text = self.tokenizer.decode(
            found["tokens"], skip_special_tokens=True, clean_up_tokenization_spaces=False
        )
        return Segment(text, float(found["start"]), float(found["end"]))
