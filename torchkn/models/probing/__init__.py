"""A KenLM probing binary, queried in place."""

from typing import Any

from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint
from torchkn.formats.kenlm.probing import probing_tables
from torchkn.models.contract.kind import Kernel, Kind
from torchkn.runtime.arrays import Array
from torchkn.tables.probing import ProbingTables
from torchkn.tables.table import Tables


class ProbingKind(Kind):
    def summary(self, checkpoint: Checkpoint) -> dict[str, Any]:
        return {"order": probing_tables(checkpoint).order}

    def core(self, checkpoint: Checkpoint, device: Any) -> Any:
        from torchkn.models.backoff.core import BackoffCore

        return BackoffCore(checkpoint, device, probing_tables(checkpoint))

    def host_kernel(self, checkpoint: Checkpoint) -> Kernel:
        from torchkn.kernels import numba_kernel

        tables, opening = probing_tables(checkpoint), checkpoint.encoder.vocab.bos_id
        return lambda ids, offsets, bos: numba_kernel.score(
            tables, ids, offsets, opening if bos else -1
        )

    def lookups(self, checkpoint: Checkpoint, action: str) -> ProbingTables:
        return probing_tables(checkpoint)

    def tables(self, checkpoint: Checkpoint, action: str) -> Tables[Array]:
        raise TorchknError(
            f"{action}: a KenLM probing binary holds only hashes of its n-grams; convert it "
            "first, as in: torchkn convert MODEL OUT.safetensors"
        )

    def portable(self, checkpoint: Checkpoint) -> Checkpoint:
        from torchkn.formats.kenlm.recover import recover

        return recover(checkpoint)


KIND = ProbingKind()
