"""What `decode` asks of a recogniser, whether it is a CTC model, a transducer or Whisper."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from torchkn.tasks.decode.recognise.inputs import Utterance
from torchkn.tasks.evaluate.accuracy import Accuracy


class Span(NamedTuple):
    text: str
    start: float  # seconds
    end: float
    confidence: float | None = None
    probability: float | None = None


class Result(NamedTuple):
    id: str
    text: str
    greedy: str | None  # the text with no search and no language model, if it was asked for
    spans: Sequence[Span]  # words, or Whisper's segments; empty unless times were asked for
    fields: dict[str, Any]  # for JSON


class Recogniser(Protocol):
    span_name: str

    @property
    def weights(self) -> dict[str, float]: ...

    def tune(self, utterances: Sequence[Utterance], cost: Accuracy) -> None:
        """Set the weights that the user did not give."""

    def transcribe(
        self, utterances: Sequence[Utterance], times: bool, greedy: bool
    ) -> list[Result]: ...
