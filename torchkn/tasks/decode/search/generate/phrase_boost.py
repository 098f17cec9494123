"""Boosting phrases inside `generate`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkn import _hints as hints
from torchkn.errors import TorchknError
from torchkn.models.module.blanks import column_of, moving
from torchkn.models.module.inputs import integers
from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.labels.tokens import tokens_of
from torchkn.tasks.decode.scorer.hotwords import Hotwords, as_hotwords, listened_for, weights_of
from torchkn.tasks.decode.scorer.phrase_files import as_weight
from torchkn.tasks.decode.scorer.phrases import NO_PHRASE, build_phrases, with_endings
from torchkn.tasks.decode.scorer.rewriting import Rewriter
from torchkn.tasks.decode.scorer.tree import ROOT
from torchkn.tasks.decode.search.generate import boosts
from torchkn.tasks.decode.search.generate.processor import (
    Processor,
    hold_back_end,
    is_foreign_draft,
)
from torchkn.text.subwords import tokenizer_of
from torchkn.text.tokenizer import token_counts

_SHORT_LIST, _STEEPNESS = 100, 3.0  # the first letters of a phrase begin many other words too
_END_CAUTION = 2.0  # beam search would rather stop early than dilute a boost
_MEMORY = 64  # tokens that are read again, besides those that the longest phrase can take
_APOSTROPHES = str.maketrans("'\N{RIGHT SINGLE QUOTATION MARK}", "  ")


def default_weights(phrases: list[str], tokenizer: Any) -> list[float]:
    """A neural model knows a phrase of few tokens, and in a long list each one is less likely."""
    forms = [f" {form}" for each in phrases for form in (each, each.lower(), each.title())]
    sizes = np.array(token_counts(tokenizer, forms)).reshape(-1, 3).min(1)
    scale = 1 / (1 + 0.5 * math.log10(max(len(phrases) / _SHORT_LIST, 1)))
    return list(scale * (1.5 + 2 * sizes.clip(1, 3)))


def boost_weights(hotwords: Hotwords, tokenizer: Any, weight: float | None) -> dict[str, float]:
    if weight is None:
        return weights_of(hotwords, lambda phrases: default_weights(phrases, tokenizer))
    return weights_of(hotwords, as_weight(weight, "the phrases"))


class PhraseBoost(Processor):
    """A logits processor that makes `generate` more likely to write some names or terms.

    A text gains a phrase's weight each time that it holds the phrase as whole words, in any case
    and in any tokens. A part of the weight is given for each letter on the way, and is taken back
    if the phrase is not finished. It works with greedy search, sampling and beams.

    Args:
        phrases: Strings or `(string, weight)` pairs, a mapping from strings to weights, the name
            of a file with a phrase on each line, or `Hotwords`.
        tokenizer: The neural model's tokenizer or processor, or its name or folder.
        weight: What a phrase without its own weight adds to a text's natural log-probability.
            By default it is 3.5 for a phrase of one token, 5.5 for two, and 7.5 for more. It falls
            as the list grows past 100 phrases, to half of that for 10,000. A phrase of one or two
            letters gets 0.4 times the weight.

    Raises:
        TorchknError: A phrase is not a string, or a weight is not a number from -200 to 200.

    Example:
        ```python
        boost = torchkn.PhraseBoost(["Risdon Graeme", ("lugger", 8.0)], processor)
        ids = model.generate(features, logits_processor=[boost], num_beams=3)
        ```
    """

    _rewriter: Rewriter | None = None

    def __init__(
        self, phrases: hints.Hotwords, tokenizer: hints.Tokenizer, weight: float | None = None
    ) -> None:
        tokens = tokens_of(tokenizer := tokenizer_of(tokenizer))
        hotwords = as_hotwords(phrases)
        given, self._rewriter = listened_for(hotwords, boost_weights(hotwords, tokenizer, weight))
        self._count, given = len(hotwords), with_endings(given, possessive=False)
        given = {phrase.translate(_APOSTROPHES): own for phrase, own in given.items()}
        self._phrases = build_phrases(given, steepness=_STEEPNESS)
        self._spellings, self._end = boosts.spellings_of(tokens), tokens.end
        self._memory = _MEMORY + max((len(p.encode(errors="replace")) for p in given), default=0)
        self._prepare()

    def _prepare(self) -> None:
        self._vectors: Array = np.empty((boosts.VECTORS, len(self._spellings.starts)), np.float32)
        boosts.fill_vectors(self._phrases, self._spellings, self._vectors)
        self._placed: dict[tuple[torch.device, int], Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_vectors", "_placed")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._prepare()

    def __repr__(self) -> str:
        return f"PhraseBoost({self._count:,} phrases)"

    def rewrite(self, text: str) -> str:
        """Finish a generated text: write each spoken form as its phrase, and drop blocked words."""
        return text if self._rewriter is None else self._rewriter.of_text(text)

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        """Add the boosts to the scores of the next token.

        Args:
            input_ids: [B, T] the tokens so far.
            scores: [B, V] logits or log-probabilities, which are not changed.

        Returns:
            The new scores, of the same type and on the same device.
        """
        width, size = scores.shape[1], self._vectors.shape[1] - 1
        if is_foreign_draft(range(size), width) or not self._count:
            return scores
        recent = input_ids[:, -self._memory :].cpu().numpy()
        rows = np.pad(recent, [(0, 0), (1, 0)], constant_values=ROOT)
        boosted, earned = self._boosted(rows.astype(np.int64, order="C"), scores)
        return hold_back_end(scores, boosted, self._end, 1 + _END_CAUTION * earned).to(scores.dtype)

    def _boosted(self, rows: Array, scores: Tensor) -> tuple[Tensor, Tensor]:
        """(the float32 scores with the boosts, whether each row has lately earned anything)."""
        count, width = scores.shape
        if (vectors := self._placed.get((scores.device, width))) is None:
            vectors = torch.from_numpy(self._vectors.take(np.arange(width), 1, mode="clip"))
            vectors = self._placed[scores.device, width] = vectors.to(scores.device)
        found, split = np.empty(count * 1024), count * boosts.WEIGHTS
        given = self._phrases, self._spellings, rows, width, boosts.new_stack(self._spellings)
        while (need := boosts.find_boosts(*given, found)) > len(found):
            found = np.empty(need)
        # One copy holds the weights, the gains, and the bits of the gains' places.
        pairs = (need - split) // 2
        packed = np.empty(2 * pairs + split + pairs, np.float32)
        packed[: 2 * pairs].view(np.int64)[:] = found[split:need:2]
        packed[2 * pairs :] = np.concatenate([found[:split], found[split + 1 : need : 2]])
        placed = torch.from_numpy(packed).to(scores.device)
        places, weights, gains = placed.split([2 * pairs, split, pairs])
        boosted = scores.to(torch.float32, memory_format=torch.contiguous_format, copy=True)
        weights, earned = weights.view(count, boosts.WEIGHTS).split(boosts.EARNED, 1)
        boosted.addmm_(weights, vectors)
        if pairs:
            boosted.view(-1).index_add_(0, places.view(torch.int64), gains)
        return boosted, earned

    def start(self, batch_size: int = 1, device: hints.Device = "cpu") -> Tensor:
        """Make the first states of your own decoding loop, as `LanguageModel.start` does.

        The steps walk the phrases on the CPU, so each waits for a GPU.
        """
        return torch.full((batch_size, 1), ROOT, dtype=torch.int64, device=device)

    def _nodes(self, state: Tensor) -> Array:
        nodes = integers(state, torch.device("cpu"), "a state", "B", "1").numpy().astype(np.int64)
        unknown = (nodes < NO_PHRASE) | (nodes >= len(self._phrases.tree.letter))
        if nodes.shape[1] != 1 or unknown.any():
            raise TorchknError("this state is not from this PhraseBoost")
        return nodes

    def score(self, state: Tensor, width: int | None = None, *, blank: int | None = None) -> Tensor:
        """Give what each next token adds to a text's boost.

        Args:
            state: `B` states, from `start` or `advance`.
            width: The number of columns. By default there is one for each token, and the blank.
            blank: The column of a speech model's blank, which gets 0.

        Returns:
            A float32 `[B, width]` tensor on the states' device, to add to the logits.
        """
        nodes = self._nodes(state)
        width = width or max(self._vectors.shape[1] - 1, (blank or 0) + 1)
        gains = self._boosted(nodes, torch.zeros(len(nodes), width, device=state.device))[0]
        if blank is not None:
            gains.select(1, column_of(blank, width)).zero_()
        return gains

    def advance(
        self, state: Tensor, ids: Tensor, mask: Tensor | None = None, *, blank: int | None = None
    ) -> Tensor:
        """Give the states that follow one more token each, as `LanguageModel.advance` does."""
        nodes, ids = self._nodes(state), integers(ids, state.device, "ids", "B")
        if len(ids) != len(nodes):
            raise TorchknError(f"there are {len(ids)} ids for {len(nodes)} states")
        rows = np.column_stack([nodes, ids.cpu().numpy()])
        boosts.move_nodes(self._phrases, self._spellings, rows)
        moved = torch.from_numpy(rows[:, :1].copy()).to(state.device)
        moves = moving(ids, mask, blank)
        return moved if moves is None else torch.where(moves.unsqueeze(1), moved, state)
