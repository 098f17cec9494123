"""The functions that give a model."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

from torchkn.errors import TorchknError
from torchkn.estimate.corpus import Source
from torchkn.estimate.options import Options
from torchkn.models.backoff.shrink import pruned, quantised
from torchkn.models.language_model import (
    LanguageModel,
    core_of,
    from_checkpoint,
    from_file,
    open_model,
)
from torchkn.models.mixture import fit
from torchkn.models.model_file import ModelFile
from torchkn.models.trainer import train_checkpoint
from torchkn.runtime.devices import choose_device
from torchkn.runtime.files import PathLike
from torchkn.runtime.progress import progress_line


def load(
    path: PathLike,
    device: Any = "cpu",
    *,
    encoding: str | None = None,
    tokenizer: Any = None,
    vocab: PathLike | Iterable[str] | None = None,
    mmap: bool = True,
    verify: bool = False,
) -> LanguageModel:
    """A checkpoint, mapped from the disk, or an ARPA file, compressed or not."""
    return open_model(ModelFile(path, encoding, tokenizer, vocab, mmap, verify), device)


def _whole(model: LanguageModel | PathLike) -> LanguageModel:
    """A model that is about to be read whole, so that checking its file costs little."""
    return model if isinstance(model, LanguageModel) else load(model, verify=True)


def train(
    corpus: Source,
    order: int | float | str = 5,
    *,
    smoothing: str = "mkn",
    backoff: bool = False,
    discount: float | None = None,
    discounts: int | None = None,
    buckets: int | None = None,
    prune: Sequence[int] | None = None,
    valid: Source | None = None,
    skip_weights: str | None = None,
    skip_patterns: int | None = None,
    seed: int = 0,
    lowercase: bool = False,
    strip_punctuation: bool = False,
    encoding: str | None = None,
    vocab: PathLike | Iterable[str] | None = None,
    vocab_size: int | None = None,
    min_count: int | None = None,
    closed_vocab: bool = False,
    tokenizer: Any = None,
    bos_id: int | None = None,
    eos_id: int | None = None,
    memory: int | str | None = None,
    temp_dir: PathLike | None = None,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    device: Any = "cpu",
) -> LanguageModel:
    """Estimate a model from a path, or an iterable of sentences, Path objects or id sequences.

    The options are the flags of `torchkn train`. With `out` the model streams to that file and
    is mapped from it, so it need not fit in memory.
    """
    options = {k: v for k, v in locals().items() if k not in ("corpus", "out", "device")}
    device = choose_device(device)
    checkpoint = train_checkpoint(corpus, Options(**options), out)
    if out is None:
        return from_checkpoint(checkpoint, device)
    return from_file(ModelFile(out), checkpoint, device)


@progress_line()
def mix(
    models: Sequence[LanguageModel | PathLike],
    weights: Sequence[float] | None = None,
    *,
    valid: Source | None = None,
    by_context: bool = False,
    cache: int = 0,
    merge: bool = False,
    encoding: str | None = None,
) -> LanguageModel:
    """Interpolate models, with `weights` given or fitted by EM on `valid`.

    `by_context` lets them depend on the previous word. `cache` adds the distribution of that
    many last tokens. `merge` gives one backoff model, which ARPA can hold, for the exact mixture.
    """
    if isinstance(models, str | os.PathLike | LanguageModel):
        raise TorchknError("mix takes a list of models")
    parts = [_whole(model) for model in models]
    checkpoints = [core_of(part).checkpoint for part in parts]
    mixture = fit.make_mixture(checkpoints, weights, valid, by_context, cache, encoding)
    return from_checkpoint(fit.merge(mixture) if merge else mixture, parts[0].device)


@progress_line()
def prune(
    model: LanguageModel | PathLike,
    entropy: float | None = None,
    *,
    ngrams: int | None = None,
    size: int | str | None = None,
) -> LanguageModel:
    """Relative-entropy pruning: by a threshold, to a number of n-grams, or to a file size."""
    model = _whole(model)
    return from_checkpoint(pruned(core_of(model).checkpoint, entropy, ngrams, size), model.device)


@progress_line()
def quantize(model: LanguageModel | PathLike, bits: int = 8) -> LanguageModel:
    """A copy whose values take 4 to 8, or 16, bits each."""
    model = _whole(model)
    return from_checkpoint(quantised(core_of(model).checkpoint, bits), model.device)
