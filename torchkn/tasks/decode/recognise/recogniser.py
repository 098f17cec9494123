"""The public recogniser: a speech model and its search, from one name."""

import os
from collections.abc import Sequence
from dataclasses import fields
from numbers import Number
from typing import Any, Literal

from torchkn import _hints as hints
from torchkn.errors import TorchknError
from torchkn.runtime.progress import notice
from torchkn.tasks.arguments import whole_number
from torchkn.tasks.decode.recognise.acoustic import CTC, WHISPER, CTCModel, loader_of
from torchkn.tasks.decode.recognise.folder import MODEL_FOLDER, find_model
from torchkn.tasks.decode.recognise.frames import FrameSearch, ctc_decoder, transducer_decoder
from torchkn.tasks.decode.recognise.inputs import FRAME_SECONDS, Utterance, recording
from torchkn.tasks.decode.recognise.options import Options, as_flags
from torchkn.tasks.decode.recognise.subtitles import FORMATS, subtitle_lines
from torchkn.tasks.decode.scorer.hotwords import for_each, recently_used
from torchkn.tasks.decode.search.transcript import Transcript
from torchkn.tasks.evaluate.accuracy import Accuracy, check_ignored
from torchkn.tasks.evaluate.metrics import check_metric
from torchkn.tasks.evaluate.references import references_for

_FOR_COMMAND = "acoustic", "nbest", "frame_seconds", "save_logits", "save_folder"


