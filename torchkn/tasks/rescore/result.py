"""Choosing among scored hypotheses, and the result, which can be tuned again."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import PathLike, is_stream, write_lines
from torchkn.tasks.evaluate.accuracy import Accuracy
from torchkn.tasks.evaluate.metrics import Metric
from torchkn.tasks.evaluate.terms import terms_summary
from torchkn.tasks.rescore.features import FIELDS, RESERVED, Features, first_pass
from torchkn.tasks.rescore.nbest import WRITTEN, Ranking
from torchkn.tasks.rescore.tuning import Tuner
from torchkn.tasks.rescore.weights import Weights, as_record, check_weight
from torchkn.tasks.rescore.words import ngram_scores
from torchkn.text.keyed import keyed_lines

Scorers = Mapping[str, Callable[[list[str]], Any]]


class Scored(NamedTuple):
    """A list's columns, and the errors of its hypotheses if it has references."""

    features: Features
    accuracy: Accuracy | None
    metric: Metric | None

    def with_columns(self, scorers: Scorers) -> "Scored":
        """A copy, without the column that discriminative weights gave."""
        columns = {name: own for name, own in self.features.columns.items() if name != "ngrams"}
        features = replace(self.features, columns=columns)
        for name, scorer in scorers.items():
            features.add(check_name(name), scorer)
        return self._replace(features=features)


class Experiment(NamedTuple):
    test: Scored
    development: Scored | None
    seed: int
    terms: Any  # `Hotwords` to count, or None


def check_name(name: str) -> str:
    if not isinstance(name, str) or RESERVED.fullmatch(name):
        raise TorchknError(f"a feature cannot be named {name!r}; give it another name")
    return name


def _fixed(features: Features, given: Mapping[str, float]) -> dict[str, float]:
    """By column. A name may also be that of a field of `Weights`."""
    found, columns = dict[str, float](), {name: column for column, name in FIELDS.items()}
    for name, weight in given.items():
        check_weight(name, weight)
        own = features.named(name) if name in ("lm", "neural") else [columns.get(name, name)]
        if not own or own[0] not in features.columns:
            known = ", ".join(features.columns)
            raise TorchknError(f"cannot fix {name!r}; the columns are {known}")
        found |= dict.fromkeys(own, weight / len(own))
    return found


def _given(features: Features, weights: Weights, fixed: dict[str, float]) -> dict[str, float]:
    """Each column's weight, when they are not tuned."""
    named = features.weights_by_column(weights) | fixed
    for name in features.columns.keys() - named:
        raise TorchknError(f"the feature {name!r} has no weight; give --tune, or --fix {name}=X")
    flags = {"recombined": "--recombine", "recording": "--recordings", "hotwords": "--hotwords"}
    flags["prior"] = "a prior"
    flags = {name: flag for name, flag in flags.items() if name in as_record(weights)}
    flags |= {name: f"--feature {name}" for name in weights.features or ()}
    if unused := [flag for name, flag in flags.items() if name not in named]:
        warn(f"the weights are for a run with {' and '.join(unused)}; tune them for this one")
    return named


def choose(
    given: Experiment, weights: Weights, fix: Mapping[str, float], tune: bool, discriminative: bool
) -> "Rescored":
    """With `tune`, only the acoustic scale of `weights` counts, as a place to start."""
    (features, accuracy, metric), development, seed, terms = given
    fixed, ngrams = _fixed(features, fix), weights.ngrams
    if tune:
        assert development is not None and development.metric is not None
        tuner = Tuner(development.features, development.metric)
        tuned = tuner.weights(start := {"acoustic": weights.acoustic_scale}, fixed)
        # Only one of the two lists may have acoustic scores.
        named = {name: (start | fixed | tuned)[name] for name in features.columns}
        ngrams = tuner.ngram_weights(tuned) if discriminative else None
    else:
        named = _given(features, weights, fixed)
    if ngrams:
        features.columns["ngrams"], named["ngrams"] = ngram_scores(features.words(), ngrams), 1.0
    totals = features.totals(named)
    first, chosen = features.offsets[:-1], features.best(totals)
    texts = list(map(features.nbest.texts.__getitem__, features.rows[chosen].tolist()))
    report: dict[str, Any] = {"utterances": len(first), "hypotheses": len(totals)}
    report |= {"changed": int(np.count_nonzero(first != chosen)), "tuned": tune}
    if (new := features.columns.get("recombined")) is not None:
        report["recombined"] = [features.ids[k] for k in np.flatnonzero(new[chosen])]
    if accuracy is not None and metric is not None:
        report |= accuracy.gain(metric, first, chosen, "first_pass", seed)
        report[f"{report['metric']}_oracle"] = metric.of(features.best(metric.merit))
        if terms:
            from torchkn.tasks.decode.scorer.hotwords import terms_in

            report["terms"] = terms_in(terms, texts, accuracy.given)
    best = dict(zip(features.ids, texts, strict=True))
    return Rescored(best, features.weights(named, ngrams), report, features, totals, given)


