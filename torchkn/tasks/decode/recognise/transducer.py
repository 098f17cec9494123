"""From recordings to results, through one of transformers' transducers."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.labels.evidence import read_labels
from torchkn.tasks.decode.labels.files import read_listing
from torchkn.tasks.decode.recognise.acoustic import CTCModel, load_labels, load_part, quiet
from torchkn.tasks.decode.recognise.ctc import CTCRecogniser
from torchkn.tasks.decode.recognise.options import Settings
from torchkn.tasks.decode.search.base import labels_of
from torchkn.tasks.decode.search.transcript import Transcript
from torchkn.tasks.decode.search.transducer.decoder import TransducerDecoder


class TransducerModel(CTCModel):
    """What it hears is the encoder's frames, in place of logits."""

    def __init__(self, name: str, device: Any, chunk_seconds: float | None, loader: str) -> None:
        self._loader = loader
        super().__init__(name, device, chunk_seconds)
        if not all(hasattr(self._model.decoder, part) for part in ("embedding", "lstm")):
            raise TorchknError(
                f"{name}: this transducer's predictor is of an unknown kind; use TransducerDecoder "
                "in Python"
            )

    def _forward(self, inputs: Any) -> Tensor:
        with quiet():
            heard = self._model.get_audio_features(**inputs, output_attention_mask=True)
        frames, mask = heard.pooler_output[0], heard.attention_mask
        return frames if mask is None else frames[: int(mask.sum())]

    def predict(self, labels: Tensor, state: Any) -> tuple[Tensor, Any]:
        network = self._model.decoder
        state = state and tuple(each.transpose(0, 1).contiguous() for each in state)
        output, state = network.lstm(network.embedding(labels.unsqueeze(1)), state)
        return network.decoder_projector(output.squeeze(1)), tuple(x.transpose(0, 1) for x in state)

    def join(self, frames: Tensor, hidden: Tensor) -> Tensor:
        return self._model.joint(encoder_hidden_states=frames, decoder_hidden_states=hidden)

    def decode(
        self, decoder: TransducerDecoder, heard: list[Array], **more: Any
    ) -> list[Transcript]:
        frames = [
            torch.from_numpy(each).to(self._model.device, self._model.dtype) for each in heard
        ]
        return decoder(frames, None, self.predict, self.join, **more)


class TransducerRecogniser(CTCRecogniser):
    """`loader` is the `Auto` class of transformers that loads the model."""

    def __init__(self, settings: Settings, lm: Any, hotwords: Any, loader: str) -> None:
        config = load_part(str(settings.acoustic), "AutoConfig")
        self._loader, self._shape = (
            loader,
            {
                "max_symbols": config.max_symbols_per_step,
                "durations": getattr(config, "durations", None),
            },
        )
        read = read_listing if settings.labels else load_labels
        listing = read(str(settings.labels or settings.acoustic), None, settings.encoding)
        names = listing.names[: config.vocab_size]
        names += [f"<unused {k}>" for k in range(len(names), config.vocab_size)]
        self._listing, self._blank = replace(listing, names=names), config.blank_token_id
        super().__init__(settings, lm, {} if lm or hotwords else {"beam": 1}, hotwords, None)

    def _decoder(self, lm: Any, lexicon: Any, given: Mapping[str, Any]) -> Any:
        settings = self._settings
        labels = read_labels(self._listing, self._blank, settings.word_boundary, settings.silent)
        return TransducerDecoder(labels, lm, **self._shape, **given)

    @cached_property
    def acoustic(self) -> TransducerModel:
        settings = self._settings
        return TransducerModel(
            str(settings.acoustic), settings.device, settings.chunk_seconds, self._loader
        )

    def _search(self, heard: list[Array], nbest: int) -> list[Transcript]:
        return self.acoustic.decode(self.decoder, heard, hotwords=self._hotwords, nbest=nbest)

    def _greedy(self, heard: list[Array]) -> list[str]:
        plain = TransducerDecoder(labels_of(self.decoder), beam=1, **self._shape)
        return [each.text for each in self.acoustic.decode(plain, heard)]
