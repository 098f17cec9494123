"""torchaudio's `ctc_decoder`, on the compiled search."""

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchkn import _hints as hints
from torchkn.ctc import flashlight
from torchkn.ctc.errors import also
from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import PathLike
from torchkn.tasks.arguments import number, whole_number
from torchkn.tasks.decode.scorer.language import WEIGHT_LIMIT
from torchkn.tasks.decode.scorer.word_model import WordModel, open_word_model
from torchkn.tasks.decode.search.ctc.batch import search_batch
from torchkn.tasks.decode.search.ctc.pruning import Pruning, make_pruning
from torchkn.tasks.decode.search.ctc.utterance import UtteranceSearch
from torchkn.tasks.decode.search.logits import Frames
from torchkn.tasks.decode.search.transcript import Transcript, alignment
from torchkn.text.reader import display_name, read_text

if TYPE_CHECKING:
    import torch


class CTCHypothesis(NamedTuple):
    """One result of a `ctc_decoder`.

    Attributes:
        tokens: The ids of its tokens, without blanks and repeats. As in torchaudio, silence is
            added at each end that lacks it.
        words: Its words. There are none without a lexicon.
        score: Its emissions, plus the weighted log10 score of the model and the bonuses.
        timesteps: The frame in which each token starts. The first frame is 1.
    """

    tokens: "torch.Tensor"
    words: list[str]
    score: float
    timesteps: "torch.Tensor"


@contextmanager
def _as_runtime_error() -> Iterator[None]:
    """flashlight raises that type for a file that it cannot read."""
    try:
        yield
    except (TorchknError, OSError) as error:
        raise also(RuntimeError, str(error)) from None


def _rows(path: PathLike) -> list[tuple[str, list[str]]]:
    """Each line that is not empty: its place, and its fields."""
    with _as_runtime_error():
        lines, name = read_text(path).encode("utf-8", "replace").split(b"\n"), display_name(path)
    rows = ((f"{name}:{at}", line.split()) for at, line in enumerate(lines, 1))
    return [(place, list(map(bytes.decode, fields))) for place, fields in rows if fields]


class _Tokens:
    """The tokens on one line of a file share an id, whose name is the first."""

    def __init__(self, given: PathLike | Iterable[str]) -> None:
        is_path = isinstance(given, str | os.PathLike)
        rows = _rows(given) if is_path else [("tokens", [each]) for each in given]  # type: ignore[arg-type, union-attr]
        self.names, self.ids = [fields[0] for _, fields in rows], dict[str, int]()
        for index, (place, fields) in enumerate(rows):
            for name in fields:
                if self.ids.setdefault(name, index) != index:
                    raise TorchknError(f"{place}: {name!r} is listed twice")

    def index(self, name: str, place: str) -> int:
        if name not in self.ids:
            raise TorchknError(f"{place}: {name!r} is not one of the tokens")
        return self.ids[name]


def _read_lexicon(path: PathLike, tokens: _Tokens, blank: int) -> flashlight.Homophones:
    lexicon = defaultdict[tuple[int, ...], list[str]](list)
    for place, (word, *names) in _rows(path):
        if not names:
            raise also(RuntimeError, f"{place}: expected a word and then its tokens")
        spelling = tuple(tokens.index(name, place) for name in names)
        if word != "<unk>" and blank not in spelling and word not in lexicon[spelling]:
            lexicon[spelling].append(word)
    if not lexicon:
        raise TorchknError(f"{display_name(path)}: there are no words in this file")
    return lexicon


class _Limits(NamedTuple):
    pruning: Pruning
    nbest: int
    tokens: int  # the most to try in a frame
    margin: float


