"""A backoff model from a corpus: count, find the parameters, tabulate."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.estimate import expected, tabulate
from torchkn.estimate.corpus import Corpus
from torchkn.estimate.counted import Counted, count_corpus
from torchkn.estimate.counts import count_where, each_row, with_continuations
from torchkn.estimate.events import events_in, own_events
from torchkn.estimate.evidence import gather_evidence
from torchkn.estimate.options import Options
from torchkn.estimate.small.budget import Shrinker, reserve_for_learning
from torchkn.estimate.smoothing.jelinek_mercer import JelinekMercer
from torchkn.estimate.smoothing.recipe import Recipe, make_recipe
from torchkn.estimate.sorted_rows import SortedRows
from torchkn.estimate.tabulate import Estimate, Smoothing, TableMaker
from torchkn.estimate.tune import fit_lambdas, is_tunable, tune
from torchkn.formats.checkpoint import Checkpoint, backoff_checkpoint
from torchkn.models.backoff import shrink
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.workspace import Workspace
from torchkn.runtime.progress import progress
from torchkn.tables.build import in_memory
from torchkn.text.encoder import Encoder
from torchkn.text.packed import Packed
from torchkn.text.vocabulary import MARKERS, select_words

if TYPE_CHECKING:
    from torchkn.formats.arpa.write import ArpaWriter

_CUT_OFF_DISCOUNT = 0.75
_CLOSE = 2e-3  # how well a discount can be told from an ARPA file's digits
_SHRINKING_BYTES = 100  # for each n-gram of a model that is shrunk in memory


class _Planned(NamedTuple):
    """All that is known of a model before its probabilities."""

    encoder: Encoder
    about: dict[str, Any]
    ids: Array  # each word's id in the model, or -1 if it is pruned
    smoothing: Smoothing
    shrinker: Shrinker | None  # if the counts allow one, and it is wanted


def _allowing_for_cut_offs(options: Options, counted: Counted, eos: int) -> Recipe:
    """Formulas that rest on the rarest n-grams, or on every one being there, cannot be used."""
    recipe, said = options.recipe, "the counts have cut-offs, or are not those of whole sentences"
    if not counted.levels[0].count[eos : eos + 1].read()[0]:
        said = "the counts have no sentence markers, so score text without <s> and </s>"
    if recipe.name not in ("mkn", "kn", "katz", "absolute"):
        warn(f"{said}; what is missing from each context goes to its backoff")
        return recipe
    discount = options.discount or (None if options.valid else _CUT_OFF_DISCOUNT)
    warn(
        f"{said}; such counts cannot give the discounts of {recipe.name}, so this uses absolute "
        f"discounting by {discount or 'a tuned amount'}, and backs off with all that is missing"
    )
    return make_recipe("absolute", True, recipe.prune, discount=discount)


def _gives(recipe: Recipe, discounts: Sequence[tuple[Array, Array]]) -> bool:
    """Whether a recipe's formula gives a model's discounts, for the counts that it has."""
    for own, tally in discounts:
        formula, counts = recipe.method.estimate(tally)[0], np.flatnonzero(tally[1:])
        gaps = own.take(counts, mode="clip") - formula.take(counts, mode="clip")
        if abs(gaps).max(initial=0) > _CLOSE:
            return False
    return True


def _as_before(options: Options, counted: Counted, about: dict[str, Any]) -> Recipe:
    """The recipe of an update. Only a model's discounts can show how another program made it."""
    recipe, found = options.recipe, counted.discounts
    if recipe == Options().recipe and about.get("smoothing") == "imported":
        fixed = [round(float(found[0][0][0]), 5)] if 0 < found[0][0][0] < 1 else []
        others = (make_recipe("kn", discount=each) for each in (None, *fixed))
        recipe = next((each for each in (recipe, *others) if _gives(each, found)), recipe)
    unchanged = about.get("smoothing") in (recipe.name, "imported") and recipe.name in ("mkn", "kn")
    chosen = options.valid is not None or options.budget is not None or options.learns
    if unchanged and not chosen and not _gives(recipe, found):
        warn(
            "the model's discounts were tuned or given, and the new ones are not the same; give "
            "--valid to tune them again"
        )
    return recipe


def _more_than(threshold: int, count: Array) -> Array:
    return np.asarray(expected.mean(expected.opened(count)) > threshold)


