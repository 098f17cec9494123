"""The rows that `score` prints, formatted in compiled code."""

import json
from collections.abc import Iterable
from itertools import chain, pairwise
from typing import Any, NamedTuple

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


def _format_in_python(
    scored: Scored, sums: Array, oovs: Array, pieces: tuple[str, ...], words: Vocabulary | None
) -> bytes:
    def fill(form: str, *columns: Iterable[Any]) -> str:
        """The form for each row of the columns. One `%` does them all, which is the fastest."""
        cells = tuple(chain.from_iterable(zip(*columns, strict=True)))
        return form * (len(cells) // len(columns)) % cells

    def scores(logprobs: Array) -> list[str]:
        log10 = np.where(abs(logprobs) < 1e18, logprobs.astype(np.float64) / LN10 + 0.0, np.nan)
        return fill(f"%.{_PLACES}f ", log10.tolist()).replace("nan", pieces[_NOT_FINITE]).split()

    ends = [pieces[_END]] * len(sums)
    if words is not None:
        spelled = map(words.__getitem__, scored.ids.tolist())
        marks = map(pieces[_KNOWN:].__getitem__, scored.oov.tolist())
        form = f"%s{pieces[_ORDER]}%d{pieces[_SCORE]}%s%s"
        columns = spelled, scored.order.tolist(), scores(scored.logprob), marks
        tokens = list(map(form.__mod__, zip(*columns, strict=True)))
        spans = pairwise(scored.offsets.tolist())
        listed = (pieces[_FIRST] * (a < b) + pieces[_NEXT].join(tokens[a:b]) for a, b in spans)
        ends = [pieces[_LIST] + each + pieces[_END + 1] for each in listed]
    form = f"{pieces[_ROW]}%s{pieces[_TOKENS]}%d{pieces[_OOV]}%d%s"
    rows = fill(form, scores(sums), np.diff(scored.offsets).tolist(), oovs.tolist(), ends)
    return rows.encode("utf-8", "surrogateescape")


def last_tokens(scored: Scored) -> Array:
    """The positions that end a row."""
    return scored.offsets[1:][np.diff(scored.offsets) > 0] - 1


def format_scores(scored: Scored, spelled: Vocabulary | None, as_json: bool, ngrams: bool) -> Array:
    """uint8: a row for each sentence. Tokens are listed if `spelled`, by `scored.ids`, is given.

    With `ngrams` a row's score is its last token's.
    """
    logprob = scored.logprob
    if ngrams:
        logprob, last = np.zeros_like(logprob), last_tokens(scored)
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
        size += int(np.diff(spellings(words)[1])[scored.ids].sum()) + len(scored.ids) * (
            64 + NUMBER_BYTES
        )
    if not _format.pays(1e-6 * (len(sums) + len(scored.ids) * (spelled is not None))):
        listed = None if spelled is None else words
        rows = _format_in_python(scored, sums, oovs, _PIECES[as_json], listed)
        return np.frombuffer(rows, np.uint8)
    out = np.empty(size, np.uint8)
    texts = _Spelled(spellings(pieces), spellings(words), spelled is not None)
    return out[: _format(scored, sums, oovs, texts, out)]
