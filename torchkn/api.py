"""The functions that give a model."""

import inspect
import os
import textwrap
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import fields
from typing import Any, NamedTuple, TypeVar

import torch

from torchkn import _hints as hints
from torchkn._options import USUAL_ORDER, TrainingOptions, public_name
from torchkn.errors import TorchknError
from torchkn.estimate.batches import Source
from torchkn.estimate.options import Options
from torchkn.models.backoff.restrict import with_order, with_words, without_low_probs
from torchkn.models.backoff.shrink import quantised
from torchkn.models.counter import COUNTING_OPTIONS, counting
from torchkn.models.files.model_file import ModelFile
from torchkn.models.mixture.make import mix_models
from torchkn.models.module.language_model import (
    LanguageModel,
    core_of,
    from_checkpoint,
    from_file,
    open_model,
)
from torchkn.models.trainer import pruned, train_checkpoint
from torchkn.runtime.devices import choose_device
from torchkn.runtime.files import PathLike
from torchkn.runtime.progress import progress_line
from torchkn.text.vocabulary import Vocabulary


def load(
    path: PathLike,
    device: hints.Device = "cpu",
    *,
    encoding: str | None = None,
    tokenizer: hints.Tokenizer | None = None,
    vocab: PathLike | Iterable[str] | None = None,
    mmap: bool = True,
    verify: bool = False,
    unk: str | None = None,
) -> LanguageModel:
    """Open a model. Its format is known by its first bytes, and no code in it is ever run.

    A checkpoint or a KenLM probing binary is mapped from the disk, so it opens at once and
    processes share its memory. While it is in use, replace its file only by renaming another over
    it, as `mv` and torchkn do. Writing into it or cutting it short, as `cp` and `build_binary` do,
    can change the scores or kill the process, unless `mmap` is off.

    Args:
        path: A checkpoint, an ARPA file (compressed or not), a KenLM binary, or
            `hf://OWNER/NAME[@REVISION]/PATH` for one of those on the Hugging Face hub.
        device: Where the model computes: `"cpu"`, `"cuda"`, `"cuda:N"` or `"auto"`.
        encoding: An ARPA file's encoding, such as `"cp1252"`, if it is not UTF-8 or UTF-16.
        tokenizer: The tokenizer whose pieces, or NeMo's codes for them, are the model's words. It
            is a tokenizer object, a file, or a Hugging Face name or folder.
        vocab: The words of a KenLM binary that was built without their spellings, as a file or as
            strings.
        mmap: Map the file. If this is off, the file is read into memory, and a checkpoint's
            checksum is checked.
        verify: Read the whole file first, and check a checkpoint's checksum, or a KenLM binary's
            tables against its header. Checkpoints from the first release have no checksum.
        unk: The spelling of the unknown word. An ARPA file needs this only if that is not `<unk>`,
            `<UNK>` or `[unk]`. A model that lacks this word has its unknown word renamed.

    Returns:
        The model, on `device`.

    Raises:
        TorchknError: The file is damaged or is not a model, the tokenizer does not belong to it,
            or the device cannot be used.
        OSError: The file cannot be read.

    Example:
        >>> torchkn.train(["set a timer", "set an alarm"], 2).save("model.safetensors")
        >>> torchkn.load("model.safetensors", verify=True).order
        2
    """
    return open_model(ModelFile(path, encoding, tokenizer, vocab, mmap, verify, unk), device)


def _whole(model: LanguageModel | PathLike) -> LanguageModel:
    """A model that is about to be read whole, so that checking its file costs little."""
    return model if isinstance(model, LanguageModel) else load(model, verify=True)


_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {public_name(each): each for each in fields(TrainingOptions) if each.name != "order"}


def _with_options(function: _Function) -> _Function:
    """Spell out `**options` in a function's signature and in its docstring."""
    *own, _ = (signature := inspect.signature(function)).parameters.values()
    listed = ""
    for name, each in _OPTIONS.items():
        kind = inspect.Parameter.KEYWORD_ONLY
        own.append(inspect.Parameter(name, kind, default=each.default, annotation=each.type))
        line = f"- `{name}`: {each.metadata['help']}."
        wrapped = textwrap.fill(line, 100, initial_indent=" " * 12, subsequent_indent=" " * 14)
        listed += f"\n{wrapped}"
    vars(function)["__signature__"] = signature.replace(parameters=own)
    function.__doc__ = (function.__doc__ or "").replace("as follows.", f"as follows.\n{listed}")
    return function


