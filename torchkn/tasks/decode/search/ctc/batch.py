"""Decoding many utterances on all threads."""

import threading
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.progress import progress
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.tasks.decode.search.ctc.utterance import Settings, UtteranceSearch
from torchkn.tasks.decode.search.logits import Frames
from torchkn.tasks.decode.search.transcript import Transcript

_TASK_FRAMES = 2000  # the least that is worth a thread


def search_batch(
    make: Callable[[], UtteranceSearch],
    utterances: Sequence[Frames],
    nbest: int,
    state: Any = None,
    margin: float = np.inf,
    *,
    settings: Sequence[Settings] = (),
) -> list[list[Transcript]]:
    """Each utterance's best transcripts. Every thread makes one search, and uses it again.

    `state` is the model's at the start. Texts more than `margin` below the best are left out.
    `settings` has each utterance's own, if they are not those of the search.
    """
    sizes, local = np.array([len(each.values) for each in utterances], np.int64), threading.local()
    tasks = (np.cumsum(sizes) - sizes) // _TASK_FRAMES
    firsts = np.flatnonzero(np.diff(tasks, prepend=-1)).tolist()

    def decode(index: int) -> list[Transcript]:
        if settings:
            local.search.use(settings[index])
        local.search.reset(state)
        try:
            local.search.feed(*utterances[index])
        except TorchknError as error:
            raise TorchknError(f"utterance {index}: {error}") if len(sizes) > 1 else error from None
        return local.search.results(nbest, True, margin)

    def work(span: range) -> list[list[Transcript]]:
        if not hasattr(local, "search"):
            local.search = make()
        found = list(map(decode, span))
        advance(int(sizes[span.start : span.stop].sum()))
        return found

    spans = list(map(range, firsts, [*firsts[1:], len(sizes)]))
    with progress("decoding", int(sizes.sum()), "frames") as advance:
        threads = max(min(thread_count(), len(spans)), 1)
        return list(chain.from_iterable(ordered_map(work, spans, threads)))
