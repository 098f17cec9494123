"""Getting the counts back out of an unpruned Kneser-Ney model.

For a context h with the total T and the backoff gamma, and its successors with the counts c:

    u = p(w|h) - gamma p(w|h') = (c - D(c)) / T        gamma = sum of D(c) / T

Only the top order and the n-grams that start with `<s>` have to be solved for, since every other
count is a number of different words before. Each context is then estimated again from its counts,
and must give the model's own values.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.estimate.balance import differs, sums_by
from torchkn.estimate.counts import Level, count_where, each_row, or_else
from torchkn.estimate.tabulate import spans_of, tally_column
from torchkn.runtime.arrays import Array, Float64s, Int64s
from torchkn.runtime.columns.column import Column, Piece
from torchkn.runtime.columns.shuffle import bincount, take
from torchkn.runtime.columns.workspace import Store, Workspace
from torchkn.runtime.compiler.jit import inline, jit
from torchkn.runtime.progress import show_progress
from torchkn.tables.table import Tables
from torchkn.text.vocabulary import Vocabulary

_TOLERANCE = 1e-4  # of a probability, relative; ARPA files have about seven digits
_NO_SHARE = 1e-5  # of a probability; where no count is 4, the discount takes all of a count of 3
_ROUNDS = 1000  # each carries what is known of ambiguous counts one word further along
_CANDIDATES = 8  # of the commonest backoffs, which are tried as discounts
_TELLING = 60  # successors: enough to have the counts 1 to 4, and few enough to be exact
_FEW_ROWS = 100_000  # so few n-grams may lack the usual signs of their discounts
_FALLBACK = (0.5, 1.0, 1.5)


class NoCounts(TorchknError):
    """A model does not hold its counts. The message is the reason alone."""


class Earlier(NamedTuple):
    """A model whose counts are wanted."""

    tables: Tables[Array]
    about: dict[str, Any]


class Recovered(NamedTuple):
    counts: list[Column]  # of each row of each level
    # For each order from 2 up: the model's discounts, and the counts of the counts behind them.
    discounts: list[tuple[Array, Array]]


class _Block(NamedTuple):
    """Whole contexts of one order. Only the model's own n-grams have rows."""

    starts: Int64s  # [contexts + 1]
    gamma: Float64s
    inflow: Int64s  # how often each context is known to occur, at least
    p: Float64s
    lower: Float64s  # p(w|h'), or 0 in the backoff form
    known: Int64s  # each n-gram's count, or 0 if it is to be solved for


@inline
def _misfit(block: _Block, discounts: Array, context: int, counts: Array) -> tuple[float, int]:
    """(the largest relative error in the context's values under these counts, their total)."""
    rows, total, freed = range(block.starts[context], block.starts[context + 1]), 0, 0.0
    for row in rows:
        total, freed = total + counts[row], freed + discounts[min(counts[row], len(discounts)) - 1]
    error = abs(freed / total - block.gamma[context]) / block.gamma[context]
    for row in rows:
        own = counts[row] - discounts[min(counts[row], len(discounts)) - 1]
        error = max(error, abs((own + freed * block.lower[row]) / total / block.p[row] - 1))
    return error, total


@inline
def _guess(block: _Block, discounts: Array, context: int, smallest: int, counts: Array) -> None:
    """Fill in the context's counts, supposing that this one has the smallest share.

    With 0, all are supposed to have the last discount.
    """
    rows, gamma = range(block.starts[context], block.starts[context + 1]), block.gamma[context]
    total, most, least = 0.0, len(discounts), 1.0
    for row in rows:
        total, share = total + discounts[most - 1] / gamma, block.p[row] - gamma * block.lower[row]
        if share > _NO_SHARE * block.p[row]:
            least = min(least, share)
    total = (smallest - discounts[min(smallest, most) - 1]) / least if smallest else total
    for _ in range(4):
        freed, before = 0.0, total
        for row in rows:
            kept = (block.p[row] - gamma * block.lower[row]) * total
            nearest = min(max(kept + discounts[most - 1] + 0.5, most), 1e15)
            count = int(nearest) if kept == kept else most
            miss = abs(count - discounts[most - 1] - kept)
            for other in range(1, most):
                if abs(other - discounts[other - 1] - kept) < miss:
                    count, miss = other, abs(other - discounts[other - 1] - kept)
            counts[row], freed = count, freed + discounts[min(count, most) - 1]
        total = freed / gamma
        if abs(total - before) < 0.01:
            break


