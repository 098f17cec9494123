"""A backoff model whose tables hold short fingerprints of the n-grams, in place of exact keys."""

from typing import Any

from torchkn.formats.checkpoint import Checkpoint, backoff_tables
from torchkn.models.backoff import BackoffKind
from torchkn.models.contract.kind import Kind
from torchkn.runtime.arrays import Array
from torchkn.tables.table import Tables


class ApproximateKind(BackoffKind):
    why_no_tables = (
        "an approximate model holds only fingerprints of its n-grams; use the model that it was "
        "made from"
    )

    def lookups(self, checkpoint: Checkpoint, action: str) -> Tables[Array]:
        return backoff_tables(checkpoint)

    def tables(self, checkpoint: Checkpoint, action: str) -> Tables[Array]:
        return Kind.tables(self, checkpoint, action)

    def trains(self, options: Any) -> bool:
        return False


KIND = ApproximateKind()
