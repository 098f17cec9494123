"""Every setting on every test set, from one count of each training size.

The ordinary smoothers run on the test sets' `Evidence` alone, so no tables are built.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.estimate.corpus import Corpus
from torchkn.estimate.counted import count_corpus
from torchkn.estimate.counts import with_continuations
from torchkn.estimate.events import events_in, own_events
from torchkn.estimate.evidence import Evidence, gather_evidence, token_probabilities
from torchkn.estimate.smoothing.jelinek_mercer import JelinekMercer
from torchkn.estimate.tabulate import tally_column
from torchkn.estimate.tune import fit_lambdas, is_tunable, tune
from torchkn.models.running.perplexity import from_totals, per_token, totals
from torchkn.runtime.arrays import Array, offsets_of
from torchkn.runtime.columns.workspace import Workspace
from torchkn.runtime.progress import show_progress
from torchkn.tasks.compare.settings import SKIPPING, Setting
from torchkn.text.encoder import Encoder
from torchkn.text.packed import Packed, join, without_blanks
from torchkn.text.reader import Block, read_text
from torchkn.text.vocabulary import UNK, select_words

_CHURCH_GALE_TOKENS = 4_000_000
_CHURCH_GALE_COUNTS = 9


class TestSet(NamedTuple):
    name: str
    text: Packed
    types: Array  # each token's number among the text's own words


@dataclass(frozen=True)
class Result:
    smoothing: str
    order: int | str
    discounts: int | None
    training_tokens: int
    test: str
    perplexity: float
    perplexity_no_oov: float
    ppl1: float
    oov_tokens: float  # percent of words
    oov_types: float  # percent of different words
    matched_length: float  # the mean
    seen: float  # percent of tokens whose whole n-gram, back to the order or to <s>, was seen
    perplexity_seen: float
    perplexity_unseen: float
    parameters: list[list[float]]  # of each order


def read_test(encoder: Encoder, path: str, encoding: str | None) -> TestSet:
    block = Block(read_text(path, encoding).encode(), path, 1)
    packed = encoder.encode(block)
    types = without_blanks(packed._replace(ids=encoder.as_written(block, True, True)[1])).ids
    if len(types) == 0:
        raise TorchknError(f"{path}: there are no words to test on")
    return TestSet(path, without_blanks(packed), types)


def first_part(corpus: Corpus, share: float, shrink: bool) -> Corpus:
    """The sentences in a share of the corpus. With `shrink`, only their words are known."""
    if share == 1:
        return corpus
    encoder, stream = corpus.encoder, corpus.stream
    cut = max(int(share * len(stream)), 1)
    for block in stream[cut:].blocks(1 << 16):
        ends = np.flatnonzero(block.read() == encoder.vocab.eos_id)
        cut += int(ends[0]) + 1 if len(ends) else len(block)
        if len(ends):
            break
    if shrink:  # ids are in the order of first occurrence
        last = max(int(block.read().max()) for block in stream[:cut].blocks(1 << 22))
        vocab, _ = select_words(encoder.vocab, np.arange(len(encoder.vocab)) <= last)
        encoder = replace(encoder, vocab=vocab)
    return Corpus(encoder, stream[:cut])


def church_gale(corpus: Corpus) -> list[dict[str, Any]]:
    """For bigrams seen c times in every other sentence, their mean count in the rest."""
    stream = corpus.stream[:_CHURCH_GALE_TOKENS].read().astype(np.int64)
    vocab = corpus.encoder.vocab
    keys, odd = stream[:-1] * len(vocab) + stream[1:], np.cumsum(stream[:-1] == vocab.eos_id) % 2
    different, group = np.unique(keys, return_inverse=True)
    counted, held = (np.bincount(group, half, len(different)) for half in (odd, 1 - odd))
    scale = counted.sum() / max(held.sum(), 1)
    return [
        {"count": c, "bigrams": int(mask.sum()), "held_out_count": float(held[mask].mean() * scale)}
        for c in range(1, _CHURCH_GALE_COUNTS + 1)
        if (mask := counted == c).any()
    ]


def _as_counted(evidence: Sequence[Evidence], order: int, continuation: bool) -> list[Evidence]:
    return [
        each if continuation and n < order else each._replace(count=each.raw)
        for n, each in enumerate(evidence[:order], 1)
    ]


class Sweep:
    """One training size."""

    def __init__(
        self,
        space: Workspace,
        corpus: Corpus,
        order: int,
        tests: Sequence[TestSet],
        valid: Packed | None,
    ) -> None:
        vocab = corpus.encoder.vocab

        def known(text: Packed) -> Packed:
            return text._replace(ids=np.where(text.ids < len(vocab), text.ids, UNK))

        self.space, self.corpus, self.tests = space, corpus, tests
        self.text, self.valid = known(join([each.text for each in tests])), valid and known(valid)
        levels = with_continuations(space, count_corpus(space, corpus, order).levels)
        self.tallies = [[tally_column(space, c) for c in (x.count, x.used)] for x in levels]
        events = events_in(space, levels, self.text, vocab.bos_id)
        self.evidence = gather_evidence(space, levels, events)
        if self.valid is None:
            events = own_events(space, levels)
        else:
            events = events_in(space, levels, self.valid, vocab.bos_id)
        self.fitting = gather_evidence(space, levels, events)

    def _smoothed(
        self, setting: Setting, order: int, tune_kn: bool
    ) -> tuple[Array, Array, list[Any]]:
        recipe, predicted = setting.recipe, self.corpus.encoder.predicted()
        method = recipe.method
        pairs = enumerate(self.tallies[:order], 1)
        tallies = [pair[method.continuation and n < order] for n, pair in pairs]
        parameters = recipe.parameters(tallies, quiet=True)
        fitting = _as_counted(self.fitting, order, method.continuation)
        if self.valid is not None and is_tunable(recipe) and (tune_kn or not method.continuation):
            parameters = tune(recipe, parameters, fitting, predicted)
        elif isinstance(method, JelinekMercer):
            parameters = fit_lambdas(method, fitting, int(predicted.sum()), left_out=1)
        evidence = _as_counted(self.evidence, order, method.continuation)
        logprob = np.log(token_probabilities(evidence, recipe, parameters, predicted))
        matched = np.sum([each.token_row >= 0 for each in evidence], 0)
        return logprob, matched, [each.tolist() for each in parameters]

    def _built(self, setting: Setting, seed: int) -> tuple[Array, Array, list[Any]]:
        from torchkn.models.loader import open_engine
        from torchkn.models.module.language_model import from_checkpoint
        from torchkn.models.skip.train import SkipOptions, train_skip_model
        from torchkn.models.unbounded.train import train_unbounded

        if setting.order is None:
            checkpoint = train_unbounded(self.space, self.corpus, setting.recipe)
        else:
            options = SkipOptions(setting.order, SKIPPING[setting.smoothing], seed=seed)
            valid = None if options.weights == "uniform" else self.valid
            checkpoint = train_skip_model(self.space, self.corpus, options, valid)
        logprob, matched = open_engine(from_checkpoint(checkpoint)).kernel(*self.text[:2], True)
        return logprob, matched, checkpoint.about.get("discounts", [])

    def results(self, setting: Setting, tune_kn: bool, seed: int) -> Iterator[Result]:
        show_progress(f"{setting.smoothing}, order {setting.order or 'inf'}")
        if setting.order is None or setting.smoothing in SKIPPING:
            logprob, matched, parameters = self._built(setting, seed)
        else:
            logprob, matched, parameters = self._smoothed(setting, setting.order, tune_kn)
        (ids, offsets, _), vocab = self.text, self.corpus.encoder.vocab
        bounds = offsets_of([len(each.types) for each in self.tests])
        longest = np.arange(len(ids)) - np.repeat(offsets[:-1], np.diff(offsets)) + 2
        oov, word = ids == vocab.unk_id, ids != vocab.eos_id
        seen = (matched >= longest.clip(0, setting.order)) & ~oov
        for test, span in zip(self.tests, map(slice, bounds, bounds[1:]), strict=True):
            whole = from_totals(totals(logprob[span], oov[span], len(test.text.offsets) - 1))
            parts = (logprob[span][mask] for mask in (seen[span], ~seen[span] & ~oov[span]))
            on_seen, on_unseen = (per_token(x.sum(dtype=np.float64), len(x)) for x in parts)
            oov_types, types = (len(np.unique(test.types[mask[span]])) for mask in (oov, word))
            yield Result(
                setting.smoothing,
                setting.order or "inf",
                setting.discounts,
                len(self.corpus.stream) - 1,
                test.name,
                whole.perplexity,
                whole.perplexity_no_oov,
                whole.ppl1,
                100 * whole.oov / (whole.tokens - whole.sentences),
                100 * oov_types / types,
                float(matched[span].mean()),
                100 * float(seen[span].mean()),
                on_seen,
                on_unseen,
                parameters,
            )
