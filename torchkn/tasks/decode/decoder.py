"""The public CTC decoder."""

import threading
from collections.abc import Iterable
from typing import Any

from torchkn import _hints as hints
from torchkn.runtime.files import PathLike
from torchkn.tasks.arguments import number
from torchkn.tasks.decode.batch import search_batch
from torchkn.tasks.decode.logits import sample_of, to_frames, to_utterances
from torchkn.tasks.decode.outcome import Outcome
from torchkn.tasks.decode.pickles import (
    HeldModel,
    PlainPickle,
    hold,
    labels_from_plain,
    labels_to_plain,
)
from torchkn.tasks.decode.pruning import Pruning, make_pruning
from torchkn.tasks.decode.transcript import Transcript, ranked
from torchkn.tasks.decode.utterance import LabelTable, UtteranceSearch, label_table
from torchkn.tasks.spelling.label_evidence import fit_logits, read_labels
from torchkn.tasks.spelling.labels import Labels
from torchkn.tasks.spelling.language import make_language, word_weights
from torchkn.tasks.spelling.lexicon import Lexicon, entries_of, read_lexicon
from torchkn.tasks.spelling.phrases import weighted
from torchkn.tasks.spelling.reader import Language
from torchkn.tasks.spelling.speller import Speller
from torchkn.tasks.spelling.word_model import open_word_model

_LABEL_THRESHOLD, _HOTWORD_THRESHOLD = -5.0, -8.0
_ACTION = "cannot decode with this model"
_FITTING = threading.Lock()


