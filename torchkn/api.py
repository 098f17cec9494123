"""The functions that give a model."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch

from torchkn import _hints as hints
from torchkn.errors import TorchknError
from torchkn.estimate.batches import Source
from torchkn.estimate.options import USUAL_ORDER, Options
from torchkn.formats.arpa.write import COMPOSED
from torchkn.formats.checkpoint import Checkpoint
from torchkn.models.backoff.shrink import quantised
from torchkn.models.counter import COUNTING_OPTIONS, counting
from torchkn.models.files.model_file import ModelFile
from torchkn.models.mixture import fit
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
    return open_model(ModelFile(path, encoding, tokenizer, vocab, mmap, verify), device)


def _whole(model: LanguageModel | PathLike) -> LanguageModel:
    """A model that is about to be read whole, so that checking its file costs little."""
    return model if isinstance(model, LanguageModel) else load(model, verify=True)


def _paths(given: PathLike | Sequence[PathLike]) -> tuple[PathLike, ...]:
    if isinstance(given, bool):
        raise TorchknError("counts= takes the files of counts themselves")
    return (given,) if isinstance(given, str | os.PathLike) else tuple(given)


def _source_model(model: LanguageModel | PathLike | None) -> Checkpoint | PathLike | None:
    return core_of(model).checkpoint if isinstance(model, LanguageModel) else model


def train(
    corpus: Source = (),
    order: int | float | str = USUAL_ORDER,
    *,
    counts: PathLike | Sequence[PathLike] = (),
    weighted: bool = False,
    weight_field: str | None = None,
    update: LanguageModel | PathLike | None = None,
    ngrams: int | None = None,
    size: int | str | None = None,
    learn_discounts: bool | None = None,
    smoothing: str = "mkn",
    backoff: bool = False,
    discount: float | None = None,
    discounts: int | None = None,
    discount_fallback: Sequence[float] | None = None,
    buckets: int | None = None,
    prune: Sequence[int] | None = None,
    valid: Source | None = None,
    skip_weights: str | None = None,
    skip_patterns: int | None = None,
    seed: int = 0,
    lowercase: bool = False,
    strip_punctuation: bool = False,
    characters: bool = False,
    nfc: bool | None = None,
    recipe: str | None = None,
    text_field: str | None = None,
    encoding: str | None = None,
    vocab: PathLike | Iterable[str] | None = None,
    vocab_size: int | None = None,
    min_count: int | None = None,
    closed_vocab: bool = False,
    tokenizer: hints.Tokenizer | None = None,
    bos_id: int | None = None,
    eos_id: int | None = None,
    memory: int | str | None = None,
    temp_dir: PathLike | None = None,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    format: str | None = None,
    quantize: int | None = None,
    nemo: bool = False,
    device: hints.Device = "cpu",
) -> LanguageModel:
    """Estimate a model from text. The arguments are the flags of `torchkn train`.

    The same text and options give the same model, whatever the threads, memory or cluster.

    Args:
        corpus: A path, or an iterable of sentences, `pathlib.Path` objects, dictionaries or id
            sequences. A file is plain text, JSON Lines or Parquet, and a folder stands for its
            files.
        order: The length of the longest n-grams: 1 to 20, or `"inf"` for no limit.
        counts: Files or folders of n-gram counts, which are added to those of any text.
        weighted: Each sentence starts with a number, which says how often it counts.
        weight_field: The field of JSON Lines, Parquet or dictionaries that holds that number.
        update: A Kneser-Ney model, whose text is added to this one. Its text settings are kept, and
            so are its order and smoothing unless you give others.
        ngrams: Make the best model that has at most this many n-grams.
        size: Make the best model whose file fits in this size, in bytes or as a size such as
            `"50M"`. This also chooses the bits of each value.
        learn_discounts: Adjust each n-gram's discount by what held-out text shows. By default
            this is on only with `ngrams` or `size`.
        smoothing: The method: `mkn` (modified Kneser-Ney), `kn`, `absolute`, `witten-bell`, `katz`,
            `natural`, `additive`, `jelinek-mercer`, `stupid`, or `glm` for skip n-grams.
        backoff: Use the method's backoff form, not its interpolated one.
        discount: The constant of `absolute`, `kn` and `additive`, in place of the method's own.
        discounts: How many discounts `mkn` has for each order, from 1 to 30. The default is 3.
        discount_fallback: The discounts of `mkn` for counts of 1, 2, and 3 or more, in an order
            where they cannot be estimated. The default is 0.5, 1 and 1.5.
        buckets: How many weights `jelinek-mercer` has for each order. The default is 1.
        prune: For each order, drop the n-grams that occur this often or less. The last threshold
            also holds for all higher orders.
        valid: Held-out text, given as `corpus` is, on which to tune the method's parameters.
        skip_weights: How `glm` weighs its patterns: `uniform`, `learned` or `gated` (the default).
        skip_patterns: Keep only this many of the nearest patterns of `glm`.
        seed: The random seed for fitting `glm`.
        lowercase: Lowercase the text. The model remembers this, and does it when it scores, as it
            does the next four settings.
        strip_punctuation: Turn punctuation into spaces.
        characters: Make a word of each character of the scripts that have no spaces, such as
            Chinese, Japanese and Thai.
        nfc: Compose accents, so that both spellings of a letter match. By default this is on,
            unless `out` is an ARPA file, whose words are matched byte for byte.
        recipe: `"ccnet"` or `"datatrove"`: prepare each document as that corpus filter does, and
            count it as one sentence. Give the filter's SentencePiece file as `tokenizer`.
        text_field: The field of JSON Lines, Parquet or dictionaries that holds the text. Each of
            its lines is a sentence. Without this, `"text"` is read, with a warning.
        encoding: The files' encoding, such as `"cp1252"`, if it is not UTF-8 or UTF-16.
        vocab: Keep only these words, given as a file or as strings, and count the rest as `<unk>`.
        vocab_size: Keep only this many of the most frequent words. For id sequences without a
            tokenizer, this is the number of ids.
        min_count: Keep only the words that occur at least this often.
        closed_vocab: Make a model in which an unknown word is an error.
        tokenizer: Count this tokenizer's tokens in place of words. It is a tokenizer object, a
            file, or a Hugging Face name or folder.
        bos_id: The id that opens a sentence, for id sequences without a tokenizer. By default it
            is a new id after the others.
        eos_id: Likewise, the id that ends a sentence.
        memory: The most memory for the whole process, in bytes or as a size such as `"4G"`. The
            default is three quarters of what is free.
        temp_dir: Where to put what does not fit in memory, in place of the system's folder.
        threads: How many threads to use. The default is `torch.get_num_threads()`.
        workers: Run on a local Dask cluster of this many processes.
        scheduler: Run on the Dask cluster at this address.
        out: Stream the model to this checkpoint or ARPA file, so that it need not fit in memory.
        format: The format of `out`, if its name should not decide: `"safetensors"`, `"arpa"`, or
            KenLM's `"probing"` or `"trie"`.
        quantize: Store each value in 4 to 8, or 16, bits.
        nemo: Write `out` as the ARPA that NeMo's decoders read. This needs a model over tokens.
        device: Where the returned model computes. Counting always runs on the CPU.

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
    options = Options(
        order=order,
        smoothing=smoothing,
        backoff=backoff,
        discount=discount,
        discounts=discounts,
        discount_fallback=discount_fallback,
        buckets=buckets,
        prune=prune,
        valid=valid,
        skip_weights=skip_weights,
        skip_patterns=skip_patterns,
        seed=seed,
        lowercase=lowercase,
        strip_punctuation=strip_punctuation,
        characters=characters,
        nfc=nfc,
        text_field=text_field,
        encoding=encoding,
        vocab=vocab,
        vocab_size=vocab_size,
        min_count=min_count,
        closed_vocab=closed_vocab,
        tokenizer=tokenizer,
        bos_id=bos_id,
        eos_id=eos_id,
        memory=memory,
        temp_dir=temp_dir,
        threads=threads,
        workers=workers,
        scheduler=scheduler,
        nemo=nemo,
        text_recipe=recipe,
        counts=_paths(counts),
        weighted=weighted,
        weight_field=weight_field,
        update=_source_model(update),
        ngrams=ngrams,
        size=size,
        learn_discounts=learn_discounts,
        out=out,
        format=format,
        quantize=quantize,
    )
    device = choose_device(device)
    checkpoint = train_checkpoint(corpus, options)
    if out is None:
        return from_checkpoint(checkpoint, device)
    return from_file(ModelFile(out), checkpoint, device)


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
    options = {"text_recipe" if name == "recipe" else name: own for name, own in options.items()}
    if unknown := options.keys() - COUNTING_OPTIONS:
        raise TypeError(f"count() got an unexpected keyword argument {unknown.pop()!r}")
    options["counts"] = _paths(options.get("counts", ()))
    with counting(corpus, Options(order=order, update=_source_model(model), **options)) as found:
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
    unchanged = weights is None and valid is None and not (cache or by_context)
    if merge and unchanged and len(parts) == 1 and parts[0].models:
        return from_checkpoint(fit.merge(checkpoints[0]), parts[0].device)
    mixture = fit.make_mixture(checkpoints, weights, valid, by_context, cache, encoding)
    if any(each.about.get(COMPOSED) for each in checkpoints):
        mixture.about[COMPOSED] = True
    return from_checkpoint(fit.merge(mixture) if merge else mixture, parts[0].device)


@progress_line()
def prune(
    model: LanguageModel | PathLike,
    entropy: float | None = None,
    *,
    ngrams: int | None = None,
    size: int | str | None = None,
    valid: Source | None = None,
    format: str = "safetensors",
) -> LanguageModel:
    """Shrink a model by dropping the n-grams that matter least.

    Give exactly one of `entropy`, `ngrams` and `size`. The 1-grams always stay. With `ngrams` or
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
    return from_checkpoint(pruned(core_of(model).checkpoint, entropy, options), model.device)


@progress_line()
def quantize(
    model: LanguageModel | PathLike, bits: int = 8, *, fingerprint: int | None = None
) -> LanguageModel:
    """Shrink a model by storing its probabilities and backoffs in fewer bits.

    Args:
        model: A backoff model, or anything that `load` opens.
        bits: The bits of each value: 4 to 8, or 16.
        fingerprint: Make an approximate model, which stores short fingerprints of its n-grams. At
            most one search in `2 ** fingerprint` for an absent n-gram finds another's values. Such
            a model scores and decodes, but cannot list its n-grams.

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
