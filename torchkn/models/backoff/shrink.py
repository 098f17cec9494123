"""A smaller checkpoint from a larger one, and fitting one into a budget."""

import math
import os
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

from torchkn.errors import TorchknError, TorchknWarning, warn
from torchkn.estimate.options import Budget
from torchkn.formats.checkpoint import Checkpoint, backoff_checkpoint
from torchkn.models.contract.kinds import portable, tables_for
from torchkn.models.files.model_file import write_model
from torchkn.runtime.memory import format_size
from torchkn.runtime.progress import notice
from torchkn.tables import prune, quantize
from torchkn.tables.file_formats import check_bits_for
from torchkn.text.encoder import Encoder
from torchkn.text.vocabulary import spellings

_ATTEMPTS = 6
_NEARLY = 0.98
_FEW_BITS = 6  # the best trade when most n-grams must go
# First guesses at a file's size: the bytes for a word beside its spelling, those for an n-gram
# beside its values, and those for a bit of each value.
_COSTS = {
    "safetensors": (16, 3.3, 0.28),
    "trie": (25, 2.7, 0.22),
    "probing": (27, 22, 0),
    "arpa": (22, 30, 0),
}


def without_bits(about: dict[str, Any]) -> dict[str, Any]:
    """For a model whose values are floats again."""
    return {key: value for key, value in about.items() if key not in ("quantised", "source_bits")}


def quantised(checkpoint: Checkpoint, bits: int, fingerprint: int | None = None) -> Checkpoint:
    made = _quantised(checkpoint := portable(checkpoint), bits, fingerprint)
    before, after = (sum(t.nbytes for t in each.tensors.values()) for each in (checkpoint, made))
    if after > before:
        warn(f"at {bits} bits the model grows, codebooks included; use fewer bits, or none")
    return made


def _quantised(
    checkpoint: Checkpoint, bits: int | None, fingerprint: int | None = None
) -> Checkpoint:
    if bits is None:
        return checkpoint
    check_bits_for("safetensors", bits)
    exact = tables_for(checkpoint, "cannot quantise")
    tables = quantize.quantise(exact, bits, fingerprint)
    made = backoff_checkpoint(checkpoint.encoder, tables, checkpoint.about | {"quantised": bits})
    if fingerprint is not None and tables.exact:
        warn(
            f"this model's exact keys are no longer than {fingerprint}-bit fingerprints, so they "
            "stay"
        )
    if not tables.exact:
        made.kind, made.body["version"] = "approximate", 3
        made.about["false_matches"] = quantize.false_match_rate(tables)
        made.about["collisions"] = quantize.collision_rate(exact, tables)
    return made


def _file_size(checkpoint: Checkpoint, budget: Budget) -> int:
    with (
        tempfile.TemporaryDirectory("", "torchkn-", budget.temp_dir) as folder,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", TorchknWarning)  # they come when the real file is written
        path = os.path.join(folder, budget.name)
        write_model(path, checkpoint, budget.nemo, budget.format)
        return os.path.getsize(path)


def _bits_for(budget: Budget, room: int, whole: int) -> int | None:
    """Values lose bits only as they must, and go below 8 only if half of the n-grams would."""
    _, key, bit = _COSTS[budget.format]
    if budget.bits is not None or not bit:
        return budget.bits
    for bits, share in ((32, 1.3), (16, 1.5), (8, 0.5)):
        books = (8 << bits) * 4 if bits < 32 else 0
        if bits <= budget.most_bits and (key + bit * bits) * whole * share + books <= room:
            return None if bits == 32 else bits
    return min(_FEW_BITS, budget.most_bits)


def within(
    budget: Budget, make: Callable[[int], Checkpoint], encoder: Encoder, whole: int
) -> Checkpoint:
    """The model that fills a budget.

    `make` gives one with at most so many n-grams above the unigrams, of which there are `whole`.
    """
    words, (word, key, bit) = len(encoder.vocab), _COSTS[budget.format]
    if (size := budget.size) is None:
        return _quantised(make(budget.higher(words)), budget.own_bits)
    fixed = word * words + len(spellings(encoder.vocab)[0])
    if encoder.subwords is not None and budget.format == "safetensors":
        fixed += len(encoder.subwords.data)
    bits = _bits_for(budget, size - fixed, whole)
    cost, best = key + bit * (bits or 32), None
    low, high = -1, whole + 1  # low fits; high does not
    most = int(max(size - fixed, size / 50) / cost)
    tried: tuple[int, int] | None = None
    for attempt in range(1, 10 * _ATTEMPTS):
        made = _quantised(floats := make(most := min(max(most, low + 1), high - 1)), bits)
        if (used := _file_size(made, budget)) <= size:
            low, best = most, made
        elif (high := most) == 0:
            if (bare := _file_size(floats, budget)) > size:
                raise TorchknError(f"the vocabulary and unigrams alone take {format_size(bare)}")
            raise TorchknError(
                f"at {bits} bits the codebooks take {format_size(used - bare)}, beside "
                f"{format_size(bare)} of unigrams; give --quantize fewer bits, or raise --size"
            )
        enough = _NEARLY * size < used <= size or high == low + 1 or attempt >= _ATTEMPTS
        if best is not None and enough:
            break
        if tried is not None and (slope := (used - tried[1]) / (most - tried[0])) > 0:
            cost = slope
        tried = most, used
        most += math.floor((size * (1 - 0.005 * attempt) - used) / cost)
    assert best is not None
    kept = sum(tables_for(best, "").counts)
    values = f", with {bits} bits for each value" if bits else ""
    notice(f"kept {kept:,} of {words + whole:,} n-grams{values}")
    return best


def by_entropy(
    checkpoint: Checkpoint, target: Budget | float, bits: int | None = None
) -> Checkpoint:
    """Stolcke's method, to a budget or at a threshold. `bits` goes with a threshold."""
    if not checkpoint.normalised:
        raise TorchknError("stupid backoff gives scores, not probabilities, so it has no entropy")
    tables, vocab = tables_for(checkpoint, "cannot prune"), checkpoint.encoder.vocab
    rises = prune.worth(tables, vocab.bos_id, vocab.eos_id)
    about = without_bits(checkpoint.about)

    def above(entropy: float) -> Checkpoint:
        kept = prune.keep_above(tables, rises, entropy)
        return backoff_checkpoint(checkpoint.encoder, kept, about | {"entropy": entropy})

    if not isinstance(target, Budget):
        return _quantised(above(target), bits)
    whole = sum(tables.counts[1:])
    return within(
        target, lambda most: above(prune.threshold_for(rises, most)), checkpoint.encoder, whole
    )
