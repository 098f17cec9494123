"""A corpus to a skip n-gram checkpoint."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchkn.errors import TorchknError
from torchkn.estimate.corpus import Corpus
from torchkn.estimate.smoothing.kneser_ney import ModifiedKneserNey
from torchkn.formats.checkpoint import Checkpoint
from torchkn.models.skip.classes import cluster
from torchkn.models.skip.counts import Counts, context_words, count_patterns, memory_needed
from torchkn.models.skip.fit import Fitter, repeatable
from torchkn.models.skip.pattern_tables import PatternTables
from torchkn.models.skip.patterns import ORDER_LIMIT, WEIGHTS, choose_masks, name, put_patterns
from torchkn.models.skip.weights import Gated, Recursive
from torchkn.runtime.arrays import INT32_LIMIT, Array
from torchkn.runtime.columns.workspace import Workspace
from torchkn.runtime.memory import format_size
from torchkn.runtime.progress import notice, show_progress
from torchkn.text.packed import Packed

_HIDDEN, _EMBEDDING = 64, 24
_EMBEDDED_WORDS, _EMBEDDED_COUNT = 4000, 20  # the most frequent words, if seen this often
_CLASS_TOKENS = 2000  # of the corpus, for each class
# For (gated, learned): passes over the corpus, the most tokens in all, and the learning rate.
_EPOCHS, _TOKENS, _RATE = (4, 1), (12_000_000, 200_000), (0.006, 0.1)
_LEAST_STEPS = 120


@dataclass(frozen=True)
class SkipOptions:
    order: int
    weights: str = "gated"
    patterns: int | None = None
    prune: Sequence[int] = (0,)
    seed: int = 0
    classes: int = 110  # with 0, the gate sees only counts and mixes only patterns

    def __post_init__(self) -> None:
        if not 2 <= self.order <= ORDER_LIMIT:
            raise TorchknError(f"--smoothing glm has orders 2 to {ORDER_LIMIT}")
        if self.weights not in WEIGHTS:
            raise TorchknError(f"--skip-weights {self.weights} is not one of {', '.join(WEIGHTS)}")
        most = 1 << (self.order - 1)
        if self.patterns is not None and not self.order <= self.patterns <= most:
            raise TorchknError(f"--skip-patterns must be from {self.order} to {most} at this order")
        if self.prune[0]:
            raise TorchknError("the first --prune threshold must be 0 for glm; use --min-count")


def _recursive(found: Counts) -> tuple[Recursive, dict[str, Array]]:
    weighting = Recursive(found.patterns)
    values = {name: np.zeros(shape, np.float32) for name, shape in weighting.shapes.items()}
    for discounts, tallies in zip(values["discounts"], found.tallies, strict=True):
        discounts[: len(tallies)] = [ModifiedKneserNey().estimate(tally)[0] for tally in tallies]
    return weighting, values


def _gated(
    found: Counts, ids: Array, size: int, options: SkipOptions
) -> tuple[Gated, dict[str, Array], dict[str, int], Array]:
    """(the weighting, its first values, its sizes, [2, V] p(w | class) and that less one token)."""
    show_progress("finding word classes")
    counts = np.bincount(ids, minlength=size)
    classes = cluster(ids, counts, max(min(options.classes, len(ids) // _CLASS_TOKENS + 4), 1))
    totals = np.bincount(classes, counts)
    ranked = np.argsort(-counts, kind="stable")[:_EMBEDDED_WORDS]
    ranked = ranked[counts[ranked] >= _EMBEDDED_COUNT]
    # Embedding rows: no word; a word never seen, as <s> is; a rare word; classes; frequent words.
    rows = np.zeros((size + 1, 2), np.int32)
    rows[:size] = np.column_stack([np.where(counts > 0, 3 + classes, 1), np.full(size, 2)])
    rows[ranked, 1] = 3 + len(totals) + np.arange(len(ranked))
    used = options.classes > 0
    sizes = {
        "hidden": _HIDDEN,
        "embedding": _EMBEDDING * used,
        "classes": len(totals) * used,
        "rows": 3 + len(totals) + len(ranked),
    }
    weighting, values = Gated(found.patterns, size, sizes), dict[str, Array]()
    random = np.random.default_rng(options.seed % 2**64)
    for key, shape in weighting.shapes.items():
        spread = 0.5 if key == "embeddings" else 0.08
        values[key] = (random.uniform(-1, 1, shape) * spread).astype(np.float32)
    values["embeddings"][3 + len(totals) :] = 0
    if used:
        values["output.bias"][-len(totals) :] = np.log(totals / totals.sum()) + 2
    shares = [(counts - k).clip(0, None) / (totals[classes] - k).clip(1, None) for k in (0, 1)]
    in_class = np.array(shares, np.float32)
    values |= {"word.share": in_class[0], "word.class": classes, "word.rows": rows}
    return weighting, values, sizes, in_class


def _describe(found: Counts) -> list[dict[str, Any]]:
    return [
        {
            "pattern": name(each.mask),
            "entries": each.entries.layout.count,
            "singletons": round(float(tallies[0, 1] / max(tallies[0].sum(), 1)), 4),
        }
        for each, tallies in zip(found.patterns, found.tallies, strict=True)
    ]


def train_skip_model(
    space: Workspace, corpus: Corpus, options: SkipOptions, valid: Packed | None
) -> Checkpoint:
    encoder, vocab, gated = corpus.encoder, corpus.encoder.vocab, options.weights == "gated"
    if valid is not None and options.weights == "uniform":
        raise TorchknError("--valid has nothing to tune in --skip-weights uniform")
    if len(corpus.stream) >= min(INT32_LIMIT, space.room // (8 * options.order)):
        raise TorchknError(f"glm counts in memory, where {len(corpus.stream):,} tokens do not fit")
    ids, masks = corpus.stream[1:].read(), choose_masks(options.order, options.patterns)
    text = Packed(ids, np.append(0, np.flatnonzero(ids == vocab.eos_id) + 1))
    words = context_words(text, options.order - 1, vocab.bos_id)
    stored, peak = memory_needed(words, ids, masks)
    need = f"{len(masks)} patterns need about {format_size(stored)} uncut"
    need += f", and {format_size(peak)} while counting"
    if peak > space.room:
        raise TorchknError(
            f"{need}, but {format_size(space.room)} may be used; keep fewer with --skip-patterns"
        )
    notice(need)
    prune = [options.prune[min(k, len(options.prune) - 1)] for k in range(options.order)]
    found = count_patterns(words, ids, len(vocab), masks, not gated, prune)
    body = dict[str, Any](order=options.order, patterns=len(masks), weights=options.weights)
    weighting: Gated | Recursive
    if gated:
        weighting, values, body["sizes"], in_class = _gated(found, ids, len(vocab), options)
    else:
        weighting, values = _recursive(found)
    if options.weights != "uniform":
        with repeatable():
            predicted, k = encoder.predicted(), int(not gated)
            fitter = Fitter(
                PatternTables(found.patterns, len(vocab), torch.from_numpy),
                weighting,
                {name: torch.from_numpy(x) for name, x in (values | weighting.arrays).items()},
                torch.from_numpy(predicted / predicted.sum()).float(),
                torch.from_numpy(in_class) if gated else None,
                torch.Generator().manual_seed(options.seed % 2**63),
            )
            names = [name for name in values if name.endswith(("weight", "bias", "logits"))]
            total = min(_EPOCHS[k] * len(ids), _TOKENS[k])
            size = min(512, 1 << max(total // _LEAST_STEPS, 32).bit_length() - 1)
            own = torch.from_numpy(words), torch.from_numpy(ids)
            rows = fitter.shuffled(len(ids), total)
            fitter.descend(own, rows, names + ["embeddings"] * gated, _RATE[k], size, prune)
            if valid is not None:
                back = context_words(valid, options.order - 1, vocab.bos_id)
                fitter.adapt((torch.from_numpy(back), torch.from_numpy(valid.ids)), names)
            values = {name: fitter.values[name].numpy() for name in values}
    whole = [each for each in found.patterns[1:] if each.mask & (each.mask + 1) == 0]
    about = {
        "smoothing": "glm",
        "skip_weights": options.weights,
        "training_tokens": len(ids),
        "tuned": valid is not None,
        "ngrams": [len(vocab), *(each.entries.layout.count for each in whole)],
        "patterns": _describe(found),
    }
    about |= {"prune": prune} if any(prune) else {}
    checkpoint = Checkpoint("glm", encoder, body, values, about)
    put_patterns(checkpoint, found.patterns)
    return checkpoint
