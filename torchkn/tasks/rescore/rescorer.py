"""From an n-best list to better transcripts, and how much better they are."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.models.loader import open_engine
from torchkn.runtime.arrays import Array
from torchkn.runtime.devices import choose_device
from torchkn.runtime.files import PathLike, writing
from torchkn.tasks import metrics
from torchkn.tasks.rescore import search
from torchkn.tasks.rescore.features import Features, score_list
from torchkn.tasks.rescore.formats.detect import read_nbest, read_references
from torchkn.tasks.rescore.formats.keyed import keyed_lines
from torchkn.tasks.rescore.nbest import NBest, Ranking, from_memory
from torchkn.tasks.rescore.weights import Weights


@dataclass(frozen=True, eq=False)
class Rescored:
    best: dict[Any, str] = field(repr=False)  # each utterance's best hypothesis, as it was written
    weights: Weights
    # With references, for the metric `wer`: wer, wer_first_pass, wer_oracle, gain, gain_interval.
    report: dict[str, Any]
    _features: Features = field(repr=False)
    _totals: Array = field(repr=False)

    def _ranking(self) -> Ranking:
        features, sizes = self._features, np.diff(self._features.offsets)
        order = np.lexsort((-self._totals, np.repeat(np.arange(len(sizes)), sizes)))
        ranks = np.arange(len(order)) - np.repeat(features.offsets[:-1], sizes) + 1
        back = np.argsort(features.rows)
        added = {
            k: v[back].tolist()
            for k, v in features.columns.items()
            if k.startswith(("lm", "neural"))
        }
        return Ranking(
            features.rows[order].tolist(), ranks.tolist(), added, self._totals[back].tolist()
        )

    def ranked(self) -> dict[Any, list[tuple[str, float]]]:
        """Each utterance's (text, total score), best first."""
        nbest, ranking = self._features.nbest, self._ranking()
        lists: dict[Any, list[tuple[str, float]]] = {key: [] for key in self.best}
        for row in ranking.rows:
            lists[nbest.utterances[row]].append((nbest.texts[row], ranking.totals[row]))
        return lists

    def write(self, path: PathLike, full: bool = False) -> None:
        """`id text` lines; with `full`, the whole list reranked, in the format it came in."""
        if not full:
            with writing(path) as file:
                file.write(
                    keyed_lines(self.best, (" ".join(t.split("\n")) for t in self.best.values()))
                )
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


def _open(lists: Any, format: str | None, encoding: str | None) -> NBest:
    nbest = (
        read_nbest(lists, format, encoding)
        if isinstance(lists, str | os.PathLike)
        else from_memory(lists)
    )
    if not nbest.texts:
        raise TorchknError("there are no hypotheses")
    if not any(map(str.strip, nbest.texts)):
        warn(f"{nbest.name}: every hypothesis is empty")
    return nbest


def _references(given: Any, nbest: NBest, encoding: str | None) -> list[str]:
    """One for each utterance, in the order in which they first occur."""
    ids, name = [str(key) for key in dict.fromkeys(nbest.utterances)], "the references"
    if isinstance(given, str | os.PathLike):
        name, known = os.fspath(given), read_references(given, ids, encoding)
    elif isinstance(given, Mapping):
        known = {str(key): text for key, text in given.items()}
    elif len(given) != len(ids):
        raise TorchknError(f"there are {len(given):,} references for {len(ids):,} utterances")
    else:
        known = dict(zip(ids, given, strict=True))
    if missing := [key for key in ids if key not in known]:
        raise TorchknError(
            f"{name}: no reference for {len(missing):,} of the {len(ids):,} ids in "
            f"{nbest.name}, such as "
            f"{missing[0]!r}; give lines of 'id text' for this list"
        )
    if len(known) > len(ids):
        warn(f"{name}: {len(known) - len(ids):,} references have no hypotheses, and are left out")
    references = [known[key] for key in ids]
    if "".join(references[:200]).isupper() != "".join(nbest.texts[:2000]).isupper():
        warn(
            f"{name}: only one of the list and the references is in capitals, and case "
            "counts as an error"
        )
    return references


def _measure(name: str, features: Features, references: list[str]) -> metrics.Metric:
    texts = [features.nbest.texts[row] for row in features.rows.tolist()]
    return metrics.measure(name, texts, references, features.offsets)


def rescore(
    nbest: Any,
    models: Any = (),
    weights: Weights | PathLike | None = None,
    *,
    reference: Any = None,
    tune: Any = None,
    tune_reference: Any = None,
    metric: str = "wer",
    neural: Any = None,
    device: Any = "cpu",
    format: str | None = None,
    encoding: str | None = None,
    seed: int = 0,
) -> Rescored:
    """Rerank a list: a path, {id: [(text, score), ...]}, or a sequence of such lists.

    `models` is one or several n-gram models or their paths, and `neural` a causal Hugging Face
    model or its name; what is not loaded yet goes to `device`. References are a path, {id: text}
    or a sequence. With `tune`, a development list, the weights are fitted on that.
    """
    models = (
        list(models) if isinstance(models, Sequence) and not isinstance(models, str) else [models]
    )
    if not models and neural is None:
        raise TorchknError("give a model to rescore with: -m MODEL, or --neural NAME")
    if (tune is None) != (tune_reference is None):
        raise TorchknError("--tune and --tune-reference go together")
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
    scale, test = weights.acoustic_scale, _open(nbest, format, encoding)
    if scale != 1 and test.acoustic is None:
        warn(f"{test.name}: the list has no acoustic costs, so --acoustic-scale does nothing")
    references = None if reference is None else _references(reference, test, encoding)
    if tune is not None:
        same = tune is nbest or (isinstance(tune, str | os.PathLike) and tune == nbest)
        development = test if same else _open(tune, format, encoding)
        tuning_references = _references(tune_reference, development, encoding)
        if same and references is not None:
            warn("the weights are tuned on the list that is measured, so the gain is too hopeful")
    engines = [open_engine(model, device, running=False) for model in models]
    if neural is not None:
        from torchkn.tasks.fusion.neural import Neural

        neural = Neural(neural, device=device)
    features = score_list(test, engines, neural, scale)
    if tune is not None:
        own = features if same else score_list(development, engines, neural, scale)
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