def _options(caller: str, known: Container[str], given: dict[str, Any], **others: Any) -> Options:
    """From a function's keyword arguments. `others` are not checked against the `known` names."""
    for name in given:
        if name not in _OPTIONS or _OPTIONS[name].name not in known:
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}")
    found = {_OPTIONS[name].name: value for name, value in given.items()} | others
    if isinstance(counts := found.get("counts", ()), bool):
        raise TorchknError("counts= takes the files of counts themselves")
    found["counts"] = (counts,) if isinstance(counts, str | os.PathLike) else tuple(counts)
    if isinstance(model := found.get("update"), LanguageModel):
        found["update"] = core_of(model).checkpoint
    return Options(**found)


@_with_options
def train(
    corpus: Source = (),
    order: int | float | str = USUAL_ORDER,
    *,
    device: hints.Device = "cpu",
    **options: Any,
) -> LanguageModel:
    """Estimate a model from text.

    The same text and options give the same model, whatever the threads, memory or cluster.

    Args:
        corpus: A path, or an iterable of sentences, `pathlib.Path` objects, dictionaries or id
            sequences. A file is plain text, JSON Lines or Parquet, and a folder stands for its
            files.
        order: The length of the longest n-grams: 1 to 20, or `"inf"` for no limit.
        device: Where the returned model computes. Counting always runs on the CPU.
        **options: The flags of `torchkn train`. A model or a tokenizer may be an object, a text or
            a list of words may be strings, and a size may be a number of bytes. They are
            as follows.

    Returns:
        The model, on `device`.

    Raises:
        TorchknError: The options cannot work together, the text is empty or damaged, or the work
            does not fit in `memory`.
        OSError: A file cannot be read or written.

    Example:
        >>> lm = torchkn.train(["set a timer", "set an alarm"], order=2)
        >>> list(lm.vocab)
        ['<unk>', '<s>', '</s>', 'set', 'a', 'timer', 'an', 'alarm']
    """
    chosen = _options("train", {each.name for each in _OPTIONS.values()}, options, order=order)
    device = choose_device(device)
    checkpoint = train_checkpoint(corpus, chosen)
    if chosen.out is None:
        return from_checkpoint(checkpoint, device)
    return from_file(ModelFile(chosen.out), checkpoint, device)


class Counts(NamedTuple):
    """The n-grams of a text, and how often each occurs. `torchkn.count` gives this.

    Attributes:
        vocab: The words, in the order of their ids.
        ngrams: For each order n from 1 up, an int32 tensor of the shape `[M, n]`, sorted by ids.
        counts: For each order, an int64 tensor of the shape `[M]`.
    """

    vocab: Vocabulary
    ngrams: list[torch.Tensor]
    counts: list[torch.Tensor]


def count(
    corpus: Source = (),
    order: int = USUAL_ORDER,
    *,
    model: LanguageModel | PathLike | None = None,
    **options: Any,
) -> Counts:
    """Count the n-grams of a text, with the markers `<s>` and `</s>` round each sentence.

    Args:
        corpus: The text, as `train` takes it.
        order: The length of the longest n-grams.
        model: A Kneser-Ney model, whose own counts are added. By default its order is used.
        **options: The arguments of `train` that say how to read the text, such as `lowercase`,
            `tokenizer`, `weighted`, `counts` and `memory`.

    Returns:
        The words, and each order's n-grams and counts.

    Raises:
        TorchknError: The text is empty or damaged, or `model` does not hold its counts.

    Example:
        >>> found = torchkn.count(["set a timer", "set an alarm"], 2)
        >>> int(found.counts[1].max())
        2
    """
    chosen = _options("count", COUNTING_OPTIONS, options, order=order, update=model)
    with counting(corpus, chosen) as found:
        orders = [found.rows(n, slice(None)) for n in range(1, len(found.levels) + 1)]
    ngrams, counts = ([torch.from_numpy(each) for each in own] for own in zip(*orders, strict=True))
    return Counts(found.encoder.vocab, ngrams, counts)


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
    """Interpolate several models, with weights that are given or fitted on held-out text.

    Args:
        models: The models, or anything that `load` opens. Their vocabularies may differ.
        weights: The weight of each model, and last that of any cache. They are scaled to sum to 1.
        valid: Text on which to fit the weights by EM, as a path or as sentences. Give either this
            or `weights`.
        by_context: Let the fitted weights depend on the previous word.
        cache: Also mix in the distribution of this many last tokens.
        merge: Give one backoff model, which ARPA can hold. It approximates the exact mixture.
            To merge a saved mixture, give it alone, without `weights` or `valid`.
        encoding: The encoding of `valid`, if it is not UTF-8 or UTF-16.

    Returns:
        The mixture, on the first model's device.

    Raises:
        TorchknError: The weights do not fit the models, the models have different tokenizers, or
            a file is damaged.

    Example:
        >>> timers, calls = torchkn.train(["set a timer"], 2), torchkn.train(["call my aunt"], 2)
        >>> "aunt" in torchkn.mix([timers, calls], [0.7, 0.3]).vocab
        True
    """
    if isinstance(models, str | os.PathLike | LanguageModel):
        raise TorchknError("mix takes a list of models")
    parts = [_whole(model) for model in models]
    checkpoints = [core_of(part).checkpoint for part in parts]
    settings = {"by_context": by_context, "merge": merge}
    made = mix_models(checkpoints, weights, valid, cache=cache, encoding=encoding, **settings)
    return from_checkpoint(made, parts[0].device)


