"""One run of `decode`: check the inputs, tune, transcribe and measure."""

from typing import Any

from torchkn.errors import TorchknError, warn
from torchkn.runtime.devices import choose_device
from torchkn.tasks.decode.accuracy import Accuracy, read_references
from torchkn.tasks.decode.acoustic import is_whisper
from torchkn.tasks.decode.ctc_recogniser import CTCRecogniser
from torchkn.tasks.decode.inputs import Utterance, list_utterances
from torchkn.tasks.decode.recogniser import Recogniser, Result
from torchkn.tasks.decode.settings import Settings
from torchkn.tasks.spelling.lexicon import read_lexicon
from torchkn.tasks.spelling.phrase_files import read_phrases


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

    def _recogniser(self, lm: Any, whisper: bool) -> Recogniser:
        settings, hotwords = self._settings, None
        if settings.hotwords and not (
            hotwords := read_phrases(settings.hotwords, settings.encoding)
        ):
            warn(f"{settings.hotwords}: there are no phrases in this file")
        if whisper:
            from torchkn.tasks.decode.whisper import WhisperRecogniser

            return WhisperRecogniser(settings, lm, hotwords)
        lexicon: Any = settings.closed_lexicon
        if settings.lexicon:
            lexicon = read_lexicon(settings.lexicon, settings.encoding)
        return CTCRecogniser(settings, lm, hotwords, lexicon)

    def run(self, lm: Any, times: bool) -> tuple[list[Result], str, dict[str, Any]]:
        """(The results, what their spans are called, the report)."""
        settings, whisper = self._settings, self._is_whisper()
        recogniser = self._recogniser(lm, whisper)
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
        return results, recogniser.span_name, report | {"weights": recogniser.weights}
