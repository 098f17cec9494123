"""One run of `decode`: check the inputs, and have a recogniser tune and transcribe."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.devices import choose_device
from torchkn.tasks.decode.recognise.acoustic import WHISPER
from torchkn.tasks.decode.recognise.inputs import Result, Utterance, list_utterances
from torchkn.tasks.decode.recognise.options import Options, flag
from torchkn.tasks.decode.recognise.recogniser import SpeechRecogniser
from torchkn.tasks.decode.scorer.hotwords import Hotwords, terms_in
from torchkn.tasks.decode.scorer.phrase_files import read_phrases
from torchkn.tasks.decode.search.confidence import quality
from torchkn.tasks.evaluate.accuracy import right_words
from torchkn.tasks.evaluate.references import References, references_for

_NEEDS = {
    "tune": "tune_reference",
    "tune_reference": "tune",
    "hotword_weight": "hotwords",
    "hotword_case": "hotwords",
    "chunk_seconds": "acoustic",
}
_EXCLUDES = {"no_model": "model", "save_folder": "language"}


def _check(flags: Namespace) -> None:
    given = {name for name, own in vars(flags).items() if own is not None and own is not False}
    for name, other in _NEEDS.items():
        if name in given and other not in given:
            raise TorchknError(f"{flag(name)} needs {flag(other)}")
    for name, other in _EXCLUDES.items():
        if name in given and other in given:
            raise TorchknError(f"{flag(name)} cannot be used with {flag(other)}")
    if flags.device != "auto":
        choose_device(flags.device)


class Job:
    """Making one reads the files' headers and the references, so that mistakes show early."""

    def __init__(self, flags: Namespace) -> None:
        _check(flags)
        self._flags = flags
        self._options = Options(*(getattr(flags, each.name) for each in fields(Options)))
        self._may_find_model = bool(flags.acoustic and not flags.no_model)
        if not (flags.model or self._may_find_model):
            self._options.check_without_model()
        self._hotwords = None
        if flags.hotwords:
            if not (phrases := read_phrases(flags.hotwords, flags.encoding)):
                warn(f"{flags.hotwords}: there are no phrases in this file")
            self._hotwords = Hotwords(phrases, keep_case=flags.hotword_case) or None  # type: ignore[arg-type]
        self.utterances, self._references = self._read(flags.inputs, flags.reference)
        self.development, self._tuning_references = self._read(flags.tune, flags.tune_reference)
        measured = zip((each.id for each in self.utterances), self._references, strict=False)
        tuned = zip((each.id for each in self.development), self._tuning_references, strict=True)
        if set(measured).intersection(tuned):
            warn(
                "the weights are tuned on utterances that are measured, so the gain is too hopeful"
            )

    def _read(
        self, paths: list[str] | None, reference: str | None
    ) -> tuple[list[Utterance], list[str]]:
        found = list_utterances(paths or (), self._flags.frame_seconds)
        found, texts = [each._replace(hotwords=self._hotwords) for each in found], []
        if reference is not None:
            lines, ids = References(reference, self._flags.encoding), [each.id for each in found]
            texts = references_for(lines, ids, "utterances", recordings=True)
        return found, texts

    def recogniser(self, lm: Any) -> SpeechRecogniser:
        flags, every = self._flags, self.utterances + self.development
        for each in every if flags.acoustic is None else ():
            if each.saved is None:
                raise TorchknError(
                    f"{each.path}: a recording needs an acoustic model, such as "
                    "--acoustic facebook/wav2vec2-base-960h"
                )
            if flags.labels is None:
                raise TorchknError(f"{each.path}: logits need --labels, such as a vocab.json")
        saved = [each for each in every if each.saved is not None]
        hears = len(saved) < len(every) or bool(flags.acoustic and flags.save_folder)
        recogniser = object.__new__(SpeechRecogniser)
        recogniser._open(self._options, lm or self._may_find_model, saved, hears)
        return recogniser

    def _measure(self, recogniser: SpeechRecogniser, results: list[Result]) -> dict[str, Any]:
        flags, texts = self._flags, [each.transcript.text for each in results]
        accuracy = recogniser._accuracy(self._references, flags.metric, flags.ignore)
        accuracy.check(texts)
        pairs = [text for each in results for text in (str(each.greedy), each.transcript.text)]
        offsets = np.arange(0, len(pairs) + 1, 2)
        found, first = accuracy.measure(pairs, offsets), offsets[:-1]
        report = accuracy.gain(found, first, first + 1, "greedy", flags.seed % 2**64)
        if self._hotwords:
            report["terms"] = terms_in(self._hotwords, texts, self._references)
        if recogniser._loader != WHISPER:
            words = [each.transcript.words for each in results]
            right = right_words([[word.text for word in own] for own in words], self._references)
            report |= quality(np.array([word.probability for own in words for word in own]), right)
        return report

    def run(self, recogniser: SpeechRecogniser, times: bool) -> tuple[list[Result], dict[str, Any]]:
        """(The results, the report)."""
        flags, decoder, whisper = self._flags, recogniser.decoder, recogniser._loader == WHISPER
        if self.development:
            cost = recogniser._accuracy(self._tuning_references, flags.metric, flags.ignore)
            recogniser._tune(self.development, cost, flags.seed)
        greedy = bool(self._references)
        results = recogniser._search().recognise(self.utterances, flags.nbest or 1, times, greedy)
        report: dict[str, Any] = {"utterances": len(results), "tuned": bool(self.development)}
        if self._references:
            report |= self._measure(recogniser, results)
        if self.development and not whisper:
            report["calibration"] = list(decoder.calibration)
        names = ["alpha", "beta", *["oov_penalty"] * (not whisper)] * recogniser._has_lm
        names += ["hotword_weight"] * (bool(self._hotwords) and not whisper)
        return results, report | {"weights": {name: getattr(decoder, name) for name in names}}
