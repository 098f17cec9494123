"""One utterance's search: its arrays, which grow as needed, and its results."""

from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.threads import check_wanted
from torchkn.tasks.decode.scorer.reader import Language, new_texts, start_text
from torchkn.tasks.decode.search.ctc import prefix_search as search
from torchkn.tasks.decode.search.ctc.beam import (
    HYPOTHESIS,
    PROGRESS,
    TRACE,
    Beam,
    collect_traces,
    common_trace,
    follow,
)
from torchkn.tasks.decode.search.ctc.prefix_search import Setup
from torchkn.tasks.decode.search.ctc.pruning import LOGIT_LIMIT, Frame, Pruning
from torchkn.tasks.decode.search.label_table import LabelTable
from torchkn.tasks.decode.search.transcript import Transcript, Writing, word_columns

_FIRST_ROOM, _FIRST_TRACES = 1 << 10, 1 << 13
ROOM_LIMIT = 1 << 23  # hypotheses in one frame, before pruning
_ALL_LABELS = np.zeros((1, 0), np.int32)


class Settings(NamedTuple):
    """What may differ between the utterances of one search."""

    language: Language
    pruning: Pruning
    writing: Writing


def _not_a_number(frame: int) -> TorchknError:
    return TorchknError(f"the logits of frame {frame:,} are NaN or infinite")


