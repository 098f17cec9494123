"""SRILM's `ngram-count`: count n-grams, and estimate a backoff model."""

import math
import os
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.estimate.count_files import read_count_files
from torchkn.estimate.counted import count_corpus
from torchkn.estimate.counts import Level, with_continuations
from torchkn.estimate.options import Options
from torchkn.estimate.smoothing.katz import good_turing
from torchkn.estimate.smoothing.method import DISCOUNT_LIMIT, SRILM_NOTHING
from torchkn.estimate.smoothing.recipe import METHODS, Recipe
from torchkn.estimate.tabulate import Smoothing, tally_column
from torchkn.formats.counts import count_writer
from torchkn.models.backoff.train import write_orders
from torchkn.models.counter import Found
from torchkn.models.trainer import workspace_for
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.workspace import Workspace
from torchkn.runtime.files import writing
from torchkn.runtime.progress import progress_line
from torchkn.runtime.threads import ordered_map
from torchkn.text.packed import frame
from torchkn.text.vocabulary import BOS, EOS, UNK
from torchkn.text.words import Words, split_words
from torchkn_programs import models, text
from torchkn_programs.cut_offs import cut_off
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

_NUMBERED = range(1, 10)  # the orders that have flags of their own
_METHODS = {
    "kndiscount": "mkn",
    "ukndiscount": "kn",
    "wbdiscount": "witten-bell",
    "ndiscount": "natural",
    "cdiscount": "absolute",
    "addsmooth": "additive",
}
_FOR_EACH_ORDER = {
    **dict.fromkeys(("kndiscount", "ukndiscount", "wbdiscount", "ndiscount"), Flag()),
    "cdiscount": Flag(number(float, 0, 1)),
    "addsmooth": Flag(number(float, 0)),
    "interpolate": SWITCH,
    "write": FILE,
}
_LEAST, _MOST = number(float, 0, 2**53), number(int, 0, DISCOUNT_LIMIT)
FLAGS = SRILM | {
    "text": FILE,
    "read": FILE,
    "sort": SWITCH,
    "write-order": Flag(number(int, 0), 0),
    "debug": Flag(number(int, 0), 0),  # it changes only what SRILM prints on standard error
    "kn-modify-counts-at-end": SWITCH,
    "gtmin": Flag(_LEAST, 1),  # as in SRILM, these two are only for the orders past 9
    "gtmax": Flag(_MOST, 5),
    **{f"gt{n}min": Flag(_LEAST, 1 if n < 3 else 2) for n in _NUMBERED},
    **{f"gt{n}max": Flag(_MOST, 1 if n < 2 else 7) for n in _NUMBERED},
    **{f"{key}{n}": flag for key, flag in _FOR_EACH_ORDER.items() for n in ("", *_NUMBERED)},
}


def _chosen(given: Given, n: int | str) -> tuple[str, float]:
    """An order's method, by torchkn's name, and its constant if it has one."""
    flags = [key for key in _METHODS if given.get(f"{key}{n}") is not None]
    if len(flags) > 1:
        raise UsageError(f"-{flags[0]}{n} and -{flags[1]}{n} conflict; give one of them")
    if flags:
        return _METHODS[flags[0]], given[f"{flags[0]}{n}"]
    return _chosen(given, "") if n else ("katz", 0)


def _recipe(given: Given, n: int) -> Recipe:
    (name, constant), own = _chosen(given, n), n if n in _NUMBERED else ""
    method, least = METHODS[name](), given[f"gt{own}min"]
    whole = name in ("katz", "kn", "mkn")  # whose cut-offs SRILM rounds down
    threshold = max(
        (int(least) if whole else math.ceil(least)) - 1, name == "absolute" and constant == 1
    )
    interpolates = (
        given["interpolate"] or given[f"interpolate{own}"]
    ) and "interpolated" in method.forms
    plain = name in ("absolute", "additive") and not constant and not threshold
    return Recipe(name, method, not interpolates, (int(threshold),), 0 if plain else SRILM_NOTHING)


def _discounted(given: Given, n: int, recipe: Recipe, tally: Array) -> tuple[Recipe, Array]:
    """An order's recipe and parameters, from its counts of counts."""
    if recipe.name == "katz":
        most = given[f"gt{n if n in _NUMBERED else ''}max"] * bool(tally[1])
        while most and not tally[most + 1]:
            most -= 1
        ratios, plain = good_turing(tally, most)
        valid = np.isfinite(ratios) & (ratios > SRILM_NOTHING) & (plain <= 1)
        recipe = recipe if most or recipe.prune[0] else replace(recipe, reserve=0)
        return recipe, np.append(np.where(valid, ratios, 1), 1)
    if not recipe.method.continuation:
        return recipe, np.array([_chosen(given, n)[1]], np.float64)
    discounts, held = recipe.method.estimate(tally)
    if not held or not tally[1 : len(discounts) + 2].all():
        raise TorchknError(
            f"the Kneser-Ney discounts of order {n} cannot be estimated, as happens with small or "
            "repetitive text; use -wbdiscount"
        )
    return recipe, discounts


