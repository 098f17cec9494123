"""One of transformers' transducers: its encoder, and its networks as a search takes them."""

from typing import Any

import torch
from torch import Tensor

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.recognise.acoustic import CTCModel, load_part, quiet
from torchkn.tasks.decode.search.transcript import Transcript
from torchkn.tasks.decode.search.transducer.decoder import TransducerDecoder


def _prompt(name: str, language: str) -> dict[str, Tensor]:
    """The encoder's input that names the language, as Nemotron takes it."""
    if not hasattr(load_part(name, "AutoConfig"), "num_prompts"):
        raise TorchknError(f"{name}: this transducer takes no language; leave out --language")
    known = getattr(load_part(name, "AutoProcessor"), "prompt_dictionary", {})
    if language not in known:
        raise TorchknError(f"{name}: the language must be one of {' '.join(sorted(known))}")
    return {"prompt_ids": torch.tensor([known[language]])}


class TransducerModel(CTCModel):
    """What it hears is the encoder's frames, in place of logits."""

    def __init__(
        self,
        name: str,
        device: Any,
        chunk_seconds: float | None,
        loader: str,
        language: str | None = None,
    ) -> None:
        prompt = {} if language is None else _prompt(name, language)
        self._loader, self._asked = loader, {"output_attention_mask": True, **prompt}
        super().__init__(name, device, chunk_seconds)
        if not all(hasattr(self._model.decoder, part) for part in ("embedding", "lstm")):
            raise TorchknError(
                f"{name}: this transducer's predictor is of an unknown kind; use TransducerDecoder "
                "in Python"
            )

    def _forward(self, inputs: Any) -> Tensor:
        with quiet():
            heard = self._model.get_audio_features(**inputs, **self._asked)
        frames, mask = heard.pooler_output[0], heard.attention_mask
        return frames if mask is None else frames[: int(mask.sum())]

    def predict(self, labels: Tensor, state: Any) -> tuple[Tensor, Any]:
        network = self._model.decoder
        output, state = network.lstm(network.embedding(labels.unsqueeze(1)), state)
        return network.decoder_projector(output.squeeze(1)), state

    def join(self, frames: Tensor, hidden: Tensor) -> Tensor:
        return self._model.joint(encoder_hidden_states=frames, decoder_hidden_states=hidden)

    def decode(
        self, decoder: TransducerDecoder, heard: list[Array], **more: Any
    ) -> list[Transcript]:
        frames = [torch.from_numpy(x).to(self._model.device, self._model.dtype) for x in heard]
        return decoder(frames, None, self.predict, self.join, **more)
