"""One model or several as a single function from a state and a word, in compiled code."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint
from torchkn.kernels.step import start_state, step
from torchkn.models.kinds import kind_named
from torchkn.models.model_file import ModelFile
from torchkn.runtime.arrays import Array
from torchkn.runtime.compiler.jit import inline
from torchkn.runtime.progress import progress_line
from torchkn.tables.descriptors import as_array
from torchkn.text.encoder import Encoder
from torchkn.text.normaliser import Normaliser
from torchkn.text.vocabulary import (
    MARKERS,
    Vocabulary,
    need_spellings,
    translate,
    unspelled_words,
    vocabulary_of,
    with_spellings,
)

_ROW, _COLUMN = range(2)
_FLOOR = -300.0  # in place of -inf
u = np.uint64


class Parts(NamedTuple):
    """A state is the previous word, if the weights depend on it, and then each part's state."""

    descriptors: Array  # of each part's tables, one below the other
    rows: Array  # int64 [K, 2]: each part's first row there, and the first column of its state
    ids: Array  # int32 [K, V]: each word's id in each part
    added: Array  # float32 [K, V]: added to that part's log-probability of the word
    weights: Array  # float32 [1 or V + 1, K], by the previous word
    linear: bool  # the weights are for probabilities; otherwise, for their logs


@inline
def word_logprob(parts: Parts, state: Array, word: int) -> float:
    """Score a word, and move the state past it."""
    total, previous = 0.0, 0
    if len(parts.weights) > 1:
        previous, state[0] = state[0], word
    for k in range(len(parts.rows)):
        tables, own = parts.descriptors[parts.rows[k, _ROW] :], state[parts.rows[k, _COLUMN] :]
        logprob = step(tables, own, np.int64(parts.ids[k, u(word)]))[0]
        logprob = max(logprob, _FLOOR) + parts.added[k, u(word)]
        total += parts.weights[previous, k] * (math.exp(logprob) if parts.linear else logprob)
    return max(math.log(total), _FLOOR) if parts.linear else total


class WordModel:
    """`vocab` has every part's words. `tables` keeps alive what the descriptors point to."""

    def __init__(
        self,
        encoder: Encoder,
        models: Sequence[Checkpoint],
        weights: Array,
        linear: bool,
        action: str,
    ) -> None:
        self.encoder, self.vocab, self._models = encoder, encoder.vocab, models
        self.tables: list[Any] = [kind_named(each.kind).lookups(each, action) for each in models]
        ids = np.zeros((len(models), len(self.vocab)), np.int32)
        for own, vocab in zip(ids, (each.encoder.vocab for each in models), strict=True):
            own[:] = np.arange(len(own)) if vocab == self.vocab else translate(self.vocab, vocab)
        added = np.where((ids < 0) & linear, -np.inf, 0).astype(np.float32)
        columns = np.cumsum([len(weights) > 1, *(each.order - 1 for each in self.tables)])
        firsts = np.cumsum([0, *(each.order for each in self.tables)])
        rows = np.column_stack([firsts, columns])[:-1].astype(np.int64)
        descriptors = np.concatenate([as_array([]), *(each.descriptors for each in self.tables)])
        self.width = max(int(columns[-1]), 1)
        weights = np.array(weights, np.float32)
        self.parts = Parts(descriptors, rows, ids.clip(0, None), added, weights, linear)

    def start(self, bos: bool) -> Array:
        """int64 [width]: the state after `<s>`, or with no context."""
        state = [self.vocab.bos_id if bos else -1] * (len(self.parts.weights) > 1)
        for tables, model in zip(self.tables, self._models, strict=True):
            state += start_state(tables, model.encoder.vocab.bos_id if bos else -1)
        return np.array(state or [-1], np.int64)

    def unigrams(self) -> Array:
        """float32 [V]: each word's score with no context."""
        _, _, ids, added, weights, linear = self.parts
        own = [t.unigrams[2 * k].clip(_FLOOR, 0) for t, k in zip(self.tables, ids, strict=True)]
        logprob = np.array(own, np.float64).reshape(added.shape) + added
        mixed = weights[-1] @ (np.exp(logprob) if linear else logprob)
        return (np.log(mixed.clip(1e-130, None)) if linear else mixed).astype(np.float32)


