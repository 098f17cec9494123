"""The two things done to a shard. Each leaves a file that lets a later run skip it.

Scoring writes a float32 for each record. Copying reads those, so new limits need no new scores.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import crc32, plain_suffix, remove_partial, replacing, writing
from torchkn.runtime.threads import ordered_map, thread_count
from torchkn.tasks.filter.claims import STATE, check_claim
from torchkn.tasks.filter.documents import Scorer, file_stamp
from torchkn.tasks.filter.meters import Measured, Meter, line_offsets
from torchkn.tasks.filter.selection import BAD, BLANK, Bounds, Selection
from torchkn.tasks.filter.shards import Fields, copy_records, copy_text
from torchkn.tasks.filter.state import file_checksum, read_record, write_record
from torchkn.text.documents import JSON_SUFFIXES, Document, DocumentFile, file_kind, scaled
from torchkn.text.reader import Advance
from torchkn.text.words import split_words

_LISTED = 1000  # bad records of a shard that are named
_SCORING_SHARE = 0.75  # of a shard's progress, when it is scored and copied in one go

_opened = lru_cache(maxsize=1)(Scorer.open)


def _word_counts(documents: list[bytes]) -> Array:
    ends = np.append(0, split_words(b"\n".join([*documents, b""])).line_ends)
    return np.diff(ends[line_offsets(documents)])


@dataclass(frozen=True)
class Settings:
    """What the shards of a run have in common."""

    scorer: Scorer
    recipe: str | None
    encoding: str | None
    fields: Fields  # without a field for the score, the text is written alone
    skip_bad: bool
    count_words: bool = False  # each score is stored with the number of its document's words
    flagged: bool = False  # the user named the text's field


@dataclass(frozen=True)
class Job:
    """Each stage reports its progress in the shard's stored bytes."""

    path: str
    out: str
    settings: Settings

    def shard(self, advance: Advance = lambda _: None) -> DocumentFile:
        given = self.settings
        kind = file_kind(self.path, given.encoding, given.flagged)
        if kind == "plain" and plain_suffix(self.path) in JSON_SUFFIXES:
            kind = "json"  # the copy keeps the name, so other lines are bad records
        if kind == "plain" and plain_suffix(self.path) in (".csv", ".tsv"):
            raise TorchknError(
                f"{self.path}: tables are not filtered; save it as JSON Lines or Parquet"
            )
        return DocumentFile(self.path, kind, given.encoding, given.fields.text, advance)

    def _state(self, suffix: str) -> Path:
        given, named = self.settings, plain_suffix(self.path) in (*JSON_SUFFIXES, ".parquet")
        marks = ["words"] * given.count_words + ["flagged"] * (given.flagged and not named)
        reading = given.recipe, given.encoding, given.fields.text, given.skip_bad, *marks
        name = hashlib.sha256(repr((file_stamp(self.path), given.scorer.stamps, reading)).encode())
        return Path(self.out).parent / STATE / f"{name.hexdigest()[:32]}.{suffix}"

    def _report(self, error: TorchknError, faults: list[str]) -> None:
        if not self.settings.skip_bad:
            raise TorchknError(f"{error} (--skip-bad leaves such records out)")
        if len(faults) < _LISTED:
            faults.append(str(error))

    def tidy(self) -> None:
        """Remove what a worker was writing when it was stopped."""
        with suppress(OSError):
            for path in (Path(self.out), self._state("scores")):
                remove_partial(path)

    @property
    def was_written(self) -> bool:
        """Whether an earlier run wrote this shard's output, with any limits."""
        return self._state("done").exists()

    def _stored_notes(self) -> dict[str, Any] | None:
        """What `score` returned, if its scores are still there and whole."""
        notes, scores = read_record(self._state("notes")), self._state("scores")
        if not isinstance(notes, dict) or not scores.exists():
            return None
        return notes | {"reused": True} if notes.get("checksum") == file_checksum(scores) else None

    def score(self, device: Any, advance: Advance) -> dict[str, Any]:
        """Returns the bad records' messages, any doubt, and whether the scores are rounded."""
        return self._stored_notes() or self._score(device, advance)

    def meter(self, device: Any) -> Meter:
        return _opened(self.settings.scorer, device, self.settings.recipe)

    def _score(self, device: Any, advance: Advance) -> dict[str, Any]:
        given, meter = self.settings, self.meter(device)
        if meter.closed:
            raise TorchknError(
                f"{given.scorer.files[0].path}: a closed vocabulary cannot score any text; "
                "train an open one"
            )

        def work(batch: list[Document]) -> tuple[Array, Measured, list[TorchknError]]:
            scores = np.zeros((len(batch), 1 + given.count_words), np.float32)
            scores[:, 0] = [BLANK if each is None else BAD for each in batch]
            good = {row: each for row, each in enumerate(batch) if isinstance(each, bytes)}
            found = meter(documents := list(good.values()))
            with np.errstate(over="ignore"):
                scores[list(good), 0] = found.perplexities
            if given.count_words:
                scores[list(good), 1] = _word_counts(documents)
            return scores, found, [each for each in batch if isinstance(each, TorchknError)]

        # A field that is in the way can stop the run now, but must not decide what is stored.
        check = (Fields(given.fields.text) if given.skip_bad else given.fields).check_free
        shard = self.shard(advance)
        faults, oov, words, checksum = list[str](), 0, 0, 0
        with replacing(self._state("scores")) as file:
            threads = max(thread_count(), meter.least_threads)
            batches = shard.documents(meter.block_bytes, check)
            for scores, found, bad in ordered_map(work, batches, threads):
                for error in bad:
                    self._report(error, faults)
                oov, words = oov + found.oov, words + found.words
                file.write(data := scores.tobytes())
                checksum = crc32(data, checksum)
            doubt = shard.doubt() or meter.doubt(oov, words)
            notes = {
                "faults": faults,
                "doubt": doubt and f"{self.path}: {doubt}",
                "rounded": meter.rounded,
                "checksum": checksum,
            }
            write_record(self._state("notes"), notes)
        return notes

    def stored(self) -> Iterator[Array]:
        """What `score` found for each record, in blocks: its score, and maybe its words."""
        with open(self._state("scores"), "rb") as file:
            while len(block := np.frombuffer(file.read(1 << 24), np.float32)):
                yield block.reshape(-1, 1 + self.settings.count_words)

    def scores(self) -> Iterator[Array]:
        """The same, for only the documents that have a score."""
        return (block[block[:, 0] > 0] for block in self.stored())

    def copy_to(
        self, out: IO[bytes], bounds: Bounds, device: Any, advance: Advance
    ) -> dict[str, Any]:
        """Returns counts of the records, beside the notes of `score`."""
        stored, fields = self._stored_notes(), self.settings.fields
        share = 0 if stored else _SCORING_SHARE
        notes = stored or self._score(device, scaled(advance, share))
        shard = self.shard(scaled(advance, 1 - share))
        with open(self._state("scores"), "rb") as file:
            width = 1 + self.settings.count_words
            selection = Selection(self.path, file, bounds, notes["rounded"], width)
            if fields.score is None:
                copy_text(shard, out, selection)
            else:
                report = partial(self._report, faults=notes["faults"])
                copy_records(shard, fields, out, selection, report)
            selection.finish()
        return notes | {"counts": selection.counts}

    def copy(self, bounds: Bounds, device: Any, advance: Advance) -> dict[str, Any]:
        """`copy_to` the shard's own output, unless that is already as it should be."""
        wanted, done = repr((self.settings.fields, bounds)), self._state("done")
        match read_record(done):
            case [stamp, {"counts": dict(), "faults": [], "doubt": _} as found]:
                if os.path.exists(self.out) and stamp == wanted + repr(file_stamp(self.out)):
                    return dict(found, skipped=True)
        with writing(self.out) as file:
            found = self.copy_to(file, bounds, device, advance)
            check_claim(self.out, self.path)
        write_record(done, [wanted + repr(file_stamp(self.out)), found | {"faults": []}])
        return found
