"""What each of the likeliest next tokens changes in a text's word scores, in compiled code."""

from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array, Float32Rows, Int64Rows, Int64s, UInt8s
from torchkn.runtime.compiler.jit import brief, inline, jit, subroutine
from torchkn.tasks.decode.labels.tokens import OPENING, TEXT, known_token
from torchkn.tasks.decode.scorer.reader import Language, Texts, copy_text, extend_text

_PERIOD = 32  # the longest loop, in tokens
EMPTY = 2  # the row of the scratch texts that stays empty
_BLOCK = 64  # logits
u = np.uint64


@brief
def likeliest(scores: Float32Rows, ids: Int64Rows) -> None:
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


class Scratch(NamedTuple):
    texts: Texts  # a row's text, a trial, and the empty text
    tokens: Int64s  # those of the row that write text


@jit
def judge(
    language: Language,
    roles: UInt8s,
    given: tuple[Int64Rows, Int64Rows],
    loop: float,
    scratch: Scratch,
    changes: Float32Rows,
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
        copy_text(texts, EMPTY, 0)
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