def _joined(encoder: Encoder, vocabs: Sequence[Vocabulary], extra: Sequence[str]) -> Encoder:
    if not extra and all(each == encoder.vocab for each in vocabs):
        return encoder
    return Encoder(vocabulary_of(dict.fromkeys(chain(*vocabs, extra))), encoder.normaliser)


def checkpoint_of(model: Any, action: str = "cannot use this model") -> Checkpoint:
    """From a loaded model, a path or a `ModelFile`."""
    if isinstance(model, Checkpoint):
        return model
    if isinstance(model, str | os.PathLike | ModelFile):
        with progress_line():
            return ModelFile.of(model).read()
    from torchkn.models.language_model import LanguageModel, core_of

    if not isinstance(model, LanguageModel):
        raise TorchknError(f"{action}: give a torchkn model or a path, not {type(model).__name__}")
    return core_of(model).checkpoint


def _spelled(checkpoint: Checkpoint, words: Sequence[str], action: str) -> Checkpoint:
    """A list of words may stand in for the spellings that a KenLM binary lacks."""
    encoder = checkpoint.encoder
    if not words or not unspelled_words(encoder.vocab):
        need_spellings(encoder.vocab, action)
        return checkpoint
    vocab = with_spellings(encoder.vocab, (word.encode("utf-8", "replace") for word in words))
    return replace(checkpoint, encoder=replace(encoder, vocab=vocab))


def _linear_parts(checkpoint: Checkpoint, action: str) -> tuple[list[Checkpoint], Array]:
    """`Kind.linear_parts`, with any mixture inside a mixture taken apart too."""
    models, weights = kind_named(checkpoint.kind).linear_parts(checkpoint, action)
    if models[0] is checkpoint:
        return models, weights
    found, columns = list[Checkpoint](), list[Array]()
    for model, outer in zip(models, weights.T, strict=True):
        parts, inner = _linear_parts(model, action)
        if len(inner) > 1:
            previous = translate(checkpoint.encoder.vocab, model.encoder.vocab).clip(0, None)
            inner = inner[np.append(previous, -1)]
        found += parts
        columns += list(outer * inner.T)
    return found, np.ascontiguousarray(np.stack(np.broadcast_arrays(*columns), 1))


def open_word_model(model: Any, action: str, words: Sequence[str] = ()) -> WordModel:
    """For None, or a model of any kind that can be stepped through. Errors start with `action`.

    Those of `words` that it lacks join its vocabulary, and score as `<unk>`.
    """
    if model is None:
        return WordModel(
            Encoder(vocabulary_of(MARKERS), Normaliser()), [], np.ones((1, 0)), False, ""
        )
    checkpoint = _spelled(checkpoint_of(model, action), words, action)
    models, weights = _linear_parts(checkpoint, action)
    encoder, size = checkpoint.encoder, len(checkpoint.encoder.vocab)
    if words and encoder.over_words:
        spelled = encoder.normaliser(" ".join(words).encode("utf-8", "replace") + b"\n")
        encoder = _joined(encoder, [encoder.vocab], spelled.decode().split())
    if len(weights) > 1:
        weights = weights[[*range(size), *[0] * (len(encoder.vocab) - size), -1]]
    found = WordModel(encoder, models, weights, len(models) > 1, action)
    found.parts.added[:, size:] = 0
    return found


def weighted_sum(
    models: Sequence[Checkpoint], weights: Sequence[float], action: str, extra: Sequence[str] = ()
) -> WordModel:
    """The models' log-probabilities, weighted and added. Each reads words it lacks as `<unk>`."""
    models = [_spelled(each, extra, action) for each in models]
    vocabs = [each.encoder.vocab for each in models]
    for each in models:
        if len(models) > 1 and not each.encoder.over_words:
            raise TorchknError(f"{action}: only models over words can be combined")
    encoder = _joined(models[0].encoder, vocabs, extra)
    return WordModel(encoder, models, np.array([weights]), False, action)
