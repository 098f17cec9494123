"""The weights of a rescoring, and their file."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, cast

from torchkn.errors import TorchknError
from torchkn.models.files.model_file import naming
from torchkn.runtime.files import PathLike, write_lines
from torchkn.text.reader import read_text
from torchkn.text.records import parse_record

_ALWAYS = 5  # the first fields are always written, and the others if they are not the defaults


def check_weight(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(cast(float, value)) < 1e30:
        raise TorchknError(f"the weight {name} must be a number, not {repr(value)[:40]}")


@dataclass(frozen=True)
class Weights:
    """The weights with which `rescore` adds up the scores of a hypothesis.

    With natural logs, the total is:

        first pass + lm * log p + neural * log p + word_bonus * words - oov_penalty * OOV words

    Each other column of scores is added with its weight too. Any weight may be negative.

    Args:
        lm: One weight for each n-gram model, or one weight that the models share equally.
        neural: Likewise for any neural scorers.
        word_bonus: What is added for each word. It offsets a model's liking for short sentences.
        oov_penalty: What is taken off for each word that is out of the vocabulary.
        acoustic_scale: The weight of the acoustic score in Kaldi's and SRILM's lists, whose first
            pass is `acoustic_scale * acoustic score + LM score`. Other lists ignore it.
        prior: The weight of the words' log-probabilities without their context.
        recording: The weight of how well the words suit the rest of the recording.
        recombined: What is added for a hypothesis that recombination made.
        hotwords: The weight of the sum of the hotwords' own weights.
        features: The weight of each of your own features, by name.
        ngrams: What is added for each word and pair of words, from discriminative tuning.
        first_pass_scale: The acoustic scale with which hypotheses are recombined and a recording's
            words are counted, if tuning then moved `acoustic_scale` away from it.

    Raises:
        TorchknError: If a weight is not a finite number.

    Example:
        >>> weights = torchkn.Weights(lm=0.5, word_bonus=1.0)
        >>> weights.save("weights.json")
        >>> torchkn.Weights.load("weights.json") == weights
        True
    """

    lm: float | tuple[float, ...] = 0.3
    neural: float | tuple[float, ...] = 0.3
    word_bonus: float = 0.0
    oov_penalty: float = 0.0
    acoustic_scale: float = 1.0
    prior: float = 0.0
    recording: float = 0.3
    recombined: float = -0.2
    hotwords: float = 1.0
    features: Mapping[str, float] | None = field(default=None, hash=False)
    ngrams: Mapping[str, float] | None = field(default=None, hash=False)
    first_pass_scale: float | None = None

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            values: Any = [] if name == "first_pass_scale" and given is None else [given]
            if name in ("lm", "neural") and isinstance(given, list | tuple):
                object.__setattr__(self, name, values := tuple(given))
            elif name in ("features", "ngrams"):
                if not isinstance(given, Mapping | None):
                    raise TorchknError(f"{name} must be a mapping from names to weights")
                values = (given or {}).values()
            for value in values:
                check_weight(name, value)

    def __repr__(self) -> str:
        shown = {name: repr(value) for name, value in as_record(self).items()}
        shown |= {"ngrams": f"<{len(self.ngrams):,} weights>"} if self.ngrams else {}
        return f"Weights({', '.join(f'{name}={value}' for name, value in shown.items())})"

    def save(self, path: PathLike) -> None:
        """Write the weights as JSON, for `load` or for the flag `--weights`.

        Args:
            path: The file to write.

        Raises:
            TorchknError: If `path` is a folder, or its folder does not exist.
        """
        write_lines(path, [json.dumps(as_record(self), ensure_ascii=False)])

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
        with naming(path):
            if unknown := [name for name in record if name not in known]:
                raise TorchknError(f"{unknown[0]!r} is not one of {', '.join(known)}")
            return cls(**record)


def as_record(weights: Weights) -> dict[str, Any]:
    return {
        each.name: dict(value) if isinstance(value, Mapping) else value
        for at, each in enumerate(fields(weights))
        if (value := getattr(weights, each.name)) != each.default or at < _ALWAYS
    }