class CTCDecoder:
    """A beam search with the calls of torchaudio's class of this name. `ctc_decoder` makes one.

    Emissions are used as they are given, with no softmax. They may be of any float type and on
    any device.

    Attributes:
        nbest: The most hypotheses to give for an utterance.
        blank: The blank's id.
    """

    def __init__(
        self,
        tokens: _Tokens,
        model: WordModel,
        objective: flashlight.Objective,
        limits: _Limits,
        sil_score: float,
    ) -> None:
        self.nbest, self.blank = limits.nbest, limits.pruning.blank
        self._names, self._model = tokens.names, model  # which keeps the tables alive
        self._objective, self._limits, self._sil_score = objective, limits, sil_score
        self._silence = int(objective.table.rows["column"][objective.start])
        self.decode_begin()

    def _new_search(self) -> UtteranceSearch:
        table, language, _, start = self._objective
        after = None if start == self.blank else start
        return UtteranceSearch(table, language, self._limits.pruning, after)

    def _checked(self, emissions: Any, dimensions: int) -> Array:
        if hasattr(emissions, "is_floating_point") and emissions.is_floating_point():
            emissions = emissions.detach().cpu().float()
        if (array := np.asarray(emissions)).dtype.kind != "f":
            raise TorchknError(f"the emissions must be floats, not {array.dtype}")
        if array.ndim != dimensions or array.shape[-1] != len(self._names):
            shape = "batch, " * (dimensions == 3) + f"frames, {len(self._names)}"
            raise also(RuntimeError, f"the emissions must be [{shape}], not {list(array.shape)}")
        return array

    def _frames(self, emissions: Array) -> tuple[Frames, float]:
        """The search needs each frame's best score to be 0. Also returns what was taken off."""
        always = sorted({self.blank, self._silence}) if self._objective.words else []
        values, ids = flashlight.likeliest(emissions, self._limits.tokens, always)
        values = values + np.float32(self._sil_score) * (ids == self._silence)
        best = values.max(1, keepdims=True)
        with np.errstate(invalid="ignore", over="ignore"):  # the search names a frame that is NaN
            values = np.ascontiguousarray(values - best, np.float32)
        return Frames(values, np.ascontiguousarray(ids, np.int32)), float(best.sum(dtype=float))

    def _hypotheses(
        self, found: list[Transcript], offset: float, frames: int | None
    ) -> list[CTCHypothesis]:
        """`frames` is None if the utterance goes on. A word's best spelling stands for the rest."""
        import torch

        (table, _, written, _), kept = self._objective, dict[Any, CTCHypothesis]()
        for each in found:
            path = alignment(each)
            tokens, steps = table.rows["column"][path["label"]], path["start"] + 1
            silent = len(path) and tokens[-1] == self._silence and path["end"][-1] == frames
            if frames is not None and not silent and self._silence != self.blank:
                tokens, steps = np.append(tokens, self._silence), np.append(steps, frames + 1)
            words = [written[key] for key in each.text.split(" ") if key in written]
            ids, steps = torch.from_numpy(tokens.astype(np.int64)), torch.from_numpy(steps).int()
            one = CTCHypothesis(ids, words, each.score + offset, steps)
            kept.setdefault(tuple(words) if written else each.text, one)
        return list(kept.values())[: self.nbest]

    @property
    def _wanted(self) -> int:
        return self._limits.pruning.beam if self.nbest > 1 else 1

    def __call__(
        self, emissions: hints.Numbers, lengths: hints.Numbers | None = None
    ) -> list[list[CTCHypothesis]]:
        """Decode a batch, on all threads.

        Args:
            emissions: The `[batch, frames, tokens]` scores.
            lengths: The number of real frames in each utterance. By default all are real.

        Returns:
            The best hypotheses of each utterance, best first.
        """
        batch = self._checked(emissions, 3)
        count, most, _ = batch.shape
        lengths = [most] * count if lengths is None else lengths
        sizes = [whole_number("a length", each) for each in lengths]
        if len(sizes) != count or not all(0 <= size <= most for size in sizes):
            raise TorchknError(f"lengths must be {count:,} numbers from 0 to {most:,}")
        pairs = [self._frames(each[:size]) for each, size in zip(batch, sizes, strict=True)]
        utterances, offsets = [frames for frames, _ in pairs], [offset for _, offset in pairs]
        found = search_batch(self._new_search, utterances, self._wanted, None, self._limits.margin)
        return list(map(self._hypotheses, found, offsets, sizes))

    def decode_begin(self) -> None:
        """Start an utterance whose frames arrive in chunks."""
        self._stream, self._offset, self._heard = self._new_search(), 0.0, 0
        self._final: list[Transcript] | None = None

    def decode_step(self, emissions: hints.Numbers) -> None:
        """Take in the utterance's next `[frames, tokens]` scores."""
        if self._final is not None:
            raise also(RuntimeError, "the utterance has ended; call decode_begin to start another")
        frames, offset = self._frames(self._checked(emissions, 2))
        self._stream.check(frames.values)
        self._stream.feed(*frames)
        self._offset, self._heard = self._offset + offset, self._heard + len(frames.values)

    def decode_end(self) -> None:
        """End the utterance, so that the model scores the end of the sentence."""
        if self._final is None:
            self._final = self._stream.results(self._wanted, True, self._limits.margin)

    def get_final_hypothesis(self) -> list[CTCHypothesis]:
        """Give the utterance's best hypotheses. Before `decode_end`, they are the best so far."""
        if self._final is None:
            return self._hypotheses(self._stream.results(self._wanted, False), self._offset, None)
        return self._hypotheses(self._final, self._offset, self._heard)

    def idxs_to_tokens(self, idxs: hints.Numbers) -> list[str]:
        """Give the token of each id."""
        ids = [int(each) for each in idxs]
        if wrong := [each for each in ids if not 0 <= each < len(self._names)]:
            raise TorchknError(f"there is no token with the id {wrong[0]}")
        return [self._names[each] for each in ids]


