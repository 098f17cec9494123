"""A causal neural model as a scorer of packed sentences."""

import os
from collections.abc import Iterator, Sized
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.devices import with_fallback
from torchkn.runtime.extras import require
from torchkn.runtime.hub import load_pretrained
from torchkn.runtime.progress import show_progress
from torchkn.tasks.neural.prefix_tree import (
    Tree,
    Window,
    shared_trees,
    tree_mask,
    tree_of,
    windows_of,
)
from torchkn.text.encoder import Encoder
from torchkn.text.normaliser import Normaliser
from torchkn.text.subwords import open_tokenizer
from torchkn.text.vocabulary import Vocabulary

# Models pad their output layer (gpt-oss by 1,069), and tokenizers add tokens that only the input
# holds (Gemma 3 1B has one). Widths further apart show that the two do not belong together.
_SURPLUS, _SURPLUS_SHARE, _SHORTAGE = 1536, 0.02, 64
_BATCH_LOGITS = {"cpu": 1 << 25, "cuda": 1 << 28}
_BATCH_TOKENS = 1 << 13  # for a small vocabulary, where the logits are not what fills memory
_TREE_NODES = 512  # attention costs the square of this
_CACHED_ROWS = 8  # of logits, which are normalised while they are in the processor's cache
_ROUNDING = 2e-5  # of float32, as a share of the largest logit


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


def _padded(rows: list[Array], device: torch.device) -> Tensor:
    return pad_sequence(list(map(torch.from_numpy, rows)), batch_first=True).to(device)


