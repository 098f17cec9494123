"""pyctcdecode's decoder, on the compiled search."""

import os
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import numpy as np

from torchkn import _hints as hints
from torchkn import kenlm
from torchkn.ctc import constants
from torchkn.ctc.alphabet import Alphabet, labels_of
from torchkn.ctc.errors import also
from torchkn.ctc.language_model import LanguageModel, MultiLanguageModel
from torchkn.ctc.scoring import Scoring, fixed_weights, parts_of
from torchkn.errors import TorchknError
from torchkn.models.files.model_file import naming
from torchkn.runtime.files import PathLike, check_named, write_lines
from torchkn.runtime.hub import from_hub
from torchkn.tasks.arguments import number
from torchkn.tasks.decode.recognise.folder import ALPHABET, MODEL_FOLDER, visible_files
from torchkn.tasks.decode.scorer.pickles import PlainPickle
from torchkn.tasks.decode.search.ctc.batch import search_batch
from torchkn.tasks.decode.search.ctc.pruning import make_pruning
from torchkn.tasks.decode.search.ctc.utterance import UtteranceSearch
from torchkn.tasks.decode.search.logits import to_frames
from torchkn.tasks.decode.search.transcript import Transcript, final_state, word_columns
from torchkn.text.reader import read_text

# pyctcdecode's names for the types of its results, which programs import for their annotations.
Frames = tuple[int, int]
WordFrames = tuple[str, Frames]
LMState = kenlm.State | list[kenlm.State] | None
OutputBeam = tuple[str, LMState, list[WordFrames], float, float]
OutputBeamMPSafe = tuple[str, list[WordFrames], float, float]


def _word_frames(found: Transcript) -> list[WordFrames]:
    words, starts, ends, _ = word_columns(found, split_unspaced=False)
    return list(zip(words, zip(starts.tolist(), ends.tolist(), strict=True), strict=True))


def _as_floats(logits: Any) -> Any:
    """pyctcdecode takes whole numbers too."""
    if hasattr(logits, "is_floating_point"):
        return logits if logits.is_floating_point() or logits.is_complex() else logits.float()
    with suppress(ValueError):  # rows of unequal length, which `to_frames` reports
        if (array := np.asarray(logits)).dtype.kind in "biu":
            return array.astype(np.float32)
    return logits


class _Models(WeakValueDictionary[int, Any]):
    """The models of the living decoders. A decoder without one gets None."""

    def __getitem__(self, key: int) -> Any:
        return self.get(key)


