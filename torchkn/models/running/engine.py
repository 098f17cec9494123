"""The one way from text to scores, for every kind of model and every device.

Commands run it on NumPy arrays, without PyTorch. `LanguageModel` runs it on tensors too.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torchkn.models.contract.kind import Kernel
from torchkn.runtime.arrays import (
    Array,
    Bools,
    Float32s,
    Int32s,
    Int64s,
    filled,
    segment_sums,
    sentence_starts,
)
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.text.encoder import Encoder
from torchkn.text.packed import Packed, without_blanks
from torchkn.text.reader import Block

Result = TypeVar("Result")


class Scored(NamedTuple):
    ids: Int32s
    offsets: Int64s
    logprob: Float32s  # natural logs
    order: Int32s  # the matched lengths
    oov: Bools


@dataclass(frozen=True)
class Engine:
    encoder: Encoder
    kernel: Kernel
    normalised: bool = True  # its scores are probabilities
    block_bytes: int = 1 << 20
    least_threads: int = 1
    lookback: int = 0  # how many tokens of earlier sentences a score depends on

    @property
    def _share(self) -> float:
        """Text has NeMo's scores in NeMo's models, and KenLM's in one that spells its pieces."""
        encoder = self.encoder
        return 0.0 if encoder.token_ids is None or encoder.spelled else encoder.unknown_share

    def score(
        self, ids: Any, offsets: Any, bos: bool = True, before: Array | None = None
    ) -> Scored:
        """`before` is the running text so far, for models that look back."""
        vocab = self.encoder.vocab
        if before is None:
            logprob, order = self.kernel(ids, offsets, bos)
        else:
            found = self.kernel(np.append(before, ids), np.append(0, offsets + len(before)), bos)
            logprob, order = (each[len(before) :] for each in found)
        if not bos and vocab.bos_id != vocab.eos_id:  # a written <s> is given, not predicted
            logprob = filled(logprob, (ids == vocab.bos_id) & sentence_starts(ids, offsets), 0)
        oov = ids == (-1 if vocab.unk_id is None else vocab.unk_id)
        if self._share:
            logprob = logprob + oov * np.float32(self._share)
        return Scored(ids, offsets, logprob, order, oov)

    def sums(self, sentences: str | Iterable[str], bos: bool, eos: bool) -> Array:
        """float32: each sentence's log-probability, in a model that does not look back."""

        def finish(text: Packed) -> Array:
            return segment_sums(self.score(text.ids, text.offsets, bos).logprob, text.offsets)

        parts = self.encoder.map_sentences(finish, sentences, bos, eos)
        return np.concatenate(parts, dtype=np.float32)

    def stream(
        self,
        blocks: Iterable[Block],
        finish: Callable[[Block, Scored], Result],
        bos: bool = True,
        eos: bool = True,
        blanks: bool = True,
        live: bool = False,
    ) -> Iterator[Result]:
        """`finish` of each block, in order. With `live`, none waits for the next."""
        before = np.empty(0, np.int32) if self.lookback else None

        def work(block: Block) -> Result:
            nonlocal before
            packed = self.encoder.encode(block, bos, eos)
            ids, offsets, _ = packed if blanks else without_blanks(packed)
            scored = self.score(ids, offsets, bos, before)
            if before is not None:
                before = np.append(before, ids)[-self.lookback :]
            return finish(block, scored)

        threads = 1 if live or self.lookback else max(thread_count(), self.least_threads)
        return ordered_map(work, blocks, threads)
