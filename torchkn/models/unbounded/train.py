"""Modified Kneser-Ney on the automaton, with discounts for every order that occurs.

Only a state's longest n-gram can follow more than one word. All shorter ones have a continuation
count of 1, so they need no storage: `walking` works them out from each order's first discount.
"""

import numpy as np

from torchkn.errors import TorchknError
from torchkn.estimate.corpus import Corpus
from torchkn.estimate.estimator import NOTHING, Contexts, Order, smooth, uniform
from torchkn.estimate.smoothing.method import TALLIED
from torchkn.estimate.smoothing.recipe import Recipe
from torchkn.formats.checkpoint import Checkpoint, put_table
from torchkn.models.unbounded import automaton
from torchkn.models.unbounded.automaton import LENGTH, LINK, SOURCE, TARGET, VISITS, WORD
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.workspace import Workspace
from torchkn.runtime.memory import format_size
from torchkn.runtime.progress import show_progress
from torchkn.tables.build import build_from_arrays

TOKEN_LIMIT = 700_000_000
SENTENCE_LIMIT = 100_000
_TOKEN_BYTES = 260  # at the peak
_SHOWN = 20  # orders that `info` lists


def _tallies(length: Array, shortest: Array, count: Array) -> Array:
    """[orders, TALLIED + 1]: each order's n_i, from the states after the first two."""
    orders, width = int(length.max()) + 1, TALLIED + 1
    cells = length.astype(np.int64) * width + np.minimum(count, TALLIED)
    tallies = np.bincount(cells, minlength=orders * width).reshape(orders, width)
    tallies[:, 1] += np.cumsum(np.bincount(shortest, minlength=orders) - np.bincount(length))
    return tallies[1:]


def train_unbounded(space: Workspace, corpus: Corpus, recipe: Recipe) -> Checkpoint:
    encoder, tokens = corpus.encoder, len(corpus.stream) - 1
    size, eos = len(encoder.vocab), encoder.vocab.eos_id
    if tokens > TOKEN_LIMIT or tokens * _TOKEN_BYTES > space.room:
        raise TorchknError(
            f"--order inf works in memory, on at most {TOKEN_LIMIT:,} tokens: these "
            f"{tokens:,} need "
            f"{format_size(tokens * _TOKEN_BYTES)}, and {format_size(space.room)} may be used"
        )
    stream = corpus.stream.read()
    if (longest := int(np.diff(np.flatnonzero(stream == eos)).max())) > SENTENCE_LIMIT:
        raise TorchknError(
            f"a sentence of {longest:,} tokens is past --order inf's limit of {SENTENCE_LIMIT:,}"
        )
    show_progress("building the suffix automaton")
    states, edges = automaton.build_automaton(stream, eos, size)
    length, link = states[:, LENGTH].copy(), states[:, LINK].copy()
    count = (np.bincount(link[1:], minlength=len(link)) + states[:, VISITS]).astype(np.int32)
    tallies = _tallies(length[2:], length[link[2:]] + 1, count[2:])
    recipe.parameters(tallies[:3])  # past these a failure is usual, and not worth a warning
    discounts = np.array(recipe.parameters(tallies, quiet=True))

    show_progress("estimating")
    source, word, target = (edges[:, column].copy() for column in (SOURCE, WORD, TARGET))
    del states, edges
    c = np.where(length[target] == length[source] + 1, count[target], 1)
    total = np.bincount(source, c, len(link))
    seen = (c - discounts[length[source], np.minimum(c, discounts.shape[1]) - 1]) / total[source]
    gamma = 1 - np.bincount(source, seen, len(link))
    shrink = np.where(gamma < NOTHING, total / (total + 1), 1.0)
    values = np.column_stack([(seen * shrink[source]).astype(np.float32).view(np.int32), target])
    log_gamma = np.log(1 - (1 - gamma) * shrink).astype(np.float32)
    degree = np.bincount(source, minlength=len(link)).astype(np.int32)
    del seen, total, gamma, shrink, count

    roots, first = np.zeros((2, size), np.int32), source == 0
    roots[:, word[first]] = target[first], c[first]
    lower, words = uniform(predicted := encoder.predicted())
    one = Contexts(np.zeros(size, np.intp), 1)
    order = Order(one, roots[1], (roots[1] > 0) & predicted, lower, words)
    unigrams = smooth(recipe, discounts[0], order, unigrams=True)[0]
    keys = np.where(first, -1, source.astype(np.int64) * size + word)
    del source, word, target, c, first
    show_progress("building the table")
    table = build_from_arrays(keys, values, len(link) * size, reply=False)[0]
    tensors = {
        "states": np.column_stack([length, link, degree, log_gamma.view(np.int32)]),
        "roots": roots[0].copy(),
        "unigrams": unigrams,
        "discounts": np.append(0, np.cumsum(np.log(discounts[:, 0].clip(NOTHING, None)))),
    }
    about = {
        "smoothing": recipe.name,
        "form": "interpolated",
        "training_tokens": tokens,
        "longest_ngram": len(tallies),
        "ngrams": [size, *tallies[1:].sum(1).tolist()],
        "discounts": discounts[:_SHOWN].tolist(),
    }
    checkpoint = Checkpoint("unbounded", encoder, {}, tensors, about)
    put_table(checkpoint, "edges", table)
    return checkpoint
