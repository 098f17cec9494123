"""The skip n-gram model. A state is the last order - 1 words, nearest first; -1 before `<s>`."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchkn.formats.checkpoint import Checkpoint, damaged, setting
from torchkn.kernels.dispatch import uses_numba
from torchkn.kernels.torch_kernel import readable, successor_places
from torchkn.models.contract.core import Core
from torchkn.models.skip.pattern_tables import PatternTables, take_rows
from torchkn.models.skip.patterns import WEIGHTS, get_patterns
from torchkn.models.skip.probes import words_back
from torchkn.models.skip.weights import Gated, Mix, Recursive, probability
from torchkn.runtime.arrays import Array, sentence_starts
from torchkn.runtime.devices import check_room, on_device
from torchkn.runtime.threads import run_ranges
from torchkn.tables.successors import list_successors

_FOUND_TOKENS, _CPU_TOKENS = 1 << 16, 1 << 11  # looked up at a time; weighed at a time, in cache
_COMPILED_TOKENS = 30_000  # at a time; not a power of two, or the rows would collide in the cache


class SkipCore(Core):
    """A skip n-gram model on one device. `Core` describes the methods."""

    def __init__(self, checkpoint: Checkpoint, device: torch.device) -> None:
        super().__init__(checkpoint, device)
        body, size = checkpoint.body, len(self.vocab)
        gated = setting(body, "weights", str, WEIGHTS) == "gated"
        self._patterns = get_patterns(checkpoint, every=not gated)
        self.order, self.state_width = body["order"], body["order"] - 1
        self._weighting: Gated | Recursive = Recursive(self._patterns)
        self._arrays = {}
        if gated:
            names = ("hidden", "embedding", "classes", "rows")
            sizes = {name: setting(body.get("sizes"), name, int, range(2**31)) for name in names}
            self._weighting = Gated(self._patterns, size, sizes)
            for name, (shape, end) in self._weighting.indices.items():
                self._arrays[name] = index = checkpoint.tensor(name, np.int32, *shape)
                if index.min() < 0 or index.max() >= end:
                    raise damaged(f"the tensor {name!r}")
        for name, shape in self._weighting.shapes.items():
            self._arrays[name] = checkpoint.tensor(name, np.float32, *shape)
        predicted = self.encoder.predicted()
        flat = (predicted / max(predicted.sum(), 1)).astype(np.float32)
        self._arrays |= self._weighting.arrays | {"flat": flat}
        with torch.inference_mode(False):
            self._tables = tables = PatternTables(self._patterns, len(self.vocab), self.hold)
            self._values = values = {name: self.hold(array) for name, array in self._arrays.items()}
            self._described = self._weighting.describe(values, tables.sums, tables.owners(0))
            self._shares = self._weighting.shares(values, tables.counts, tables.owners(1))
            # The patterns that skip nothing.
            self._whole = np.array([tables.masks.index(2**n - 1) for n in range(1, self.order)])
            self._whole_on_device = on_device(self._whole, self.device)

    def _mix(self, rows: Tensor, words: Tensor) -> Mix:
        kind = self.device.type
        with torch.no_grad() if kind == "meta" else torch.autocast(kind, enabled=False):
            return self._weighting.mix(self._values, take_rows(self._described, rows), words)

    def _weigh(self, words: Tensor, ids: Tensor, rows: Tensor) -> Tensor:
        contexts, entries = self._tables.in_matrices(rows).unbind(0)
        flat = self._values["flat"].index_select(0, ids)
        word_class, in_class = (
            self._values[name].index_select(0, ids) if name in self._values else None
            for name in ("word.class", "word.share")
        )
        mix, shares = self._mix(contexts, words), take_rows(self._shares, entries)
        return probability(mix, shares, flat, word_class, in_class)

    @cached_property
    def _gate(self) -> Callable[[Array, Array, Array, Array], None]:
        from torchkn.models.skip.gate_kernel import fold, probabilities  # it imports numba

        matrices = self._described.numpy(), self._shares.numpy(), self._tables.bounds
        return partial(probabilities, fold(self._arrays, self.state_width, *matrices))

    def _score_compiled(self, ids: Array, first: Array, bos: bool) -> tuple[Tensor, Tensor]:
        """`score` for a gate. Each thread takes a few tokens at a time through every step."""
        p, order = np.empty(len(ids), np.float32), np.empty(len(ids), np.int32)
        gate, width, opening = self._gate, self.state_width, self.vocab.bos_id

        def work(begin: int, end: int) -> None:
            for start in range(begin, end, _COMPILED_TOKENS):
                low, stop = max(start - width, 0), min(start + _COMPILED_TOKENS, end)
                own, some = ids[low:stop], np.empty(stop - low, np.float32)
                words = np.empty((width, stop - low), np.int64)
                words_back(own, first[low:stop], opening, bos, words)
                rows = self._tables.finder.compiled(words, own)[1]
                gate(words, own, rows, some)
                p[start:stop] = some[start - low :]
                order[start:stop] = (rows[1, self._whole, start - low :] > 0).sum(0, np.int32) + 1

        run_ranges(work, len(ids), _COMPILED_TOKENS)
        return torch.from_numpy(p).log_(), torch.from_numpy(order)

    def _score_block(self, ids: Tensor, first: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        opening = self.vocab.bos_id
        back = [ids.roll(1).masked_fill(first, opening if bos else -1)]
        for _ in range(self.state_width - 1):
            back.append(back[-1].roll(1).masked_fill(first | (back[0] == opening), -1))
        rows = self._tables.finder.running(words := torch.stack(back), ids)
        whole = rows.select(0, 1).index_select(0, self._whole_on_device)
        pieces = (x.split(_CPU_TOKENS, -1) if readable(ids) else [x] for x in (words, ids, rows))
        parts = map(self._weigh, *pieces)
        return torch.cat(list(parts)).log_(), (whole > 0).sum(0, dtype=torch.int32) + 1

    def score(self, ids: Tensor, offsets: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        ids, first = ids.long().clamp(0, len(self.vocab) - 1), sentence_starts(ids, offsets)
        if uses_numba(self.device) and isinstance(self._weighting, Gated):
            return self._score_compiled(ids.numpy(), first.numpy(), bos)
        if torch.compiler.is_compiling():  # a graph has no loop over a batch of any size
            return self._score_block(ids, first, bos)
        parts = []
        for start in range(0, max(len(ids), 1), _FOUND_TOKENS):
            low = max(start - self.state_width, 0)  # score a few tokens again, for their context
            stop = min(start + _FOUND_TOKENS, len(ids))
            words, starts = (x.narrow(0, low, stop - low) for x in (ids, first))
            found = self._score_block(words, starts, bos)
            parts.append([x.narrow(0, start - low, stop - start) for x in found])
        logprob, order = map(torch.cat, zip(*parts, strict=True))
        return logprob, order

    def start(self, batch_size: int, bos: bool) -> Tensor:
        state = self.full((batch_size, self.state_width), -1)
        state.select(1, 0).fill_(self.vocab.bos_id if bos else -1)
        return state

    def advance(self, state: Tensor, ids: Tensor) -> Tensor:
        ids = ids.clamp(0, len(self.vocab) - 1).unsqueeze(1)
        kept = state.narrow(1, 0, self.state_width - 1).masked_fill(ids == self.vocab.bos_id, -1)
        return torch.cat([ids, kept], 1)

    @cached_property
    def _successors(self) -> list[tuple[Tensor, Tensor, Tensor, int]]:
        """For each pattern: (starts by context slot, words, rows of the shares, the widest)."""
        needed = sum(8 * p.entries.layout.count + 4 * p.slots for p in self._patterns)
        check_room(needed, self.device, "the successor index")
        found = []
        for each, first in zip(self._patterns, self._tables.bounds[1], strict=False):
            starts, words, values = list_successors(each.entries, each.slots, len(self.vocab))
            rows = values.view(np.int32).sum(1, np.int32).clip(0, len(each.counts) - 1) + first
            padded = np.pad(words, (0, 1)), np.pad(rows, (0, 1))
            with torch.inference_mode(False):
                a, b, c = (on_device(x, self.device) for x in (starts, *padded))
            found.append((a, b, c, int(np.diff(starts).max())))
        return found

    def next_logprobs(self, state: Tensor) -> Tensor:
        words, values = state.t().clamp(-1, len(self.vocab) - 1), self._values
        slots, rows = self._tables.finder.find(words, None)
        mix = self._mix(self._tables.in_matrices(rows).select(0, 0), words)
        p = mix.flat.unsqueeze(1) * values["flat"]
        if mix.classes is not None:
            p.addcmul_(mix.classes.index_select(1, values["word.class"]), values["word.share"])
        for slot, own, (starts, nexts, counted, widest) in zip(
            slots.unbind(0), mix.coefficients.unbind(1), self._successors, strict=True
        ):
            at, real = successor_places(starts, slot.clamp(min=0), slot >= 0, widest)
            added = (take_rows(self._shares, counted.take(at)) * own.unsqueeze(1)).sum(2) * real
            p.scatter_add_(1, nexts.take(at).long(), added)
        return p.log_()
