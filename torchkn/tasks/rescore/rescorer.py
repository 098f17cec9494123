"""From an n-best list to better transcripts, and how much better they are."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from torchkn import _hints as hints
from torchkn.errors import TorchknError, warn
from torchkn.models.loader import open_engine
from torchkn.runtime.arrays import Array
from torchkn.runtime.devices import choose_device
from torchkn.runtime.files import PathLike
from torchkn.tasks.evaluate.accuracy import Accuracy, check_ignored
from torchkn.tasks.evaluate.metrics import check_metric
from torchkn.tasks.evaluate.references import opened, references_for
from torchkn.tasks.neural.scorers import text_scorers
from torchkn.tasks.rescore import recombination
from torchkn.tasks.rescore.features import add_models, arranged
from torchkn.tasks.rescore.formats import detect
from torchkn.tasks.rescore.nbest import NBest, from_memory
from torchkn.tasks.rescore.result import Experiment, Rescored, Scored, check_name, choose
from torchkn.tasks.rescore.weights import Weights
from torchkn.tasks.rescore.words import hotword_scores
from torchkn.text.keyed import read_keyed
from torchkn.text.strings import as_list


def _open(lists: Any, references: Any, wanted: list[str], **options: Any) -> NBest:
    if isinstance(lists, str | os.PathLike):
        count = len(references) if isinstance(references, Sized) else None
        nbest = detect.read_nbest(lists, utterances=count, wanted=wanted, **options)
    else:
        nbest = from_memory(lists, wanted)
    if not nbest.texts:
        raise TorchknError("there are no hypotheses")
    if not any(map(str.strip, nbest.texts)):
        warn(f"{nbest.name}: every hypothesis is empty")
    return nbest


def read_nbest(
    path: PathLike,
    *,
    format: str | None = None,
    encoding: str | None = None,
    beam_size: int | None = None,
    acoustic_scale: float = 1.0,
) -> dict[str, list[tuple[str, float]]]:
    """Read an n-best list in any of the formats that `rescore` reads.

    Args:
        path: The list's file or folder.
        format: As in `rescore`.
        encoding: As in `rescore`.
        beam_size: As in `rescore`.
        acoustic_scale: The weight of the acoustic score in Kaldi's and SRILM's lists.

    Returns:
        For each utterance's id, its pairs of text and natural-log score, best first.
    """
    nbest = _open(path, None, [], format=format, encoding=encoding, beam_size=beam_size)
    found = arranged(nbest, acoustic_scale)
    pairs = zip(found.texts, found.first_pass().tolist(), strict=True)
    sizes = np.diff(found.offsets).tolist()
    return {key: list(islice(pairs, size)) for key, size in zip(found.ids, sizes, strict=True)}


def _weights(given: Any, tuning: bool, neural: bool) -> Weights:
    weights = Weights.load(given) if isinstance(given, str | os.PathLike) else given or Weights()
    if not isinstance(weights, Weights):
        raise TorchknError("weights must be a torchkn.Weights, or the path of saved ones")
    if tuning and weights != Weights(acoustic_scale=weights.acoustic_scale):
        warn("tuning replaces the weights that were given; name those to keep in fix=")
    unsuited = weights.neural == 0 if neural else weights.neural not in (0, Weights.neural)
    if unsuited and not tuning:
        warn(f"the weights are for a run with{'out' * neural} --neural; tune them for this one")
    return weights


def _hotwords(given: Any, encoding: str | None) -> Any:
    if given is None:
        return None
    from torchkn.tasks.decode.scorer.hotwords import as_hotwords
    from torchkn.tasks.decode.scorer.phrase_files import read_phrases

    return as_hotwords(read_phrases(given, encoding) if isinstance(given, os.PathLike) else given)


def _read_recordings(given: Any, encoding: str | None) -> tuple[str, dict[str, str]]:
    """(a name for messages, the recording of each utterance)."""
    if isinstance(given, Mapping):
        return "recordings", {str(key): str(value) for key, value in given.items()}
    (lines := read_keyed(given, encoding)).check_unique()
    for row in (row for row, value in enumerate(lines.values) if len(value.split()) != 1):
        raise TorchknError(f"{lines.where(row)}: expected an utterance and one recording")
    return str(given), dict(zip(lines.keys, map(str.strip, lines.values), strict=True))


def _recordings(name: str, known: dict[str, str], ids: list[str]) -> Array:
    """A number for each utterance's recording."""
    if missing := [key for key in ids if key not in known]:
        raise TorchknError(
            f"{name}: no recording for {len(missing):,} of the {len(ids):,} utterances, such as "
            f"{missing[0]!r}; give lines of 'utterance recording'"
        )
    return np.unique([known[key] for key in ids], return_inverse=True)[1]


