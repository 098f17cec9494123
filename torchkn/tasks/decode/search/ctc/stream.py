"""The public stream of the CTC decoder."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchkn import _hints as hints
from torchkn.errors import TorchknError
from torchkn.runtime.threads import run_ranges
from torchkn.tasks.arguments import whole_number
from torchkn.tasks.decode.search.base import FITTING
from torchkn.tasks.decode.search.ctc.settings import CTCSettings
from torchkn.tasks.decode.search.ctc.utterance import UtteranceSearch
from torchkn.tasks.decode.search.logits import Frames, to_frames
from torchkn.tasks.decode.search.transcript import Transcript, Word, alignment, joined, ranked

_TASK_FRAMES = 400  # the least that is worth a thread


class CTCStream:
    """One utterance that is decoded as it arrives. Get it from `CTCDecoder.stream`.

    Its memory grows only with the text, and its final result equals that of decoding all the
    frames at once. A stream cannot be pickled.

    Example:
        ```python
        stream = decoder.stream()
        for chunk in chunks:
            show(stream.feed(chunk).take_final(), stream.pending)
            if stream.ended:
                show(stream.take_final(end=True), [])
        ```
    """

    def __init__(
        self, decoder: CTCSettings, hotwords: hints.Hotwords | None, nbest: int, endpoint: int = 40
    ) -> None:
        self._decoder, self._nbest, self._lock = decoder, nbest, threading.Lock()
        self._hotwords = decoder._listed(hotwords)
        self._endpoint = whole_number("endpoint", endpoint)
        self._start()

    def __reduce_ex__(self, protocol: Any) -> Any:
        raise TorchknError(
            "a stream holds a search in progress, and cannot be pickled or copied; pickle its "
            "decoder, and start a new stream from that"
        )

    def _start(self) -> None:
        with FITTING:
            decoder = self._decoder
            settings = decoder._settings(decoder._prepared(self._hotwords), self._nbest)
            self._speller = decoder._speller  # which keeps the tables alive
            self._search = UtteranceSearch(decoder._table, *settings[:2])
        self._labels, self._threshold = self._speller.labels, settings.pruning.least_logprob
        self._search.use(settings)
        self._reset()

    def _reset(self, frame: int = 0) -> None:
        self._search.reset(frame=frame)
        self._final: list[Transcript] = []  # parts that are not yet handed over
        self._text = ""  # all that is final
        self._spaced = False  # whether a space comes after that text
        self._last_heard = -1
        self._rest: Transcript | None = None

    def _frames(self, logits: Any) -> Frames:
        self._decoder._fit(logits)
        with self._lock:
            if self._labels is not self._decoder._labels:  # which is only before the first frames
                self._start()
            frames = to_frames(logits, 2, self._labels, self._threshold)
            self._search.check(frames.values)
        return frames

    def _take_in(self, frames: Frames) -> None:
        with self._lock:
            self._rest = None
            self._search.feed(*frames)

    def feed(self, logits: hints.Numbers) -> "CTCStream":
        """Take in the next `[T, V]` frames, and return the stream.

        Raises:
            TorchknError: If the logits have the wrong shape, or hold NaN. None of the frames is
                then taken in.
        """
        self._take_in(self._frames(logits))
        return self

    def _with(self, text: str) -> str:
        """The final text, and more."""
        if not (self._text and text):
            return self._text or text
        glued = not self._spaced or (
            self._speller.spellings and " " not in joined([self._text[-1], text[0]])
        )
        return self._text + " " * (not glued) + text

    def _settle(self) -> Transcript:
        """Set aside what has become final, and give the best guess at the rest."""
        if self._rest is None:
            if (found := self._search.settle()) is not None:
                self._final.append(part := found[0])
                self._text = self._with(part.text)
                self._spaced = found[1] or (self._spaced and not part.text)
                self._last_heard = max(self._last_heard, self._end_of(part))
            self._rest = self._search.results(1, final=False, whole=False)[0]
        return self._rest

    def _end_of(self, part: Transcript) -> int:
        path = alignment(part)
        return int(np.max(path["end"], initial=-1, where=self._search.writes[path["label"]]))

    def take_final(self, end: bool = False) -> list[Word]:
        """Hand over the words that no later frame can change. Each word is given only once.

        With `nbest` above 1, words become final much later, as the search keeps their rivals.

        Args:
            end: End the utterance, so that all its other words are given too. Later words still
                count their frames from the start of the stream.
        """
        with self._lock:
            if end:
                parts = [*self._final, self._search.results(1, final=True, whole=False)[0]]
                self._reset(self._search.frames)
            else:
                self._settle()
                parts, self._final = self._final, []
        return [word for part in parts for word in part.words]

    @property
    def pending(self) -> list[Word]:
        """The best guess at the words after the final ones."""
        with self._lock:
            return self._settle().words

    @property
    def ended(self) -> bool:
        """Whether something was said, and then nothing for the last `endpoint` frames."""
        with self._lock:
            last = max(self._end_of(self._settle()), self._last_heard)
            return last >= 0 and self._search.frames - last >= self._endpoint

    @property
    def text(self) -> str:
        """The text of the best transcript so far."""
        with self._lock:
            rest = self._settle()
            return self._with(rest.text)

    def partial(self) -> Transcript:
        """Give the whole best transcript so far. This takes longer as the utterance grows."""
        with self._lock:
            return ranked(self._search.results(self._nbest, final=False))

    def finish(self) -> Transcript:
        """End the utterance and give its whole transcript. The stream then starts at frame 0."""
        with self._lock:
            found = ranked(self._search.results(self._nbest, final=True))
            self._reset()
        self._decoder._check([found])
        return found


def feed_all(streams: Sequence[CTCStream], chunks: Any) -> None:
    if len(streams) != len(chunks) or len(set(map(id, streams))) < len(streams):
        raise TorchknError("give one chunk for each stream, and each stream only once")
    frames = []
    for index, (stream, chunk) in enumerate(zip(streams, chunks, strict=True)):
        try:
            frames.append(stream._frames(chunk))
        except TorchknError as error:
            raise TorchknError(f"stream {index}: {error}") from None

    def some(start: int, stop: int) -> None:
        for stream, own in zip(streams[start:stop], frames[start:stop], strict=True):
            stream._take_in(own)

    size = sum(len(each.values) for each in frames)
    run_ranges(some, len(streams), -(-_TASK_FRAMES * len(streams) // max(size, 1)) or 1)