class CTCDecoder(PlainPickle):
    """A beam search over a CTC acoustic model's logits, guided by an n-gram model.

    A text's score is its acoustic log-probability, plus `alpha` times its log-probability in the
    language model, plus `beta` for each word, plus the weight of each hotword in it. The weights,
    the thresholds and `beam` are attributes, which may be changed between calls; the labels, the
    model and the lexicon are fixed. Calls from several threads are safe. A pickle or a copy holds
    the same model, whatever becomes of its file.

    Args:
        labels: The acoustic model's labels, in the order of the logits: a list of strings, a
            mapping to ids, a tokenizer or processor, or the path or hub name of one, such as a
            `vocab.json` or a `tokens.txt`. `description` says how they were read.
        lm: A loaded model or its path, over words or over the labels' own tokens. It may be a
            checkpoint, an ARPA file, a KenLM binary, or a mixture without a cache. With `None`,
            the search uses no language model.
        alpha: The weight of the language model.
        beta: The bonus for each word.
        beam: The most hypotheses to keep after each frame.
        blank: The blank's name or id. By default it is worked out from the labels' names, the
            tokenizer's settings and the first logits.
        word_boundary: How the labels part words: `"delimiter:MARK"`, `"start:MARK"`,
            `"end:MARK"`, `"join-left:MARK"`, `"join-right:MARK"`, `"bytes"`, `"each"` or
            `"none"`. By default it is worked out from the labels.
        silent: All the labels that write nothing. By default they are the tokenizer's special
            tokens, and those with names like `<unk>` and `[CLS]`.
        lexicon: `True` allows only the model's words. A list or a file of words allows only
            those. A line may give a word's spelling in labels after a tab, as in
            `"graeme\\tg r a h a m |"`; so may a mapping from words to lists of spellings. By
            default any word can be written.
        oov_penalty: What a word outside the vocabulary costs, in natural log, on top of its
            letters. `alpha` scales it.
        hotword_weight: The bonus for a hotword that has no weight of its own.
        beam_threshold: Hypotheses whose score is this far below the best are dropped.
        label_threshold: Labels whose log-probability is below this are not tried. The default
            is -5, or -8 in a call with hotwords, whose letters may be heard only faintly.

    Raises:
        TorchknError: If the labels cannot spell the model's words, or the model is of a kind
            that cannot be used.

    Example:
        ```python
        decoder = torchkn.CTCDecoder("vocab.json", "model.safetensors", alpha=0.5)
        for transcript in decoder(logits, lengths):
            print(transcript.text)
        ```
    """

    _public_name = "torchkn:CTCDecoder"

    def __init__(
        self,
        labels: hints.Labels,
        lm: hints.Model | None = None,
        alpha: float = 0.5,
        beta: float = 0.0,
        *,
        beam: int = 100,
        blank: int | str | None = None,
        word_boundary: str | None = None,
        silent: Iterable[str] | None = None,
        lexicon: bool | PathLike | Iterable[str] = False,
        oov_penalty: float = 8.0,
        hotword_weight: float = 5.0,
        beam_threshold: float = 10.0,
        label_threshold: float | None = None,
    ) -> None:
        self.alpha, self.beta, self.beam, self.oov_penalty = alpha, beta, beam, oov_penalty
        self.beam_threshold, self.label_threshold = beam_threshold, label_threshold
        self.hotword_weight = hotword_weight
        self._labels = read_labels(labels, blank, word_boundary, silent)
        self._fitted, self._outcome = False, Outcome()
        self._lexicon = None if isinstance(lexicon, bool | None) else read_lexicon(lexicon)
        self._closed = lexicon is True or self._lexicon is not None
        self._model = None if lm is None else hold(lm, _ACTION)
        self._build()
        self._search(None, 1)  # so that bad settings are refused now

    def _build(self) -> None:
        entries = None if self._lexicon is None else entries_of(self._lexicon, self._labels)
        words = [word for word, _ in entries or ()]
        model = open_word_model(self._model and self._model.checkpoint, _ACTION, words)
        self._speller = Speller(self._labels, model, entries, self._closed)
        self._table = label_table(self._speller)
        self._recent: tuple[Any, Language] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The tables' addresses mean nothing to another process."""
        built = "_speller", "_table", "_recent", "_outcome"
        return {name: value for name, value in vars(self).items() if name not in built} | {
            "_labels": labels_to_plain(self._labels),
            "_lexicon": self._lexicon and tuple(self._lexicon),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"_fitted": False} | state
        if "_source" in state:  # an older pickle, with a loaded model or a path
            lm, words, state["_closed"] = state.pop("_source")
            state["_model"] = None if lm is None else hold(lm, _ACTION)
            state["_lexicon"] = None if words is None else (words,)
        vars(self).update(state, _outcome=Outcome(), _labels=labels_from_plain(state["_labels"]))
        self._lexicon = state["_lexicon"] and Lexicon(*state["_lexicon"])
        self._build()

    def __repr__(self) -> str:
        return (
            f"CTCDecoder({len(self._labels.names):,} labels, alpha={self.alpha}, "
            f"beta={self.beta}, beam={self.beam})"
        )

    @property
    def description(self) -> str:
        """How the labels are read and why, in one line. The first logits may change the blank."""
        unit = "words" if self._speller.over_words else "labels"
        return f"{self._labels}" + f"; the model scores {unit}" * bool(self._speller.model.tables)

    def _fit(self, logits: Any) -> None:
        """Let the first logits settle what the labels alone cannot."""
        if self._fitted or (sample := sample_of(logits)) is None:
            return
        with _FITTING:
            before = vars(self).copy()
            if not self._fitted:
                self._labels = fit_logits(self._labels, sample)
            try:
                if self._labels is not before["_labels"]:
                    self._build()
            except BaseException:  # the tables must never be those of other labels
                vars(self).update(before)
                raise
            self._fitted = True

    def _check(self, found: list[Transcript]) -> None:
        speller = self._speller
        vocab = speller.model.vocab if speller.over_words and not speller.closed else None
        if speller.spellings is None:  # otherwise the lexicon wrote the text, not the labels
            self._outcome.check((each.text for each in found), self._labels, vocab)

    def _search(self, hotwords: Any, nbest: int) -> tuple[LabelTable, Language, Pruning]:
        phrases = weighted(hotwords, self.hotword_weight)
        penalty = number("oov_penalty", self.oov_penalty)
        settings, recent = (self.alpha, self.beta, -penalty, phrases), self._recent
        if recent is None or recent[0] != settings:
            language = make_language(
                self._speller, word_weights(self._speller, *settings[:3]), phrases
            )
            self._recent = recent = settings, language
        usual = _HOTWORD_THRESHOLD if phrases else _LABEL_THRESHOLD
        least = usual if self.label_threshold is None else self.label_threshold
        limits = self.beam, self.beam_threshold, least
        return self._table, recent[1], make_pruning(*limits, nbest, self._labels.blank)

    def __call__(
        self,
        logits: hints.Numbers,
        lengths: hints.Numbers | None = None,
        *,
        hotwords: hints.Phrases | None = None,
        nbest: int = 1,
    ) -> list[Transcript]:
        """Decode a batch of utterances, on all threads.

        Args:
            logits: Logits, log-probabilities or probabilities of any float type, on any device: a
                padded `[B, T, V]` tensor or array, a list of `[T, V]` ones, or a single `[T, V]`.
            lengths: The number of real frames in each utterance. By default all are real, except
                those at the end that transformers has filled with -100.
            hotwords: Phrases to favour in this call: a list, a mapping from each phrase to its
                weight, or the `Path` of a file with one on each line. They match whole words in
                any case, and need not be in the model.
            nbest: How many texts to keep for each utterance, in its `nbest`.

        Returns:
            The best `Transcript` of each utterance.

        Raises:
            TorchknError: If the logits have the wrong shape, or hold NaN.
        """
        self._fit(logits)
        settings = self._search(hotwords, nbest)
        utterances = to_utterances(logits, lengths, self._labels, settings[2].least_logprob)
        found = list(
            map(ranked, search_batch(lambda: UtteranceSearch(*settings), utterances, nbest))
        )
        self._check(found)
        return found

    def stream(self, *, hotwords: hints.Phrases | None = None, nbest: int = 1) -> "CTCStream":
        """Start decoding one utterance whose frames arrive in chunks.

        Args:
            hotwords: Phrases to favour, as in a call of the decoder.
            nbest: How many texts to keep.
        """
        return CTCStream(self, hotwords, nbest)


