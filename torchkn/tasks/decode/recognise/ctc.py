"""From recordings or saved logits to results, through `CTCDecoder`."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.progress import notice, progress
from torchkn.tasks.decode.labels.description import Labels
from torchkn.tasks.decode.labels.evidence import read_labels
from torchkn.tasks.decode.labels.files import read_listing
from torchkn.tasks.decode.recognise.acoustic import CTCModel, load_labels
from torchkn.tasks.decode.recognise.inputs import Utterance, save_logits
from torchkn.tasks.decode.recognise.options import Settings
from torchkn.tasks.decode.recognise.result import Result, Span
from torchkn.tasks.decode.scorer.hotwords import Hotwords
from torchkn.tasks.decode.search.base import labels_of
from torchkn.tasks.decode.search.ctc.decoder import CTCDecoder
from torchkn.tasks.decode.search.transcript import Transcript
from torchkn.tasks.decode.search.tuning import WEIGHTS, tune_decoder
from torchkn.tasks.evaluate.accuracy import Accuracy

_BATCH_VALUES = 1 << 25  # logits held at once, unless one utterance has more
Batch = list[tuple[Utterance, Array]]


def greedy_text(logits: Array, labels: Labels) -> str:
    """The likeliest label of each frame, without repeats and blanks."""
    best = logits.argmax(1)
    pieces = map(labels.texts.__getitem__, best[np.diff(best, prepend=-1) != 0].tolist())
    return b" ".join(b"".join(pieces).split()).decode("utf-8", "replace")


def _scores(found: Transcript) -> dict[str, Any]:
    return {"score": round(found.score, 4), "acoustic_score": round(found.acoustic_score, 4)}


def _read_labels(settings: Settings) -> Labels:
    source = str(settings.labels or settings.acoustic)
    read = read_listing if settings.labels else load_labels
    listing = read(source, settings.language, settings.encoding)
    if settings.language and not listing.language and not (settings.labels and settings.acoustic):
        raise TorchknError(
            f"{source}: --language is for Whisper, or for labels of several languages such as MMS's"
        )
    blank: Any = settings.blank
    if blank is not None and blank.removeprefix("-").isdecimal():
        blank = int(blank)
    return read_labels(listing, blank, settings.word_boundary, settings.silent)


class CTCRecogniser:
    """`saved` has the weights that came with the model. Flags and tuning overrule them."""

    span_name = "words"

    def __init__(
        self, settings: Settings, lm: Any, saved: Mapping[str, Any], hotwords: Any, lexicon: Any
    ) -> None:
        given = dict(saved) | settings.given(
            *WEIGHTS, "beam", "hotword_weight", "beam_threshold", "label_threshold"
        )
        self._settings = settings
        self._hotwords = Hotwords(hotwords, keep_case=settings.hotword_case) if hotwords else None
        self.decoder = self._decoder(lm, lexicon, given)
        if settings.calibration is not None:
            self.decoder.calibration = settings.calibration

    def _decoder(self, lm: Any, lexicon: Any, given: Mapping[str, Any]) -> Any:
        return CTCDecoder(_read_labels(self._settings), lm, lexicon=lexicon, **given)

    def _search(self, heard: list[Array], nbest: int) -> list[Transcript]:
        return self.decoder(heard, hotwords=self._hotwords, nbest=nbest)

    def _greedy(self, heard: list[Array]) -> list[str]:
        return [greedy_text(logits, labels_of(self.decoder)) for logits in heard]

    @property
    def weights(self) -> dict[str, float]:
        names = [*WEIGHTS] * bool(self._settings.model) + ["hotword_weight"] * bool(self._hotwords)
        return {name: getattr(self.decoder, name) for name in names}

    @cached_property
    def acoustic(self) -> CTCModel:
        settings = self._settings
        return CTCModel(
            str(settings.acoustic), settings.device, settings.chunk_seconds, settings.language
        )

    def _batches(self, utterances: Sequence[Utterance], what: str) -> Iterator[Batch]:
        batch, values = Batch(), 0
        model: Any = self.acoustic if any(each.saved is None for each in utterances) else None
        with progress(what, sum(each.seconds for each in utterances), " s of speech") as advance:
            for utterance in utterances:
                if utterance.saved is None:
                    logits = model.logits(utterance.path, advance)
                    utterance = utterance._replace(frame_seconds=model.frame_seconds)
                else:
                    logits = utterance.saved()
                    advance(utterance.seconds)
                batch.append((utterance, logits))
                if (values := values + logits.size) >= _BATCH_VALUES:
                    yield batch
                    batch, values = [], 0
            yield batch

    def _decode(self, batch: Batch, nbest: int = 1) -> list[Transcript]:
        try:
            return self._search([each for _, each in batch], nbest)
        except TorchknError as error:
            if len(batch) == 1:
                raise TorchknError(f"{batch[0][0].name}: {error}") from None
            for each in batch:  # to name the one at fault
                self._decode([each], nbest)
            raise

    def tune(self, utterances: Sequence[Utterance], cost: Accuracy) -> None:
        held = [each for batch in self._batches(utterances, "listening") for each in batch]
        free = [name for name in WEIGHTS if not self._settings.given(name)]
        tune_decoder(
            self.decoder,
            lambda: cost([each.text for each in self._decode(held)]),
            free,
            self._settings.seed,
        )
        if self._settings.calibration is None:
            self.decoder.calibrate(self._decode(held), cost.references)

    def transcribe(
        self, utterances: Sequence[Utterance], times: bool, greedy: bool
    ) -> list[Result]:
        results, kept, settings = list[Result](), {}, self._settings
        for batch in self._batches(utterances, "decoding"):
            decoded = self._decode(batch, settings.nbest or 1) if batch else []
            if not results:  # only now have the logits had their say
                notice(self.decoder.description)
            plain: Any = (
                self._greedy([each for _, each in batch]) if greedy else [None] * len(batch)
            )
            for (utterance, logits), found, own in zip(batch, decoded, plain, strict=True):
                frame, fields = utterance.frame_seconds, _scores(found)
                if settings.nbest:
                    fields["hypotheses"] = [{"text": h.text} | _scores(h) for h in found.nbest]
                spans = [
                    Span(
                        word.text,
                        word.start * frame,
                        word.end * frame,
                        word.confidence,
                        word.probability,
                    )
                    for word in (found.words if times or greedy else ())
                ]
                results.append(Result(utterance.id, found.text, own, spans, fields))
                if settings.save_logits:
                    kept[utterance.id] = logits
        if settings.save_logits:
            save_logits(settings.save_logits, kept, frame)
        return results