class BeamSearchDecoderCTC(PlainPickle):
    """A CTC beam search with pyctcdecode's calls. `build_ctcdecoder` makes one.

    The calls take `[frames, labels]` logits, log-probabilities or probabilities, and share these
    arguments:

    - `beam_width`: the most hypotheses to keep after each frame.
    - `beam_prune_logp`: hypotheses whose score is further below the best are dropped.
    - `token_min_logp`: labels whose log-probability is lower are not tried.
    - `prune_history`: of hypotheses that the model can no longer tell apart, keep only the best.
    - `hotwords` and `hotword_weight`: words to favour, and the bonus for each.
    - `lm_start_state`: a state from `decode_beams`, from which the text goes on.
    - `pool`: it is not used and may be `None`, because a batch runs on all threads.

    Args:
        alphabet: The acoustic model's labels.
        language_model: A `LanguageModel`, a `MultiLanguageModel`, or `None`.
    """

    _public_name = "torchkn.ctc:BeamSearchDecoderCTC"
    # transformers uses these three names, and `_model_key` and `_alphabet`.
    _ALPHABET_SERIALIZED_FILENAME, _LANGUAGE_MODEL_SERIALIZED_DIRECTORY = ALPHABET, MODEL_FOLDER
    model_container: ClassVar[_Models] = _Models()

    def __init__(
        self, alphabet: Alphabet, language_model: LanguageModel | MultiLanguageModel | None = None
    ) -> None:
        self._alphabet, self._language_model = alphabet, language_model
        self._labels = labels_of(alphabet)
        self._built: Scoring | None = None
        self._scoring()
        self._register()

    def _register(self) -> int:
        if (model := self._language_model) is not None:
            self.model_container[id(model)] = model
        return id(model)

    _model_key = property(_register)

    def __getstate__(self) -> dict[str, Any]:
        kept = {k: v for k, v in vars(self).items() if k not in ("_built", "_labels")}
        return kept | {"_alphabet": self._alphabet.dumps()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _built=None)
        if isinstance(alphabet := state["_alphabet"], str):  # an older pickle holds the object
            self._alphabet = Alphabet.loads(alphabet)
        self._labels = labels_of(self._alphabet)

    def _scoring(self) -> Scoring:
        parts, built = parts_of(self._language_model), self._built
        if built is None or built.fixed != fixed_weights(parts):
            self._built = built = Scoring(self._labels, parts)
        return built

    def _search(
        self,
        batch: Iterable[Any],
        limits: tuple[int, float, float],
        boost: tuple[Iterable[str] | None, float],
        prune_history: bool = True,
        count: int = 1,
        state: Any = None,
    ) -> list[list[Transcript]]:
        (width, prune_logp, least_logprob), scoring = limits, self._scoring()
        prune_logp = number("beam_prune_logp", prune_logp)
        least_logprob = number("token_min_logp", least_logprob)
        nbest = 1 if prune_history else 2
        pruning = make_pruning(width, -prune_logp, least_logprob, nbest, self._labels.blank)
        make = partial(UtteranceSearch, scoring.table, scoring.language(*boost), pruning)
        utterances = [to_frames(_as_floats(each), 2, self._labels, least_logprob) for each in batch]
        return search_batch(make, utterances, count, scoring.joined(state), -prune_logp)

    def decode(
        self,
        logits: hints.Numbers,
        beam_width: int = constants.DEFAULT_BEAM_WIDTH,
        beam_prune_logp: float = constants.DEFAULT_PRUNE_LOGP,
        token_min_logp: float = constants.DEFAULT_MIN_TOKEN_LOGP,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = constants.DEFAULT_HOTWORD_WEIGHT,
        lm_start_state: kenlm.State | Sequence[kenlm.State] | None = None,
    ) -> str:
        """Give an utterance's best text."""
        limits, boost = (beam_width, beam_prune_logp, token_min_logp), (hotwords, hotword_weight)
        return self._search([logits], limits, boost, state=lm_start_state)[0][0].text

    def decode_batch(
        self,
        pool: object,
        logits_list: Iterable[Any],
        beam_width: int = constants.DEFAULT_BEAM_WIDTH,
        beam_prune_logp: float = constants.DEFAULT_PRUNE_LOGP,
        token_min_logp: float = constants.DEFAULT_MIN_TOKEN_LOGP,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = constants.DEFAULT_HOTWORD_WEIGHT,
    ) -> list[str]:
        """Give the best text of each utterance."""
        limits, boost = (beam_width, beam_prune_logp, token_min_logp), (hotwords, hotword_weight)
        return [found[0].text for found in self._search(logits_list, limits, boost)]

    def decode_beams(
        self,
        logits: hints.Numbers,
        beam_width: int = constants.DEFAULT_BEAM_WIDTH,
        beam_prune_logp: float = constants.DEFAULT_PRUNE_LOGP,
        token_min_logp: float = constants.DEFAULT_MIN_TOKEN_LOGP,
        prune_history: bool = constants.DEFAULT_PRUNE_BEAMS,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = constants.DEFAULT_HOTWORD_WEIGHT,
        lm_start_state: kenlm.State | Sequence[kenlm.State] | None = None,
    ) -> list[OutputBeam]:
        """Give an utterance's texts, best first.

        Returns:
            For each: the text, the model's state after it, each word with its first frame and
            the frame after its last, the acoustic score, and the total score.
        """
        limits, boost = (beam_width, beam_prune_logp, token_min_logp), (hotwords, hotword_weight)
        [found] = self._search([logits], limits, boost, prune_history, beam_width, lm_start_state)
        states = self._scoring().states
        return [
            (one.text, states(final_state(one)), _word_frames(one), one.acoustic_score, one.score)
            for one in found
        ]

    def decode_beams_batch(
        self,
        pool: object,
        logits_list: Iterable[Any],
        beam_width: int = constants.DEFAULT_BEAM_WIDTH,
        beam_prune_logp: float = constants.DEFAULT_PRUNE_LOGP,
        token_min_logp: float = constants.DEFAULT_MIN_TOKEN_LOGP,
        prune_history: bool = constants.DEFAULT_PRUNE_BEAMS,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = constants.DEFAULT_HOTWORD_WEIGHT,
    ) -> list[list[OutputBeamMPSafe]]:
        """Give what `decode_beams` gives for each utterance, without the states."""
        limits, boost = (beam_width, beam_prune_logp, token_min_logp), (hotwords, hotword_weight)
        return [
            [(one.text, _word_frames(one), one.acoustic_score, one.score) for one in found]
            for found in self._search(logits_list, limits, boost, prune_history, beam_width)
        ]

    def reset_params(
        self,
        alpha: float | None = None,
        beta: float | None = None,
        unk_score_offset: float | None = None,
        lm_score_boundary: bool | None = None,
    ) -> None:
        """Change the language model's weights. Those that are not given stay as they are."""
        if self._language_model is not None:
            self._language_model.reset_params(
                alpha=alpha,
                beta=beta,
                unk_score_offset=unk_score_offset,
                score_boundary=lm_score_boundary,
            )

    def cleanup(self) -> None:
        """Take the model out of `model_container`. This is not needed to free it."""
        self.model_container.pop(id(self._language_model), None)

    @classmethod
    def clear_class_models(cls) -> None:
        """Empty `model_container`. This is not needed, as a model is freed with its decoder."""
        cls.model_container.clear()

    def save_to_dir(self, filepath: PathLike) -> None:
        """Write `alphabet.json` and the folder `language_model`, as pyctcdecode does."""
        check_named(filepath, "the folder")
        self._save(Path(filepath))

    def _save(self, folder: Path, binary: bool = False) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        if isinstance(model := self._language_model, LanguageModel):
            speller = self._scoring().speller
            spell = speller.orthography.as_labels_write if speller.over_words else None
            model._save(folder / MODEL_FOLDER, as_labels_write=spell, binary=binary)
        elif model is not None:
            model.save_to_dir(folder / MODEL_FOLDER)
        elif (folder / MODEL_FOLDER).exists():
            raise TorchknError(f"{folder}: another decoder's model is here; save to another folder")
        write_lines(folder / ALPHABET, [self._alphabet.dumps()])

    @staticmethod
    def parse_directory_contents(filepath: PathLike) -> dict[str, Any]:
        """Give the paths of a saved decoder's `alphabet`, and of its `language_model` or `None`."""
        names = visible_files(filepath)
        for needed in [ALPHABET] + [MODEL_FOLDER] * (len(names) > 1):
            if needed not in names:
                raise TorchknError(f"{filepath}: this folder has no {needed}")
        model = os.path.join(filepath, MODEL_FOLDER) if len(names) > 1 else None
        return {"alphabet": os.path.join(filepath, ALPHABET), "language_model": model}

    @classmethod
    def load_from_dir(
        cls, filepath: PathLike, unigram_encoding: str | None = None
    ) -> "BeamSearchDecoderCTC":
        """Open a folder that `save_to_dir` wrote, here or in pyctcdecode."""
        paths = cls.parse_directory_contents(filepath)
        text, folder = read_text(paths["alphabet"]), paths["language_model"]
        with naming(paths["alphabet"]):
            alphabet = Alphabet.loads(text)
        return cls(alphabet, folder and LanguageModel.load_from_dir(folder, unigram_encoding))

    @classmethod
    def load_from_hf_hub(
        cls, model_id: str, cache_dir: PathLike | None = None, **kwargs: Any
    ) -> "BeamSearchDecoderCTC":
        """Download a decoder's folder from the Hugging Face hub, and open it.

        Args:
            model_id: The repository, as `OWNER/NAME`.
            cache_dir: Where to keep the files. The default is the hub's own cache.
            **kwargs: More arguments for `huggingface_hub.snapshot_download`, such as `revision`.

        Raises:
            TorchknError: If the download fails. It also has the type of the hub's own error.
        """
        kwargs.setdefault("allow_patterns", [ALPHABET, f"{MODEL_FOLDER}/*"])
        kwargs["cache_dir"] = cache_dir
        try:
            folder = from_hub(model_id, lambda hub: hub.snapshot_download(model_id, **kwargs))
        except TorchknError as error:
            raise also(type(error.__context__ or error), str(error)) from None
        return cls.load_from_dir(folder)


