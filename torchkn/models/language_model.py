"""The interface of every model. Tensors hold natural logs."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkn.errors import TorchknError
from torchkn.estimate.corpus import Source, describe_source, text_blocks
from torchkn.formats.checkpoint import Checkpoint
from torchkn.kernels.torch_kernel import compacts, dense, sentence_starts
from torchkn.models import generate
from torchkn.models.batch import Batch, TokenScores, sentence_sums, without_eos
from torchkn.models.core import Holder
from torchkn.models.model_file import need_backoff, write_model
from torchkn.models.perplexity import Perplexity, measure
from torchkn.models.streams import scorer_of
from torchkn.runtime.devices import on_device
from torchkn.runtime.files import PathLike
from torchkn.runtime.progress import progress_line
from torchkn.text.vocabulary import Vocabulary

Sentences = str | Iterable[str] | Batch


def _readable(tensor: Tensor) -> bool:
    """Whether looking at its values costs no synchronisation."""
    return type(tensor) is Tensor and compacts(tensor)


class LanguageModel(Holder):
    """An n-gram model, from `torchkn.train` or `torchkn.load`.

    Inputs are moved to the model's device, and results lie there. An id outside the vocabulary
    is an error on the CPU; on a GPU, where looking would stall, its score is NaN.
    """

    order: int | float  # math.inf if there is no limit
    _state_width: int
    _lookback = 0  # tokens of earlier sentences that a score of running text depends on

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        self._encoder = checkpoint.encoder

    # Each kind of model gives these four. Their tensors are contiguous and on the device, and
    # may hold anything.

    def _score(self, ids: Tensor, offsets: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        """(log-probability, matched length) of each token, with every sentence on its own."""
        raise NotImplementedError

    def _start(self, batch_size: int, bos: bool) -> Tensor:
        raise NotImplementedError

    def _advance(self, state: Tensor, ids: Tensor) -> Tensor:
        raise NotImplementedError

    def _next_logprobs(self, state: Tensor) -> Tensor:
        raise NotImplementedError

    def _score_running(self, ids: Tensor, offsets: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        """`_score`, with the sentences as one running text."""
        return self._score(ids, offsets, bos)

    def _sample(
        self, state: Tensor, length: int, seed: int, temperature: float, top_k: int | None
    ) -> Tensor:
        return generate.sample_rows(self, state, length, seed, temperature, top_k)

    @property
    def vocab(self) -> Vocabulary:
        return self._encoder.vocab

    def extra_repr(self) -> str:
        smoothing = self._checkpoint.about.get("smoothing")
        return f"order={self.order}, words={len(self.vocab)}, smoothing={smoothing}"

    def _integers(self, given: Any, name: str, *dimensions: str) -> Tensor:
        tensor = given if isinstance(given, Tensor) else torch.as_tensor(given)
        if tensor.dim() != len(dimensions):
            shape = ", ".join(dimensions)
            raise TorchknError(f"{name} must have the shape [{shape}], not {list(tensor.shape)}")
        if tensor.dtype not in (torch.int32, torch.int64):
            if tensor.numel() and (tensor.is_floating_point() or tensor.dtype == torch.bool):
                raise TorchknError(f"{name} must be integers, not {tensor.dtype}")
            tensor = tensor.long()
        return (tensor if tensor.device == self.device else tensor.to(self.device)).contiguous()

    def _outside(self, values: Tensor, end: int, what: str) -> Tensor | None:
        """A mask of the values not in `range(end)`; or, if they can be read, an error or None."""
        if not _readable(values):
            return (values < 0) | (values >= end)
        array = values.numpy()
        if array.size and (unsigned := array.view(f"u{array.itemsize}")).max() >= end:
            raise TorchknError(
                f"{what} {array.flat[unsigned.argmax()]} is outside 0 to {end - 1:,}"
            )
        return None

    def _checked_score(
        self, ids: Tensor, offsets: Tensor, bos: bool, running: bool = False
    ) -> tuple[Tensor, Tensor]:
        vocab = self._encoder.vocab
        outside = self._outside(ids, len(vocab), "the id")
        logprob, order = (self._score_running if running else self._score)(ids, offsets, bos)
        if not bos and vocab.bos_id != vocab.eos_id and running:  # a written <s> is given
            logprob = logprob.masked_fill((ids == vocab.bos_id) & sentence_starts(ids, offsets), 0)
        return logprob if outside is None else logprob.masked_fill(outside, torch.nan), order

    def encode(self, sentences: str | Iterable[str], bos: bool = True, eos: bool = True) -> Batch:
        """Packed ids on the CPU, after the model's own normalising."""
        ids, offsets, _ = self._encoder.encode_sentences(sentences, bos, eos)
        return Batch(torch.from_numpy(ids), torch.from_numpy(offsets), bos, eos)

    def _prepare(self, sentences: Sentences, bos: bool, eos: bool) -> tuple[Tensor, Tensor, bool]:
        if not isinstance(sentences, Batch):
            ids, offsets, _ = self._encoder.encode_sentences(sentences, bos, eos)
            return on_device(ids, self.device), on_device(offsets, self.device), bos
        batch = Batch(
            self._integers(sentences.ids, "ids", "T"),
            self._integers(sentences.offsets, "offsets", "S + 1").long(),
        )
        if len(batch.offsets) == 0 or (_readable(batch.offsets) and not _spans(batch)):
            raise TorchknError("offsets must rise from 0 to the number of ids")
        if sentences.eos and not eos:
            batch = without_eos(batch)
        return batch.ids, batch.offsets, bos and sentences.bos

    def score_tokens(self, sentences: Sentences, bos: bool = True, eos: bool = True) -> TokenScores:
        """The score of each word and `</s>`. `bos` and `eos` turn each marker off."""
        ids, offsets, bos = self._prepare(sentences, bos, eos)
        logprob, order = self._checked_score(ids, offsets, bos, running=True)
        unk_id = self._encoder.vocab.unk_id
        unk_id = -1 if unk_id is None else unk_id
        oov = torch.from_numpy(ids.numpy() == unk_id) if _readable(ids) else ids == unk_id
        return TokenScores(logprob, order, oov, offsets)

    def score(self, sentences: Sentences, bos: bool = True, eos: bool = True) -> Tensor:
        """[S] log-probabilities of sentences or of a batch; a scalar for one string."""
        ids, offsets, bos = self._prepare(sentences, bos, eos)
        sums = sentence_sums(self._checked_score(ids, offsets, bos, running=True)[0], offsets)
        return sums.squeeze(0) if isinstance(sentences, str) else sums

    def _score_rows(self, ids: Tensor, bos: bool) -> Tensor:
        offsets = torch.arange(len(ids) + 1, device=ids.device) * ids.shape[1]
        return self._checked_score(ids.reshape(-1), offsets, bos)[0].view(ids.shape)

    def forward(
        self, ids: Tensor, lengths: Tensor | None = None, bos: bool = True, eos: bool = True
    ) -> Tensor:
        """Padded [B, T] ids and [B] lengths -> [B, T + 1]: the words, `</s>`, then zeros."""
        ids = self._integers(ids, "ids", "B", "T")
        batch, width = ids.shape
        lengths = (
            ids.new_full((batch,), width)
            if lengths is None
            else self._integers(lengths, "lengths", "B")
        )
        if len(lengths) != batch:
            raise TorchknError(f"there are {len(lengths)} lengths for {batch} rows of ids")
        outside = self._outside(lengths, width + 1, "the length")
        left = lengths.unsqueeze(1) - torch.arange(width + 1, device=ids.device)
        closed = torch.nn.functional.pad(ids, (0, 1)).masked_fill_(
            left <= 0, self._encoder.vocab.eos_id
        )
        scores = self._score_rows(closed, bos).masked_fill(left < 1 - eos, 0)
        return scores if outside is None else scores.masked_fill(outside.unsqueeze(1), torch.nan)

    def score_ngrams(self, ids: Tensor) -> Tensor:
        """[M, n] ids -> [M]: the last word of each row, given those before it."""
        ids = self._integers(ids, "ids", "M", "n")
        if ids.shape[1] == 0:
            raise TorchknError("an n-gram needs at least one word")
        scores = self._score_rows(ids, bos=False)
        last = dense(scores.select(1, -1))
        return last if _readable(ids) else last.masked_fill(scores.isnan().any(1), torch.nan)

    def perplexity(self, text: Source, encoding: str | None = None) -> Perplexity:
        """Of a file, or of an iterable of sentences or Path objects, in bounded memory."""
        scorer = scorer_of(self)
        return measure(
            scorer,
            text_blocks(text, encoding, scorer.block_bytes),
            describe_source(text, "the text"),
        )

    def start(self, batch_size: int = 1, bos: bool = True) -> Tensor:
        """int64 [B, ...] states after `<s>`. Index them to reorder; equal rows may merge."""
        return self._start(batch_size, bos)

    def _state(self, state: Tensor) -> Tensor:
        state = self._integers(state, "a state", "B", str(self._state_width)).long()
        if state.shape[1] != self._state_width:
            raise TorchknError("this state is from another model")
        return state

    def advance(self, state: Tensor, ids: Tensor) -> Tensor:
        """The states after one more word each, from [B] ids."""
        state, ids = self._state(state), self._integers(ids, "ids", "B").long()
        if len(ids) != len(state):
            raise TorchknError(f"there are {len(ids)} ids for {len(state)} states")
        if _readable(ids):
            self._outside(ids, len(self.vocab), "the id")
        return self._advance(state, ids)

    def next_logprobs(self, state: Tensor) -> Tensor:
        """[B, len(vocab)]: the distribution of the next word. `<s>` gets -inf."""
        return self._next_logprobs(self._state(state))

    def predict(self, prefixes: str | Iterable[str], k: int = 10) -> tuple[Tensor, Tensor]:
        """The likeliest words after each start of a sentence: [S, k] log-probabilities and ids."""
        if k < 1:
            raise TorchknError("the number of words to predict must be at least 1")
        rows = self._next_logprobs(generate.state_after(self, self.encode(prefixes, eos=False)))
        best = rows.topk(min(k, int(self._encoder.predicted().sum())))
        return best.values, best.indices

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
        """Sentences that start with `prompt`. A seed repeats them, on the same device."""
        batches = generate.sample_batches(self, count, prompt, max_tokens, temperature, top_k, seed)
        return [sentence for batch in batches for sentence in batch]

    def ngrams(self, n: int) -> Iterator[tuple[tuple[str, ...], float, float]]:
        """Each n-gram of order `n`: (its words, its log-probability, its log-backoff)."""
        need_backoff(self._checkpoint.kind, "cannot list n-grams")
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """As safetensors; or as ARPA, if the name ends in `.arpa`, compressed or not."""
        with progress_line():
            write_model(path, self._checkpoint)


def _spans(batch: Batch) -> bool:
    offsets = batch.offsets.numpy()
    return bool(
        offsets[0] == 0 and offsets[-1] == len(batch.ids) and np.all(offsets[1:] >= offsets[:-1])
    )