@jit
def _solve(block: _Block, discounts: Float64s, trial: Int64s, counts: Int64s) -> tuple[int, int]:
    """Fill `counts`. Returns how many contexts fit no counts, and how many fit several totals.

    Of several totals, a context takes the smallest that its inflow allows.
    """
    failed = ambiguous = 0
    for context in range(len(block.gamma)):
        first, chosen, least, several = block.starts[context], 0, _TOLERANCE, False
        if block.known[first]:
            failed += not _misfit(block, discounts, context, block.known)[0] < _TOLERANCE
            continue
        for smallest in range(len(discounts) + 2):
            _guess(block, discounts, context, smallest, trial)
            error, total = _misfit(block, discounts, context, trial)
            if not error < _TOLERANCE:
                continue
            better = error < least
            if chosen and abs(total - chosen) > 0.01 * total:
                several, inflow = True, block.inflow[context]
                better = total > chosen if chosen < inflow else inflow <= total < chosen
            if better:
                chosen, least = total, error
                for row in range(first, block.starts[context + 1]):
                    counts[row] = trial[row]
        failed, ambiguous = failed + (chosen == 0), ambiguous + several
    return failed, ambiguous


def _values(stored: Array, which: int) -> Array:
    return np.exp((~stored).view(np.float32)[which::2], dtype=np.float64)


def _read(columns: Sequence[Column], first: int, interpolated: bool) -> tuple[_Block, Array]:
    """(the block, which of the level's rows it holds)."""
    prefix, stored, lower, known, contexts, inflow = (column.read() for column in columns)
    rows = np.flatnonzero(stored)
    starts = np.flatnonzero(np.diff(prefix := prefix[rows], prepend=-1))
    own, lower = prefix[starts] - first, _values(lower[rows], 0)
    gamma = _values(contexts[own], 1)
    if not interpolated and len(rows):
        gamma, lower = gamma * (1 - np.add.reduceat(lower, starts)), np.zeros_like(lower)
    wide = (each.astype(np.int64, copy=False) for each in (inflow[own], known[rows]))
    p = _values(stored[rows], 0)
    return _Block(np.append(starts, len(rows)), gamma, next(wide), p, lower, next(wide)), rows


def _solved(block: _Block, discounts: Sequence[float] | Array) -> tuple[Array, int, int]:
    trial, counts = np.zeros((2, len(block.p)), np.int64)
    failed, ambiguous = _solve(block, np.array(discounts, np.float64), trial, counts)
    return counts, failed, ambiguous


def _solve_block(
    store: Store, columns: Sequence[Column], first: int, interpolated: bool, discounts: Array
) -> tuple[Piece, int, int]:
    block, rows = _read(columns, first, interpolated)
    counts = np.zeros(len(columns[0]), np.int64)
    counts[rows], failed, ambiguous = _solved(block, discounts)
    return store(counts), failed, ambiguous


def _from_steps(block: _Block) -> Iterator[list[Array]]:
    """Possible discounts from each of a few contexts, for a model with few lone successors.

    The shares of two large counts that follow each other differ by 1 / T. The three smallest shares
    are then likely those of the counts 1, 2 and 3, in some order.
    """
    sizes = np.diff(block.starts)
    for context in np.argsort(abs(sizes - _TELLING), kind="stable")[:_CANDIDATES]:
        rows = slice(*block.starts[context : context + 2])
        shares = np.sort(block.p[rows] - block.gamma[context] * block.lower[rows])
        shares = shares[np.diff(shares, prepend=-1) > 1e-3 * shares]
        totals = np.unique(np.rint(1 / np.diff(shares)[2:6]))
        orders = list(map(np.array, permutations(shares[:3])))
        found = (np.arange(1, 4) - total * own for total in totals for own in orders)
        yield [each for each in found if each.min() >= 0]


