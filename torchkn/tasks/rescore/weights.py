"""The weights of a rescoring, and their file."""

import json
from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import cast

from torchkn.errors import TorchknError
from torchkn.runtime.files import PathLike, write_lines
from torchkn.text.reader import read_text
from torchkn.text.records import parse_record


@dataclass(frozen=True)
class Weights:
    """total = first pass + lm . log p + neural * log p + word_bonus * words - oov_penalty * OOVs

    Logs are natural. `lm` is one weight for each n-gram model, or one that they share equally.
    """

    lm: float | tuple[float, ...] = 0.3
    neural: float = 0.3
    word_bonus: float = 0.0
    oov_penalty: float = 0.0
    acoustic_scale: float = 1.0  # in Kaldi lists, the first pass is -(scale * acoustic + LM cost)

    def __post_init__(self) -> None:
        if isinstance(self.lm, list):
            object.__setattr__(self, "lm", tuple(self.lm))
        for name, given in vars(self).items():
            for value in given if name == "lm" and isinstance(given, tuple) else [given]:
                if (
                    isinstance(value, bool)
                    or not isinstance(value, Real)
                    or not abs(cast(float, value)) < 1e30
                ):
                    raise TorchknError(
                        f"the weight {name} must be a number, not {repr(value)[:40]}"
                    )

    def save(self, path: PathLike) -> None:
        write_lines(path, [json.dumps(asdict(self))])

    @classmethod
    def load(cls, path: PathLike) -> "Weights":
        """From `save`, or from what `rescore --json` printed."""
        record = parse_record(read_text(path), str(path))
        record = inner if isinstance(inner := record.get("weights"), dict) else record
        known = [each.name for each in fields(cls)]
        try:
            if unknown := [name for name in record if name not in known]:
                raise TorchknError(f"{unknown[0]!r} is not one of {', '.join(known)}")
            return cls(**record)
        except TorchknError as error:
            raise TorchknError(f"{path}: {error}") from None
