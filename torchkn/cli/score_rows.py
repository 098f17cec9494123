"""The rows that `score` prints, formatted in compiled code."""

import json
from typing import NamedTuple

import numpy as np

from torchkn.models.running.engine import Scored
from torchkn.runtime.arrays import (
    LN10,
    Array,
    Float64s,
    Int64s,
    UInt8s,
    segment_counts,
    segment_sums,
)
from torchkn.runtime.compiler.jit import inline, jit
from torchkn.runtime.digits import NUMBER_BYTES, put_bytes, put_decimal, put_integer
from torchkn.text.vocabulary import Vocabulary, spellings, vocabulary_of

_PLACES = 6
# What stands before, between and after the numbers of a row, and of a token.
_PIECES = {
    False: ("", "\t", "\t", "", "\t", "\t", " ", " ", "", "", "\n", "\n", "-inf"),
    True: (
        '{"log10": ', ', "tokens": ', ', "oov": ', ', "per_token": [',
        '{"word": ', ', {"word": ', ', "order": ', ', "log10": ', ', "oov": false}',
        ', "oov": true}', "}\n", "]}\n", "null",
    ),
}  # fmt: skip
_ROW, _TOKENS, _OOV, _LIST, _FIRST, _NEXT, _ORDER, _SCORE, _KNOWN = range(9)
_END, _NOT_FINITE = 10, 12


class _Spelled(NamedTuple):
    """What `spellings` gives for the pieces of a row, and for the words if they are listed."""

    pieces: tuple[UInt8s, Int64s]
    words: tuple[UInt8s, Int64s]
    listed: bool


@inline
def _put(out: Array, at: int, words: tuple[Array, Array], index: int) -> int:
    return int(put_bytes(out, at, words[0], words[1][index], words[1][index + 1]))


@inline
def _put_score(out: Array, at: int, pieces: tuple[Array, Array], logprob: float) -> int:
    if abs(logprob) < 1e18:
        return int(put_decimal(out, at, logprob / LN10, _PLACES))
    return int(_put(out, at, pieces, _NOT_FINITE))


@jit
def _format(scored: Scored, sums: Float64s, oovs: Int64s, spelled: _Spelled, out: UInt8s) -> int:
    at, (pieces, words, listed) = 0, spelled
    for row in range(len(sums)):
        start, stop = scored.offsets[row], scored.offsets[row + 1]
        at = _put_score(out, _put(out, at, pieces, _ROW), pieces, sums[row])
        at = put_integer(out, _put(out, at, pieces, _TOKENS), stop - start)
        at = put_integer(out, _put(out, at, pieces, _OOV), oovs[row])
        if listed:
            at = _put(out, at, pieces, _LIST)
            for token in range(start, stop):
                at = _put(out, at, pieces, _FIRST if token == start else _NEXT)
                at = _put(out, at, words, scored.ids[token])
                at = put_integer(out, _put(out, at, pieces, _ORDER), scored.order[token])
                at = _put(out, at, pieces, _SCORE)
                at = _put_score(out, at, pieces, np.float64(scored.logprob[token]))
                at = _put(out, at, pieces, _KNOWN + scored.oov[token])
        at = _put(out, at, pieces, _END + listed)
    return at


def format_scores(scored: Scored, spelled: Vocabulary | None, as_json: bool, ngrams: bool) -> Array:
    """uint8: a row for each sentence. Tokens are listed if `spelled`, by `scored.ids`, is given.

    With `ngrams` a row's score is its last token's.
    """
    logprob = scored.logprob
    if ngrams:
        logprob, last = np.zeros_like(logprob), scored.offsets[1:][np.diff(scored.offsets) > 0] - 1
        logprob[last] = scored.logprob[last]
    sums = segment_sums(logprob, scored.offsets)
    oovs = segment_counts(scored.oov, scored.offsets)
    pieces = words = vocabulary_of(_PIECES[as_json])
    size = len(sums) * (64 + 3 * NUMBER_BYTES)
    if spelled is not None:
        words = spelled
        if as_json:
            used, ids = np.unique(scored.ids, return_inverse=True)
            words = vocabulary_of(json.dumps(spelled[w], ensure_ascii=False) for w in used.tolist())
            scored = scored._replace(ids=ids.astype(np.int32))
        letters = int(np.diff(spellings(words)[1])[scored.ids].sum())
        size += letters + len(scored.ids) * (64 + NUMBER_BYTES)
    out = np.empty(size, np.uint8)
    texts = _Spelled(spellings(pieces), spellings(words), spelled is not None)
    return out[: _format(scored, sums, oovs, texts, out)]
