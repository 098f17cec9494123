"""Whisper's networks: encoding pieces of audio, and searching for their text."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.extras import require
from torchkn.tasks.decode.recognise.acoustic import load_network, load_part, quiet
from torchkn.tasks.decode.search.generate.whisper_search import beam_search
from torchkn.text.subwords import first_line

_HAS_ONEDNN = torch.backends.mkl.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
_TIMESTAMP_SECONDS = 0.02


class Segment(NamedTuple):
    text: str  # with its own leading space, in a script that has spaces
    start: float  # seconds from the start of its piece
    end: float


class Found(NamedTuple):
    segments: list[Segment]
    score: float  # the mean log-probability of its tokens, with what the processors added


class _PackedLinear(torch.nn.Module):
    """On x86, PyTorch multiplies with MKL, which has half the speed of oneDNN on AMD's chips."""

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None) -> None:
        super().__init__()
        self.weight, self.bias = torch.ops.mkldnn._reorder_linear_weight(weight.detach()), bias

    def __reduce__(self) -> tuple[Any, ...]:
        return _PackedLinear, (self.weight.to_dense(), self.bias)

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        return torch.ops.mkldnn._linear_pointwise(states, self.weight, self.bias, "none", [], "")


class WhisperModel:
    def __init__(self, name: str, device: Any, language: str | None) -> None:
        self._model = load_network(name, "AutoModelForSpeechSeq2Seq", device)
        self._extractor = load_part(name, "AutoFeatureExtractor")
        self.tokenizer = load_part(name, "AutoTokenizer")
        self.rate, self.piece_samples = self._extractor.sampling_rate, self._extractor.n_samples
        self._name, self._config = name, self._model.generation_config
        self._multilingual = getattr(self._config, "is_multilingual", False)
        self._language = language or getattr(self._config, "language", None)
        try:
            self._prompt = self._find_prompt()
        except ValueError as error:  # such as for a language that the model lacks
            raise TorchknError(f"{name}: {first_line(error).partition('. ')[0]}") from None
        if _HAS_ONEDNN and self.device.type == "cpu" and self._model.dtype == torch.float32:
            for path, layer in self._model.named_modules():
                if type(layer) is torch.nn.Linear:
                    self._model.set_submodule(path, _PackedLinear(layer.weight, layer.bias))

    @property
    def device(self) -> torch.device:
        return self._model.device

    def _find_prompt(self) -> torch.Tensor:
        """The tokens that `generate` starts from, which depend on the model's age and kind."""
        frame = torch.zeros(1, 1, self._model.config.d_model).to(self.device, self._model.dtype)
        outputs = require("transformers", "audio").modeling_outputs
        with quiet():
            return self._model.generate(
                encoder_outputs=outputs.BaseModelOutput(frame),
                language=self._language,
                task="transcribe" if self._multilingual else None,
                return_timestamps=False,
                return_dict_in_generate=False,
                max_new_tokens=1,
                force_unique_generate_call=True,
            )[0, :-1]

    def hear(self, pieces: Sequence[Array]) -> list[Any]:
        """For each piece of at most `piece_samples`, the encoder's output and the prompt."""
        return list(map(self._hear, pieces))  # a piece is 1,500 rows, so a batch only costs memory

    @torch.inference_mode()
    def _hear(self, piece: Array) -> tuple[torch.Tensor, torch.Tensor]:
        model, prompt = self._model, self._prompt.clone()
        inputs = self._extractor(piece, sampling_rate=self.rate, return_tensors="pt")
        encoded = model.get_encoder()(inputs.input_features.to(model.device, model.dtype))
        if self._multilingual and not self._language:
            prompt[1] = model.detect_language(encoder_outputs=encoded)[0]
        return encoded.last_hidden_state[0], prompt

    @torch.inference_mode()
    def search(
        self, heard: Sequence[Any], processors: Sequence[Any], beams: int, times: bool = False
    ) -> list[Found]:
        """Without `times`, a piece is one segment."""
        if not heard:
            return []
        encoded, prompts = map(torch.stack, zip(*heard, strict=True))
        if times and not hasattr(self._config, "no_timestamps_token_id"):
            raise TorchknError(f"{self._name}: this model's generation config has no timestamps")
        prompts = prompts[:, :-1] if times else prompts  # the last token forbids timestamps
        found = beam_search(self._model, encoded, prompts, list(processors), beams, times)
        return [Found(self._segments(tokens, times), score) for score, tokens in found]

    def _segments(self, tokens: list[int], times: bool) -> list[Segment]:
        """Text that no timestamp follows lasts until the end of the longest piece."""
        zero = self._config.no_timestamps_token_id + 1 if times else math.inf
        stamps = [k for k, token in enumerate(tokens) if token >= zero]
        seconds = [0, *((tokens[k] - zero) * _TIMESTAMP_SECONDS for k in stamps)]
        spans = pairwise([*seconds, self.piece_samples / self.rate])
        parts = [tokens[a + 1 : b] for a, b in pairwise([-1, *stamps, len(tokens)])]
        options = {"skip_special_tokens": True, "clean_up_tokenization_spaces": False}
        texts = [self.tokenizer.decode(part, **options) for part in parts]
        return [Segment(x, *span) for x, span in zip(texts, spans, strict=True) if x or not times]
