"""The options of a recogniser, and which of them suit each kind of model."""

from dataclasses import dataclass
from typing import Any

from torchkn.errors import TorchknError

_NOT_FOR_TRANSDUCERS = (
    "blank", "label_threshold", "lexicon", "closed_lexicon", "save_logits", "frame_seconds",
    "save_folder",
)  # fmt: skip
_NOT_FOR_WHISPER = (
    *_NOT_FOR_TRANSDUCERS, "labels", "word_boundary", "silent", "oov_penalty", "beam_threshold",
    "nbest", "chunk_seconds", "calibration",
)  # fmt: skip
_NEED_MODEL = "alpha", "oov_penalty", "closed_lexicon", "save_folder"
_RANGES = {"chunk_seconds": (2, 600), "frame_seconds": (0.0001, 10)}


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def as_flags(weights: dict[str, float]) -> str:
    return " ".join(f"{flag(name)} {value:g}" for name, value in weights.items())


@dataclass(frozen=True)
class Options:
    """Each field is the flag of that name. None stands for the model's own default."""

    acoustic: str | None = None
    device: Any = "auto"
    language: str | None = None
    labels: Any = None
    blank: int | str | None = None
    word_boundary: str | None = None
    silent: Any = None
    lexicon: Any = None
    closed_lexicon: bool = False
    alpha: float | None = None
    beta: float | None = None
    oov_penalty: float | None = None
    hotword_weight: float | None = None
    beam: int | None = None
    beam_threshold: float | None = None
    label_threshold: float | None = None
    calibration: tuple[float, ...] | None = None
    chunk_seconds: float | None = None
    encoding: str | None = None
    # Only the command has these.
    nbest: int | None = None
    frame_seconds: float | None = None
    save_logits: str | None = None
    save_folder: str | None = None

    def __post_init__(self) -> None:
        for name, value in self.given(*_RANGES).items():
            low, high = _RANGES[name]
            if not low <= value <= high:
                raise TorchknError(f"{flag(name)} must be from {low} to {high}")

    def given(self, *names: str) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in names}
        return {name: v for name, v in values.items() if v is not None and v is not False}

    def check_without_model(self) -> None:
        for name in self.given(*_NEED_MODEL):
            raise TorchknError(f"{flag(name)} needs --model")

    def check_not_ctc(self, kind: str) -> None:
        """Refuse the options that Whisper, or a transducer, would ignore."""
        for name in self.given(*(_NOT_FOR_WHISPER if kind == "Whisper" else _NOT_FOR_TRANSDUCERS)):
            raise TorchknError(f"{flag(name)} is for a CTC model, not for {kind}")
