"""Recognising with Whisper, guided by a language model and hotwords."""

from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from typing import Any, NamedTuple

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.progress import progress
from torchkn.tasks.arguments import whole_number
from torchkn.tasks.decode.recognise import audio, whisper_text
from torchkn.tasks.decode.recognise.inputs import Result, Utterance
from torchkn.tasks.decode.recognise.options import Options
from torchkn.tasks.decode.recognise.whisper_model import Found, Segment, WhisperModel
from torchkn.tasks.decode.scorer.hotwords import Hotwords, listened_for, softened
from torchkn.tasks.decode.scorer.rewriting import Rewriter
from torchkn.tasks.decode.search.generate.phrase_boost import PhraseBoost, boost_weights
from torchkn.tasks.decode.search.generate.shallow_fusion import ShallowFusion
from torchkn.tasks.evaluate.accuracy import Accuracy
from torchkn.text.phrases import PhraseMatcher

_BEAM, _BEAM_LIMIT, _ALPHA = 3, 64, 0.3
_BATCH_BEAMS = {"cpu": 12, "cuda": 48, "mps": 12}
_TUNING = (1, 0.5, 0, 1.5, 2)  # multiples of the default weight; the earlier wins a tie


class _Piece(NamedTuple):
    utterance: int
    start: float  # seconds
    samples: Array


class _Guide(NamedTuple):
    """What is made of a list of hotwords."""

    boosts: list[PhraseBoost]
    favoured: PhraseMatcher
    rewriter: Rewriter | None


class WhisperDecoder:
    """The weights and the beam of Whisper's search, which may be changed between calls."""

    def __init__(self, options: Options, lm: Any, tokenizer: Any) -> None:
        if options.beta is not None and lm is None:
            raise TorchknError("--beta needs --model")
        self.alpha = _ALPHA if options.alpha is None else options.alpha
        self.beta = options.beta or 0.0
        self.beam, self.hotword_weight = options.beam or _BEAM, options.hotword_weight
        self._fusion = None if lm is None else ShallowFusion(lm, tokenizer, self.alpha, self.beta)
        self.description = "Whisper" + ", with a language model" * (lm is not None)


def _text(segments: Sequence[Segment]) -> str:
    return "".join(each.text for each in segments)


class WhisperSearch(NamedTuple):
    model: WhisperModel
    decoder: WhisperDecoder
    options: Options

    def _guide(self, hotwords: Hotwords | None) -> _Guide:
        hotwords, tokenizer = hotwords or Hotwords(), self.model.tokenizer
        weights = boost_weights(hotwords, tokenizer, self.decoder.hotword_weight)
        weights, rewriter = listened_for(hotwords, weights)
        boosts = [PhraseBoost(softened(weights), tokenizer)] if weights else []
        return _Guide(boosts, PhraseMatcher({p: p for p, w in weights.items() if w > 0}), rewriter)

    def _batches(
        self, utterances: Sequence[Utterance], what: str
    ) -> Iterator[tuple[list[_Piece], list[Any], _Guide]]:
        """With the encoder's output. Neighbours with the same hotwords are heard together."""
        if not 1 <= (beam := whole_number("the beam", self.decoder.beam)) <= _BEAM_LIMIT:
            raise TorchknError(f"Whisper's beam can be at most {_BEAM_LIMIT}, and at least 1")
        size = max(_BATCH_BEAMS[self.model.device.type] // beam, 1)
        with progress(what, sum(each.seconds for each in utterances), " s of speech") as advance:
            for hotwords, own in groupby(enumerate(utterances), lambda each: each[1].hotwords):
                guide = self._guide(hotwords)
                pieces = (piece for each in own for piece in self._pieces(*each))
                while batch := list(islice(pieces, size)):
                    yield batch, self.model.hear([each.samples for each in batch]), guide
                    advance(sum(len(each.samples) for each in batch) / self.model.rate)

    def _pieces(self, index: int, utterance: Utterance) -> Iterator[_Piece]:
        rate, size, done = self.model.rate, self.model.piece_samples, 0
        for samples in audio.between_pauses(utterance.samples(rate), size, rate):
            if samples.any():  # Whisper makes up words for perfect silence
                yield _Piece(index, done / rate, samples)
            done += len(samples)

    def _guided(
        self, heard: list[Any], guide: _Guide, alpha: float
    ) -> tuple[list[str], list[Found]]:
        """Timestamps change the words that Whisper writes, so the words are found without them."""
        model, beam, fusion = self.model, self.decoder.beam, []
        if (own := self.decoder._fusion) is not None:
            own.weight, own.length_bonus, fusion = alpha, self.decoder.beta, [own]
        found = model.search(heard, [*fusion, *guide.boosts], beam)
        texts = [_text(each.segments) for each in found]
        if boosted := [k for k, text in enumerate(texts) if any(guide.favoured.find(text))]:
            again = model.search([heard[k] for k in boosted], fusion, beam)
            for k, plain in zip(boosted, again, strict=True):
                whole = whisper_text.keep_words_whole(
                    guide.favoured, texts[k], _text(plain.segments)
                )
                texts[k] = whisper_text.with_capitals(guide.favoured, whole, model.tokenizer)
        return list(map(guide.rewriter.of_text, texts)) if guide.rewriter else texts, found

    def tune(self, utterances: Sequence[Utterance], cost: Accuracy, seed: int) -> None:
        """Each candidate costs a search, so only the model's weight is fitted."""
        if self.options.given("alpha"):
            return
        texts = {round(k * _ALPHA, 3): [""] * len(utterances) for k in _TUNING}
        for batch, heard, guide in self._batches(utterances, "tuning"):
            for alpha, own in texts.items():
                for piece, text in zip(batch, self._guided(heard, guide, alpha)[0], strict=True):
                    own[piece.utterance] += text
        self.decoder.alpha = min(texts, key=lambda alpha: cost(texts[alpha]))

    def _placed(self, piece: _Piece, text: str, timing: Found | None) -> list[Segment]:
        """A piece's text as segments, with times from the start of its recording."""
        whole = Segment(text, 0, length := len(piece.samples) / self.model.rate)
        own = [each for each in timing.segments if each.text.strip()] if timing else []
        return [
            Segment(part, *(piece.start + min(at, length) for at in (start, max(start, end))))
            for part, start, end in (whisper_text.timed(whole, own) if text.strip() else [])
        ]

    def recognise(
        self, utterances: Sequence[Utterance], nbest: int, times: bool, greedy: bool
    ) -> list[Result]:
        if nbest != 1:
            raise TorchknError("--nbest is for a CTC model or a transducer, not for Whisper")
        model, segments = self.model, [list[Segment]() for _ in utterances]
        scores, plain = [0.0] * len(utterances), [""] * len(utterances)
        for batch, heard, guide in self._batches(utterances, "decoding"):
            timings = model.search(heard, [], 1, True) if times else [None] * len(batch)
            guided = self._guided(heard, guide, self.decoder.alpha)
            for piece, text, found, timing in zip(batch, *guided, timings, strict=True):
                segments[piece.utterance] += self._placed(piece, text, timing)
                scores[piece.utterance] += found.score
            if greedy:
                for piece, found in zip(batch, model.search(heard, [], 1), strict=True):
                    plain[piece.utterance] += _text(found.segments)
        transcripts = (
            whisper_text.WhisperTranscript(_tidy(_text(own)), score, own if times else None)
            for own, score in zip(segments, scores, strict=True)
        )
        return list(map(Result, utterances, transcripts, map(_tidy, plain)))


def _tidy(text: str) -> str:
    return " ".join(text.split())
