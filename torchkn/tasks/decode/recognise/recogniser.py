"""The public recogniser: an acoustic model and a decoder, from one name."""

import os
from typing import Literal

from torchkn import _hints as hints
from torchkn.errors import TorchknError
from torchkn.tasks.arguments import whole_number
from torchkn.tasks.decode.recognise import audio as recordings
from torchkn.tasks.decode.recognise.acoustic import CTCModel, is_whisper, load_labels
from torchkn.tasks.decode.recognise.folder import find_model
from torchkn.tasks.decode.search.ctc.decoder import CTCDecoder
from torchkn.tasks.decode.search.transcript import Transcript


class SpeechRecogniser:
    """A Hugging Face CTC model with a language model, which turns audio into text.

    It needs `pip install ".[audio]"`. A long recording is heard in overlapping chunks.

    Args:
        name: The acoustic model's name on the hub, or its folder.
        lm: With `True`, the model in that folder's `language_model/` is used with its tuned
            weights, if there is one. With `False` or `None`, no language model is used. It may
            also be another model or its path, which gets the default weights.
        device: Where the acoustic model runs.
        language: The language, for a model such as MMS that has labels for each of several.

    Attributes:
        decoder: The `CTCDecoder`, whose weights and beam may be changed. Its `description` says
            whether it has a language model.

    Raises:
        TorchknError: If the name is not that of a CTC model, or its language model is not valid.

    Example:
        ```python
        recogniser = torchkn.SpeechRecogniser("facebook/wav2vec2-base-960h", "model.safetensors")
        print(recogniser("talk.flac").text)
        ```
    """

    def __init__(
        self,
        name: hints.Path,
        lm: hints.Model | Literal[True, False] | None = True,
        *,
        device: hints.Device = "auto",
        language: str | None = None,
    ) -> None:
        if is_whisper(name := os.fspath(name)):
            raise TorchknError(f"{name}: this is not a CTC model; guide Whisper with ShallowFusion")
        own = find_model(name) if lm is True else None
        model = own.open() if own else None if isinstance(lm, bool) else lm
        self.decoder = CTCDecoder(load_labels(name, language), model, **own.weights if own else {})  # type: ignore[arg-type]
        self._model = CTCModel(name, device, language=language)

    @property
    def frame_seconds(self) -> float:
        """How long a frame lasts. A word's `start` and `end` count frames."""
        return self._model.frame_seconds

    def __call__(
        self,
        audio: hints.Path | hints.Numbers,
        sample_rate: int | None = None,
        *,
        hotwords: hints.Hotwords | None = None,
        nbest: int = 1,
    ) -> Transcript:
        """Transcribe one recording.

        Args:
            audio: A file, such as WAV, FLAC, MP3 or Ogg, or one channel of samples from -1 to 1.
            sample_rate: The rate of those samples. The default is the acoustic model's own.
            hotwords: Phrases to favour, as in a call of `CTCDecoder`.
            nbest: How many texts to keep, in the transcript's `nbest`.

        Returns:
            The best `Transcript`.

        Raises:
            TorchknError: If the audio cannot be read, or is not one channel of floats.
        """
        rate = self._model.rate
        if isinstance(audio, str | os.PathLike):
            blocks = recordings.samples(os.fspath(audio), rate)
        else:
            given = rate if sample_rate is None else whole_number("sample_rate", sample_rate)
            blocks = recordings.from_array(audio, given, rate)
        return self.decoder([self._model.hear(blocks)], hotwords=hotwords, nbest=nbest)[0]
