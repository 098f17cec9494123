"""The public CTC decoder."""

from collections.abc import Iterable, Sequence
from typing import Any

from torchkn import _hints as hints
from torchkn.runtime.files import PathLike
from torchkn.tasks.decode.labels.evidence import read_labels
from torchkn.tasks.decode.scorer.lexicon import read_lexicon
from torchkn.tasks.decode.scorer.pickles import hold
from torchkn.tasks.decode.search.base import ACTION
from torchkn.tasks.decode.search.ctc.batch import search_batch
from torchkn.tasks.decode.search.ctc.settings import HOTWORD_THRESHOLD, CTCSettings
from torchkn.tasks.decode.search.ctc.stream import CTCStream, feed_all
from torchkn.tasks.decode.search.ctc.utterance import UtteranceSearch
from torchkn.tasks.decode.search.logits import to_utterances
from torchkn.tasks.decode.search.transcript import Transcript, ranked


class CTCDecoder(CTCSettings):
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
        described = read_labels(labels, blank, word_boundary, silent)
        self._lexicon = None if isinstance(lexicon, bool | None) else read_lexicon(lexicon)
        self._closed = lexicon is True or self._lexicon is not None
        self._open(described, lm)
        self._settings(self._prepared(None), 1)  # so that bad settings are refused now

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_source" in state:  # an older pickle, with a loaded model or a path
            lm, words, state["_closed"] = state.pop("_source")
            state["_model"] = None if lm is None else hold(lm, ACTION)
            state["_lexicon"] = None if words is None else (words,)
        super().__setstate__(state)

    def __call__(
        self,
        logits: hints.Numbers,
        lengths: hints.Numbers | None = None,
        *,
        hotwords: hints.Hotwords | Sequence[hints.Hotwords | None] | None = None,
        nbest: int = 1,
    ) -> list[Transcript]:
        """Decode a batch of utterances, on all threads.

        Args:
            logits: Logits, log-probabilities or probabilities of any float type, on any device: a
                padded `[B, T, V]` tensor or array, a list of `[T, V]` ones, or a single `[T, V]`.
            lengths: The number of real frames in each utterance. By default all are real, except
                those at the end that transformers has filled with -100.
            hotwords: Phrases to favour in this call: a list, a mapping from each phrase to its
                weight, the `Path` of a file with one on each line, or `Hotwords`. They match whole
                words in any case, and need not be in the model. A list of such lists gives each
                utterance its own.
            nbest: How many texts to keep for each utterance, in its `nbest`.

        Returns:
            The best `Transcript` of each utterance.

        Raises:
            TorchknError: If the logits have the wrong shape, or hold NaN.
        """
        self._fit(logits)
        usual = self._settings(self._prepared(None), nbest)
        faint = self.label_threshold is None and hotwords is not None
        least = HOTWORD_THRESHOLD if faint else usual.pruning.least_logprob
        utterances = to_utterances(logits, lengths, self._labels, least)
        prepared = self._prepared_for_each(hotwords, len(utterances))
        different = {id(each): each for each in prepared}
        made = {key: self._settings(each, nbest) for key, each in different.items()}
        found = search_batch(
            lambda: UtteranceSearch(self._table, usual.language, usual.pruning),
            utterances,
            nbest,
            settings=[made[id(each)] for each in prepared],
        )
        self._check(best := list(map(ranked, found)))
        return best

    def stream(
        self, *, hotwords: hints.Hotwords | None = None, nbest: int = 1, endpoint: int = 40
    ) -> CTCStream:
        """Start decoding one utterance whose frames arrive in chunks.

        Args:
            hotwords: Phrases to favour, as in a call of the decoder.
            nbest: How many texts to keep.
            endpoint: After this many frames without speech, the stream's `ended` is true.
        """
        return CTCStream(self, hotwords, nbest, endpoint)

    def feed(self, streams: Sequence[CTCStream], chunks: hints.Numbers) -> None:
        """Give each of many streams its next frames, on all threads.

        Args:
            streams: Streams from `stream`.
            chunks: A `[T, V]` chunk of logits for each, as a list or as one `[B, T, V]` tensor.

        Raises:
            TorchknError: If a chunk has the wrong shape, or holds NaN. No stream is then fed.
        """
        feed_all(streams, chunks)