class Neural:
    def __init__(self, model: Any, tokenizer: Any = None, device: Any = "cpu") -> None:
        """A name or folder is loaded onto `device`; a loaded model stays where it is."""
        if isinstance(model, str | os.PathLike):
            name, transformers = os.fspath(model), require("transformers", "transformers")
            kind = transformers.AutoModelForCausalLM
            model = load_pretrained(kind, name, "a causal language model")
            model = with_fallback(device, model.to)
        if tokenizer is None and not (tokenizer := getattr(model, "name_or_path", None)):
            raise TorchknError(f"the {type(model).__name__} has no name, so give its tokenizer too")
        subwords, vocab = open_tokenizer(tokenizer)
        self.model, self.encoder = model, Encoder(vocab, Normaliser(), subwords=subwords)
        if self._config:
            check_width(vocab, self._config.vocab_size)

    @property
    def _config(self) -> Any:
        """That of a Hugging Face model. Any other module has None, and is given only ids."""
        config: Any = getattr(self.model, "config", None)
        return config.get_text_config() if hasattr(config, "get_text_config") else None

    @property
    def _device(self) -> torch.device:
        tensors = chain(self.model.parameters(), self.model.buffers())
        return next((each.device for each in tensors), torch.device("cpu"))

    def _check_ids(self, ids: Array, width: int) -> None:
        if len(ids) and (highest := int(ids.max())) >= width:
            token = self.encoder.vocab[highest]
            raise TorchknError(f"the neural model cannot score the token {token!r}")

    @torch.no_grad()
    def _forward(self, trees: list[Tree], branching: bool) -> Tensor:
        """[B, N, width] logits."""
        ids, config = _padded([each.tokens for each in trees], self._device), self._config
        if branching:
            depths = _padded([each.depths for each in trees], ids.device)
            given = {"attention_mask": tree_mask(depths, self.model.dtype), "position_ids": depths}
        else:
            real = [np.ones_like(each.tokens) for each in trees]
            given = {"attention_mask": _padded(real, ids.device)}
        found = self.model(input_ids=ids, use_cache=False, **given) if config else self.model(ids)
        logits = found[0] if isinstance(found, tuple) else getattr(found, "logits", found)
        if not isinstance(logits, Tensor) or logits.shape[:-1] != ids.shape:
            raise TorchknError("the neural model must map [B, T] ids to [B, T, V] logits")
        check_width(self.encoder.vocab, logits.shape[2])
        return logits

    def _can_share(self, ids: Array, width: int, depth: int) -> bool:
        """Whether the last branch of a tree gets the logits that it gets alone.

        Recurrence, ALiBi and sliding windows each break that. The last shows only beyond the
        window, so the probe is as wide and as deep as the real trees.
        """
        tokens = np.random.default_rng(0).choice(ids, width).astype(np.int64)
        branch = Window(tokens[:depth], np.arange(depth))
        forks = np.linspace(1, max(depth - 1, 1), width - depth).astype(np.int64)
        leaves = zip(forks, tokens[depth:], strict=True)
        others = [Window(np.append(tokens[:fork], leaf), np.arange(1)) for fork, leaf in leaves]
        tree = tree_of([*others, branch], [0, *forks])
        expected = self._forward([tree_of([branch], [0])], False)[0]
        try:
            found = self._forward([tree], True)[0, tree.nodes[-depth:]]
        except Exception:  # each architecture refuses the mask or the positions in its own way
            return False
        rounding = max(_ROUNDING, 4 * torch.finfo(self.model.dtype).eps)
        return bool((found - expected).abs().max() <= rounding * expected.abs().max())

    def _trees(self, ids: Array, offsets: Array) -> tuple[list[Tree], bool]:
        """The rows to compute, and whether they share prefixes."""
        limit = max(getattr(self._config or self.model, "max_position_embeddings", 0) or 2048, 2)
        windows = list(windows_of(ids, offsets, self.encoder.vocab.bos_id, limit))
        lengths = [len(each.inputs) for each in windows]
        # Other kinds of attention do not take a mask of this shape.
        if windows and getattr(self._config, "_attn_implementation", "") in ("eager", "sdpa"):
            trees = list(shared_trees(windows, min(max(_TREE_NODES, 2 * max(lengths)), limit)))
            sizes = [len(each.tokens) for each in trees]
            width, depth = max(sizes), max(lengths)
            probes = {depth, min(depth, (width + 1) // 2)}  # one has room for other branches
            pays = sum(sizes) + sum(width + each for each in probes) < sum(lengths)
            if pays and all(self._can_share(ids, width, each) for each in probes):
                return trees, True
        return [tree_of([each], [0]) for each in windows], False

    def logits(self, ids: Array, offsets: Array) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Batches of ([M] places in `ids`, on the CPU; [M] the row of each; rows of logits)."""
        model, vocab = self.model, self.encoder.vocab
        size = self._config.vocab_size if self._config else len(vocab)
        self._check_ids(ids, size)
        budget = min(_BATCH_LOGITS.get(self._device.type, 1 << 25) // size, _BATCH_TOKENS)
        training, done = model.training, 0
        try:
            model.eval()
            trees, branching = self._trees(ids, offsets)
            trees.sort(key=lambda each: -len(each.tokens))
            while done < len(trees):
                width = len(trees[done].tokens)
                batch = trees[done : (done := done + max(budget // width, 1))]
                logits = self._forward(batch, branching).flatten(0, 1)
                at = np.concatenate([each.scored for each in batch])
                self._check_ids(ids[at], logits.shape[1])  # only now known for a plain module
                rows = np.concatenate([row * width + each.nodes for row, each in enumerate(batch)])
                show_progress(f"neural model: {min(done / len(trees), 1):.0%}")
                yield torch.from_numpy(at), torch.from_numpy(rows).to(logits.device), logits
        finally:
            model.train(training)
            show_progress("")

    def score(self, ids: Array, offsets: Array) -> Array:
        """float32 [T] natural log-probabilities."""
        words, logprob = torch.from_numpy(ids).long(), torch.zeros(len(ids), device="cpu")
        for at, rows, logits in self.logits(ids, offsets):
            parts = logits.split(_CACHED_ROWS if logits.is_cpu else len(logits))
            totals = torch.cat([part.float().logsumexp(1) for part in parts])
            logprob[at] = (logits[rows, words[at].to(rows.device)] - totals[rows]).cpu()
        return logprob.numpy()
