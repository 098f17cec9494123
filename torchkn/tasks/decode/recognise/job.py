"""One run of `decode`: check the inputs, tune, transcribe and measure."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.devices import choose_device
from torchkn.runtime.progress import notice
from torchkn.tasks.decode.recognise.acoustic import is_whisper, transducer_loader
from torchkn.tasks.decode.recognise.ctc import CTCRecogniser
from torchkn.tasks.decode.recognise.folder import MODEL_FOLDER, FolderModel, find_model
from torchkn.tasks.decode.recognise.inputs import Utterance, list_utterances
from torchkn.tasks.decode.recognise.options import Settings, as_flags
from torchkn.tasks.decode.recognise.result import Recogniser, Result
from torchkn.tasks.decode.scorer.lexicon import read_lexicon
from torchkn.tasks.decode.scorer.phrase_files import read_phrases
from torchkn.tasks.decode.search.confidence import quality
from torchkn.tasks.evaluate.accuracy import Accuracy, read_references, right_words


class Job:
    """Making one reads the files' headers and the references, so that mistakes show early."""

    def __init__(self, settings: Settings) -> None:
        settings.check()
        if settings.device != "auto":
            choose_device(settings.device)
        self._settings = settings
        self.utterances = list_utterances(settings.inputs, settings.frame_seconds)
        self.development = list_utterances(settings.tune or (), settings.frame_seconds)
        self._references = self._read(settings.reference, self.utterances)
        self._tuning_references = self._read(settings.tune_reference, self.development)
        measured = set(zip(self.ids(self.utterances), self._references, strict=False))
        if measured & set(zip(self.ids(self.development), self._tuning_references, strict=True)):
            warn(
                "the weights are tuned on utterances that are measured, so the gain is too hopeful"
            )

    @staticmethod
    def ids(utterances: list[Utterance]) -> list[str]:
        return [each.id for each in utterances]

    def _read(self, path: str | None, utterances: list[Utterance]) -> list[str]:
        encoding = self._settings.encoding
        return [] if path is None else read_references(path, self.ids(utterances), encoding)

    def _is_whisper(self) -> bool:
        settings = self._settings
        whisper = settings.acoustic is not None and is_whisper(settings.acoustic)
        if whisper:
            settings.check_for_whisper()
        for each in self.utterances + self.development:
            if each.saved is None and settings.acoustic is None:
                raise TorchknError(
                    f"{each.path}: a recording needs an acoustic model, such as "
                    "--acoustic facebook/wav2vec2-base-960h"
                )
            if each.saved is not None and whisper:
                raise TorchknError(f"{each.path}: Whisper takes recordings, not logits")
            if settings.acoustic is None and settings.labels is None:
                raise TorchknError(f"{each.path}: logits need --labels, such as a vocab.json")
        return whisper

    def _own_model(self) -> FolderModel | None:
        """The acoustic model's own language model, which then counts as `--model`."""
        if (found := find_model(str(self._settings.acoustic))) is not None:
            self._settings = replace(self._settings, model=found.path)
            weights = as_flags(found.weights | self._settings.given(*found.weights))
            name = f"{self._settings.acoustic}/{MODEL_FOLDER}/{os.path.basename(found.path)}"
            notice(f"using {name}, with {weights}; --no-model turns it off")
        return found

    def recogniser(self, lm: Any) -> Recogniser:
        whisper, hotwords = self._is_whisper(), None
        own = self._own_model() if self._settings.may_find_model and not whisper else None
        (settings := self._settings).check_model()
        if settings.hotwords and not (
            hotwords := read_phrases(settings.hotwords, settings.encoding)
        ):
            warn(f"{settings.hotwords}: there are no phrases in this file")
        if whisper:
            from torchkn.tasks.decode.recognise.whisper import WhisperRecogniser

            return WhisperRecogniser(settings, lm, hotwords)
        if settings.acoustic and (loader := transducer_loader(settings.acoustic)):
            from torchkn.tasks.decode.recognise.transducer import TransducerRecogniser

            settings.check_for_transducer()
            for each in self.utterances + self.development:
                if each.saved is not None:
                    raise TorchknError(f"{each.path}: a transducer takes recordings, not logits")
            return TransducerRecogniser(settings, own.open() if own else lm, hotwords, loader)
        lexicon: Any = settings.closed_lexicon
        if settings.lexicon:
            lexicon = read_lexicon(settings.lexicon, settings.encoding)
        if own is None:
            return CTCRecogniser(settings, lm, {}, hotwords, lexicon)
        return CTCRecogniser(settings, own.open(), own.weights, hotwords, lexicon)

    def run(self, recogniser: Recogniser, times: bool) -> tuple[list[Result], dict[str, Any]]:
        """(The results, the report)."""
        settings, whisper = self._settings, not isinstance(recogniser, CTCRecogniser)
        if self.development:
            cost = Accuracy(self._tuning_references, settings.metric, not whisper)
            recogniser.tune(self.development, cost)
        results = recogniser.transcribe(self.utterances, times, bool(self._references))
        report: dict[str, Any] = {"utterances": len(results), "tuned": bool(self.development)}
        if self._references:
            report |= Accuracy(self._references, settings.metric, not whisper).report(
                [str(each.greedy) for each in results],
                [each.text for each in results],
                settings.seed,
            )
        if self._references and not whisper:
            right = right_words(
                [[span.text for span in each.spans] for each in results], self._references
            )
            chances = np.array([span.probability for each in results for span in each.spans])
            report |= quality(chances, right)
        if self.development and isinstance(recogniser, CTCRecogniser):
            report["calibration"] = list(recogniser.decoder.calibration)
        return results, report | {"weights": recogniser.weights}
