"""A backoff model from a corpus: count, find the parameters, tabulate."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.estimate.corpus import Corpus
from torchkn.estimate.counts import Level, count_ngrams
from torchkn.estimate.evidence import gather_evidence
from torchkn.estimate.smoothing.jelinek_mercer import JelinekMercer
from torchkn.estimate.smoothing.recipe import Recipe
from torchkn.estimate.sorted_rows import SortedRows
from torchkn.estimate.tabulate import (
    Estimate,
    TableMaker,
    estimate_orders,
    kept_count,
    tally_column,
    unigram_values,
    used_counts,
)
from torchkn.estimate.tune import fit_lambdas, tune
from torchkn.formats.checkpoint import Checkpoint, backoff_checkpoint
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.workspace import Workspace
from torchkn.runtime.progress import progress
from torchkn.text.encoder import Encoder
from torchkn.text.packed import Packed
from torchkn.text.vocabulary import MARKERS, select_words

if TYPE_CHECKING:
    from torchkn.formats.arpa.write import ArpaWriter

_SAMPLE_WINDOWS, _WINDOW_TOKENS = 32, 1024


def sample_sentences(corpus: Corpus) -> Packed:
    """Sentences from evenly spaced places in the corpus; the last of each place may be cut."""
    stream, eos = corpus.stream, corpus.encoder.vocab.eos_id
    step = max(-(-len(stream) // _SAMPLE_WINDOWS), _WINDOW_TOKENS)
    ids, opens = [], []
    for start in range(0, len(stream), step):
        window = stream[start : start + _WINDOW_TOKENS].read()
        opening = window[:-1] == eos
        whole = np.logical_or.accumulate(opening)
        ids.append(window[1:][whole])
        opens.append(opening[whole])
    return Packed(np.concatenate(ids), np.flatnonzero(np.concatenate([*opens, [True]])))


def find_parameters(
    space: Workspace,
    corpus: Corpus,
    levels: Sequence[Level],
    counts: Sequence[Column],
    recipe: Recipe,
    predicted: Array,
    valid: Packed | None,
    quiet: bool = False,
) -> list[Array]:
    """Each order's parameters: by the method's formula, then tuned if there is held-out text."""
    tallies = [tally_column(space, count) for count in counts]
    parameters = recipe.parameters(tallies, quiet or valid is not None)
    bos = corpus.encoder.vocab.bos_id
    if valid is not None:
        return tune(
            recipe, parameters, gather_evidence(space, levels, counts, valid, bos), predicted
        )
    if isinstance(recipe.method, JelinekMercer):
        evidence = gather_evidence(space, levels, counts, sample_sentences(corpus), bos)
        return fit_lambdas(recipe.method, evidence, int(predicted.sum()), left_out=1)
    return parameters


def describe(recipe: Recipe, parameters: Sequence[Array], corpus: Corpus) -> dict[str, Any]:
    about: dict[str, Any] = {
        "smoothing": recipe.name,
        "form": "backoff" if recipe.backoff else "interpolated",
        "normalised": recipe.method.fixed_backoff is None,
        "training_tokens": len(corpus.stream) - 1,
    }
    if len(parameters[0]):
        about[recipe.method.parameter] = [each.tolist() for each in parameters]
    return about | ({"prune": list(recipe.prune)} if any(recipe.prune) else {})


class _Counted(NamedTuple):
    """All that is known of a model before its probabilities."""

    encoder: Encoder
    about: dict[str, Any]
    ids: Array  # each word's id in the model, or -1 if it is pruned
    kept: list[int]  # how many n-grams each order from 2 up will have
    work: int  # how many the estimator will report
    run: Callable[..., None]  # `estimate_orders`, short of its last two arguments


def _count(
    space: Workspace, corpus: Corpus, order: int, recipe: Recipe, valid: Packed | None
) -> _Counted:
    encoder, vocab = corpus.encoder, corpus.encoder.vocab
    space.set_aside(96 * len(vocab), "the vocabulary")
    levels = list(count_ngrams(space, corpus.stream, vocab, order))
    predicted, ids = encoder.predicted(), np.arange(len(vocab), dtype=np.int32)
    if recipe.threshold(1):
        if vocab.unk_id is None or encoder.closed or encoder.subwords is not None:
            raise TorchknError("this vocabulary is fixed, so the first --prune threshold must be 0")
        keep = (levels[0].count.read() > recipe.threshold(1)) | (ids < len(MARKERS))
        words, ids = select_words(vocab, keep)
        encoder, predicted = replace(encoder, vocab=words), predicted & keep
        if valid is not None:
            valid = valid._replace(ids=np.where(keep[valid.ids], valid.ids, vocab.unk_id))
    counts = used_counts(space, levels, recipe.method.continuation)
    parameters = find_parameters(space, corpus, levels, counts, recipe, predicted, valid)
    if recipe.method.fixed_backoff is not None:
        warn("stupid backoff gives scores, not probabilities: they do not sum to one")
    about = describe(recipe, parameters, corpus) | {"tuned": valid is not None}
    kept = [kept_count(space, levels[n - 1], recipe.threshold(n)) for n in range(2, order + 1)]
    run = partial(estimate_orders, space, levels, counts, recipe, parameters, predicted)
    return _Counted(encoder, about, ids, kept, sum(map(len, levels[1:])), run)


def estimate(
    space: Workspace, corpus: Corpus, order: int, recipe: Recipe, valid: Packed | None
) -> Checkpoint:
    """The model, whose tables are columns of the workspace."""
    encoder, about, ids, kept, work, run = _count(space, corpus, order, recipe, valid)
    with progress("estimating", work + sum(kept), " steps") as advance:
        maker = TableMaker(space, ids, advance)
        run(maker.add, advance)
    return backoff_checkpoint(encoder, maker.tables(), about)


def estimate_arpa(
    space: Workspace,
    corpus: Corpus,
    order: int,
    recipe: Recipe,
    valid: Packed | None,
    make_writer: Callable[[Encoder, dict[str, Any]], "ArpaWriter"],
    tables: bool,
) -> tuple[list[int], Checkpoint | None]:
    """Write each order as ARPA as soon as it is estimated, so that it need not fit in memory.

    Returns how many n-grams each order has and, with `tables`, what `estimate` would.
    """
    encoder, about, ids, kept, work, run = _count(space, corpus, order, recipe, valid)
    writer, vocab = make_writer(encoder, about), encoder.vocab
    rows = SortedRows(space, ids, vocab.bos_id if vocab.bos_id == vocab.eos_id else None)
    total = work + sum(kept) * (1 + tables)
    with writer.open(kept) as counts, progress("writing", total, " steps") as advance:
        maker = TableMaker(space, ids, advance) if tables else None

        def add(found: Estimate, backoff: Column | None) -> None:
            if found.n == 1:
                writer.unigrams(unigram_values(found, backoff, ids), order > 1)
            else:
                tasks = rows.tasks(found, backoff, writer.task_rows(found.n))
                writer.higher(found.n, tasks, space.threads, advance)
            if maker is not None:
                maker.add(found, backoff)

        run(add, advance)
    return counts, None if maker is None else backoff_checkpoint(encoder, maker.tables(), about)
