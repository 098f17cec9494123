"""From recordings to results, through one of transformers' transducers."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.labels.evidence import read_labels
from torchkn.tasks.decode.labels.files import read_listing
from torchkn.tasks.decode.recognise.acoustic import load_labels, load_part
from torchkn.tasks.decode.recognise.ctc import CTCRecogniser
from torchkn.tasks.decode.recognise.options import Settings
from torchkn.tasks.decode.recognise.transducer_model import TransducerModel
from torchkn.tasks.decode.search.base import labels_of
from torchkn.tasks.decode.search.transcript import Transcript
from torchkn.tasks.decode.search.transducer.decoder import TransducerDecoder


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
