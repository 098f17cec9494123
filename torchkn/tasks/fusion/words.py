"""Fusing a model over words with a neural model that writes tokens.

A text's score is that of its finished words, plus the best that its last word can still come to.
Each of the likeliest next tokens gains what it would change that score by.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkn.runtime.arrays import Array
from torchkn.runtime.compiler.jit import brief, inline, jit, subroutine
from torchkn.tasks.fusion.processor import hold_back_end
from torchkn.tasks.fusion.tokens import OPENING, TEXT, Tokens, known_token
from torchkn.tasks.spelling.language import make_language, word_weights
from torchkn.tasks.spelling.orthography import Marks
from torchkn.tasks.spelling.reader import (
    Language,
    Texts,
    copy_text,
    extend_text,
    new_texts,
    start_text,
)
from torchkn.tasks.spelling.speller import Speller
from torchkn.tasks.spelling.word_model import open_word_model

_TRIED = 16  # the likeliest tokens, which the model judges
_MEMORY = 128  # the most tokens of a row that are read
_SCALE = 0.5  # of the weight, whose default is that of a model over tokens
# A word is judged against a typical one, so that neither longer nor shorter texts gain.
_TYPICAL = -6.0
_CEILING, _FLOOR = 2.0, -12.0  # of a word's log-probability above the typical one's
_FREQUENCY = 0.75  # the share of a word's unigram score that the neural model has counted already
_OOV_LOGPROB = -8.0  # before the cost of its letters
_LEAST = -99.0  # in place of the log of zero
_LOOP = 6.0  # what a token loses, in the same units, for each time that it has been repeated
_PERIOD = 32  # the longest loop, in tokens
_EMPTY = 2  # the row of the scratch texts that stays empty
_BLOCK = 64  # logits
u = np.uint64


@brief
def _likeliest(scores: Array, ids: Array) -> None:
    """Fill each row of `ids` with those of the highest scores, in no order."""
    count, width = ids.shape[1], scores.shape[1]
    for row in range(len(scores)):
        own, best, weakest = scores[row], ids[row], 0
        for slot in range(count):
            best[slot] = slot
            weakest = slot if own[slot] < own[weakest] else weakest
        least = own[weakest]
        for start in range(count, width, _BLOCK):
            if start + _BLOCK <= width:  # most blocks hold nothing, which vectors find quickly
                higher = False
                for at in range(_BLOCK):
                    higher |= own[u(start + at)] > least
                if not higher:
                    continue
            for at in range(start, min(start + _BLOCK, width)):
                if own[at] > least:
                    best[weakest], least = at, own[at]
                    for slot in range(count):
                        if own[best[slot]] < least:
                            weakest, least = slot, own[best[slot]]


@inline
def _loop(text: Array, size: int) -> tuple[int, int]:
    """(the token that would carry on a loop at the end of a text, the repeats so far)."""
    token, most = -1, 0
    for period in range(1, min(size // 2, _PERIOD) + 1):
        run = 0
        while run + period < size and text[size - 1 - run] == text[size - 1 - run - period]:
            run += 1
        if run // period > most:
            token, most = text[size - period], run // period
    return token, most


@subroutine
def _value(language: Language, texts: Texts, label: int) -> float:
    """The score of text 0 and one more label. Its word may end there, or may go on."""
    going_on = extend_text(language, texts, 0, 1, label, False)
    return max(going_on, extend_text(language, texts, 1, 1, len(language.labels.tokens) - 1, False))


class _Scratch(NamedTuple):
    texts: Texts  # a row's text, a trial, and the empty text
    tokens: Array  # those of the row that write text


@jit
def _judge(
    language: Language,
    roles: Array,
    given: tuple[Array, Array],
    loop: float,
    scratch: _Scratch,
    changes: Array,
) -> None:
    """`given` is each row's tokens so far, and the next tokens to try. `changes` gets the least
    change in each row, and then how far each next token is above it.

    A control token only ends a word.
    """
    (rows, nexts), (texts, text), ending = given, scratch, len(roles) - 1
    for row in range(len(rows)):
        first, size, before = rows.shape[1], 0, 0.0
        while first > 0 and roles[known_token(roles, rows[row, first - 1])] != OPENING:
            first -= 1
        copy_text(texts, _EMPTY, 0)
        for at in range(first, rows.shape[1]):
            token = known_token(roles, rows[row, at])
            label = token if roles[token] == TEXT else ending
            if at == rows.shape[1] - 1:
                before = _value(language, texts, label)
            extend_text(language, texts, 0, 0, label, False)
            text[size], size = token, size + (roles[token] == TEXT)
        (looping, repeats), least = _loop(text, size), 0.0
        for at in range(nexts.shape[1]):
            token = known_token(roles, nexts[row, at])
            change = _value(language, texts, token if roles[token] == TEXT else ending) - before
            least = min(least, change)
            changes[row, 1 + at] = min(change, 0) - loop * repeats if token == looping else change
        changes[row, 0] = least
        for at in range(nexts.shape[1]):
            changes[row, 1 + at] -= least


def _for_fusion(language: Language, speller: Speller) -> Language:
    """Two changes to what the CTC search uses.

    A part of each word's unigram score is taken away, because the neural model has counted it
    already. And the look-ahead is over longer words only, since `_value` tries the word itself.
    """
    words, model = language.words, language.model
    if not words.scored:
        return language
    first, best = words.tree.first, words.look_ahead.clip(_LEAST, None)
    longer = np.full_like(best, _LEAST)
    np.maximum.at(longer, np.repeat(np.arange(len(best)), np.diff(first)), best[first[0] :])
    change = _FREQUENCY * (_TYPICAL - speller.model.unigrams())
    change[words.unk_id] = 0
    return language._replace(
        words=words._replace(look_ahead=longer + _FREQUENCY * (_TYPICAL - best)),
        model=model._replace(parts=model.parts._replace(added=model.parts.added + change)),
    )


class WordFusion:
    """The tables stay on the CPU. A GPU gives one small tensor for each step, and gets one back."""

    def __init__(self, lm: Any, tokens: Tokens) -> None:
        self._lm, self.tokens = lm, tokens
        model = open_word_model(lm, "cannot fuse this model")
        self._speller = Speller(tokens.labels, model, marks=Marks.PROSE)
        self._recent: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        """The tables' addresses mean nothing to another process."""
        return WordFusion, (self._lm, self.tokens)

    def _prepared(self, weight: float, bonus: float) -> Language:
        if (recent := self._recent) is None or recent[0] != (weight, bonus):
            alpha = _SCALE * weight
            weights = word_weights(self._speller, alpha, 0, _OOV_LOGPROB)._replace(
                beta=bonus - alpha * _TYPICAL,
                ceiling=alpha * _CEILING + bonus,
                floor=alpha * _FLOOR + bonus,
            )
            language = _for_fusion(make_language(self._speller, weights, {}), self._speller)
            recent = self._recent = (weight, bonus), language
        return recent[1]

    def __call__(self, ids: Tensor, scores: Tensor, weight: float, bonus: float) -> Tensor:
        language = self._prepared(weight, bonus)
        ids, tried = ids[:, -_MEMORY:], min(_TRIED, scores.shape[1])
        if scores.is_cpu and scores.dtype == torch.float32:
            rows, nexts = ids.cpu().numpy(), np.empty((len(scores), tried), np.int64)
            _likeliest(np.ascontiguousarray(scores.detach().numpy()), nexts)
            chosen = torch.from_numpy(nexts)
        else:
            chosen = scores.topk(tried, sorted=False).indices
            both = torch.cat([chosen, ids.to(chosen)], 1).cpu().numpy()
            rows, nexts = both[:, tried:], np.ascontiguousarray(both[:, :tried])
        rows, changes = np.ascontiguousarray(rows, np.int64), np.empty((len(rows), tried + 1), "f")
        scratch = _Scratch(new_texts(language, 3), np.empty(rows.shape[1], np.int64))
        start_text(language, scratch.texts, _EMPTY)
        loop = float(_SCALE * weight * _LOOP)
        _judge(language, self.tokens.roles, (rows, nexts), loop, scratch, changes)
        least, above = torch.from_numpy(changes).to(scores).split([1, tried], 1)
        fused = (scores + least).scatter_add_(1, chosen, above)
        return hold_back_end(scores, fused, self.tokens.end)