def _tuned(
    space: Workspace, corpus: Corpus, smoothing: Smoothing, valid: Packed | None
) -> list[Array]:
    """Each order's parameters: by the method's formula, then tuned if there is held-out text."""
    (levels, recipe, _, predicted), vocab = smoothing[:4], corpus.encoder.vocab
    tallies = [tabulate.tally_column(space, level.used) for level in levels]
    parameters = recipe.parameters(tallies, quiet=valid is not None)
    if valid is not None:
        evidence = gather_evidence(space, levels, events_in(space, levels, valid, vocab.bos_id))
        return tune(recipe, parameters, evidence, predicted)
    if not isinstance(recipe.method, JelinekMercer):
        return parameters
    evidence = gather_evidence(space, levels, own_events(space, levels))
    return fit_lambdas(recipe.method, evidence, int(predicted.sum()), left_out=1)


def _describe(smoothing: Smoothing, tokens: int) -> dict[str, Any]:
    recipe = smoothing.recipe
    about: dict[str, Any] = {
        "smoothing": recipe.name,
        "form": "backoff" if recipe.backoff else "interpolated",
        "normalised": recipe.method.fixed_backoff is None,
        "training_tokens": tokens,
    }
    if len(smoothing.parameters[0]):
        about[recipe.method.parameter] = [each.tolist() for each in smoothing.parameters]
    return about | ({"prune": list(recipe.prune)} if any(recipe.prune) else {})


def _plan(space: Workspace, corpus: Corpus, options: Options, valid: Packed | None) -> _Planned:
    encoder, vocab, recipe = corpus.encoder, corpus.encoder.vocab, options.recipe
    order, fits = options.finite_order or 1, options.budget is not None or options.learns
    space.set_aside(96 * len(vocab), "the vocabulary")
    if options.budget is not None:
        options.budget.higher(len(vocab))  # refuses too few
    if options.learns:
        reserve_for_learning(space, order)
    counted = count_corpus(space, corpus, order, recipe.method.distinct)
    if not counted.balanced:
        recipe = _allowing_for_cut_offs(options, counted, vocab.eos_id)
    words = "open" if options.vocab_size is None and (options.min_count or 1) == 1 else "frequent"
    words = "listed" if options.vocab is not None else words
    if corpus.earlier is not None:
        about = corpus.earlier.about
        recipe, words = _as_before(options, counted, about), about["vocabulary"]
    levels, predicted = counted.levels, encoder.predicted()
    ids = np.arange(len(vocab), dtype=np.int32)
    if recipe.threshold(1):
        if vocab.unk_id is None or encoder.closed or encoder.subwords is not None:
            raise TorchknError("this vocabulary is fixed, so the first --prune threshold must be 0")
        keep = _more_than(recipe.threshold(1), levels[0].count.read())
        kept, ids = select_words(vocab, keep | (ids < len(MARKERS)))
        encoder, predicted = replace(encoder, vocab=kept), predicted & (ids >= 0)
        if valid is not None:
            valid = valid._replace(ids=np.where(ids[valid.ids] >= 0, valid.ids, vocab.unk_id))
    for n, level in enumerate(levels, 1):
        if threshold := recipe.threshold(n):
            keep_rows = each_row(space, partial(_more_than, threshold), level.count)
            levels[n - 1] = replace(level, keep=keep_rows)
    levels = with_continuations(space, levels) if recipe.method.continuation else levels
    smoothing, shrinker = Smoothing(levels, recipe, [], predicted), None
    shrinks = fits and recipe.method.continuation and not recipe.backoff
    shrinks = shrinks and not expected.is_expected(levels[0].count)
    if options.learn_discounts and not shrinks:
        raise TorchknError("--learn-discounts needs Kneser-Ney on whole counts, without cut-offs")
    tuning = None if shrinks or not is_tunable(recipe) else valid
    smoothing = smoothing._replace(parameters=_tuned(space, corpus, smoothing, tuning))
    if recipe.method.fixed_backoff is not None:
        warn("stupid backoff gives scores, not probabilities: they do not sum to one")
    about = _describe(smoothing, counted.tokens) | {"tuned": tuning is not None}
    about |= {"vocabulary": words} if encoder.over_words else {}
    if shrinks:
        shrinker = Shrinker(space, smoothing, valid and (valid, vocab.bos_id), options.learns)
        about |= {"learned": True} if shrinker.learns else {}
        if not shrinker.learns and (options.learn_discounts or (options.learns and valid)):
            warn("there is too little held-out text to learn the discounts on, so they are not")
        if options.budget is None:
            smoothing, shrinker = shrinker.within(None), None
    return _Planned(encoder, about, ids, smoothing, shrinker)


