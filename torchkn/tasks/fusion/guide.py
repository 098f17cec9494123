"""How much each likely next token changes a text's score, for processors that read spellings.

Nothing is kept between steps: each row's tokens are read again, which takes microseconds. So
beams may be reordered, and drafts rejected, freely.
"""

import os
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkn.runtime.arrays import Array
from torchkn.runtime.intrinsics import load_i64, store_i64
from torchkn.runtime.jit import inline, jit
from torchkn.tasks.spelling.labels import Labels, texts_of, token_names
from torchkn.tasks.spelling.reader import UNKNOWN, Language, Reading, read_label, score_of
from torchkn.tasks.spelling.tree import ROOT
from torchkn.text.subwords import load_tokenizer

TEXT, SKIPPED, OPENING = range(3)  # what a token is to an n-gram model
_CONTROL = re.compile(r"<\|[^|]*\|>")  # Whisper's timestamps, which it does not mark as special
_MEMORY = 512  # the most tokens of a row that are read
_GROUP = 64  # logits


def tokenizer_of(source: Any) -> Any:
    tokenizer = load_tokenizer(source) if isinstance(source, str | os.PathLike) else source
    return getattr(tokenizer, "tokenizer", tokenizer)  # a processor holds one


def token_roles(tokenizer: Any, size: int, markers: list[int], unk_id: int | None) -> Array:
    """[size + 1] what each token is. The last is for ids past the tokenizer's own."""
    roles = np.full(size + 1, TEXT)
    for index, token in getattr(tokenizer, "added_tokens_decoder", {}).items():
        if (token.special or _CONTROL.fullmatch(token.content)) and index != unk_id:
            roles[index] = OPENING if token.content == "<|startoftranscript|>" else SKIPPED
    roles[-1] = SKIPPED
    padding = getattr(tokenizer, "pad_token_id", None)
    roles[markers + [padding] * (padding is not None)] = OPENING
    return roles


def labels_of(tokenizer: Any) -> tuple[Labels, Array]:
    """(the tokens as labels, their roles)."""
    names = token_names(tokenizer)
    markers = [getattr(tokenizer, f"{name}_token_id", None) for name in ("bos", "eos")]
    roles = token_roles(tokenizer, len(names), [k for k in markers if k is not None], None)
    texts = texts_of(names, set(np.flatnonzero(roles != TEXT).tolist()), delimiter=" ")
    roles[:-1][(roles[:-1] == TEXT) & np.array([not text for text in texts])] = SKIPPED
    return Labels(names, texts, -1), roles


@inline
def _token(given: int, ending: int) -> int:
    return given if 0 <= given < ending else ending


@jit
def _changes(
    language: Language, roles: Array, rows: Array, tried: int, states: Array, changes: Array
) -> None:
    """Each row holds a text's tokens and then `tried` next ones. `changes` gets one for each of
    those, and a last for every other token. A control token only ends a word."""
    width, ending, size = states.shape[1], len(roles) - 1, rows.shape[1] - tried
    state, trial = np.int64(states[0].ctypes.data), np.int64(states[1].ctypes.data)
    for row in range(len(rows)):
        first = size
        while first > 0 and roles[_token(rows[row, first - 1], ending)] != OPENING:
            first -= 1
        reading, least = Reading(ROOT, UNKNOWN, ROOT, 0, 0.0, 0.0), 0.0
        for column in range(width):
            store_i64(state + 8 * column, language.start[column])
        for at in range(first, size + tried):
            token = _token(rows[row, at], ending)
            for column in range(width * (at >= size)):
                store_i64(trial + 8 * column, load_i64(state + 8 * column))
            label = token if roles[token] == TEXT else ending
            after = read_label(language, reading, label, state if at < size else trial, False)
            if at < size:
                reading = after
                continue
            change = score_of(language, after) - score_of(language, reading)
            changes[row, at - size], least = change, min(least, change)
        taken_back = -language.phrases.lent[reading.phrase]
        changes[row, tried] = least if len(language.parts.rows) else taken_back


def likeliest(scores: Tensor, count: int) -> Tensor:
    """[B, count] the ids of the highest scores. They lie in the groups with the highest maxima,
    which are found several times faster."""
    groups = scores.shape[1] // _GROUP
    if groups <= 2 * count:
        return scores.topk(min(count, scores.shape[1]), sorted=False).indices
    whole = scores.narrow(1, 0, groups * _GROUP).unflatten(1, (groups, _GROUP))
    firsts = whole.amax(2).topk(count, sorted=False).indices * _GROUP
    steps = torch.arange(_GROUP, device=scores.device)
    rest = steps.narrow(0, 0, scores.shape[1] % _GROUP) + groups * _GROUP
    ids = torch.cat([(firsts.unsqueeze(2) + steps).flatten(1), rest.expand(len(scores), -1)], 1)
    return ids.gather(1, scores.gather(1, ids).topk(count, sorted=False).indices)


def guided(language: Language, roles: Array, ids: Tensor, scores: Tensor, tried: int) -> Tensor:
    """The scores with the changes added. A GPU gives one small tensor, and gets one back."""
    nexts = likeliest(scores, tried)
    recent = ids.narrow(1, -min(ids.shape[1], _MEMORY), min(ids.shape[1], _MEMORY))
    rows = torch.cat([recent.to(scores.device, torch.int64), nexts], 1).cpu().numpy()
    found = np.empty((len(rows), nexts.shape[1] + 1), np.float32)
    states = np.empty((2, len(language.start)), np.int64)
    _changes(language, roles, rows, nexts.shape[1], states, found)
    own, other = torch.from_numpy(found).to(scores.device, scores.dtype).split(nexts.shape[1], 1)
    return (scores + other).scatter_(1, nexts, scores.gather(1, nexts) + own)
