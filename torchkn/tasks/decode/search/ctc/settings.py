"""What a CTC decoder's calls and its streams share: fitting the labels, and the settings."""

import threading
from typing import Any

from torchkn.tasks.decode.labels.evidence import fit_logits
from torchkn.tasks.decode.scorer.hotwords import Prepared
from torchkn.tasks.decode.search.base import Decoder
from torchkn.tasks.decode.search.ctc.pruning import make_pruning
from torchkn.tasks.decode.search.ctc.utterance import Settings
from torchkn.tasks.decode.search.logits import sample_of
from torchkn.tasks.decode.search.transcript import Writing

FITTING = threading.Lock()  # held while the first logits change a decoder's labels
_LABEL_THRESHOLD, HOTWORD_THRESHOLD = -5.0, -8.0


class CTCSettings(Decoder):
    label_threshold: float | None
    _fitted = False

    def _fit(self, logits: Any) -> None:
        """Let the first logits settle what the labels alone cannot."""
        if self._fitted or (sample := sample_of(logits)) is None:
            return
        with FITTING:
            before = vars(self).copy()
            if not self._fitted:
                self._labels = fit_logits(self._labels, sample)
            try:
                if self._labels is not before["_labels"]:
                    self._build()
            except BaseException:  # the tables must never be those of other labels
                vars(self).update(before)
                raise
            self._fitted = True

    def _settings(self, prepared: Prepared, nbest: int) -> Settings:
        usual = HOTWORD_THRESHOLD if prepared.any else _LABEL_THRESHOLD
        least = usual if self.label_threshold is None else self.label_threshold
        pruning = make_pruning(self.beam, self.beam_threshold, least, nbest, self._labels.blank)
        writing = Writing(self._table.spellings, prepared.rewriter, self._calibration())
        return Settings(prepared.language, pruning, writing)
