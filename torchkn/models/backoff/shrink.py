"""A smaller checkpoint from a larger one."""

import json
import math
from dataclasses import replace

from torchkn.errors import TorchknError, warn
from torchkn.formats.checkpoint import Checkpoint, backoff_checkpoint
from torchkn.models.contract.kinds import tables_for
from torchkn.runtime.memory import parse_size
from torchkn.tables import prune, quantize

_HEADER_BYTES = 512  # for each order, at most


def quantised(checkpoint: Checkpoint, bits: int) -> Checkpoint:
    tables = quantize.quantise(tables_for(checkpoint, "cannot quantise"), bits)
    made = backoff_checkpoint(checkpoint.encoder, tables, checkpoint.about | {"quantised": bits})
    before, after = (sum(t.nbytes for t in each.tensors.values()) for each in (checkpoint, made))
    if after > before:
        warn(f"at {bits} bits the model grows, codebooks included; use fewer bits, or none")
    return made


def pruned(
    checkpoint: Checkpoint, entropy: float | None, ngrams: int | None, size: int | str | None
) -> Checkpoint:
    if [entropy, ngrams, size].count(None) != 2:
        raise TorchknError("give one of --entropy, --ngrams and --size")
    if entropy is not None and not 0 <= entropy < math.inf:
        raise TorchknError("--entropy must be a number of 0 or more, such as 1e-7")
    if not checkpoint.normalised:
        raise TorchknError("stupid backoff gives scores, not probabilities, so it has no entropy")
    tables, vocab = tables_for(checkpoint, "cannot prune"), checkpoint.encoder.vocab
    target = None if size is None else parse_size(size)
    rises = prune.worth(tables, vocab.bos_id, vocab.eos_id)
    if target is not None:
        settings, rest = replace(checkpoint, tensors={}).flatten()
        header = 2 * len(json.dumps(settings)) + _HEADER_BYTES * tables.order
        other = header + sum(tensor.nbytes for tensor in rest.values())
        tables, entropy = prune.fit_size(tables, rises, target, other)
    else:
        entropy = (
            prune.threshold_for(tables, rises, int(ngrams or 0)) if entropy is None else entropy
        )
        tables = prune.keep_above(tables, rises, entropy)
    about = {key: value for key, value in checkpoint.about.items() if key != "quantised"}
    return backoff_checkpoint(checkpoint.encoder, tables, about | {"entropy": entropy})
