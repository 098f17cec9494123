"""What a CTC decoder's calls and its streams share: the settings of a search."""

from torchkn.tasks.decode.scorer.hotwords import Prepared
from torchkn.tasks.decode.search.base import Decoder
from torchkn.tasks.decode.search.ctc.pruning import make_pruning
from torchkn.tasks.decode.search.ctc.utterance import Settings
from torchkn.tasks.decode.search.transcript import Writing

_LABEL_THRESHOLD, HOTWORD_THRESHOLD = -5.0, -8.0


class CTCSettings(Decoder):
    label_threshold: float | None

    def _settings(self, prepared: Prepared, nbest: int) -> Settings:
        usual = HOTWORD_THRESHOLD if prepared.any else _LABEL_THRESHOLD
        least = usual if self.label_threshold is None else self.label_threshold
        pruning = make_pruning(self.beam, self.beam_threshold, least, nbest, self._labels.blank)
        writing = Writing(self._table.spellings, prepared.rewriter, self._calibration())
        return Settings(prepared.language, pruning, writing)
