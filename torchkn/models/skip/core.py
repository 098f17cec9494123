"""The skip n-gram model. A state is the last order - 1 words, nearest first; -1 before `<s>`."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchkn.formats.checkpoint import Checkpoint, damaged, setting
from torchkn.kernels.dispatch import uses_numba
from torchkn.kernels.torch_kernel import compacts, dense, successor_places
from torchkn.models.core import Core
from torchkn.models.skip import gate_kernel
from torchkn.models.skip.pattern_tables import PatternTables, take_rows
from torchkn.models.skip.patterns import WEIGHTS, get_patterns
from torchkn.models.skip.weights import Gated, Mix, Recursive, probability
from torchkn.runtime.arrays import sentence_starts
from torchkn.runtime.devices import check_room, on_device
from torchkn.runtime.threads import run_ranges
from torchkn.tables.successors import list_successors

_FOUND_TOKENS, _CPU_TOKENS = 1 << 16, 1 << 11  # looked up at a time; weighed at a time, in cache


class SkipCore(Core):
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
        self._arrays |= self._weighting.arrays | {
            "flat": (predicted / max(predicted.sum(), 1)).astype(np.float32)
        }
        with torch.inference_mode(False):
            self._tables = tables = PatternTables(self._patterns, len(self.vocab), self.hold)
            self._values = values = {name: self.hold(array) for name, array in self._arrays.items()}
            self._described = self._weighting.describe(values, tables.sums, tables.owners(0))
            self._shares = self._weighting.shares(values, tables.counts, tables.owners(1))
            whole = np.array(
                [p for p, mask in enumerate(tables.masks) if mask and mask & (mask + 1) == 0]
            )
            self._whole = on_device(whole, self.device)  # the patterns that skip nothing

    def _mix(self, rows: Tensor, words: Tensor) -> Mix:
        with (
            torch.autocast(self.device.type, enabled=False)
            if self.device.type != "meta"
            else torch.no_grad()
        ):
            return self._weighting.mix(self._values, take_rows(self._described, rows), words)

    def _weigh(self, words: Tensor, ids: Tensor, rows: Tensor) -> Tensor:
        contexts, entries = self._tables.in_matrices(rows).unbind(0)
        flat, word_class, in_class = (
            self._values[name].index_select(0, ids) if name in self._values else None
            for name in ("flat", "word.class", "word.share")
        )
        assert flat is not None
        return probability(
            self._mix(contexts, words), take_rows(self._shares, entries), flat, word_class, in_class
        )

    @cached_property
    def _gate(self) -> gate_kernel.Gate:
        return gate_kernel.fold(
            self._arrays,
            self.state_width,
            self._described.numpy(),
            self._shares.numpy(),
            self._tables.bounds,
        )

    def _score_block(self, words: Tensor, ids: Tensor) -> tuple[Tensor, Tensor]:
        rows = self._tables.find(words, ids)[1]
        order = (rows.select(0, 1).index_select(0, self._whole) > 0).sum(0, dtype=torch.int32) + 1
        if uses_numba(self.device) and isinstance(self._weighting, Gated):
            given, p = (
                (self._gate, dense(words).numpy(), ids.numpy(), rows.numpy()),
                np.empty(len(ids), np.float32),
            )
            run_ranges(
                lambda begin, end: gate_kernel.probabilities(*given, begin, end, p),
                len(ids),
                _CPU_TOKENS,
            )
            return torch.from_numpy(p).log_(), order
        parts = (
            x.split(_CPU_TOKENS if compacts(ids) else _FOUND_TOKENS, -1) for x in (words, ids, rows)
        )
        return torch.cat(list(map(self._weigh, *parts))).log_(), order

    def score(self, ids: Tensor, offsets: Tensor, bos: bool) -> tuple[Tensor, Tensor]:
        ids, first, opening = (
            ids.long().clamp(0, len(self.vocab) - 1),
            sentence_starts(ids, offsets),
            self.vocab.bos_id,
        )
        step, width, parts = _FOUND_TOKENS, self.state_width, list[tuple[Tensor, Tensor]]()
        for start in range(0, max(len(ids), 1), step):
            low = max(start - width, 0)
            own, opens = (x.narrow(0, low, min(start + step, len(ids)) - low) for x in (ids, first))
            back = [own.roll(1).masked_fill(opens, opening if bos else -1)]
            for _ in range(width - 1):
                back.append(back[-1].roll(1).masked_fill(opens | (back[0] == opening), -1))
            words, own = (
                x.narrow(-1, start - low, len(own) - start + low) for x in (torch.stack(back), own)
            )
            parts.append(self._score_block(words, own))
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
        needed = sum(
            8 * p.entries.layout.count + 4 * p.contexts.layout.slots for p in self._patterns
        )
        check_room(needed, self.device, "the successor index")
        found = []
        for each, first in zip(self._patterns, self._tables.bounds[1], strict=False):
            starts, words, values = list_successors(
                each.entries, each.contexts.layout.slots, len(self.vocab)
            )
            rows = values[:, 0].copy().view(np.int32).clip(0, len(each.counts) - 1) + np.int32(
                first
            )
            with torch.inference_mode(False):
                a, b, c = (
                    on_device(x, self.device)
                    for x in (starts, *(np.pad(x, (0, 1)) for x in (words, rows)))
                )
            found.append((a, b, c, int(np.diff(starts).max())))
        return found

    def next_logprobs(self, state: Tensor) -> Tensor:
        words, values = state.t().clamp(-1, len(self.vocab) - 1), self._values
        slots, rows = self._tables.find(words, None)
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