def _runs(block: _Block, context: int) -> list[Array]:
    """The context's shares, in ascending groups of equal ones."""
    rows = slice(*block.starts[context : context + 2])
    shares = np.sort(block.p[rows] - block.gamma[context] * block.lower[rows])
    return np.split(shares, np.flatnonzero(np.diff(shares) > 1e-2 * shares[1:]) + 1)


def _implied(block: _Block, discounts: Array) -> Iterator[Array]:
    """Other discounts, from contexts that fit none: the share of a count of 1 gives the total."""
    failed = np.flatnonzero(_solved(block, discounts)[0][block.starts[:-1]] == 0)
    failed = failed[np.argsort(-np.diff(block.starts)[failed], kind="stable")]
    for context in failed[:_CANDIDATES]:
        shares = np.array([run.mean() for run in _runs(block, context)[:4]])
        for once in shares[shares > 0]:
            kept = shares[shares != once] * (1 - discounts[0]) / once
            for second in (discounts[1], *(2 - kept[kept < 2])):
                for third in (discounts[2], 3, *np.add.outer(-kept[-1:] % 1, range(3)).ravel()):
                    yield np.array([discounts[0], second, third])


def _infer_discounts(block: _Block) -> Array:
    """The three discounts that fit most contexts.

    Known counts give them by least squares. Otherwise a context with one successor has
    gamma = D(c) / c, so they are small multiples of the commonest such backoffs.
    """
    alone = np.sort(block.gamma[np.diff(block.starts) == 1])
    groups = np.split(alone, np.flatnonzero(np.diff(alone) > 1e-5 * alone[1:]) + 1)
    common = [g.mean() for g in sorted(groups, key=len, reverse=True)[:_CANDIDATES] if len(g)]
    tried = [_FALLBACK, *([each] * 3 for each in common[:1])]
    if block.known.any():
        kinds = block.known.clip(0, 3)[:, None] == [1, 2, 3]
        sizes = np.add.reduceat(kinds, block.starts[:-1], dtype=np.int64)
        totals = np.add.reduceat(block.known, block.starts[:-1]).clip(1, None)
        tried.insert(0, np.linalg.lstsq(sizes / totals[:, None], block.gamma)[0])

    def misfits(discounts: Any) -> int:
        return _solved(block, discounts)[1]

    best = np.array(min(tried, key=misfits))
    for others in _from_steps(block) if misfits(best) else ():
        if not misfits(best := min([best, *others], key=misfits)):
            break
    for k, counts in ((0, [1]), (1, [2]), (2, range(3, 9))):
        if not misfits(best):
            break
        values = [count * each for count in counts for each in common if count * each < k + 1]
        values += [3.0] * (k == 2)
        best = min([best, *(np.where(np.arange(3) == k, v, best) for v in values)], key=misfits)
    if len(block.p) < _FEW_ROWS:
        best = min([best, *_implied(block, best)], key=misfits)
    return best


def check_recoverable(model: Earlier) -> None:
    """Refuse what its own record shows to hold no counts."""
    about, tables = model.about, model.tables
    if about.get("quantised") or "quantised" in str(about.get("source")):
        raise NoCounts("it is quantised")
    has_fillers = any(len(table.fillers) for table in tables.higher)
    if has_fillers or {"prune", "entropy", "budget", "cut_to"} & set(about):
        raise NoCounts("it is pruned")
    if about.get("learned"):
        raise NoCounts("its discounts were learned")
    if (name := about.get("smoothing", "imported")) not in ("mkn", "kn", "imported"):
        raise NoCounts(f"its smoothing is {name}, not Kneser-Ney")
    if tables.order == 1:
        raise NoCounts("it has only 1-grams")


