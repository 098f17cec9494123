"""The ordinary model: a table of log-probabilities and backoffs for each order."""

from typing import Any

from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint, backoff_tables
from torchkn.models.contract.kind import Kernel, Kind
from torchkn.runtime.arrays import Array
from torchkn.tables.table import Tables


class BackoffKind(Kind):
    refused_options = ("skip_weights", "skip_patterns")

    def summary(self, checkpoint: Checkpoint) -> dict[str, Any]:
        tables = backoff_tables(checkpoint)
        return {"order": tables.order, "ngrams": tables.counts}

    def core(self, checkpoint: Checkpoint, device: Any) -> Any:
        from torchkn.models.backoff.core import BackoffCore

        return BackoffCore(checkpoint, device, self.lookups(checkpoint, ""))

    def host_kernel(self, checkpoint: Checkpoint) -> Kernel:
        from torchkn.kernels import numba_kernel

        tables, opening = self.lookups(checkpoint, ""), checkpoint.encoder.vocab.bos_id
        return lambda ids, offsets, bos: numba_kernel.score(
            tables, ids, offsets, opening if bos else -1
        )

    def tables(self, checkpoint: Checkpoint, action: str) -> Tables[Array]:
        return backoff_tables(checkpoint)

    def trains(self, options: Any) -> bool:
        return True

    def check(self, options: Any) -> None:
        from torchkn.estimate.tune import is_tunable

        recipe, budget = options.recipe, options.budget is not None
        kneser_ney = recipe.method.continuation and not recipe.backoff
        if options.learn_discounts and not kneser_ney:
            raise TorchknError("--learn-discounts is for interpolated mkn and kn")
        if budget and recipe.method.fixed_backoff is not None:
            raise TorchknError("stupid backoff has no probabilities to prune by; use --prune")
        if budget and kneser_ney and not options.learns and options.valid is not None:
            raise TorchknError("--valid is for learning the discounts; drop --no-learn-discounts")
        if options.learns:
            return
        if options.valid is not None and not is_tunable(recipe):
            raise TorchknError(
                f"--valid has nothing to tune in --smoothing {options.smoothing} here"
            )
        if options.memory is not None and options.valid is not None:
            raise TorchknError("tuning on --valid cannot keep within --memory; drop one of them")
        if options.memory is not None and options.smoothing == "jelinek-mercer":
            raise TorchknError(
                "fitting jelinek-mercer cannot keep within --memory; drop one of them"
            )

    def train(self, space: Any, corpus: Any, options: Any, valid: Any) -> Checkpoint:
        from torchkn.models.backoff.train import estimate

        return estimate(space, corpus, options, valid)


KIND = BackoffKind()
