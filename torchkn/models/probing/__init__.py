"""A KenLM probing binary, queried in place."""

from typing import Any

from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint
from torchkn.formats.kenlm.probing import probing_tables
from torchkn.models.backoff import BackoffKind
from torchkn.runtime.arrays import Array
from torchkn.tables.probing import ProbingTables
from torchkn.tables.table import Tables


class ProbingKind(BackoffKind):
    def summary(self, checkpoint: Checkpoint) -> dict[str, Any]:
        return {"order": probing_tables(checkpoint).order}

    def lookups(self, checkpoint: Checkpoint, action: str) -> ProbingTables:
        return probing_tables(checkpoint)

    def tables(self, checkpoint: Checkpoint, action: str) -> Tables[Array]:
        raise TorchknError(
            f"{action}: a KenLM probing binary holds only hashes of its n-grams; convert it "
            "first, as in: torchkn convert MODEL OUT.safetensors"
        )

    def trains(self, options: Any) -> bool:
        return False

    def portable(self, checkpoint: Checkpoint) -> Checkpoint:
        from torchkn.formats.kenlm.recover import recover

        return recover(checkpoint)


KIND = ProbingKind()
