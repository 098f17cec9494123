"""The public model: a `torch.nn.Module` that checks its inputs and hands them to the engine."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from multiprocessing.reduction import ForkingPickler
from numbers import Integral
from typing import Any, Literal, Self, overload

import numpy as np
import torch
from torch import Tensor, nn

from torchkn import _restore_model
from torchkn.errors import TorchknError
from torchkn.estimate.batches import Source, describe_source, text_blocks
from torchkn.formats.checkpoint import Checkpoint
from torchkn.kernels.dispatch import uses_numba
from torchkn.kernels.torch_kernel import dense, readable
from torchkn.models.backoff.shrink import quantised
from torchkn.models.contract.core import Core
from torchkn.models.contract.kinds import kind_named, tables_for
from torchkn.models.files import pickles
from torchkn.models.files.model_file import ModelFile, naming, write_model
from torchkn.models.module import generate
from torchkn.models.module.blanks import fused, moving
from torchkn.models.module.complete import Completer
from torchkn.models.module.inputs import checked_batch, integers, outside
from torchkn.models.module.ngrams import Ngrams, score_ngrams
from torchkn.models.module.token_ids import with_token_ids
from torchkn.models.running.batch import Batch, TokenScores, sentence_sums
from torchkn.models.running.engine import Engine, Scored
from torchkn.models.running.perplexity import Perplexity, measure
from torchkn.models.running.placement import SAMPLING, device_for_model
from torchkn.models.running.short_texts import ShortTexts
from torchkn.models.running.streams import engine_of
from torchkn.runtime.arrays import aligned, filled
from torchkn.runtime.devices import (
    Automatic,
    check_room,
    choose_device,
    device_for_tables,
    on_device,
    prefer_cpu,
    with_fallback,
)
from torchkn.runtime.files import PathLike
from torchkn.runtime.progress import progress_line
from torchkn.tables.entries import spelled_ngrams
from torchkn.tables.file_formats import check_bits_for, format_of
from torchkn.text.spans import sentence_spans
from torchkn.text.strings import as_list
from torchkn.text.vocabulary import Vocabulary

Sentences = str | Iterable[str] | Batch
_CPU = torch.device("cpu")


def _listed(sentences: Any) -> Any:
    return sentences if isinstance(sentences, str | Batch) else as_list(sentences)


class LanguageModel(nn.Module):
    """An n-gram language model. Get one from `torchkn.train` or `torchkn.load`.

    Every score is a natural log. Inputs are moved to the model's device, and results lie there.
    An id outside the vocabulary is an error on the CPU. On a GPU, where looking at the ids would
    make the program wait, its score is NaN.

    The model moves with `.to(device)`, can be pickled, and can be used from several threads. A
    parent module does not count the tables among its own buffers. So `.half()` leaves them
    alone, `state_dict()` does not carry them, and `DistributedDataParallel` does not send them.
    `DataParallel` copies them to each GPU once. `.to("mps")` leaves the model on the CPU.

    Attributes:
        order: The length of the longest n-grams, or `math.inf` if there is no limit.

    Example:
        ```python
        lm = torchkn.train("examples/corpus.txt", order=3)
        lm.score(["set a timer", "timer a set"])
        ```
    """

    order: int | float
    _anchor: Tensor  # a buffer of one number, which shows where the model was moved

    def __init__(self, core: Core) -> None:
        super().__init__()
        self._origin: tuple[ModelFile, tuple[int, ...]] | None = None  # the file it is mapped from
        self._use(core)
        self._automatic = False  # whether `auto` chose its GPU
        anchor = torch.zeros(1, dtype=torch.int32, device=core.device)
        self.register_buffer("_anchor", anchor, persistent=False)

    def _use(self, core: Core) -> None:
        self._core, self.order = (core := with_token_ids(core)), core.order
        self._completer: Completer | None = None
        self._copies = {core.device: core}  # shared with its replicas
        self._on_tensors = Engine(core.encoder, core.score_running)
        self._on_arrays = engine_of(core) if core.device.type == "cpu" else None
        self._short = ShortTexts(core.checkpoint) if core.device.type == "cpu" else None

    @property
    def device(self) -> torch.device:
        """The device that holds the tables."""
        return self._core.device

    @property
    def vocab(self) -> Vocabulary:
        """The model's words, or its tokenizer's tokens, in the order of their ids."""
        return self._core.vocab

    @property
    def models(self) -> list["LanguageModel"]:
        """The models that a mixture is made of. Any other model has none."""
        return [LanguageModel(part) for part in self._core.parts]

    def extra_repr(self) -> str:
        smoothing = self._core.checkpoint.about.get("smoothing")
        return f"order={self.order}, words={len(self.vocab)}, smoothing={smoothing}"

    def named_buffers(
        self, prefix: str = "", recurse: bool = True, remove_duplicate: bool = True
    ) -> Iterator[tuple[str, Tensor]]:
        """The model's tables. A parent module's `named_buffers` does not list them."""
        yield from super().named_buffers(prefix, recurse, remove_duplicate)
        for index, tensor in enumerate(self._core.tensors):
            yield f"{prefix}{'.' * bool(prefix)}_array{index}", tensor

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """A state dict has no tables. Its metadata says which model they were."""
        if (metadata := getattr(destination, "_metadata", None)) is not None:
            metadata[prefix[:-1]]["model"] = self._core.checkpoint.fingerprint()

    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: Any,
        unexpected: Any,
        errors: Any,
    ) -> None:
        super()._load_from_state_dict(
            state_dict, prefix, metadata, strict, missing, unexpected, errors
        )
        if metadata.get("model") not in (None, self._core.checkpoint.fingerprint()):
            unexpected.append(f"{prefix}(another n-gram model, which only torchkn.load can open)")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        anchor = fn(torch.zeros(1, dtype=torch.int32, device=self.device))
        if anchor.dtype != torch.int32:
            raise TorchknError("a language model's tables cannot change their type")
        if device_for_tables(anchor.device) == "cpu":
            anchor = torch.zeros(1, dtype=torch.int32, device=_CPU)
        if anchor.device != self.device:  # and not a cast, or share_memory()
            self._use(_core_on(self._core.checkpoint, anchor.device))
            self._anchor, self._automatic = anchor, False
        return self

    def _copy_on(self, device: torch.device) -> Core:
        if device not in self._copies:
            self._copies[device] = with_token_ids(_core_on(self._core.checkpoint, device))
        return self._copies[device]

    def _replicate_for_data_parallel(self) -> "LanguageModel":
        replica = super()._replicate_for_data_parallel()
        replica.__class__ = _Replica
        return replica

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        data = pickles.to_plain(self._core.checkpoint)
        return _restore_model, (*data, self._anchor)  # `map_location` moves the anchor

    def encode(self, sentences: str | Iterable[str], bos: bool = True, eos: bool = True) -> Batch:
        """Turn sentences into ids, after the model's own normalising.

        Args:
            sentences: One string, or several.
            bos: Whether each sentence will be scored after `<s>`.
            eos: Whether to end each sentence with `</s>`.

        Returns:
            A `Batch` on the CPU, which `score` and `score_tokens` take in place of text.
        """
        ids, offsets, _ = self._core.encoder.encode_sentences(sentences, bos, eos)
        return Batch(torch.from_numpy(ids), torch.from_numpy(offsets), bos, eos)

    def _run(self, sentences: Sentences, bos: bool, eos: bool) -> Any:
        """The engine's `Scored`: of arrays where the ids can be read, and otherwise of tensors."""
        core, own, arrays = self._core, self._core.for_text, self._on_arrays
        if not isinstance(sentences, Batch):
            text = own.encoder.encode_sentences(sentences, bos, eos)
            if arrays is not None:
                return arrays.score(text.ids, text.offsets, bos)
            ids, offsets = (on_device(each, core.device) for each in text[:2])
            return Engine(own.encoder, own.score_running).score(ids, offsets, bos)
        batch: Any = checked_batch(sentences, core.device, eos)
        bad, bos = outside(batch.ids, len(core.vocab), "the id"), bos and batch.bos
        if bad is None and arrays is not None and own is core:
            return arrays.score(batch.ids.numpy(), batch.offsets.numpy(), bos)
        found: Any = self._on_tensors.score(batch.ids, batch.offsets, bos)
        logprob = found.logprob if bad is None else filled(found.logprob, bad, torch.nan)
        oov: Any = core.lacks(found.ids)
        return Scored(found.ids, found.offsets, logprob, found.order, oov)

    def score_tokens(
        self, sentences: Sentences, bos: bool = True, eos: bool = True, *, spans: bool = False
    ) -> TokenScores:
        """Score each word of some sentences, and each closing `</s>`.

        Args:
            sentences: One string, several, or a `Batch` from `encode`.
            bos: Whether each sentence starts after `<s>`.
            eos: Whether each sentence ends with `</s>`.
            spans: Also give each token's text and its place in its sentence, which is far slower.

        Returns:
            Each token's log-probability, matched length and OOV flag, end to end.
        """
        _, offsets, *found = self._run(sentences := _listed(sentences), bos, eos)
        logprob, order, oov, offsets = (
            torch.from_numpy(x) if isinstance(x, np.ndarray) else x for x in (*found, offsets)
        )
        scores = TokenScores(logprob, order, oov, offsets)
        if not spans:
            return scores
        if isinstance(sentences, Batch):
            raise TorchknError("spans need the sentences as strings, not a Batch")
        listed = as_list(sentences)
        text, places = sentence_spans(
            self._core.for_text.encoder, listed, scores.offsets.tolist(), (bos, eos)
        )
        return replace(scores, text=text, spans=torch.from_numpy(places).to(self.device))

    def score(self, sentences: Sentences, bos: bool = True, eos: bool = True) -> Tensor:
        """Score whole sentences.

        Args:
            sentences: One string, several, or a `Batch` from `encode`.
            bos: Whether each sentence starts after `<s>`.
            eos: Whether each sentence ends with `</s>`.

        Returns:
            A float32 tensor with each sentence's log-probability. One string gives a scalar.
        """
        short = self._short
        if short and uses_numba(_CPU) and (found := short.sums(sentences, bos, eos)) is not None:
            return torch.from_numpy(found)
        if (arrays := self._on_arrays) and not arrays.lookback and not isinstance(sentences, Batch):
            sums = torch.from_numpy(arrays.sums(sentences, bos, eos))
        else:
            scored = self._run(sentences, bos, eos)
            sums = sentence_sums(scored.logprob, scored.offsets)
        return sums.squeeze(0) if isinstance(sentences, str) else sums

    def _score_rows(self, ids: Tensor, bos: bool) -> Tensor:
        bad = outside(ids, len(self._core.vocab), "the id")
        scores = self._core.score_rows(ids, bos)
        return scores if bad is None else scores.masked_fill(bad, torch.nan)

    def _padded(self, ids: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
        """(the rows with `</s>` for padding and one more, the words left at each, bad rows)."""
        core = self._core
        ids = integers(ids, core.device, "ids", "B", "T")
        batch, width = ids.shape
        if lengths is None:
            lengths = ids.new_full((batch,), width)
        lengths = integers(lengths, core.device, "lengths", "B")
        if lengths.shape[0] != batch:
            raise TorchknError(f"there are {len(lengths)} lengths for {batch} rows of ids")
        bad = outside(lengths, width + 1, "the length")
        left = lengths.unsqueeze(1) - torch.arange(width + 1, device=ids.device)
        closed = torch.nn.functional.pad(ids, (0, 1)).masked_fill_(left <= 0, core.vocab.eos_id)
        return closed, left, bad

    def forward(
        self, ids: Tensor, lengths: Tensor | None = None, bos: bool = True, eos: bool = True
    ) -> Tensor:
        """Score a padded batch of ids. Calling the model runs this.

        Args:
            ids: Integers of the shape `[B, T]`, without markers. The padding may hold anything.
            lengths: The number of words in each row. By default every row is full.
            bos: Whether each row starts after `<s>`.
            eos: Whether to score `</s>` after each row's words.

        Returns:
            A `[B, T + 1]` tensor. Each row has its words' scores, that of `</s>`, and then zeros.
        """
        closed, left, bad = self._padded(ids, lengths)
        scores = self._score_rows(closed, bos).masked_fill(left < 1 - eos, 0)
        return scores if bad is None else scores.masked_fill(bad.unsqueeze(1), torch.nan)

    @overload
    def score_ngrams(
        self, ids: Ngrams, lengths: Tensor | None = None, *, return_order: Literal[False] = False
    ) -> Tensor: ...

    @overload
    def score_ngrams(
        self, ids: Ngrams, lengths: Tensor | None = None, *, return_order: Literal[True]
    ) -> tuple[Tensor, Tensor]: ...

    def score_ngrams(
        self, ids: Ngrams, lengths: Tensor | None = None, *, return_order: bool = False
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Score the last word of each n-gram, given the words before it. No markers are added.

        Args:
            ids: `M` n-grams. They are integers of the shape `[M, n]`, or a list of strings, of
                tuples of words, or of lists of ids. The n-grams of a list may differ in length.
            lengths: For `[M, n]` integers, the number of words in each row. The padding after
                them may hold anything. By default every row is full.
            return_order: Whether to give the matched lengths too.

        Returns:
            `M` log-probabilities, or a scalar for one string. With `return_order`, a pair of
            those and the length of the longest n-gram that matched at each.
        """
        found = score_ngrams(self._core, ids, lengths)
        logprob, order = (each.squeeze(0) for each in found) if isinstance(ids, str) else found
        return (logprob, order) if return_order else logprob

    def perplexity(self, text: Source, encoding: str | None = None) -> Perplexity:
        """Measure a text of any size, in bounded memory. Blank lines are skipped.

        Args:
            text: A file's path, or an iterable of sentences or of `Path` objects.
            encoding: The files' encoding. By default UTF-8 or UTF-16 is detected.

        Returns:
            The perplexity with and without OOV words, and the counts behind it.
        """
        engine = engine_of(self._core)
        blocks = text_blocks(text, encoding, engine.block_bytes)
        return measure(engine, blocks, describe_source(text, "the text"))

    def start(self, batch_size: int = 1, bos: bool = True) -> Tensor:
        """Make the first states of a decoding loop.

        A state is one row of an int64 tensor. Index the tensor to reorder or repeat states. Two
        equal rows give the same scores from then on, so a search may merge them.

        Args:
            batch_size: The number of states.
            bos: Whether they follow `<s>`. Otherwise they have no context.
        """
        return self._core.start(batch_size, bos)

    def states(self, ids: Tensor, lengths: Tensor | None = None, bos: bool = True) -> Tensor:
        """Give the state before each word of a padded batch, for all positions at once.

        Args:
            ids: Integers of the shape `[B, T]`, as in a call of the model.
            lengths: The number of words in each row. The padding after them may hold anything.
            bos: Whether each row starts after `<s>`.

        Returns:
            `[B, T]` states, for `next_logprobs` or `next_top`.
        """
        closed = self._padded(ids, lengths)[0]
        if readable(closed):
            outside(closed, len(self.vocab), "the id")
        return generate.states_before(
            self._core, dense(closed.narrow(1, 0, closed.shape[1] - 1).long()), bos
        )

    def _rows(self, given: Any) -> tuple[Tensor, Any]:
        """(states of any leading dimensions as rows, those dimensions)."""
        if isinstance(given, Tensor) and given.dim() not in (0, 2):
            leading = given.shape[:-1]
            return self._state(given.reshape(math.prod(leading), given.shape[-1])), leading
        return (state := self._state(given)), state.shape[:1]

    def _state(self, state: Tensor) -> Tensor:
        width = self._core.state_width
        state = integers(state, self.device, "a state", "B", str(width)).long()
        if state.shape[1] != width or (readable(state) and not self._core.owns(state)):
            raise TorchknError("this state is from another model")
        return state

    def advance(
        self, state: Tensor, ids: Tensor, mask: Tensor | None = None, *, blank: int | None = None
    ) -> Tensor:
        """Give the states that follow one more word each.

        Args:
            state: `B` states, from `start` or `advance`.
            ids: The `B` ids of the next words.
            mask: `B` booleans. Where one is false, the state stays as it is.
            blank: The id of a speech model's blank, which leaves a state as it is. It may lie
                outside the vocabulary.
        """
        state, ids = self._state(state), integers(ids, self.device, "ids", "B").long()
        if ids.shape[0] != state.shape[0]:
            raise TorchknError(f"there are {len(ids)} ids for {len(state)} states")
        if (moves := moving(ids, mask, blank)) is not None:
            ids = ids * moves
        if readable(ids):
            outside(ids, len(self.vocab), "the id")
        moved = self._core.advance(state, ids)
        return moved if moves is None else torch.where(moves.unsqueeze(1), moved, state)

    def fuse(self, logits: Tensor, state: Tensor, weight: float, *, blank: int) -> Tensor:
        """Add the model's scores to the logits of a speech model that has a blank.

        The model chooses among the labels, but not between them and the blank: the blank's logit
        stays as it is, and the best label scores what the best label did before.

        Args:
            logits: `[B, V]` logits, whose columns are the model's ids, and a blank. Leave out any
                columns for TDT's durations.
            state: `B` states, from `start` or `advance`.
            weight: How much the model counts.
            blank: The blank's column.

        Returns:
            New logits, of the same type and on the same device.
        """
        return fused(logits, self.next_logprobs(state), weight, blank)

    def next_logprobs(self, state: Tensor) -> Tensor:
        """Give the distribution of the next word after each state.

        The first call builds an index of each context's successors, which takes some seconds
        for a large model.

        Args:
            state: States with any leading dimensions, from `start`, `advance` or `states`.

        Returns:
            A `[..., len(vocab)]` tensor of log-probabilities, in which `<s>` has `-inf`.
        """
        if torch.compiler.is_compiling():
            self._core.while_tracing()
        rows, leading = self._rows(state)
        found = self._core.next_logprobs(rows)
        return found if len(leading) == 1 else found.view(*leading, len(self.vocab))

    def next_top(self, state: Tensor, k: int = 10) -> tuple[Tensor, Tensor]:
        """Give the likeliest next words after each state, without whole rows of `next_logprobs`.

        The first call builds an index, which takes some seconds for a large model.

        Args:
            state: States with any leading dimensions, from `start`, `advance` or `states`.
            k: How many words to give for each, at most the size of the vocabulary.

        Returns:
            The words' log-probabilities and their ids, both of the shape `[..., k]`, best first.
        """
        if not (isinstance(k, Integral) and 1 <= k <= len(self.vocab)):
            raise TorchknError(f"k must be a whole number from 1 to {len(self.vocab):,}, not {k!r}")
        rows, leading = self._rows(state)
        logprobs, ids = self._core.next_top(rows, int(k))
        return logprobs.view(*leading, k), ids.view(*leading, k)

    def predict(self, prefixes: str | Iterable[str], k: int = 10) -> tuple[Tensor, Tensor]:
        """Find the likeliest words after the start of a sentence.

        Args:
            prefixes: The start of one sentence, or of several.
            k: How many words to give for each.

        Returns:
            The words' log-probabilities and their ids, both of the shape `[S, k]`, best first.
        """
        if k < 1:
            raise TorchknError("the number of words to predict must be at least 1")
        k = min(k, int(self._core.encoder.predicted().sum()))
        return self._core.next_top(generate.state_after(self._core, prefixes), k)

    def complete(self, texts: str | Iterable[str], k: int = 10) -> list[list[tuple[str, float]]]:
        """Find the likeliest words that complete the last word of a text, as a keyboard does.

        Args:
            texts: What has been typed of one sentence, or of several. After a closing space, any
                word may follow.
            k: The most words to give for each. `<unk>` and the markers are never among them.

        Returns:
            For each text, a list of (a whole word, its log-probability), best first.
        """
        if k < 1:
            raise TorchknError("the number of words to predict must be at least 1")
        self._completer = self._completer or Completer(self._core)
        return self._completer(as_list(texts), k)

    def sample(
        self,
        count: int = 1,
        prompt: str = "",
        *,
        max_tokens: int = 100,
        temperature: float = 1.0,
        top_k: int | None = None,
        seed: int | None = None,
    ) -> list[str]:
        """Draw random sentences from the model.

        Args:
            count: The number of sentences.
            prompt: The words that each sentence starts with.
            max_tokens: The most words to add to the prompt.
            temperature: Above 1 makes rare words likelier, and below 1 makes them rarer.
            top_k: Draw each word from only this many of the likeliest.
            seed: A seed gives the same sentences again, on the same device.
        """
        core = self._core
        if self._automatic:
            core = self._copy_on(torch.device(prefer_cpu("auto", SAMPLING)))
        batches = generate.sample_batches(
            core,
            count,
            prompt,
            max_tokens=max_tokens,
            temperature=temperature,
            top_k=top_k,
            seed=seed,
        )
        return [sentence for batch in batches for sentence in batch]

    def ngrams(self, n: int) -> Iterator[tuple[tuple[str, ...], float, float]]:
        """List the n-grams of one order.

        Args:
            n: The order, from 1 to the model's.

        Returns:
            An iterator of (the words, the log-probability, the log-backoff).

        Raises:
            TorchknError: If the model is not a table of n-grams, as a mixture is not.
        """
        tables = tables_for(self._core.checkpoint, "cannot list n-grams")
        if not 1 <= n <= self.order:
            raise TorchknError(f"the model has orders 1 to {self.order}, not {n}")
        return spelled_ngrams(tables, list(self._core.for_text.vocab), n)

    def save(
        self,
        path: PathLike,
        *,
        nemo: bool = False,
        format: str | None = None,
        quantize: int | None = None,
    ) -> None:
        """Write the model. The file takes its name only when it is complete.

        Args:
            path: A name that ends in `.arpa`, compressed or not, gives an ARPA file. Any other
                name gives a safetensors checkpoint.
            nemo: Write ARPA as NeMo's decoders read it. This needs a model over tokens.
            format: The format, if the name should not decide: `"safetensors"`, `"arpa"`, or
                KenLM's `"probing"` or `"trie"`.
            quantize: Store each value of a checkpoint or a trie in 4 to 8, or 16, bits.
        """
        check_bits_for(format_of(path, format), quantize)
        with progress_line():
            model = self._core.checkpoint
            write_model(
                path, model if quantize is None else quantised(model, quantize), nemo, format
            )


class _Replica(LanguageModel):
    """`nn.DataParallel` sends a replica its buffers, and the anchor shows which GPU it is for."""

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "_anchor":
            copies = self._copies
            self._use(self._copy_on(value.device))
            self._copies = copies


def core_of(model: LanguageModel, device: torch.device | None = None) -> Core:
    """What the rest of the package works with. Another device gets a copy, which is kept."""
    if not isinstance(model, LanguageModel):
        raise TorchknError(f"expected a model from torchkn.load, not {type(model).__name__}")
    return model._core if device is None else model._copy_on(device)


def _core_on(checkpoint: Checkpoint, device: torch.device) -> Core:
    check_room(sum(each.nbytes for each in checkpoint.tensors.values()), device, "the model")
    return kind_named(checkpoint.kind).core(checkpoint, device)


def core_on(checkpoint: Checkpoint, device: Any) -> Core:
    return _core_on(checkpoint, torch.empty(0, device=device).device)


def from_checkpoint(checkpoint: Checkpoint, device: Any = "cpu") -> LanguageModel:
    """A model on the device; or on the CPU, if `auto` chose a GPU that does not suit it."""
    device = device_for_model(checkpoint, device)
    model = with_fallback(device, lambda where: LanguageModel(core_on(checkpoint, where)))
    model._automatic = isinstance(device, Automatic) and model.device.type != "cpu"
    return model


def from_file(file: ModelFile, checkpoint: Checkpoint, device: Any = "cpu") -> LanguageModel:
    """The model of a checkpoint that was read from `file`."""
    with naming(file.path):
        model = from_checkpoint(checkpoint, device)
    if checkpoint.mapped:
        model._origin = file.absolute(), file.identity()
    return model


@progress_line()
def open_model(file: ModelFile, device: Any = "cpu") -> LanguageModel:
    device = choose_device(device)
    return from_file(file, file.read(), device)


def restore(settings: str, tensors: pickles.Tensors, anchor: Tensor) -> LanguageModel:
    return from_checkpoint(pickles.from_plain(settings, tensors), anchor.device)


def _unpickle(checkpoint: Checkpoint, anchor: Tensor) -> LanguageModel:
    """The first release's pickles name this function."""
    checkpoint.tensors = {name: aligned(array) for name, array in checkpoint.tensors.items()}
    return from_checkpoint(checkpoint, anchor.device)


def _reopen(file: ModelFile, identity: tuple[int, ...], device: str) -> LanguageModel:
    if file.identity() != identity:
        raise TorchknError(
            f"{file.path}: the file changed while its model was sent to another process"
        )
    return from_file(file, file.read(), device)


def _reduce_between_processes(model: LanguageModel) -> Any:
    """Worker processes map the same file, and so share its memory."""
    if model._origin is not None and model._origin[0].identity() == model._origin[1]:
        return _reopen, (*model._origin, str(model.device))
    return model.__reduce_ex__(None)


ForkingPickler.register(LanguageModel, _reduce_between_processes)
