"""The two things done to a shard. Each leaves a file that lets a later run skip it.

Scoring writes a float32 for each record. Copying reads those, so new limits need no new scores.
"""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.models.engine import Engine
from torchkn.models.loader import open_engine
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import remove_partial, replacing, write_lines
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.tasks.filter.documents import perplexities
from torchkn.tasks.filter.shards import Document, Plain, open_shard

_STATE = ".torchkn"  # the folder, inside the output, that holds those files
_BAD, _BLANK = -1.0, -2.0  # in place of a perplexity; a document without words has NaN
_LISTED = 1000  # bad records of a shard that are named


def _identity(path: str) -> tuple[str, int, int]:
    found = os.stat(path)
    return path, found.st_size, found.st_mtime_ns


@lru_cache(maxsize=1)
def _engine(model: tuple[str, int, int], device: str) -> Engine:
    return open_engine(model[0], device, running=False)


@dataclass(frozen=True)
class Job:
    path: str
    out: str
    model: str
    encoding: str | None
    text_field: str
    score_field: str
    skip_bad: bool

    def _shard(self) -> Plain:
        return open_shard(self.path, self.encoding, self.text_field, self.score_field)

    def _state(self, suffix: str) -> Path:
        inputs = (
            _identity(self.path),
            _identity(self.model),
            self.encoding,
            self.text_field,
            self.skip_bad,
        )
        name = hashlib.sha256(repr(inputs).encode()).hexdigest()[:32]
        return Path(self.out).parent / _STATE / f"{name}.{suffix}"

    def claim(self) -> None:
        """Refuse to replace a file that did not come from this shard."""
        out = Path(self.out)
        record, source = out.parent / _STATE / f"{out.name[:200]}.source", json.dumps(self.path)
        if out.exists() and not (record.exists() and record.read_text().strip() == source):
            raise TorchknError(
                f"{out}: exists, and was not filtered from {self.path}; give another --out"
            )
        record.parent.mkdir(parents=True, exist_ok=True)
        if not out.exists():
            write_lines(record, [source])

    def tidy(self) -> None:
        """Remove what a worker was writing when it was stopped."""
        with suppress(OSError):
            for path in (Path(self.out), self._state("scores")):
                remove_partial(path)

    def score(self, device: str) -> None:
        if self._state("scores").exists():
            return
        engine, faults = _engine(_identity(self.model), device), list[str]()
        if engine.encoder.closed:
            raise TorchknError(
                f"{self.model}: a closed vocabulary cannot score any text; train an open one"
            )

        def work(documents: list[Document]) -> tuple[Array, list[str]]:
            scores = np.array([_BLANK if each is None else _BAD for each in documents], np.float32)
            good = [row for row, each in enumerate(documents) if isinstance(each, bytes)]
            scores[good] = perplexities(
                engine, [each for each in documents if isinstance(each, bytes)]
            )
            return scores, [str(each) for each in documents if isinstance(each, TorchknError)]

        with replacing(self._state("scores")) as file:
            batches = self._shard().documents(engine.block_bytes)
            for scores, bad in ordered_map(
                work, batches, max(thread_count(), engine.least_threads)
            ):
                if bad and not self.skip_bad:
                    raise TorchknError(f"{bad[0]} (--skip-bad leaves such records out)")
                faults += bad[: _LISTED - len(faults)]
                file.write(scores.data)
            write_lines(self._state("bad"), faults)

    def scores(self) -> Iterator[Array]:
        """The perplexities that `score` found, in blocks."""
        with open(self._state("scores"), "rb") as file:
            while len(block := np.frombuffer(file.read(1 << 24), np.float32)):
                yield block[block > 0]

    def copy(self, device: str, limits: tuple[float, float] | None) -> dict[str, Any]:
        """Returns counts of records, and the bad ones' messages."""
        self.score(device)
        settings, done = repr((self.out, self.score_field, limits)), self._state("done")
        if done.exists() and os.path.exists(self.out):
            stamp, counts = json.loads(done.read_text())
            if stamp == settings + repr(_identity(self.out)):
                return counts | {"resumed": 1, "faults": []}
        counts = {"documents": 0, "kept": 0, "bad": 0}
        with open(self._state("scores"), "rb") as file:

            def choose(size: int) -> tuple[Array, Array]:
                if len(scores := np.frombuffer(file.read(4 * size), np.float32)) != size:
                    raise TorchknError(
                        f"{self.path}: the shard changed while it was being filtered"
                    )
                real = ~(scores < 0)
                keep = (
                    real if limits is None else real & (scores >= limits[0]) & (scores <= limits[1])
                )
                for name, mask in (("documents", real), ("kept", keep), ("bad", scores == _BAD)):
                    counts[name] += int(np.count_nonzero(mask))
                return scores, keep

            self._shard().copy(self.out, choose)
        write_lines(done, [json.dumps([settings + repr(_identity(self.out)), counts])])
        return counts | {
            "resumed": 0,
            "faults": self._state("bad").read_text("utf-8").split("\n")[:-1],
        }
