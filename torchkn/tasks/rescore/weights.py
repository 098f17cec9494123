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
    """The weights with which `rescore` adds up the scores of a hypothesis.

    With natural logs, the total is:

        first pass + lm * log p + neural * log p + word_bonus * words - oov_penalty * OOV words

    Args:
        lm: One weight for each n-gram model, or one weight that the models share equally.
        neural: The weight of the neural model, if there is one.
        word_bonus: What is added for each word. It offsets a model's liking for short sentences.
        oov_penalty: What is taken off for each word that is out of the vocabulary.
        acoustic_scale: The weight of the acoustic score in Kaldi's and SRILM's lists, whose first
            pass is `acoustic_scale * acoustic score + LM score`. Other lists ignore it.

    Raises:
        TorchknError: If a weight is not a finite number.

    Example:
        >>> weights = torchkn.Weights(lm=0.5, word_bonus=1.0)
        >>> weights.save("weights.json")
        >>> torchkn.Weights.load("weights.json") == weights
        True
    """

    lm: float | tuple[float, ...] = 0.3
    neural: float = 0.3
    word_bonus: float = 0.0
    oov_penalty: float = 0.0
    acoustic_scale: float = 1.0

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
        """Write the weights as JSON, for `load` or for the flag `--weights`.

        Args:
            path: The file to write.

        Raises:
            TorchknError: If `path` is a folder, or its folder does not exist.
        """
        write_lines(path, [json.dumps(asdict(self))])

    @classmethod
    def load(cls, path: PathLike) -> "Weights":
        """Read weights from a file.

        Args:
            path: What `save` wrote, or what `torchkn rescore --json` printed.

        Returns:
            The weights. Those that the file leaves out have their defaults.

        Raises:
            TorchknError: If the file is not a JSON object of known weights.
        """
        record = parse_record(read_text(path), str(path))
        record = inner if isinstance(inner := record.get("weights"), dict) else record
        known = [each.name for each in fields(cls)]
        try:
            if unknown := [name for name in record if name not in known]:
                raise TorchknError(f"{unknown[0]!r} is not one of {', '.join(known)}")
            return cls(**record)
        except TorchknError as error:
            raise TorchknError(f"{path}: {error}") from None