class UtteranceSearch:
    """With `after`, each utterance starts as if that label had been heard in frame -1."""

    def __init__(
        self, table: LabelTable, language: Language, pruning: Pruning, after: int | None = None
    ) -> None:
        self._labels, kinds, spellings = table
        self._setup, self._writing = Setup(language, kinds, pruning), Writing(spellings)
        self.writes = kinds["writes"]
        self._beam = self._new_beam(_FIRST_ROOM, _FIRST_TRACES)
        self._frame = Frame(np.empty(len(kinds) + 2, np.int32), np.empty(len(kinds) + 2))
        self._empty = np.zeros(1, HYPOTHESIS)
        # A space before the first word means nothing, except to a model over subwords.
        spaced = not ((language.labels.tokens[:-1] >= 0) & kinds["opens"] & kinds["writes"]).any()
        self._empty["blank"], self._empty["spaced"] = 1, spaced
        self._empty["last"] = self._empty["trace"] = self._empty["own_trace"] = -1
        if after is not None:
            self._empty[["blank", "label", "variant", "start"]] = 0, 1, after, -1
            self._empty["last"] = kinds["column"][after]
        self.reset()

    def use(self, settings: Settings) -> None:
        """Between utterances. The language must be for the same labels and model."""
        self._setup = Setup(settings.language, self._setup.labels, settings.pruning)
        self._writing = settings.writing

    @property
    def frames(self) -> int:
        return int(self._beam.progress[0]["frame"])

    def _new_beam(self, room: int, traces: int) -> Beam:
        return Beam(
            progress=np.zeros(1, PROGRESS),
            hypotheses=np.empty(room, HYPOTHESIS),
            texts=new_texts(self._setup.language, room),
            traces=np.empty(traces, TRACE),
            table=np.empty(4 * room, np.int32),
            weights=np.empty(room),
        )

    def reset(self, state: Array | None = None, frame: int = 0) -> None:
        """Start an utterance, after `<s>` or in a state that an earlier one ended in."""
        beam, self._settled = self._beam, list[Array]()
        beam.progress[0] = 0.0, 1, 0, 0, 0, 0
        beam.progress["frame"] = frame
        beam.hypotheses[:1] = self._empty
        start_text(self._setup.language, beam.texts, 0)
        if state is not None:
            beam.texts.states[0] = state

    def _make_room(self) -> None:
        old = self._beam
        collect_traces(old, np.zeros(len(old.traces) + 1, np.int32))
        _, count, traces, _, needed, _ = old.progress[0].item()
        if needed > ROOM_LIMIT:
            raise TorchknError(
                f"the search would try more than {ROOM_LIMIT:,} hypotheses in one frame; use a "
                "narrower beam, or try fewer labels"
            )
        room = len(old.hypotheses) if needed <= len(old.hypotheses) else 2 * needed
        self._beam = new = self._new_beam(room, max(len(old.traces), 2 * traces + 8 * count))
        new.progress[:], new.traces[:traces] = old.progress, old.traces[:traces]
        new.hypotheses[:count] = old.hypotheses[:count]
        for own, before in zip(new.texts, old.texts, strict=True):
            own[:count] = before[:count]

    def check(self, logits: Array) -> None:
        """Refuse now the frames that `feed` would refuse after taking in the earlier ones."""
        if (bad := ~(abs(logits.max(1)) < LOGIT_LIMIT)).any():
            raise _not_a_number(self._beam.progress[0]["frame"] + bad.argmax())

    def feed(self, logits: Array, ids: Array | None = None) -> None:
        """float32 [T, labels]; or log-probabilities of only the labels that `ids` names."""
        while len(logits):
            check_wanted()
            some = _ALL_LABELS if ids is None else ids
            taken, why = search.advance(self._setup, self._beam, self._frame, logits, some)
            if why == search.NOT_A_NUMBER:
                raise _not_a_number(self._beam.progress[0]["frame"])
            if why == search.FULL:
                self._make_room()
            logits, ids = logits[taken:], None if ids is None else ids[taken:]

    def _path_to(self, trace: int) -> Array:
        path = np.empty(min(self.frames + 1, len(self._beam.traces)), TRACE)
        return path[follow(self._beam.traces, trace, path) :].copy()

    def _in_context(self, path: Array, after: Array | None = None) -> Array:
        """With the labels on either side as blanks, as a word's probability depends on them."""
        sides = [each[-1:].copy() for each in self._settled[-1:]], [] if after is None else [after]
        for each in (*sides[0], *sides[1]):
            each["label"] = self._setup.pruning.blank
        return np.concatenate([*sides[0], path, *sides[1]], dtype=TRACE)

    def _part(self, path: Array) -> Transcript:
        no_state = self._beam.texts.states[0, :0].copy()
        return Transcript(self._labels, path, 0.0, 0.0, no_state, self._writing)

    def settle(self) -> tuple[Transcript, bool] | None:
        """Cut off the whole words that all hypotheses share, so that no later work reads them.

        Returns them, if there are any, and whether a space follows them.
        """
        path = self._path_to(last := common_trace(self._beam))
        kinds = self._setup.labels[path["label"]]
        spaced = kinds["opens"][1:] | kinds["closes"][:-1]
        cuts = np.flatnonzero(spaced | (kinds["alone"][1:] & (self._writing.spellings is None))) + 1
        if len(cuts) and (rewriter := self._writing.rewriter) is not None:
            texts, starts, _, _ = word_columns(self._part(path[: cuts[-1]]), True)
            if (safe := rewriter.settled(texts)) < len(texts):
                cuts = cuts[path["start"][cuts] <= starts[safe]]
        if not len(cuts):
            return None
        cut = int(cuts[-1])
        self._beam.traces["before"][path["before"][cut + 1] if cut + 1 < len(path) else last] = -1
        part = self._part(self._in_context(path[:cut], path[cut : cut + 1].copy()))
        self._settled.append(path[:cut].copy())
        return part, bool(spaced[cut - 1])

    def results(
        self, count: int, final: bool, margin: float = np.inf, whole: bool = True
    ) -> list[Transcript]:
        """The best texts, best first. After `final` results, the search must be reset.

        Unless they are `whole`, they lack what `settle` has cut off.
        """
        _, alive, used, _, _, _ = self._beam.progress[0].item()
        if used + alive > len(self._beam.traces):
            self._make_room()
        beam, scores = self._beam, np.empty((alive, 2))
        search.finish(self._setup, beam, final, scores)
        if whole and len(self._settled) > 1:
            self._settled = [np.concatenate(self._settled, dtype=TRACE)]
        found = list[Transcript]()
        totals, texts = scores[:, 0], set[str]()
        for index in [totals.argmax()] if count == 1 else np.argsort(-totals, kind="stable"):
            total, language = scores[index].tolist()
            if found and (total == -np.inf or total < found[0].score - margin):
                break
            own = self._path_to(int(beam.hypotheses["own_trace"][index]))
            if self._settled:
                own = np.concatenate([*self._settled, own]) if whole else self._in_context(own)
            state = beam.texts.states[index].copy()
            one = Transcript(self._labels, own, total, total - language, state, self._writing)
            if one.text not in texts:  # a text's best spelling stands for its others
                found.append(one)
                texts.add(one.text)
            if len(found) >= count:
                break
        return found
