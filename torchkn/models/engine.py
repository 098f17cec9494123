"""Scoring blocks of text on threads, whatever the model and its device."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from torchkn.kernels import numba_kernel
from torchkn.runtime.arrays import Array
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.tables.table import Tables
from torchkn.text.encoder import Encoder, Packed, without_blanks
from torchkn.text.reader import Block

Result = TypeVar("Result")


@dataclass(frozen=True)
class Scorer:
    """A model, as far as text in files needs one."""

    encoder: Encoder
    # (ids, offsets, bos) -> float32 natural log-probabilities and int32 matched lengths
    score: Callable[[Array, Array, bool], tuple[Array, Array]]
    normalised: bool = True  # its scores are probabilities
    block_bytes: int = 1 << 20
    least_threads: int = 1
    lookback: int = 0  # how many tokens of earlier sentences a score depends on


class Scored(NamedTuple):
    ids: Array
    offsets: Array
    logprob: Array
    order: Array
    oov: Array


def host_scorer(encoder: Encoder, tables: Tables[Array], normalised: bool) -> Scorer:
    def score(ids: Array, offsets: Array, bos: bool) -> tuple[Array, Array]:
        opening = encoder.vocab.bos_id if bos else -1
        return numba_kernel.score(tables, ids, offsets, opening, threaded=False)

    return Scorer(encoder, score, normalised)


def score_packed(
    scorer: Scorer, packed: Packed, bos: bool = True, before: Array | None = None
) -> Scored:
    """`before` is the running text so far, for models that look back."""
    ids, offsets, _ = packed
    vocab = scorer.encoder.vocab
    if before is None:
        logprob, order = scorer.score(ids, offsets, bos)
    else:
        found = scorer.score(np.append(before, ids), np.append(0, offsets + len(before)), bos)
        logprob, order = (each[len(before) :] for each in found)
    if not bos and vocab.bos_id != vocab.eos_id:  # a written <s> is given, not predicted
        logprob[ids == vocab.bos_id] = 0
    return Scored(
        ids, offsets, logprob, order, ids == (-1 if vocab.unk_id is None else vocab.unk_id)
    )


def score_blocks(
    scorer: Scorer,
    blocks: Iterable[Block],
    finish: Callable[[Block, Scored], Result],
    bos: bool = True,
    eos: bool = True,
    blanks: bool = True,
    live: bool = False,
) -> Iterator[Result]:
    """`finish` of each block, in order. With `live`, each is answered before the next is read."""
    before = np.empty(0, np.int32) if scorer.lookback else None

    def work(block: Block) -> Result:
        nonlocal before
        packed = scorer.encoder.encode(block, bos, eos)
        scored = score_packed(scorer, packed if blanks else without_blanks(packed), bos, before)
        if before is not None:
            before = np.append(before, scored.ids)[-scorer.lookback :]
        return finish(block, scored)

    threads = 1 if live or scorer.lookback else max(thread_count(), scorer.least_threads)
    return ordered_map(work, blocks, threads)