def _kept(space: Workspace, smoothing: Smoothing) -> list[int]:
    """How many n-grams each order from 2 up will have."""
    return [
        len(level) if level.keep is None else count_where(space, np.asarray, level.keep)
        for level in smoothing.levels[1:]
    ]


def _tabulate(space: Workspace, plan: _Planned) -> Checkpoint:
    work = sum(map(len, plan.smoothing.levels[1:])) + sum(_kept(space, plan.smoothing))
    with progress("estimating", work, " steps") as advance:
        maker = TableMaker(space, plan.ids, advance)
        tabulate.estimate_orders(space, plan.smoothing, maker.add, advance)
    return backoff_checkpoint(plan.encoder, maker.tables(), plan.about)


def _for_shrinking(space: Workspace, plan: _Planned) -> Checkpoint:
    if (count := sum(_kept(space, plan.smoothing))) * _SHRINKING_BYTES > space.room:
        raise TorchknError(
            f"shrinking {count:,} n-grams does not fit within the memory limit; raise --memory"
        )
    made = _tabulate(space, plan)
    return replace(made, tensors={name: in_memory(each) for name, each in made.tensors.items()})


def estimate(
    space: Workspace, corpus: Corpus, options: Options, valid: Packed | None
) -> Checkpoint:
    """The model, whose tables may be columns of the workspace."""
    plan, budget = _plan(space, corpus, options, valid), options.budget
    if budget is None and options.quantize is None:
        return _tabulate(space, plan)
    if budget is None:
        return shrink.quantised(_for_shrinking(space, plan), options.quantize or 0)
    if (shrinker := plan.shrinker) is None:
        return shrink.by_entropy(_for_shrinking(space, plan), budget)
    whole = sum(map(len, plan.smoothing.levels[1:]))

    def make(most: int) -> Checkpoint:
        about = plan.about | ({"budget": len(plan.ids) + most} if most < whole else {})
        return _for_shrinking(space, plan._replace(smoothing=shrinker.within(most), about=about))

    return shrink.within(budget, make, plan.encoder, whole)


def estimate_arpa(
    space: Workspace,
    corpus: Corpus,
    options: Options,
    valid: Packed | None,
    make_writer: Callable[[Encoder, dict[str, Any]], "ArpaWriter"],
    *,
    tables: bool,
) -> tuple[list[int], Checkpoint | None]:
    """Write each order as ARPA as soon as it is estimated, so that it need not fit in memory.

    Returns how many n-grams each order has and, with `tables`, what `estimate` would.
    """
    encoder, about, ids, smoothing, _ = _plan(space, corpus, options, valid)
    counts, made = write_orders(space, smoothing, ids, make_writer(encoder, about), tables)
    return counts, None if made is None else backoff_checkpoint(encoder, made.tables(), about)


def write_orders(
    space: Workspace, smoothing: Smoothing, ids: Array, writer: "ArpaWriter", tables: bool
) -> tuple[list[int], TableMaker | None]:
    vocab, kept = writer.vocab, _kept(space, smoothing)
    rows = SortedRows(space, ids, vocab.bos_id if vocab.bos_id == vocab.eos_id else None)
    total = sum(map(len, smoothing.levels[1:])) + sum(kept) * (1 + tables)
    with writer.open(kept) as counts, progress("writing", total, " steps") as advance:
        maker = TableMaker(space, ids, advance) if tables else None

        def add(found: Estimate, backoff: Column | None) -> None:
            if found.n == 1:
                writer.unigrams(tabulate.unigram_values(found, backoff, ids), bool(kept))
            else:
                tasks = rows.tasks(found, backoff, writer.task_rows(found.n))
                writer.higher(found.n, tasks, space.threads, advance)
            if maker is not None:
                maker.add(found, backoff)

        tabulate.estimate_orders(space, smoothing, add, advance)
    return counts, maker