def _present(stored: Array) -> Array:
    return (stored != 0).view(np.int8)


class _Recovery:
    def __init__(
        self, space: Workspace, levels: Sequence[Level], stored: Sequence[Column], model: Earlier
    ) -> None:
        self.space, self.levels, self.stored = space, levels, stored
        self.interpolated = model.about.get("form") != "backoff"
        self.discounts = dict(enumerate(model.about.get("discounts", []), 1))
        self.tallies: dict[int, Array] = {}

    def solve(self, n: int, inflow: Column) -> tuple[Column, int]:
        """(the counts of order `n` that no longer n-gram implies, how many were ambiguous)."""
        space, level, stored = self.space, self.levels[n - 1], self.stored
        known = Column.zeros(len(level))
        if n < len(self.levels):
            present = each_row(space, _present, stored[n])
            known = bincount(space, self.levels[n].suffix, len(level), np.dtype(np.int32), present)
        own = level.prefix, stored[n - 1], take(space, stored[n - 2], level.suffix), known
        blocks = []
        for rows, span in spans_of(space, level, len(inflow)):
            columns = [*(c[rows] for c in own), stored[n - 2][span], inflow[span]]
            blocks.append((columns, span.start, self.interpolated))
        if n not in self.discounts:
            larger = max(blocks[:2], key=lambda block: len(block[0][0]))
            self.discounts[n] = _infer_discounts(_read(*larger)[0])
        results = space.map(_solve_block, ((*block, self.discounts[n]) for block in blocks))
        if failed := sum(each[1] for each in results):
            raise NoCounts(
                f"no counts give its {n}-grams in {failed:,} contexts, as happens if it was "
                "pruned, mixed, quantised or smoothed in another way"
            )
        found = space.column([each[0] for each in results], np.int64)
        self.tallies[n] = tally_column(space, each_row(space, or_else, known, found))
        return found, sum(each[2] for each in results)


def recover_counts(
    space: Workspace,
    levels: Sequence[Level],
    stored: Sequence[Column],
    model: Earlier,
    vocab: Vocabulary,
) -> Recovered:
    """The model's counts. `stored` is as a `TableSource` gives it.

    Raises:
        NoCounts: If no counts of whole sentences give this model.
    """
    recovery, totals = _Recovery(space, levels, stored, model), None
    inflows = [Column.zeros(len(level)) for level in levels]
    for _ in range(_ROUNDS):
        counts, ambiguous = list[Column](), 0
        for n in range(len(levels), 1, -1):
            show_progress(f"recovering the counts of the {n}-grams")
            found, several = recovery.solve(n, inflows[n - 2])
            if counts:
                implied = sums_by(space, levels[n].suffix, counts[0], len(found))
                found = each_row(space, or_else, implied, found)
            counts, ambiguous = [found, *counts], ambiguous + several
        unigrams = sums_by(space, levels[1].suffix, counts[0], len(levels[0])).read()
        opening = unigrams.copy()
        opening[vocab.bos_id] = unigrams[vocab.eos_id]
        inflows = [Column.of(opening), *counts[:-1]]
        if not ambiguous or totals == unigrams.sum():
            break
        totals = unigrams.sum()
    faults = model.about.get("training_tokens", (tokens := unigrams.sum())) / max(tokens, 1) - 1
    faults = int(abs(faults) > _TOLERANCE)
    for level, above, inflow, count in zip(levels, levels[1:], inflows, counts, strict=False):
        closing = each_row(space, partial(np.equal, vocab.eos_id), level.word)
        outflow = sums_by(space, above.prefix, count, len(level))
        faults += count_where(space, partial(differs, slack=_TOLERANCE), closing, inflow, outflow)
    if faults:
        raise NoCounts("the counts that give its n-grams are not those of whole sentences")
    discounts = [(np.array(recovery.discounts[n]), t) for n, t in sorted(recovery.tallies.items())]
    return Recovered([Column.of(unigrams), *counts], discounts)
