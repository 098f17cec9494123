"""Scoring separate n-grams, in each of the forms that callers have them."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchkn.errors import TorchknError
from torchkn.kernels.torch_kernel import dense
from torchkn.models.contract.core import Core
from torchkn.models.module.inputs import integers, outside
from torchkn.runtime.arrays import Array, offsets_of
from torchkn.runtime.devices import on_device

Ngrams = Tensor | NDArray[Any] | str | Iterable[str | Sequence[str] | Sequence[int]]


def _from_rows(core: Core, given: Any, lengths: Any) -> tuple[Tensor, Tensor]:
    ids = integers(given, core.device, "ids", "M", "n")
    count, width = ids.shape
    if width == 0:
        raise TorchknError("an n-gram needs at least one word")
    if lengths is None:
        bad = outside(ids, len(core.vocab), "the id")
        if width > core.window:
            ids = dense(ids.narrow(1, width - int(core.window), width := int(core.window)))
        places: Any = width - 1
    else:
        lengths = integers(lengths, core.device, "lengths", "M").long()
        if len(lengths) != count:
            raise TorchknError(f"there are {len(lengths)} lengths for {count} rows of ids")
        wrong = outside(lengths, width + 1, "the length", 1)
        places = lengths.clamp(1, width).sub_(1)
        ids = ids.masked_fill(torch.arange(width, device=ids.device) > places.unsqueeze(1), 0)
        bad = outside(ids, len(core.vocab), "the id")
        bad = None if bad is None or wrong is None else bad | wrong.unsqueeze(1)
    offsets = torch.arange(0, count * width + 1, width, device=ids.device)
    logprob, order = core.score_ngrams(ids.view(-1), offsets, offsets.narrow(0, 0, count) + places)
    return logprob if bad is None else logprob.masked_fill(bad.any(1), torch.nan), order


def _packed(core: Core, ngrams: list[Any]) -> tuple[Array, Array]:
    """(ids, offsets) of strings, of sequences of words, or of sequences of ids."""
    if not ngrams or isinstance(ngrams[0], str):
        return core.encoder.encode_sentences(ngrams, bos=False, eos=False)[:2]
    try:
        offsets, items = offsets_of(list(map(len, ngrams))), list(chain.from_iterable(ngrams))
    except TypeError:
        raise TorchknError("ids must have the shape [M, n], or be a list of n-grams") from None
    if items and isinstance(items[0], str):
        return core.vocab.indices(items), offsets
    ids = integers(items, torch.device("cpu"), "ids", "T")
    outside(ids, len(core.vocab), "the id")
    return ids.numpy(), offsets


def score_ngrams(core: Core, ngrams: Ngrams, lengths: Any) -> tuple[Tensor, Tensor]:
    """(log-probabilities, matched lengths) of the n-grams' last words."""
    of_words = isinstance(ngrams, np.ndarray) and ngrams.dtype.kind in "UOT"
    if lengths is not None or (isinstance(ngrams, Tensor | np.ndarray) and not of_words):
        return _from_rows(core, ngrams, lengths)
    listed = [ngrams] if isinstance(ngrams, str) else list(ngrams)
    packed = _packed(core, listed)
    if len(empty := np.flatnonzero(np.diff(packed[1]) == 0)):
        raise TorchknError(f"an n-gram needs at least one word, but item {empty[0]:,} has none")
    ids, offsets, last = (on_device(each, core.device) for each in (*packed, packed[1][1:] - 1))
    return core.score_ngrams(ids, offsets, last)