def _weight(name: str, value: float) -> float:
    if not abs(value := number(name, value)) <= WEIGHT_LIMIT:
        raise TorchknError(f"{name} must be from -{WEIGHT_LIMIT} to {WEIGHT_LIMIT}")
    return value


def ctc_decoder(
    lexicon: PathLike | None,
    tokens: PathLike | Sequence[str],
    lm: hints.Model | None = None,
    lm_dict: PathLike | None = None,
    nbest: int = 1,
    beam_size: int = 50,
    beam_size_token: int | None = None,
    beam_threshold: float = 50,
    lm_weight: float = 2,
    word_score: float = 0,
    unk_score: float = -math.inf,
    sil_score: float = 0,
    log_add: bool = False,
    blank_token: str = "-",
    sil_token: str = "|",
    unk_word: str = "<unk>",
) -> CTCDecoder:
    """Make a decoder, as the function of this name in `torchaudio.models.decoder` does.

    Args:
        lexicon: A file with a word and then its tokens on each line. Only those words are
            written. With `None` any tokens are written, and the model scores each token.
        tokens: The acoustic model's tokens in the order of their ids, as a list or a file.
            Tokens on one line of a file share an id.
        lm: A KenLM binary, an ARPA file, a checkpoint or a loaded model, or `None` for no model.
        lm_dict: A file with the model's word for each token, one on each line. It matters only
            without a lexicon. By default a token's word is its own name.
        nbest: The most hypotheses to give for an utterance.
        beam_size: The most hypotheses to keep after each frame.
        beam_size_token: How many of a frame's best tokens to try. By default all are tried.
        beam_threshold: Hypotheses whose score is this far below the best are dropped.
        lm_weight: What multiplies the model's log10 probability.
        word_score: What is added for each word of the lexicon.
        unk_score: What is added for `unk_word`, which the start of any spelling may write.
        sil_score: What is added for each frame of `sil_token`.
        log_add: Whether to add up a text's alignments. By default only the likeliest counts.
        blank_token: The blank.
        sil_token: The token for silence, which may come between any two words.
        unk_word: What is written for an unknown word.

    Returns:
        The decoder.

    Raises:
        TorchknError: If a file, a token or a setting is not valid. It is a `ValueError`, and also
            a `RuntimeError` where torchaudio raises one.

    Example:
        ```python
        from torchkn.ctc import ctc_decoder

        decoder = ctc_decoder("lexicon.txt", "tokens.txt", "lm.binary", lm_weight=1.2)
        print(decoder(emissions)[0][0].words)
        ```
    """
    known, unk_score = _Tokens(tokens), number("unk_score", unk_score)
    size, margin = len(known.names), number("beam_threshold", beam_threshold)
    blank, silence = known.index(blank_token, "blank_token"), known.index(sil_token, "sil_token")
    tried = whole_number("beam_size_token", beam_size_token or size)
    if tried < 1 or math.isnan(unk_score):
        raise TorchknError("beam_size_token must be at least 1, and unk_score must not be NaN")
    weights = flashlight.Weights(
        _weight("lm_weight", lm_weight), _weight("word_score", word_score), unk_score
    )
    pruning = make_pruning(beam_size, margin, -math.inf, nbest, blank)._replace(
        recombine=False, summed=bool(log_add), most_gain=weights.most_gain
    )
    limits = _Limits(pruning, int(nbest), tried, margin)
    names = known.names if lm_dict is None else _Tokens(lm_dict).names
    spellings = _read_lexicon(lexicon, known, blank) if lexicon else {}
    if not spellings and len(names) < size:
        raise TorchknError(f"{lm_dict}: expected a word for each of the {size:,} tokens")
    words = [word for each in spellings.values() for word in each] or names[:size]
    with _as_runtime_error():
        model = open_word_model(lm, "cannot decode with this model", words)
    if spellings:
        columns = size, blank, silence
        objective = flashlight.with_lexicon(model, weights, spellings, columns, unk_word)
    else:
        objective = flashlight.without_lexicon(model, weights, words, blank, silence)
    return CTCDecoder(known, model, objective, limits, _weight("sil_score", sil_score))
