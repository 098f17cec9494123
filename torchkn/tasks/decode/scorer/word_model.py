"""Opening one model, or several, for a compiled search."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint
from torchkn.kernels.stepper import FLOOR, Parts, Stepper, make_stepper
from torchkn.models.contract.kinds import kind_named, linear_parts
from torchkn.models.files.model_file import ModelFile
from torchkn.runtime.arrays import Array
from torchkn.runtime.progress import progress_line
from torchkn.text import vocabulary
from torchkn.text.encoder import Encoder
from torchkn.text.normaliser import Normaliser
from torchkn.text.vocabulary import MARKERS, Vocabulary


class WordModel:
    """`vocab` has every part's words. `tables` keeps alive what a stepper reads."""

    def __init__(
        self, encoder: Encoder, models: list[Checkpoint], weights: Array, linear: bool, action: str
    ) -> None:
        self.encoder, self.vocab = encoder, encoder.vocab
        self.tables: list[Any] = [kind_named(each.kind).lookups(each, action) for each in models]
        ids = np.zeros((len(models), len(self.vocab)), np.int32)
        for own, vocab in zip(ids, (each.encoder.vocab for each in models), strict=True):
            own[:] = vocabulary.match_words(self.vocab, vocab)
        added = np.where((ids < 0) & linear, -np.inf, 0).astype(np.float32)
        self.parts = Parts(ids.clip(0, None), added, np.array(weights, np.float32), linear)

    def stepper(self, markers: bool) -> Stepper:
        """With `markers`, a text starts after `<s>` and ends with `</s>`."""
        ids = (self.vocab.bos_id, self.vocab.eos_id) if markers else (-1, -1)
        return make_stepper(self.tables, self.parts, *ids)

    def unigrams(self) -> Array:
        """float32 [V]: each word's score with no context."""
        ids, added, weights, linear = self.parts
        own = [t.unigrams[2 * k].clip(FLOOR, 0) for t, k in zip(self.tables, ids, strict=True)]
        logprob = np.array(own, np.float64).reshape(added.shape) + added
        mixed = weights[-1] @ (np.exp(logprob) if linear else logprob)
        return (np.log(mixed.clip(1e-130, None)) if linear else mixed).astype(np.float32)


def _joined(encoder: Encoder, vocabs: Sequence[Vocabulary], extra: Sequence[str]) -> Encoder:
    if not extra and all(each == encoder.vocab for each in vocabs):
        return encoder
    return Encoder(vocabulary.joined(vocabs, extra), encoder.normaliser)


def checkpoint_of(model: Any, action: str = "cannot use this model") -> Checkpoint:
    """From a loaded model, a path or a `ModelFile`."""
    if isinstance(model, Checkpoint):
        return model
    if isinstance(model, str | os.PathLike | ModelFile):
        with progress_line():
            return ModelFile.of(model).read()
    from torchkn.models.module.language_model import LanguageModel, core_of

    if not isinstance(model, LanguageModel):
        raise TorchknError(f"{action}: give a torchkn model or a path, not {type(model).__name__}")
    return core_of(model).checkpoint


def _spelled(checkpoint: Checkpoint, words: Sequence[str], action: str) -> Checkpoint:
    """A list of words may stand in for the spellings that a KenLM binary lacks."""
    encoder = checkpoint.encoder
    if not words or not vocabulary.unspelled_words(encoder.vocab):
        vocabulary.need_spellings(encoder.vocab, action)
        return checkpoint
    vocab = vocabulary.with_spellings(
        encoder.vocab, (word.encode("utf-8", "replace") for word in words)
    )
    return replace(checkpoint, encoder=replace(encoder, vocab=vocab))


def open_word_model(model: Any, action: str, words: Sequence[str] = ()) -> WordModel:
    """For None, or a model of any kind that can be stepped through. Errors start with `action`.

    Those of `words` that it lacks join its vocabulary, and score as `<unk>`.
    """
    if model is None:
        encoder = Encoder(vocabulary.vocabulary_of(MARKERS), Normaliser())
        return WordModel(encoder, [], np.ones((1, 0)), False, "")
    checkpoint = _spelled(checkpoint_of(model, action), words, action)
    models, weights = linear_parts(checkpoint, action)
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