def rescore(
    nbest: hints.NBest,
    models: hints.Model | Sequence[hints.Model] = (),
    weights: Weights | PathLike | None = None,
    *,
    reference: hints.References | None = None,
    tune: hints.NBest | None = None,
    tune_reference: hints.References | None = None,
    metric: str = "wer",
    neural: Any = None,
    device: hints.Device = "cpu",
    format: str | None = None,
    encoding: str | None = None,
    seed: int = 0,
    beam_size: int | None = None,
    recombine: bool = False,
    recordings: PathLike | Mapping[Any, Any] | None = None,
    hotwords: hints.Hotwords | None = None,
    feature: Iterable[str] | Mapping[str, Callable[[list[str]], Any]] = (),
    fix: Mapping[str, float] | None = None,
    discriminative: bool = False,
    ignore: str = "nothing",
) -> Rescored:
    """Rerank n-best lists with language models, and optionally tune and measure the result.

    Each hypothesis gets its first-pass score plus the models' weighted log-probabilities, as
    `Weights` describes. Ties keep the order of the first pass.

    Args:
        nbest: The path of a list, `{id: [(text, score), ...]}`, or a sequence of such lists of
            pairs. Higher scores are better.
        models: One n-gram model or several, each loaded or as a path.
        weights: The weights, or the path of saved ones. The default is `Weights()`.
        reference: The right transcripts, to measure against: a path, `{id: text}`, or a sequence
            in the order of the utterances.
        tune: A development list, in any form that `nbest` takes. The weights are fitted on it.
        tune_reference: The right transcripts of `tune`.
        metric: What to measure and tune: `wer`, `cer`, `cer_nospace` (which ignores spaces) or
            `bleu`.
        neural: What to score with as well: a causal model's name, a `(module, tokenizer)` pair, a
            `FusedModel`, a function from a list of texts to their scores, or a list of these.
        device: Where to run the models that are not loaded yet.
        format: The format of the lists, if it should not be detected: `espnet`, `kaldi`, `nemo`,
            `srilm`, `moses`, `marian`, `sockeye`, `fairseq`, `vosk`, `jsonl`, `csv` or `tsv`.
        encoding: The encoding of the files, such as `cp1252`. UTF-8 and UTF-16 are detected.
        seed: The random seed for the confidence interval.
        beam_size: The number of lines for each utterance in NeMo's lists, which have no ids. By
            default it is worked out from the references or the scores.
        recombine: Add up to 60 hypotheses to each list, made from the parts of its own.
        recordings: The recording of each utterance in both lists, as a mapping or a file of
            `utterance recording` lines. Words that the same recording has elsewhere are favoured.
        hotwords: Phrases to favour, as in a call of `CTCDecoder`.
        feature: Your own columns: the names of numeric fields of the lists, or a mapping from names
            to functions that give a score for each of a list of texts.
        fix: Weights by the name of their column, such as `{"prior": 0}`. Tuning keeps them.
        discriminative: Have tuning also fit a weight for each word and each pair of words.
        ignore: What is not an error: `nothing`, `case`, `punctuation` or `both`.

    Returns:
        The best hypotheses, the weights and a report.

    Raises:
        TorchknError: If no model is given, a list or a model cannot be read, or an utterance has
            no reference.

    Example:
        >>> lists = {"u1": [("by to tickets", -3.1), ("buy two tickets", -3.4)]}
        >>> torchkn.rescore(lists, "model.safetensors").best
        {'u1': 'buy two tickets'}
    """
    if isinstance(models, str) or not isinstance(models, Sequence):
        models = [models]
    scorers = feature if isinstance(feature, Mapping) else {name: name for name in as_list(feature)}
    wanted = [check_name(name) for name, scorer in scorers.items() if not callable(scorer)]
    if not models and neural is None and not scorers and hotwords is None:
        raise TorchknError("give a model to rescore with: -m MODEL, or --neural NAME")
    if (tune is None) != (tune_reference is None):
        raise TorchknError("--tune and --tune-reference go together")
    if discriminative and tune is None:
        raise TorchknError("--discriminative needs --tune")
    if recordings is not None and not models:
        raise TorchknError("--recordings needs an n-gram model; give one with -m")
    if beam_size is not None and not (isinstance(beam_size, Integral) and beam_size > 0):
        raise TorchknError(f"--beam-size must be a whole number above 0, not {beam_size!r}")
    check_metric(metric)
    check_ignored(ignore)
    device, weights = choose_device(device), _weights(weights, tune is not None, neural is not None)
    scale = weights.acoustic_scale if weights.first_pass_scale is None else weights.first_pass_scale
    terms = _hotwords(hotwords, encoding)
    recorded = None if recordings is None else _read_recordings(recordings, encoding)

    def read(given: Any, truth: Any) -> tuple[NBest, Accuracy | None, Array | None]:
        found = _open(given, truth, wanted, format=format, encoding=encoding, beam_size=beam_size)
        if truth is None and recorded is None:
            return found, None, None
        ids, accuracy = list(map(str, dict.fromkeys(found.utterances))), None
        if truth is not None:
            accuracy = Accuracy(references_for(truth, ids, f"ids in {found.name}"), metric, ignore)
            accuracy.check(found.texts)
        numbers = None if recorded is None else _recordings(*recorded, ids)
        return found, accuracy, numbers

    truth, tune_truth = opened(reference, encoding), opened(tune_reference, encoding)
    same = tune is nbest or (isinstance(tune, str | os.PathLike) and tune == nbest)
    if same and truth is not None:
        warn("the weights are tuned on the list that is measured, so the gain is too hopeful")
    lists = [read(nbest, tune_truth if same and truth is None else truth)]
    lists += [] if tune is None or same else [read(tune, tune_truth)]
    if scale != 1 and (main := lists[0][0]).acoustic is None:
        warn(f"{main.name}: the list has no acoustic costs, so --acoustic-scale does nothing")
    engines = [open_engine(model, device, running=False) for model in models]
    networks = text_scorers(neural, device)
    with_prior = tune is not None or truth is not None or weights.prior or "prior" in (fix or ())

    def score(found: NBest, accuracy: Accuracy | None, recording: Array | None) -> Scored:
        found.keep_known_factors([engine.encoder.vocab for engine in engines])
        features = arranged(found, scale)
        if recombine:
            features = arranged(recombination.recombine(features), scale)
        add_models(features, engines)
        for index, network in enumerate(networks):
            features.add(f"neural{index or ''}", network)
        if engines and (with_prior or recording is not None):
            features.add_words(engines, recording)
        if terms is not None:
            features.add("hotwords", lambda texts: hotword_scores(texts, terms))
        errors = accuracy.measure(features.texts, features.offsets) if accuracy else None
        functions = {name: scorer for name, scorer in scorers.items() if callable(scorer)}
        return Scored(features, accuracy, errors).with_columns(functions)

    test, *others = (score(*each) for each in lists)
    development = None if tune is None else (others or [test])[0]
    if same and truth is None:
        test = Scored(test.features, None, None)
    experiment = Experiment(test, development, seed % 2**64, terms)
    return choose(experiment, weights, fix or {}, tune is not None, discriminative)
