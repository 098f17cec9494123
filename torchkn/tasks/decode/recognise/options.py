"""The settings of one run of `decode`. None stands for the recogniser's own default."""

from dataclasses import dataclass
from typing import Any

from torchkn.errors import TorchknError

_CTC_ONLY = (
    "labels", "blank", "word_boundary", "silent", "oov_penalty", "beam_threshold",
    "label_threshold", "lexicon", "closed_lexicon", "nbest", "save_logits", "chunk_seconds",
    "frame_seconds", "save_folder", "hotword_case", "calibration",
)  # fmt: skip
_NOT_FOR_TRANSDUCERS = (
    "blank", "label_threshold", "lexicon", "closed_lexicon", "save_logits", "frame_seconds",
    "save_folder", "language",
)  # fmt: skip
_NEEDS = {
    "tune": "tune_reference",
    "tune_reference": "tune",
    "hotword_weight": "hotwords",
    "hotword_case": "hotwords",
    "chunk_seconds": "acoustic",
}
_NEED_MODEL = "alpha", "oov_penalty", "closed_lexicon", "save_folder"
_EXCLUDES = {"no_model": "model", "save_folder": "language"}
_RANGES = {"chunk_seconds": (2, 600), "frame_seconds": (0.0001, 10)}


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def as_flags(weights: dict[str, float]) -> str:
    return " ".join(f"{_flag(name)} {value:g}" for name, value in weights.items())


@dataclass(frozen=True)
class Settings:
    """Each field is the flag of that name."""

    inputs: list[str]
    model: str | None
    no_model: bool
    acoustic: str | None
    labels: str | None
    blank: str | None
    word_boundary: str | None
    silent: str | None
    language: str | None
    hotwords: str | None
    hotword_case: bool
    calibration: tuple[float, ...] | None
    lexicon: str | None
    closed_lexicon: bool
    alpha: float | None
    beta: float | None
    oov_penalty: float | None
    hotword_weight: float | None
    beam: int | None
    beam_threshold: float | None
    label_threshold: float | None
    nbest: int | None
    save_logits: str | None
    save_folder: str | None
    chunk_seconds: float | None
    frame_seconds: float | None
    reference: str | None
    tune: list[str] | None
    tune_reference: str | None
    metric: str
    seed: int
    device: str
    encoding: str | None

    def given(self, *names: str) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in names}
        return {name: v for name, v in values.items() if v is not None and v is not False}

    def check(self) -> None:
        for name, other in _NEEDS.items():
            if self.given(name) and not self.given(other):
                raise TorchknError(f"{_flag(name)} needs {_flag(other)}")
        for name, other in _EXCLUDES.items():
            if self.given(name) and self.given(other):
                raise TorchknError(f"{_flag(name)} cannot be used with {_flag(other)}")
        if not self.may_find_model:
            self.check_model()
        for name, value in self.given(*_RANGES).items():
            low, high = _RANGES[name]
            if not low <= value <= high:
                raise TorchknError(f"{_flag(name)} must be from {low} to {high}")

    @property
    def may_find_model(self) -> bool:
        """Whether the acoustic model's own language model is wanted, if it has one."""
        return bool(self.acoustic and not self.model and not self.no_model)

    def check_model(self) -> None:
        """Refuse the flags that need a language model, if there is none."""
        for name in () if self.model else self.given(*_NEED_MODEL):
            raise TorchknError(f"{_flag(name)} needs --model")
        if self.tune and not self.model:
            raise TorchknError("--tune fits the weights of a language model; give one with -m")

    def check_for_transducer(self) -> None:
        for name in self.given(*_NOT_FOR_TRANSDUCERS):
            raise TorchknError(f"{_flag(name)} is for a CTC model, not for a transducer")

    def check_for_whisper(self) -> None:
        """Refuse the flags that Whisper would ignore."""
        for name in self.given(*_CTC_ONLY):
            raise TorchknError(f"{_flag(name)} is for a CTC model, not for Whisper")
