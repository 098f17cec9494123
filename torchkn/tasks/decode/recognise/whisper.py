"""From recordings to results through Whisper, with a language model and phrases in `generate`."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch

from torchkn.errors import TorchknError
from torchkn.models.module.language_model import open_model
from torchkn.runtime.arrays import Array
from torchkn.runtime.progress import progress
from torchkn.tasks.decode.recognise import audio
from torchkn.tasks.decode.recognise.acoustic import load_network, load_part, quiet
from torchkn.tasks.decode.recognise.inputs import Utterance
from torchkn.tasks.decode.recognise.options import Settings
from torchkn.tasks.decode.recognise.result import Result, Span
from torchkn.tasks.decode.recognise.whisper_text import Hotwords, timed
from torchkn.tasks.decode.scorer.phrases import weighted
from torchkn.tasks.decode.search.generate.phrase_boost import PhraseBoost
from torchkn.tasks.decode.search.generate.shallow_fusion import ShallowFusion
from torchkn.tasks.evaluate.accuracy import Accuracy
from torchkn.text.subwords import first_line

BEAM, _BEAM_LIMIT = 3, 64
_BATCH_BEAMS = {"cpu": 12, "cuda": 48, "mps": 12}
_TUNING = (1, 0.5, 0, 1.5, 2)  # multiples of the default weight; the earlier wins a tie


class Piece(NamedTuple):
    utterance: int
    start: float  # seconds
    samples: Array


class WhisperRecogniser:
    span_name = "segments"

    def __init__(self, settings: Settings, lm: Any, hotwords: Any) -> None:
        name, self._settings, self._beam = str(settings.acoustic), settings, settings.beam or BEAM
        if self._beam > _BEAM_LIMIT:
            raise TorchknError(f"Whisper's beam can be at most {_BEAM_LIMIT}")
        if settings.beta is not None and lm is None:
            raise TorchknError("--beta needs --model")
        self._model = load_network(name, "AutoModelForSpeechSeq2Seq", settings.device)
        self._extractor = load_part(name, "AutoFeatureExtractor")
        self._tokenizer, self._rate = (
            load_part(name, "AutoTokenizer"),
            self._extractor.sampling_rate,
        )
        self._fusion = self._boost = None
        if lm is not None:
            names = {"alpha": "weight", "beta": "length_bonus"}
            given = {names[flag]: value for flag, value in settings.given(*names).items()}
            self._fusion = ShallowFusion(open_model(lm), self._tokenizer, **given)
        if hotwords:
            weight = settings.given("hotword_weight").values()
            self._boost = PhraseBoost(hotwords, self._tokenizer, *weight)
        favoured = [p for p, w in weighted(hotwords, settings.hotword_weight).items() if not w <= 0]
        self._hotwords = Hotwords(favoured, self._tokenizer)

    @property
    def weights(self) -> dict[str, float]:
        if self._fusion is None:
            return {}
        return {"alpha": self._fusion.weight, "beta": self._fusion.length_bonus}

    def _pieces(self, utterances: Sequence[Utterance]) -> Iterator[Piece]:
        for index, utterance in enumerate(utterances):
            blocks, done = audio.samples(utterance.path, self._rate), 0
            for samples in audio.between_pauses(blocks, self._extractor.n_samples, self._rate):
                if samples.any():  # Whisper makes up words for perfect silence
                    yield Piece(index, done / self._rate, samples)
                done += len(samples)

    def _generate(
        self, pieces: list[Piece], processors: list[Any], beams: int, times: bool = False
    ) -> list[list[Span]]:
        model = self._model
        inputs = self._extractor(
            [each.samples for each in pieces],
            sampling_rate=self._rate,
            return_attention_mask=True,
            return_tensors="pt",
        )
        options = self._settings.given("language")
        if getattr(model.generation_config, "is_multilingual", False):
            options["task"] = "transcribe"
        with quiet(), torch.inference_mode():
            try:
                found = model.generate(
                    **inputs.to(model.device, model.dtype),
                    logits_processor=[each for each in processors if each is not None],
                    num_beams=beams,
                    return_timestamps=times,
                    return_segments=True,
                    **options,
                )
            except ValueError as error:  # such as for a language that the model lacks
                cause = first_line(error).partition(". ")[0]
                raise TorchknError(f"{self._settings.acoustic}: {cause}") from None
        return list(map(self._spans, pieces, found["segments"]))

    def _spans(self, piece: Piece, segments: list[dict[str, Any]]) -> list[Span]:
        spans, length = [], len(piece.samples) / self._rate
        for segment in segments:
            start, end = (piece.start + min(float(segment[k]), length) for k in ("start", "end"))
            text = self._tokenizer.decode(
                segment["tokens"], skip_special_tokens=True, clean_up_tokenization_spaces=False
            )
            if text.strip():
                spans.append(Span(text, start, max(start, end)))
        return spans

    def _texts(self, pieces: list[Piece], guided: bool) -> list[str]:
        """Timestamps change the words that Whisper writes, so the words are found without them."""
        processors, beams = ([self._fusion, self._boost], self._beam) if guided else ([], 1)
        texts = list(map(_joined, self._generate(pieces, processors, beams)))
        if boosted := [k for k, text in enumerate(texts) if guided and self._hotwords.are_in(text)]:
            again = self._generate([pieces[k] for k in boosted], [self._fusion], beams)
            for k, plain in zip(boosted, map(_joined, again), strict=True):
                whole = self._hotwords.keep_words_whole(texts[k], plain)
                texts[k] = self._hotwords.with_capitals(whole)
        return texts

    def _hear(
        self, utterances: Sequence[Utterance], what: str, times: bool = False, guided: bool = True
    ) -> list[list[Span]]:
        found: list[list[Span]] = [[] for _ in utterances]
        pieces = self._pieces(utterances)
        size = max(_BATCH_BEAMS[self._model.device.type] // self._beam, 1)
        with progress(what, sum(each.seconds for each in utterances), " s of speech") as advance:
            while batch := list(islice(pieces, size)):
                segments = self._generate(batch, [], 1, times) if times else [[]] * len(batch)
                for piece, text, own in zip(
                    batch, self._texts(batch, guided), segments, strict=True
                ):
                    whole = Span(text, piece.start, piece.start + len(piece.samples) / self._rate)
                    found[piece.utterance] += timed(whole, own) if text.strip() else []
                    advance(len(piece.samples) / self._rate)
        return found

    def tune(self, utterances: Sequence[Utterance], cost: Accuracy) -> None:
        """Each candidate costs a run of Whisper, so only the model's weight is fitted."""
        if self._fusion is None or self._settings.given("alpha"):
            return
        costs = {}
        for step, weight in enumerate([round(k * self._fusion.weight, 3) for k in _TUNING], 1):
            self._fusion.weight = weight
            heard = self._hear(utterances, f"tuning, {step} of {len(_TUNING)}")
            costs[weight] = cost(list(map(_text, heard)))
        self._fusion.weight = min(costs, key=costs.__getitem__)

    def transcribe(
        self, utterances: Sequence[Utterance], times: bool, greedy: bool
    ) -> list[Result]:
        heard = self._hear(utterances, "decoding", times)
        plain: list[Any] = [None] * len(heard)
        if greedy:
            plain = list(map(_text, self._hear(utterances, "greedy decoding", guided=False)))
        return [
            Result(each.id, _text(spans), other, [s._replace(text=_text([s])) for s in spans], {})
            for each, spans, other in zip(utterances, heard, plain, strict=True)
        ]


def _joined(spans: list[Span]) -> str:
    """A segment starts with its own space, in a script that has spaces."""
    return "".join(each.text for each in spans)


def _text(spans: list[Span]) -> str:
    return " ".join(_joined(spans).split())