def labels_of(decoder: CTCDecoder) -> Labels:
    return decoder._labels


def model_of(decoder: CTCDecoder) -> HeldModel | None:
    return decoder._model


class CTCStream:
    """One utterance that is decoded as it arrives. Get it from `CTCDecoder.stream`.

    Its memory grows only with the text, and its final result equals that of decoding all the
    frames at once.

    Example:
        ```python
        stream = decoder.stream()
        for chunk in chunks:
            print(stream.feed(chunk).text)
        transcript = stream.finish()
        ```
    """

    def __init__(self, decoder: CTCDecoder, hotwords: hints.Phrases | None, nbest: int) -> None:
        self._decoder, self._nbest, self._lock = decoder, nbest, threading.Lock()
        self._phrases = weighted(hotwords, decoder.hotword_weight)
        self._start()

    def _start(self) -> None:
        with _FITTING:
            settings = self._decoder._search(self._phrases, self._nbest)
            self._speller = self._decoder._speller  # which keeps the tables alive
        self._labels, self._threshold = self._speller.labels, settings[2].least_logprob
        self._search = UtteranceSearch(*settings)

    def feed(self, logits: hints.Numbers) -> "CTCStream":
        """Take in the next `[T, V]` frames, and return the stream.

        Raises:
            TorchknError: If the logits have the wrong shape, or hold NaN. None of the frames is
                then taken in.
        """
        self._decoder._fit(logits)
        with self._lock:
            if self._labels is not self._decoder._labels:  # which is only before the first frames
                self._start()
            frames = to_frames(logits, 2, self._labels, self._threshold)
            self._search.check(frames.values)
            self._search.feed(*frames)
        return self

    def partial(self) -> Transcript:
        """Give the best transcript so far. Later frames may still change its last words."""
        with self._lock:
            return ranked(self._search.results(self._nbest, final=False))

    @property
    def text(self) -> str:
        """The text of the best transcript so far."""
        return self.partial().text

    def finish(self) -> Transcript:
        """End the utterance and give its transcript. The stream then starts a new one."""
        with self._lock:
            found = ranked(self._search.results(self._nbest, final=True))
            self._search.reset()
        self._decoder._check([found])
        return found
