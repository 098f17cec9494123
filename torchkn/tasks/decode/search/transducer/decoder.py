"""The public transducer decoder."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkn import _hints as hints
from torchkn.errors import TorchknError
from torchkn.models.module.language_model import core_on
from torchkn.runtime.arrays import Array, offsets_of
from torchkn.runtime.devices import device_for_tables
from torchkn.tasks.arguments import number, whole_number
from torchkn.tasks.decode.labels.evidence import check_width, read_labels
from torchkn.tasks.decode.scorer.hotwords import Prepared
from torchkn.tasks.decode.search.base import Decoder
from torchkn.tasks.decode.search.logits import checked_lengths
from torchkn.tasks.decode.search.transcript import Transcript, Writing, ranked
from torchkn.tasks.decode.search.transducer.networks import Joiner, Networks, Predictor
from torchkn.tasks.decode.search.transducer.scorers import Scorer, TextScorer, TokenScorer
from torchkn.tasks.decode.search.transducer.search import Limits, Search

_BEAM_LIMIT, _SYMBOL_LIMIT = 10_000, 100


def _flat(frames: Any, lengths: Any) -> tuple[Tensor, Array, Array]:
    """([M, D] frames, where each utterance starts, their lengths)."""
    listed = isinstance(frames, list | tuple)
    parts = [torch.as_tensor(each) for each in (frames if listed else [frames])]
    if any(each.ndim != 3 - listed or each.shape[-1] != parts[0].shape[-1] for each in parts):
        raise TorchknError(
            "the frames must have the shape [batch, frames, features], or be a list of [frames, "
            "features]"
        )
    sizes = list(map(len, parts)) if listed else [parts[0].shape[1]] * len(parts[0])
    flat = torch.cat(parts or [torch.zeros(0, 0)]) if listed else parts[0].flatten(0, 1)
    real = sizes if lengths is None else checked_lengths(lengths, sizes)
    return flat, offsets_of(sizes)[:-1], np.array(real, np.int64)


class TransducerDecoder(Decoder):
    """Greedy or beam search over an RNN-T or TDT model, guided by an n-gram model.

    The weights mean what they do in `CTCDecoder`, and they too are attributes that may be changed.
    A model over the labels' tokens runs on the frames' device. A model over words, or any hotwords,
    run on the CPU, and try each hypothesis's 16 likeliest labels.

    Args:
        labels: The joiner's labels, as `CTCDecoder` takes them.
        lm: A model over words or over the labels' tokens, its path, or `None`.
        alpha: The weight of the language model.
        beta: The bonus for each word.
        beam: The most hypotheses to keep. With 1, the search is greedy.
        blank: The blank's name or id, which may be one past the last label. By default it is
            worked out from the labels.
        max_symbols: The most labels that one frame may write. The search then moves on at no cost.
        durations: For TDT, the frames that each of the joiner's last logits stands for.
        word_boundary: How the labels part words, as in `CTCDecoder`.
        silent: All the labels that write nothing, as in `CTCDecoder`.
        oov_penalty: What a word outside the vocabulary costs, in natural log.
        hotword_weight: The bonus for a hotword that has no weight of its own.
        beam_threshold: Hypotheses whose score is this far below the best are dropped.
        length_norm: If not 0, the finished hypotheses are ranked by their score divided by this
            plus their number of labels. NeMo uses 1, and icefall 2.
        unk_is_blank: Treat the label `<unk>` as another blank, as sherpa-onnx does.

    Raises:
        TorchknError: If the labels cannot spell the model's words, or a setting is not valid.

    Example:
        ```python
        decoder = torchkn.TransducerDecoder(labels, "model.safetensors", blank=0, beam=8)
        print(decoder(frames, lengths, predictor, joiner)[0].text)
        ```
    """

    _public_name = "torchkn:TransducerDecoder"
    length_norm, unk_is_blank = 0, False  # for older pickles

    def __init__(
        self,
        labels: hints.Labels,
        lm: hints.Model | None = None,
        alpha: float = 0.4,
        beta: float = 0.0,
        *,
        beam: int = 8,
        blank: int | str | None = None,
        max_symbols: int = 10,
        durations: Sequence[int] | None = None,
        word_boundary: str | None = None,
        silent: Iterable[str] | None = None,
        oov_penalty: float = 8.0,
        hotword_weight: float = 5.0,
        beam_threshold: float = 20.0,
        length_norm: int = 0,
        unk_is_blank: bool = False,
    ) -> None:
        self.alpha, self.beta, self.beam, self.oov_penalty = alpha, beta, beam, oov_penalty
        self.hotword_weight, self.beam_threshold = hotword_weight, beam_threshold
        self.max_symbols, self.durations = max_symbols, durations
        self.length_norm, self.unk_is_blank = length_norm, unk_is_blank
        self._open(read_labels(labels, blank, word_boundary, silent), lm)
        self._limits(), self._prepared(None)  # so that bad settings are refused now

    def _limits(self) -> Limits:
        beam = whole_number("the beam", self.beam)
        symbols = whole_number("max_symbols", self.max_symbols)
        given = () if self.durations is None else self.durations
        durations = tuple(whole_number("a duration", each) for each in given)
        if not (1 <= beam <= _BEAM_LIMIT and 1 <= symbols <= _SYMBOL_LIMIT):
            raise TorchknError(
                f"the beam must be from 1 to {_BEAM_LIMIT:,}, and max_symbols from 1 to "
                f"{_SYMBOL_LIMIT}"
            )
        margin, norm = (number(k, getattr(self, k)) for k in ("beam_threshold", "length_norm"))
        if not all(each >= 0 for each in (margin, norm, *durations)):
            raise TorchknError("beam_threshold, length_norm and the durations must be 0 or more")
        names, blank = self._labels.names, self._labels.blank
        if self.unk_is_blank and ("<unk>" not in names or names[blank] == "<unk>"):
            raise TorchknError("unk_is_blank needs a label <unk>, besides the blank")
        unk = names.index("<unk>") if self.unk_is_blank else None
        alpha = 0.0 if self._model is None else number("alpha", self.alpha)
        return Limits(self._labels, beam, margin, symbols, durations, alpha, unk)

    def _scorer(
        self, prepared: Sequence[Prepared], beam: int, device: torch.device
    ) -> Scorer | None:
        language, kinds, model = prepared[0].language, self._table.rows, self._model
        on_host = self._speller.over_words or any(each.any for each in prepared)
        if model is None and not on_host and not self.beta:
            return None
        movable = device.type == "cpu" or device_for_tables(device) != "cpu"
        if model is None or on_host or not movable:
            return TextScorer([each.language for each in prepared], kinds, beam)
        if device not in self._recent:
            self._recent[device] = core_on(model.checkpoint, device)
        return TokenScorer(self._recent[device], language, kinds, len(prepared) * beam)

    def _transcripts(self, scores: Array, paths: Array, writing: Writing, nbest: int) -> Transcript:
        found: dict[str, Transcript] = {}
        sizes = (paths["label"] >= 0).sum(1) + self.length_norm if self.length_norm else 1
        for index in np.argsort(-scores[:, 0] / sizes, kind="stable").tolist():
            if found and (len(found) >= nbest or scores[index, 0] == -np.inf):
                break
            total, acoustic, _ = scores[index].tolist()
            path = paths[index][paths[index]["label"] >= 0]
            one = Transcript(self._labels, path, total, acoustic, np.zeros(0, np.int64), writing)
            found.setdefault(one.text, one)  # a text's best spelling stands for its others
        return ranked(list(found.values()))

    def _networks(self, predictor: Any, joiner: Any, frames: Tensor) -> Networks:
        """`frames` has a row for each hypothesis. The first logits' width may move the blank."""
        labels, count = self._labels, len(self._limits().durations)
        found = Networks(predictor, joiner, frames, labels.blank)
        try:
            self._fit(np.zeros((1, width := max(found.width - count, 0))))
            check_width(self._labels, width)
        except TorchknError as error:
            note = f"this leaves out the joiner's last {count}, which are for the durations"
            note = note if count else "a TDT model also needs durations="
            raise TorchknError(f"{error} ({note})") from None
        return found if labels is self._labels else self._networks(predictor, joiner, frames)

    @torch.no_grad()
    def __call__(
        self,
        frames: hints.Numbers,
        lengths: hints.Numbers | None,
        predictor: Predictor,
        joiner: Joiner | None = None,
        *,
        hotwords: hints.Hotwords | Sequence[hints.Hotwords | None] | None = None,
        nbest: int = 1,
    ) -> list[Transcript]:
        """Decode a batch of utterances.

        Args:
            frames: The encoder's output, on any device: a padded `[B, T, D]` tensor, or a list of
                `[T, D]` ones.
            lengths: The number of real frames in each utterance, or `None` if all are real.
            predictor: A function from `(labels [N], state)` to `(hidden [N, H], state)`. The first
                call has the blank and `None`. A state is `None`, a tensor or a tuple of tensors,
                each with the batch on any axis. Without a joiner, it does the work of both: it
                maps `(frames, labels, state)` to `(logits, state)`, and `None` must mean zeros.
            joiner: A function from `(frames [N, D], hidden [N, H])` to `[N, V]` logits. For TDT,
                those of the durations follow those of the labels.
            hotwords: Phrases to favour, as in a call of `CTCDecoder`.
            nbest: How many texts to keep for each utterance, at most as many as the beam.

        Returns:
            The best `Transcript` of each utterance.

        Raises:
            TorchknError: If a network gives the wrong shape, or the joiner gives NaN.
        """
        beam, (flat, starts, sizes) = self._limits().beam, _flat(frames, lengths)
        if whole_number("nbest", nbest) < 1:
            raise TorchknError("nbest must be at least 1")
        if not len(sizes):
            return []
        silence = flat.new_zeros((len(sizes) * beam, flat.shape[1]))
        networks = self._networks(predictor, joiner, silence)
        prepared, calibration = self._prepared_for_each(hotwords, len(sizes)), self._calibration()
        spans = torch.from_numpy(starts).to(flat.device), torch.from_numpy(sizes).to(flat.device)
        scorer = self._scorer(prepared, beam, flat.device)
        search = Search(self._limits(), networks, scorer, flat, spans)
        search.run(int(sizes.max()))
        found = [
            self._transcripts(scores, paths, Writing(None, own.rewriter, calibration), nbest)
            for scores, paths, own in zip(*search.results(), prepared, strict=True)
        ]
        self._check(found)
        return found
