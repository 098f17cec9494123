"""From an n-best list to better transcripts, and how much better they are."""

import os
from collections.abc import Sequence, Sized
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from torchkn import _hints as hints
from torchkn.errors import TorchknError, warn
from torchkn.models.loader import open_engine
from torchkn.runtime.arrays import Array
from torchkn.runtime.devices import choose_device
from torchkn.runtime.files import PathLike, write_lines
from torchkn.tasks.evaluate import metrics
from torchkn.tasks.evaluate.accuracy import Accuracy
from torchkn.tasks.evaluate.references import References, references_for
from torchkn.tasks.rescore import search
from torchkn.tasks.rescore.features import Features, score_list
from torchkn.tasks.rescore.formats.detect import read_nbest
from torchkn.tasks.rescore.nbest import NBest, Ranking, from_memory
from torchkn.tasks.rescore.weights import Weights
from torchkn.text.keyed import keyed_lines


@dataclass(frozen=True, eq=False)
class Rescored:
    """The result of `rescore`. Printing it gives a summary.

    Attributes:
        best: The text of each utterance's best hypothesis, by the utterance's id.
        weights: The weights that were used, which are the fitted ones after tuning.
        report: The counts `utterances`, `hypotheses` and `changed`, and `tuned`. With references
            it also has `metric`, `gain`, its 95% interval `gain_interval`, and three figures in
            percent that are named after the metric, such as `wer`, `wer_first_pass` and
            `wer_oracle`.

    Example:
        >>> found = torchkn.rescore("test.jsonl", "model.safetensors", reference="test.ref")
        >>> print(found.report["wer_first_pass"], found.report["wer"])
        >>> found.write("best.txt")
    """

    best: dict[Any, str] = field(repr=False)
    weights: Weights
    report: dict[str, Any]
    _features: Features = field(repr=False)
    _totals: Array = field(repr=False)

    def _ranking(self) -> Ranking:
        features, sizes = self._features, np.diff(self._features.offsets)
        order = np.lexsort((-self._totals, np.repeat(np.arange(len(sizes)), sizes)))
        scores = {
            name: column[order]
            for name, column in features.columns.items()
            if name.startswith(("lm", "neural"))
        }
        scores["total"] = self._totals[order]
        return Ranking(features.rows[order], features.offsets, scores, self.weights.acoustic_scale)

    def ranked(self) -> dict[Any, list[tuple[str, float]]]:
        """List all the hypotheses in their new order.

        Returns:
            For each utterance's id, its pairs of text and total score, best first.
        """
        texts = self._features.nbest.texts
        return {
            key: [(texts[row], total) for row, *_, total in own]
            for key, own in zip(self._features.ids, self._ranking().utterances(), strict=True)
        }

    def write(self, path: PathLike, full: bool = False) -> None:
        """Write a line `id text` for each utterance, or else the whole reranked list.

        Args:
            path: The file to write, or `-` for standard output. A name such as `best.txt.gz`
                is compressed. A list that came as a folder needs the name of a new folder.
            full: Write every hypothesis with its new scores, in the format that the list came in.

        Raises:
            TorchknError: If `path` cannot be written, or `full` is asked of a list that did not
                come from a file.
        """
        if not full:
            texts = (text.replace("\n", " ") for text in self.best.values())
            write_lines(path, keyed_lines(self.best, texts))
        elif (write := self._features.nbest.write) is None:
            raise TorchknError("a list from memory has no format of its own; use ranked()")
        else:
            write(path, self._ranking())

    def __str__(self) -> str:
        report, weights = self.report, self.weights
        lines = [
            f"{report['utterances']:,} utterances, {report['hypotheses']:,} hypotheses; "
            f"{report['changed']:,} changed",
            str(weights),
        ]
        if name := report.get("metric"):
            low, high = report["gain_interval"]
            lines.append(
                f"{name.upper()}: first pass {report[f'{name}_first_pass']:.2f}, rescored "
                f"{report[name]:.2f}, "
                f"oracle {report[f'{name}_oracle']:.2f}; gain {report['gain']:.2f} (95% "
                f"interval {low:.2f} to {high:.2f})"
            )
        return "\n".join(lines)


def _open(
    lists: Any, references: Any, format: str | None, encoding: str | None, beam_size: int | None
) -> NBest:
    if isinstance(lists, str | os.PathLike):
        count = len(references) if isinstance(references, Sized) else None
        nbest = read_nbest(lists, format, encoding, beam_size, count)
    else:
        nbest = from_memory(lists)
    if not nbest.texts:
        raise TorchknError("there are no hypotheses")
    if not any(map(str.strip, nbest.texts)):
        warn(f"{nbest.name}: every hypothesis is empty")
    return nbest


def _accuracy(given: Any, nbest: NBest, metric: str, ignore: str) -> Accuracy:
    """With the utterances in the order in which they first occur."""
    ids = [str(key) for key in dict.fromkeys(nbest.utterances)]
    accuracy = Accuracy(references_for(given, ids, f"ids in {nbest.name}"), metric, ignore)
    accuracy.check(nbest.texts)
    return accuracy