def build_ctcdecoder(
    labels: Iterable[str],
    kenlm_model_path: PathLike | None = None,
    unigrams: Collection[str] | None = None,
    alpha: float = constants.DEFAULT_ALPHA,
    beta: float = constants.DEFAULT_BETA,
    unk_score_offset: float = constants.DEFAULT_UNK_LOGP_OFFSET,
    lm_score_boundary: bool = constants.DEFAULT_SCORE_LM_BOUNDARY,
) -> BeamSearchDecoderCTC:
    """Make a decoder, as pyctcdecode's function of this name does.

    Args:
        labels: The acoustic model's labels, in the order of the logits.
        kenlm_model_path: An ARPA file, a KenLM binary or a checkpoint, or `None` for no model.
        unigrams: The words that count as known. By default all of the model's words do.
        alpha: The weight of the model.
        beta: The bonus for each word.
        unk_score_offset: What is added to the log10 probability of an unknown word.
        lm_score_boundary: Whether a text starts after `<s>` and ends with `</s>`.

    Returns:
        The decoder.

    Raises:
        OSError: If the model cannot be opened.
        TorchknError: If the labels or the weights are not valid. It is a `ValueError`.

    Example:
        ```python
        import torchkn.ctc as pyctcdecode

        decoder = pyctcdecode.build_ctcdecoder(labels, "lm.binary")
        text = decoder.decode(logits)
        ```
    """
    alphabet = Alphabet.build_alphabet(labels)
    if kenlm_model_path is None:
        return BeamSearchDecoderCTC(alphabet)
    weights = alpha, beta, unk_score_offset, lm_score_boundary
    return BeamSearchDecoderCTC(alphabet, LanguageModel(kenlm_model_path, unigrams, *weights))
