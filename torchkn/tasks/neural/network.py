"""A causal Hugging Face model as a scorer of packed sentences."""

import os
from collections.abc import Iterator, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.devices import with_fallback
from torchkn.runtime.extras import require
from torchkn.runtime.hub import load_pretrained
from torchkn.runtime.progress import show_progress
from torchkn.text.encoder import Encoder
from torchkn.text.normaliser import Normaliser
from torchkn.text.subwords import open_tokenizer
from torchkn.text.vocabulary import Vocabulary

# Models pad their output layer (gpt-oss by 1,069), and tokenizers add tokens that only the input
# holds (Gemma 3 1B has one). Widths further apart show that the two do not belong together.
_SURPLUS, _SURPLUS_SHARE, _SHORTAGE = 1536, 0.02, 64
_BATCH_LOGITS = {"cpu": 1 << 25, "cuda": 1 << 28}


def check_same_tokens(vocab: Vocabulary, other: Vocabulary) -> None:
    """A model of bare ids has only its size and markers to compare."""
    markers = [(len(each), each.bos_id, each.eos_id) for each in (vocab, other)]
    if vocab != other and not (
        markers[0] == markers[1] and all(w == str(i) for i, w in enumerate(vocab))
    ):
        raise TorchknError(
            f"the n-gram model's {len(vocab):,} tokens are not the tokenizer's {len(other):,}; "
            "train it with --tokenizer set to the neural model's"
        )


def check_width(vocab: Sized, width: int) -> None:
    if not -_SHORTAGE <= width - len(vocab) <= max(_SURPLUS, _SURPLUS_SHARE * len(vocab)):
        raise TorchknError(
            f"the neural model has {width:,} logits, but the tokenizer has {len(vocab):,} tokens; "
            "they do not belong together"
        )


def _windows(offsets: Array, limit: int) -> Array:
    """Rows of (first context, first scored, end, sentence start); <s> stands just before that.

    A sentence longer than the model's limit is scored in windows that overlap by half.
    """
    rows = [
        (
            max(min(at + limit // 2, stop) - 1 - limit, start - 1),
            at,
            min(at + limit // 2, stop),
            start,
        )
        if stop - start > limit
        else (start - 1, start, stop, start)
        for start, stop in zip(offsets[:-1].tolist(), offsets[1:].tolist(), strict=True)
        for at in range(start, stop, limit // 2 if stop - start > limit else limit)
    ]
    return np.array(rows, np.int64).reshape(-1, 4)


class Neural:
    def __init__(self, model: Any, tokenizer: Any = None, device: Any = "cpu") -> None:
        """A name or folder is loaded onto `device`; a loaded model stays where it is."""
        if isinstance(model, str | os.PathLike):
            name, transformers = os.fspath(model), require("transformers", "transformers")
            kind = transformers.AutoModelForCausalLM
            model = load_pretrained(kind, name, "a causal language model")
            model = with_fallback(device, model.to)
        subwords, vocab = open_tokenizer(model.name_or_path if tokenizer is None else tokenizer)
        self.model, self.encoder = model, Encoder(vocab, Normaliser(), subwords=subwords)
        check_width(vocab, model.config.get_text_config().vocab_size)

    def rows(self, ids: Array, offsets: Array) -> Iterator[tuple[Tensor, Tensor]]:
        """Batches of (positions in `ids`, on the CPU; their [M, width] log-probabilities)."""
        model, vocab, config = self.model, self.encoder.vocab, self.model.config.get_text_config()
        if len(ids) and (highest := int(ids.max())) >= config.vocab_size:
            raise TorchknError(f"the neural model cannot score the token {vocab[highest]!r}")
        windows = _windows(
            offsets, max(getattr(config, "max_position_embeddings", None) or 2048, 2)
        )
        windows = windows[np.argsort(windows[:, 0] - windows[:, 2], kind="stable")]
        budget, done = _BATCH_LOGITS.get(model.device.type, 1 << 25) // config.vocab_size, 0
        training = model.training
        try:
            model.eval()
            while done < len(windows):
                width = int(windows[done, 2] - windows[done, 0] - 1)
                low, first, end, start = windows[done : (done := done + max(budget // width, 1))].T[
                    :, :, None
                ]
                at = low + np.arange(width)  # the input at each place predicts the next one
                inputs = np.where(at < start, vocab.bos_id, ids.take(at, mode="clip"))
                real, scored = at + 1 < end, (at + 1 >= first) & (at + 1 < end)
                words, mask, chosen = (
                    torch.from_numpy(x).to(model.device) for x in (inputs, real, scored)
                )
                with torch.no_grad():
                    logits = model(
                        input_ids=words.long(), attention_mask=mask.long(), use_cache=False
                    ).logits
                    rows = logits[chosen].float().log_softmax(1)
                show_progress(
                    f"neural model: {min(done, len(windows)):,} of {len(windows):,} sentences"
                )
                yield torch.from_numpy(at[scored] + 1), rows
        finally:
            model.train(training)
            show_progress("")

    def score(self, ids: Array, offsets: Array) -> Array:
        """float32 [T] natural log-probabilities."""
        words, logprob = torch.from_numpy(ids).long(), torch.zeros(len(ids), device="cpu")
        for at, rows in self.rows(ids, offsets):
            logprob[at] = rows.gather(1, words[at, None].to(rows.device)).squeeze(1).cpu()
        return logprob.numpy()
