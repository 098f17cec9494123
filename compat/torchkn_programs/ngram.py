"""SRILM's `ngram`: mix, prune, score and write backoff models."""

import ctypes
from contextlib import suppress

import numpy as np

from torchkn.runtime.arrays import LN10
from torchkn.tables import prune
from torchkn.text.vocabulary import MARKERS, UNK
from torchkn_programs import models, text
from torchkn_programs.flags import (
    FILE,
    SRILM,
    SWITCH,
    Flag,
    Given,
    UsageError,
    number,
    parse,
)

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
_MORE = range(2, 10)  # the numbers of further models to mix in
FLAGS = SRILM | {
    "ppl": FILE,
    "debug": Flag(number(int, 0, 2), 0),
    "write-lm": FILE,
    "renorm": SWITCH,
    "prune-lowprobs": SWITCH,
    "mix-lm": FILE,
    "lambda": Flag(number(float, 0, 1), 0.5),
    **{f"mix-lm{k}": FILE for k in _MORE},
    **{f"mix-lambda{k}": Flag(number(float, 0, 1), 0.0) for k in _MORE},
    "bayes": Flag(number(int, 0, 0)),
}


def _mixture(given: Given) -> tuple[list[str], list[float]]:
    """(the models' files, their weights). -mix-lm gets what the others leave."""
    paths = [given["lm"], given["mix-lm"], *(given[f"mix-lm{k}"] for k in _MORE), None]
    more, size = [given[f"mix-lambda{k}"] for k in _MORE], paths.index(None)
    if not size:
        raise UsageError("give a model with -lm")
    if any(paths[size:]) or any(more[max(size - 2, 0) :]):
        raise UsageError("give -mix-lm, -mix-lm2 and so on in turn, and a model for each weight")
    if (rest := 1 - given["lambda"] - sum(more)) < -1e-4:
        raise UsageError("-lambda and the -mix-lambda flags add up to more than 1")
    return paths[:size], [given["lambda"], max(rest, 0), *more][:size]


def _merged(parts: list[models.Model], weights: list[float], given: Given) -> models.Model:
    """SRILM merges one model at a time."""
    from torchkn.models.mixture.merge import union_of

    model, so_far = parts.pop(0), weights[0]
    for weight in weights[1:]:
        share = weight and weight / (so_far := so_far + weight)
        pair, encoder = [model.checkpoint, parts[0].checkpoint], parts.pop(0).encoder
        union = union_of(pair, np.array([[1 - share, share]]), encoder.vocab, LN10)
        del model, pair
        model = models.normalised(encoder, union, given)
    return model


def _reuse_memory() -> None:
    """Have glibc keep freed arrays for the next ones, which spares a fifth of the time."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).mallopt(_M_MMAP_MAX, 0)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)


def work(given: Given, only: str | None = None) -> None:
    """`only` is `change-lm-vocab`'s list of the words whose n-grams are read."""
    paths, weights = _mixture(given)
    _reuse_memory()
    exact = given["bayes"] is not None and len(paths) > 1
    if exact and any(map(given.get, ("write-lm", "prune", "prune-lowprobs", "renorm"))):
        raise UsageError("-bayes 0 goes only with -ppl; leave it out to merge the models")
    outputs = given["write-lm"], given["write-vocab"]
    text.check_files([*paths, given["ppl"], given["vocab"], only], outputs)
    text.check_kept([given["ppl"]], outputs)
    lexicon = text.first_words(given, listed := text.listed_words(given, given["vocab"]))
    known, parts = lexicon.count, []
    for path in paths:
        model = models.read_model(path, given, lexicon)
        if only is not None or given["limit-vocab"]:
            kept = np.arange(lexicon.count) < (known if only is None else len(MARKERS))
            if only is not None:
                ids = lexicon.look_up(*text.split_words(text.listed_words(given, only))[:2])
                kept[UNK], kept[ids[ids >= 0]] = False, True
            model = models.restricted(model, kept, kept | (np.arange(len(kept)) < known))
            lexicon = text.first_words(given, listed)
        parts.append(model)
    del model
    if not exact:
        parts = [_changed(_merged(parts, weights, given), given)]
    if given["ppl"]:
        from torchkn_programs.perplexity import report

        report(parts, weights, given)
    if given["write-lm"]:
        models.write_model(given["write-lm"], parts[0], given)
    if given["write-vocab"]:
        text.write_vocab(given["write-vocab"], parts[-1].encoder.vocab)


def _changed(model: models.Model, given: Given) -> models.Model:
    if given["renorm"]:
        model = models.normalised(model.encoder, model.ngrams, given)
    if given["prune"]:
        model = models.pruned(model, given)
    if given["prune-lowprobs"]:
        ngrams = models.with_whole_unigrams(model.encoder, model.ngrams, given)
        ngrams = models.with_contexts(prune.without_low_probs(ngrams, given["minprune"]))
        model = models.Model(model.encoder, ngrams)
    return model


def run(words: list[str]) -> None:
    work(parse(FLAGS, words))