def _measure(name: str, features: Features, references: list[str]) -> metrics.Metric:
    texts = [features.nbest.texts[row] for row in features.rows.tolist()]
    return metrics.measure(name, texts, references, features.offsets)


def rescore(
    nbest: hints.NBest,
    models: hints.Model | Sequence[hints.Model] = (),
    weights: Weights | PathLike | None = None,
    *,
    reference: hints.References | None = None,
    tune: hints.NBest | None = None,
    tune_reference: hints.References | None = None,
    metric: str = "wer",
    neural: hints.NeuralModel | None = None,
    device: hints.Device = "cpu",
    format: str | None = None,
    encoding: str | None = None,
    seed: int = 0,
    beam_size: int | None = None,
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
        neural: A causal Hugging Face model, or its name, to score with as well.
        device: Where to run the models that are not loaded yet.
        format: The format of the lists, if it should not be detected: `espnet`, `kaldi`, `nemo`,
            `srilm`, `moses`, `marian`, `sockeye`, `fairseq`, `jsonl`, `csv` or `tsv`.
        encoding: The encoding of the files, such as `cp1252`. UTF-8 and UTF-16 are detected.
        seed: The random seed for tuning and for the confidence interval.
        beam_size: The number of lines for each utterance in NeMo's lists, which have no ids. By
            default it is worked out from the references or the scores.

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
    models = (
        list(models) if isinstance(models, Sequence) and not isinstance(models, str) else [models]
    )
    if not models and neural is None:
        raise TorchknError("give a model to rescore with: -m MODEL, or --neural NAME")
    if (tune is None) != (tune_reference is None):
        raise TorchknError("--tune and --tune-reference go together")
    if beam_size is not None and not (isinstance(beam_size, Integral) and beam_size > 0):
        raise TorchknError(f"--beam-size must be a whole number above 0, not {beam_size!r}")
    metrics.check_metric(metric)
    device, seed = choose_device(device), seed % 2**64
    if weights is None:
        weights = Weights()
    elif isinstance(weights, str | os.PathLike):
        weights = Weights.load(weights)
    elif not isinstance(weights, Weights):
        raise TorchknError("weights must be a torchkn.Weights, or the path of saved ones")
    if (
        tune is None
        and (neural is None) != (weights.neural == 0)
        and (neural is not None or weights.neural != Weights.neural)
    ):
        warn(
            "the weights are for a run with"
            + "out" * (neural is not None)
            + " --neural; tune them for this one"
        )
    truth, tune_truth = (
        References(each, encoding) if isinstance(each, str | os.PathLike) else each
        for each in (reference, tune_reference)
    )
    same = tune is nbest or (isinstance(tune, str | os.PathLike) and tune == nbest)
    known = tune_truth if same and truth is None else truth
    scale, test = weights.acoustic_scale, _open(nbest, known, format, encoding, beam_size)
    if scale != 1 and test.acoustic is None:
        warn(f"{test.name}: the list has no acoustic costs, so --acoustic-scale does nothing")
    references = None if truth is None else _accuracy(truth, test, metric, "nothing").references
    if tune is not None:
        development = test if same else _open(tune, tune_truth, format, encoding, beam_size)
        tuning_references = _accuracy(tune_truth, development, metric, "nothing").references
        if same and references is not None:
            warn("the weights are tuned on the list that is measured, so the gain is too hopeful")
    engines = [open_engine(model, device, running=False) for model in models]
    for each in [test] if tune is None else [test, development]:
        each.keep_known_factors([engine.encoder.vocab for engine in engines])
    network = None
    if neural is not None:
        from torchkn.tasks.neural.network import Neural

        network = Neural(neural, device=device)
    features = score_list(test, engines, network, scale)
    if tune is not None:
        own = features if same else score_list(development, engines, network, scale)
        weights = own.weights(
            search.tune(own, _measure(metric, own, tuning_references), scale, seed)
        )
    vector = features.vector(weights)
    totals = features.totals(vector)
    first, chosen = features.offsets[:-1], features.best(totals)
    report: dict[str, Any] = {"utterances": len(first), "hypotheses": len(totals)}
    report |= {"changed": int(np.count_nonzero(first != chosen)), "tuned": tune is not None}
    if references is not None:
        found = _measure(metric, features, references)
        before, after = found.of(first), found.of(chosen)
        report |= {"metric": metric, metric: after, f"{metric}_first_pass": before}
        report[f"{metric}_oracle"] = found.of(features.best(found.merit))
        report["gain"] = found.sign * (after - before) + 0.0
        report["gain_interval"] = metrics.gain_interval(found, first, chosen, seed)
    best = dict(
        zip(features.ids, map(test.texts.__getitem__, features.rows[chosen].tolist()), strict=True)
    )
    return Rescored(best, features.weights(vector), report, features, totals)