def _counted(space: Workspace, given: Given) -> Found:
    lexicon = text.first_words(given, text.listed_words(given, given["vocab"]))

    def ids_of(words: Words) -> Array:
        return lexicon.look_up(*words[:2], grow=not given["vocab"]).clip(UNK, None)

    def sentences() -> Iterator[Array]:
        blocks, strays = text.text_blocks(given["text"]) if given["text"] else (), 0
        for words in ordered_map(lambda b: split_words(text.folded(given, b.data)), blocks, 2):
            ends = words.line_ends[np.diff(words.line_ends, prepend=np.uint32(0)) > 0]
            ids, _, more = frame(ids_of(words), ends, (UNK, BOS, EOS))
            strays += more
            yield ids
        if strays:
            warn(f"{strays:,} <s> or </s> in mid-sentence were counted as unknown words")

    listed = {}
    if given["read"]:
        prepare = bytes.lower if given["tolower"] else bytes
        listed = dict(read_count_files(space, [given["read"]], None, prepare, ids_of))
        if given["limit-vocab"] and any((ids.read() == UNK).any() for ids, _ in listed.values()):
            raise TorchknError("-limit-vocab is not supported with counts of words outside -vocab")
    corpus = text.corpus_of(space, lexicon, sentences())._replace(listed=listed)
    counted = count_corpus(space, corpus, given["order"])
    if not counted.balanced:
        warn("the counts are not those of whole sentences, so the result may differ from SRILM's")
    return Found(space, corpus.encoder, counted.levels)


def _write_lm(path: str, found: Found, recipes: list[Recipe], given: Given) -> None:
    (space, encoder, raw), predicted = found, text.events(found.encoder, given)
    if not raw[0].count.read().any():
        raise TorchknError(f"{given['text'] or given['read']}: there are no words to train on")
    levels = tallied = cut_off(space, raw, recipes, predicted)
    if given["kn-modify-counts-at-end"]:
        tallied = cut_off(
            space, raw, [replace(r, method=METHODS["katz"]()) for r in recipes], predicted
        )
    each = (
        _discounted(given, n, recipe, tally_column(space, level.used))
        for n, (recipe, level) in enumerate(zip(recipes, tallied, strict=False), 1)
    )
    settled, parameters = zip(*each, strict=True)
    listed = predicted | (raw[0].count.read() > 0)
    listed[[UNK, BOS]] = given["unk"], True
    smoothing = Smoothing(levels, settled[0], parameters, predicted, settled)
    ids = np.arange(len(listed), dtype=np.int32)
    write_orders(space, smoothing, ids, models.Writer(path, encoder, listed), tables=False)


def _write_counts(path: str, found: Found, order: int, sort: bool) -> None:
    """An `order` of 0 stands for all."""
    lines = count_writer(found.encoder)
    orders = [n for n in range(1, len(found.levels) + 1) if order in (0, n)]
    spans = ((n, span) for n in orders for span in found.spans(n, (1 << 18) // n))
    blocks = ordered_map(
        lambda each: lines(*found.rows(*each))[0].tobytes(), spans, found.space.threads
    )
    with writing(path) as file:
        file.writelines(
            sorted(chain.from_iterable(b.splitlines(True) for b in blocks)) if sort else blocks
        )


def _as_written(found: Found, recipes: list[Recipe]) -> Found:
    """SRILM writes Kneser-Ney's counts where it uses them, and counts <s> as it does </s>."""
    levels: list[Level] = list(found.levels)
    for k, recipe in enumerate(recipes[: len(levels) - 1]):
        if recipe.method.continuation:
            adjusted = with_continuations(found.space, found.levels[k : k + 2])[0].used
            levels[k] = replace(levels[k], count=adjusted)
    unigrams = levels[0].count.read().copy()
    unigrams[BOS] = found.levels[0].count.read()[EOS]
    return found._replace(levels=[replace(levels[0], count=Column.of(unigrams)), *levels[1:]])


def run(words: list[str]) -> None:
    given = parse(FLAGS, words)
    _chosen(given, "")
    recipes = [_recipe(given, n) for n in range(1, given["order"] + 1)]
    if not given["text"] and not given["read"]:
        raise UsageError("give the text with -text, or counts with -read")
    counts = [(given[f"write{n}"], n) for n in _NUMBERED if given[f"write{n}"]]
    if given["write"] or not (counts or given["lm"] or given["write-vocab"]):
        counts.append((given["write"] or "-", given["write-order"]))
    outputs = [given["lm"], given["write-vocab"], *(path for path, _ in counts)]
    text.check_files([given["text"], given["read"], given["vocab"]], outputs)
    text.check_kept([given["text"]], outputs)
    with progress_line(), workspace_for(Options()) as space:
        found = _counted(space, given)
        if given["lm"] and given["prune"]:
            with tempfile.TemporaryDirectory() as folder:
                _write_lm(whole := os.path.join(folder, "whole.arpa"), found, recipes, given)
                model = models.read_model(whole, given, text.first_words(given, b""))
            models.write_model(given["lm"], models.pruned(model, given), given)
        elif given["lm"]:
            _write_lm(given["lm"], found, recipes, given)
        if given["write-vocab"]:
            text.write_vocab(given["write-vocab"], found.encoder.vocab)
        for path, order in counts:
            _write_counts(path, _as_written(found, recipes), order, given["sort"])