@progress_line()
def prune(
    model: LanguageModel | PathLike,
    entropy: float | None = None,
    *,
    ngrams: int | None = None,
    size: int | str | None = None,
    valid: Source | None = None,
    format: str = "safetensors",
    words: PathLike | Iterable[str] | None = None,
    order: int | None = None,
    low_probs: bool = False,
) -> LanguageModel:
    """Shrink a model by dropping the n-grams that matter least.

    Give at most one of `entropy`, `ngrams` and `size`, which keep all the 1-grams. With `ngrams` or
    `size`, an unpruned Kneser-Ney model gives what `train` would give from its text. Any other
    model is pruned by relative entropy. A quantised model stays quantised.

    Args:
        model: A backoff model, or anything that `load` opens.
        entropy: Drop the n-grams whose loss raises perplexity by less than this share, such as
            1e-7.
        ngrams: Keep at most this many n-grams.
        size: Keep what fits in a file of this size, in bytes or as a size such as `"50M"`. This
            also chooses the bits of each value.
        valid: Held-out text on which to learn the discounts, as a path or as sentences.
        format: The format that `size` is for, as `LanguageModel.save` takes it.
        words: First drop the words that are not among these, and normalise again. They are strings,
            or a file, which may be Kaldi's `words.txt`.
        order: First drop the n-grams that are longer than this.
        low_probs: Last, drop the n-grams that are less likely than backing off would make them.

    Returns:
        A new model, on the same device.

    Raises:
        TorchknError: The target cannot be reached, or the model is not a backoff model with
            probabilities.

    Example:
        >>> small = torchkn.prune(torchkn.train(["set a timer", "set an alarm"], 2), ngrams=8)
        >>> list(small.ngrams(2))
        []
    """
    model = _whole(model)
    options = Options(ngrams=ngrams, size=size, valid=valid, format=format)
    made = core_of(model).checkpoint
    made = made if order is None else with_order(made, order)
    made = made if words is None else with_words(made, words)
    if (order is None and words is None and not low_probs) or entropy is not None or options.budget:
        made = pruned(made, entropy, options)
    return from_checkpoint(without_low_probs(made) if low_probs else made, model.device)


@progress_line()
def quantize(
    model: LanguageModel | PathLike, bits: int = 8, *, fingerprint: int | None = None
) -> LanguageModel:
    """Shrink a model by storing its probabilities and backoffs in fewer bits.

    Args:
        model: A backoff model, or anything that `load` opens.
        bits: The bits of each value: 4 to 8, or 16.
        fingerprint: Make an approximate model, which stores short fingerprints of its n-grams. At
            most one search in `2 ** fingerprint` for an absent n-gram finds another's values, and
            about as many stored n-grams do. Such a model scores and decodes, but cannot list them.

    Returns:
        A new model with the same n-grams, on the same device.

    Raises:
        TorchknError: `bits` is not one of those numbers, or the model is not a backoff model.

    Example:
        >>> lm = torchkn.train("examples/corpus.txt", order=3)
        >>> torchkn.quantize(lm, bits=8).save("small.safetensors")
    """
    model = _whole(model)
    return from_checkpoint(quantised(core_of(model).checkpoint, bits, fingerprint), model.device)