class SpeechRecogniser:
    """A Hugging Face CTC model, transducer or Whisper with a language model: audio in, text out.

    It needs `pip install ".[audio]"`. A long recording is heard in parts. The command `decode`
    gives the same transcripts.

    Args:
        name: The acoustic model's name on the hub, or its folder.
        lm: With `True`, the model in that folder's `language_model/` is used with its tuned
            weights, if there is one. With `False` or `None`, no language model is used. It may
            also be another model or its path, which gets the default weights.
        device: Where the acoustic model runs.
        language: The language spoken, for Whisper or another model that knows several.
        **options: Flags of `decode` that set up the labels or the search, such as `alpha=0.8`,
            `beam=5` or `lexicon="words.txt"`.

    Attributes:
        decoder: The search, whose `alpha`, `beta`, `beam` and `hotword_weight` may be changed. For
            a CTC model it is a `CTCDecoder`. Its `description` says if it has a language model.

    Raises:
        TorchknError: If the name is not that of a speech model, an option does not suit that
            model, or its language model is not valid.

    Example:
        ```python
        recogniser = torchkn.SpeechRecogniser("openai/whisper-tiny", language="en")
        print(recogniser("talk.flac", hotwords=["Kyoto"]).text)
        ```
    """

    _options, _loader, _has_lm = Options(), CTC, True  # which older pickles lack

    def __init__(
        self,
        name: hints.Path,
        lm: hints.Model | Literal[True, False] | None = True,
        *,
        device: hints.Device = "auto",
        language: str | None = None,
        **options: Any,
    ) -> None:
        known = {each.name for each in fields(Options)}.difference(_FOR_COMMAND)
        for unknown in options.keys() - known:
            raise TypeError(f"SpeechRecogniser() got an unexpected keyword argument {unknown!r}")
        self._open(Options(os.fspath(name), device, language, **options), lm)

    def _open(
        self, options: Options, lm: Any, saved_logits: Sequence[Utterance] = (), hears: bool = True
    ) -> None:
        """Unless it `hears` recordings, a CTC model's network is not loaded."""
        name, saved = str(options.acoustic), dict[str, float]()
        self._options, self._loader = options, loader_of(name) if options.acoustic else CTC
        if self._loader != CTC:
            options.check_not_ctc(kind := "Whisper" if self._loader == WHISPER else "a transducer")
            for each in saved_logits:
                raise TorchknError(f"{each.path}: {kind} takes recordings, not logits")
        if lm is True and self._loader != WHISPER and (own := find_model(name)):
            weights = as_flags(own.weights | options.given(*own.weights))
            path = f"{name}/{MODEL_FOLDER}/{os.path.basename(own.path)}"
            notice(f"using {path}, with {weights}; --no-model turns it off")
            lm, saved = own.open(), own.weights
        lm = None if isinstance(lm, bool) else lm
        self._has_lm = lm is not None
        if lm is None:
            options.check_without_model()
        self.decoder: Any
        self._model: Any
        if self._loader == WHISPER:
            from torchkn.tasks.decode.recognise.whisper import WhisperDecoder, WhisperModel

            self._model = WhisperModel(name, options.device, options.language)
            self.decoder = WhisperDecoder(options, lm, self._model.tokenizer)
            return
        network = name, options.device, options.chunk_seconds
        if self._loader == CTC:
            self.decoder = ctc_decoder(options, lm, saved)
            self._model = CTCModel(*network, options.language) if hears else None
        else:
            from torchkn.tasks.decode.recognise.transducer_model import TransducerModel

            self.decoder = transducer_decoder(options, lm, saved if self._has_lm else {"beam": 1})
            self._model = TransducerModel(*network, self._loader, options.language)
        if options.calibration is not None:
            self.decoder.calibration = options.calibration

    def _search(self) -> Any:
        if self._loader != WHISPER:
            return FrameSearch(self._model, self.decoder, self._options)
        from torchkn.tasks.decode.recognise.whisper import WhisperSearch

        return WhisperSearch(self._model, self.decoder, self._options)

    def _accuracy(self, references: list[str], metric: str, ignore: str | None) -> Accuracy:
        check_ignored(ignore := ignore or ("both" if self._loader == WHISPER else "case"))
        return Accuracy(references, metric, ignore)

    def _tune(self, utterances: Sequence[Utterance], cost: Accuracy, seed: int) -> None:
        if not self._has_lm:
            raise TorchknError("--tune fits the weights of a language model; give one with -m")
        self._search().tune(utterances, cost, seed % 2**64)

    def _utterances(self, audio: Sequence[Any], rate: int | None, hotwords: Any) -> list[Utterance]:
        rate = self._model.rate if rate is None else whole_number("sample_rate", rate)
        recent = vars(self).setdefault("_recent", [])
        lists = for_each(hotwords, len(audio))
        own = [x if x is None else recently_used(x, recent) for x in lists or [hotwords]]
        return [
            recording(each, rate, k + 1)._replace(hotwords=own[k if lists else 0])
            for k, each in enumerate(audio)
        ]

    @property
    def frame_seconds(self) -> float:
        """How long a frame lasts. A word's `start` and `end` count frames."""
        return FRAME_SECONDS if self._loader == WHISPER else float(self._model.frame_seconds)

    def __call__(
        self,
        audio: hints.Path | hints.Numbers,
        sample_rate: int | None = None,
        *,
        hotwords: hints.Hotwords | None = None,
        nbest: int = 1,
        times: bool = False,
    ) -> Any:
        """Transcribe one recording, or a list of them in batches.

        Args:
            audio: A file, such as WAV, FLAC, MP3 or Ogg, or one channel of samples from -1 to 1.
                It may also be a list of these.
            sample_rate: The rate of those samples. The default is the acoustic model's own.
            hotwords: Phrases to favour, as in a call of `CTCDecoder`.
            nbest: How many texts to keep, in the transcript's `nbest`. Whisper keeps only one.
            times: Have Whisper time its `words`, which takes one more search. It times whole
                phrases, whose words share that time by their letters. Other models always do.

        Returns:
            The best `Transcript`, or a list with that of each recording.

        Raises:
            TorchknError: If the audio cannot be read, or is not one channel of floats.
        """
        given: Any = audio
        several = isinstance(given, list | tuple) and not (given and isinstance(given[0], Number))
        several = several and not (given and getattr(given[0], "ndim", 1) == 0)
        utterances = self._utterances(given if several else [given], sample_rate, hotwords)
        found = [r.transcript for r in self._search().recognise(utterances, nbest, times, False)]
        return found if several else found[0]

    def tune(
        self,
        audio: Sequence[hints.Path | hints.Numbers],
        references: Sequence[str],
        sample_rate: int | None = None,
        *,
        hotwords: hints.Hotwords | None = None,
        metric: str = "wer",
        ignore: str | None = None,
        seed: int = 0,
    ) -> None:
        """Fit the weights in `decoder` that were not given as options, as `decode --tune` does.

        Args:
            audio: A list of recordings.
            references: What was said in each.
            sample_rate: As in a call.
            hotwords: As in a call.
            metric: `wer`, `cer` or `cer_nospace`.
            ignore: What is not an error: `nothing`, `case`, `punctuation` or `both`. The default
                is `both` for Whisper, and otherwise `case`.
            seed: The random seed.
        """
        check_metric(metric)
        texts = references_for(references, list(map(str, range(len(audio)))), "recordings")
        cost = self._accuracy(texts, metric, ignore)
        self._tune(self._utterances(audio, sample_rate, hotwords), cost, seed)

    def subtitles(self, transcript: Transcript, format: str = "srt") -> str:
        """Give the text of a file of subtitles, as `srt` or as `vtt`."""
        if format not in FORMATS:
            raise TorchknError(f"the format must be {' or '.join(FORMATS)}, not {format!r}")
        return "\n".join([*subtitle_lines(transcript.words, self.frame_seconds, format), ""])