@dataclass(frozen=True, eq=False)
class Rescored:
    """The result of `rescore`. Printing it gives a summary.

    Attributes:
        best: The text of each utterance's best hypothesis, by the utterance's id.
        weights: The weights that were used, which are the fitted ones after tuning.
        report: The counts `utterances`, `hypotheses` and `changed`, and `tuned`. With references
            it also has `metric`, `gain`, its 95% interval `gain_interval`, and three figures in
            percent that are named after the metric, such as `wer`, `wer_first_pass` and
            `wer_oracle`. After recombination, `recombined` has the ids whose best text is new.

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
    _experiment: Experiment | None = field(default=None, repr=False)

    @property
    def columns(self) -> dict[str, Any]:
        """A row for each hypothesis, as `pandas.DataFrame` takes it.

        The columns are `id`, `text`, `first_pass`, each score before its weight, and `total`.
        """
        features, nbest = self._features, self._features.nbest
        ids = list(map(nbest.utterances.__getitem__, features.rows.tolist()))
        first = first_pass(nbest, self.weights.acoustic_scale)[features.rows]
        scores = {"first_pass": first, **features.columns, "total": self._totals}
        copies = {name: own.copy() for name, own in scores.items()}
        return {"id": ids, "text": list(features.texts), **copies}

    def retune(
        self,
        weights: Weights | None = None,
        *,
        fix: Mapping[str, float] | None = None,
        feature: Scorers | None = None,
        discriminative: bool = False,
    ) -> "Rescored":
        """Give a new result from the same scores, with no model run again.

        Args:
            weights: The weights to use. By default they are tuned again on the development list.
            fix: Weights to keep, by the name of their column. A weight of 0 leaves a column out.
            feature: More columns, as functions from a list of texts to their scores, by name.
            discriminative: As in `rescore`.
        """
        if (old := self._experiment) is None or (weights is None and old.development is None):
            raise TorchknError("there is no development list to tune on; give rescore one as tune")
        test = old.test.with_columns(feature or {})
        development = old.development and old.development.with_columns(feature or {})
        experiment = old._replace(test=test, development=development)
        start = weights or Weights(acoustic_scale=self.weights.acoustic_scale)
        return choose(experiment, start, fix or {}, weights is None, discriminative)

    def _ranking(self) -> Ranking:
        features = self._features
        order = np.lexsort((-self._totals, features.groups()))
        names = [name for name in features.columns if re.fullmatch(WRITTEN, name)]
        names = [name for name in names if name != "prior" or self.weights.prior]
        scores = {name: features.columns[name][order] for name in names}
        scores["total"] = self._totals[order]
        scale = self.weights.acoustic_scale
        return Ranking(features.rows[order], features.offsets, scores, scale, features.nbest)

    def ranked(self) -> dict[Any, list[tuple[str, float]]]:
        """List all the hypotheses in their new order.

        Returns:
            For each utterance's id, its pairs of text and total score, best first.
        """
        texts = self._features.nbest.texts
        return {
            key: [(getattr(row, "text", texts[row]), total) for row, *_, total in own]
            for key, own in zip(self._features.ids, self._ranking().utterances(), strict=True)
        }

    def write(self, path: PathLike, full: bool = False) -> None:
        """Write a line `id text` for each utterance, or else the whole reranked list.

        After recombination, the file `path + ".recombined"` gets the id and the rank of each new
        hypothesis that is written.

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
        if "recombined" in self._features.columns and not is_stream(path):
            ranking = self._ranking()
            written = ranking.written() if full else ranking.ranks() == 1
            new = written & (ranking.scores["recombined"] > 0)
            ids = map(ranking.nbest.utterances.__getitem__, ranking.rows[new].tolist())
            write_lines(f"{Path(path)}.recombined", keyed_lines(ids, ranking.ranks()[new].tolist()))

    def __str__(self) -> str:
        report = self.report
        counts = "{utterances:,} utterances, {hypotheses:,} hypotheses; {changed:,} changed"
        lines = [counts.format_map(report), str(self.weights)]
        if "recombined" in report:
            lines[0] += f", {len(report['recombined']):,} to a recombined one"
        if name := report.get("metric"):
            low, high = report["gain_interval"]
            lines.append(
                f"{name.upper()}: first pass {report[f'{name}_first_pass']:.2f}, rescored "
                f"{report[name]:.2f}, "
                f"oracle {report[f'{name}_oracle']:.2f}; gain {report['gain']:.2f} (95% "
                f"interval {low:.2f} to {high:.2f})"
            )
        if "terms" in report:
            lines.append(terms_summary(report["terms"]))
        return "\n".join(lines)
