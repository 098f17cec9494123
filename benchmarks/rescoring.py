"""Rescoring LibriSpeech's test_other, tuned on dev_other, and a Moses list."""

import json
from collections.abc import Iterator
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np

import torchkn
from benchmarks.harness import (
    TORCHKN,
    Bench,
    megabytes,
    process,
    race,
    seconds,
    setting,
    table,
    times,
)
from torchkn.runtime.arrays import LN10
from torchkn.tasks.evaluate.accuracy import Accuracy
from torchkn.tasks.evaluate.references import opened, references_for
from torchkn.tasks.rescore.formats.detect import read_nbest

_LARGE = 500_000  # hypotheses, ten for each utterance
_LINES = {  # a hypothesis as each format has it
    "JSON Lines": lambda key, text, score: json.dumps({"id": key, "text": text, "score": score}),
    "Moses": lambda key, text, score: f"{key} ||| {text} ||| F0= {score} ||| {score}",
    "NeMo, with ids": lambda key, text, score: f"{key}\t{text}\t{score}",
}


def tuned(bench: Bench, lm: Any, **options: Any) -> torchkn.Rescored:
    test, dev = (bench.data / "librispeech" / name for name in ("test_other", "dev_other"))
    given = {"reference": test / "reference.txt", "tune_reference": dev / "reference.txt"}
    return torchkn.rescore(test, lm, tune=dev, device=bench.device, **given, **options)


def _chapters(bench: Bench) -> dict[str, str]:
    lists = (bench.data / "librispeech" / name for name in ("test_other", "dev_other"))
    return {key: key.rpartition("-")[0] for each in lists for key in torchkn.read_nbest(each)}


def _parts(bench: Bench, lm: torchkn.LanguageModel) -> Iterator[list[Any]]:
    """Each row adds one part, and is compared with the row before."""
    plain = tuned(bench, lm)
    whole = tuned(bench, lm, recombine=True, recordings=_chapters(bench))
    found = {
        "the model, words and OOV words": plain.retune(fix={"prior": 0}),
        "and the prior": plain,
        "and `--recombine`": whole.retune(fix={"recording": 0}),
        "and `--recordings`": whole,
        "and `--discriminative`": whole.retune(discriminative=True),
    }
    folder = bench.data / "librispeech/test_other"
    before = {key: own[0][0] for key, own in torchkn.read_nbest(folder).items()}
    for name, each in found.items():
        pairs = {key: (before[key], text) for key, text in each.best.items()}
        yield [name, *_compared(pairs, folder / "reference.txt"), each.report["wer_oracle"]]
        before = each.best


def _compared(pairs: dict[str, Any], reference: Path) -> list[Any]:
    accuracy = Accuracy(
        references_for(opened(reference, None), list(pairs), "ids"), "wer", "nothing"
    )
    first = np.arange(0, 2 * len(pairs) + 1, 2)
    found = accuracy.measure([text for own in pairs.values() for text in own], first)
    report = accuracy.gain(found, first[:-1], first[:-1] + 1, "before", 0)
    return [report["wer"], report["gain"], "{:.2f} to {:.2f}".format(*report["gain_interval"])]


def summary(name: str, found: torchkn.Rescored) -> list[Any]:
    report, metric = found.report, found.report["metric"]
    values = [report[key] for key in (f"{metric}_first_pass", metric, f"{metric}_oracle")]
    return [
        name,
        report["utterances"],
        *values,
        "{:.2f} to {:.2f}".format(*report["gain_interval"]),
    ]


def plain_script(folder: Path, model: Any, weights: torchkn.Weights) -> dict[str, str]:
    """What a user of kenlm would write. It has no OOV penalty, which would make it slower."""
    best: dict[str, tuple[float, str]] = {}
    for rank in folder.glob("output.*/*best_recog"):
        with open(rank / "text") as texts, open(rank / "score") as scores:
            for line, scored in zip(texts, scores, strict=True):
                key, _, text = line.rstrip("\n").partition(" ")
                total = float(scored.split("(")[1].split(")")[0]) + weights.word_bonus * len(
                    text.split()
                )
                total += weights.lm[0] * LN10 * model.score(text.lower())  # type: ignore[index]
                if key not in best or total > best[key][0]:
                    best[key] = total, text
    return {key: text for key, (_, text) in best.items()}


def _accuracy(bench: Bench, lm: torchkn.LanguageModel) -> Iterator[list[Any]]:
    moses = bench.data / "moses"
    found = torchkn.rescore(
        moses / "nbest.txt.gz",
        lm,
        torchkn.Weights(lm=0.05),
        reference=moses / "reference.txt",
        metric="bleu",
    )
    yield summary("Moses, BLEU, weight 0.05 untuned", found)


def _speed(bench: Bench, lm: torchkn.LanguageModel) -> Iterator[list[Any]]:
    test = bench.data / "librispeech/test_other"
    weights, peer = torchkn.Weights(lm=(0.4,), word_bonus=1.0), bench.kenlm_model()
    ours, theirs = torchkn.rescore(test, lm, weights).best, plain_script(test, peer, weights)
    for threads in (1, 2):
        with setting(threads):
            found = race(
                seconds(lambda: torchkn.rescore(test, lm, weights)),
                seconds(lambda: plain_script(test, peer, weights)),
                rounds=11,
            )
        yield [
            f"read, score and rerank, {threads} thread{'s' * (threads > 1)}",
            *(1e3 * each for each in found),
            times(found[1] / found[0]),
        ]
    options = {"recombine": True, "recordings": _chapters(bench)}
    for name, given in (("tuning on dev_other", {}), ("all the parts, tuned", options)):
        (tuning,) = race(seconds(partial(tuned, bench, lm, **given)), rounds=1)
        yield [f"the same, with {name}", 1e3 * tuning, "", ""]
    print(
        f"\nThe two choose differently in {sum(ours[key] != theirs[key] for key in ours)} "
        f"of {len(ours):,} utterances."
    )


def _large(bench: Bench, model: Path) -> Iterator[list[Any]]:
    nbest = read_nbest(bench.data / "librispeech/test_other")
    path, out = bench.work / "large.nbest", bench.work / "large.out"
    for name, line in _LINES.items():
        pairs = islice(cycle(zip(nbest.texts, nbest.scores.tolist(), strict=True)), _LARGE)
        with open(path, "w", encoding="utf-8") as file:
            file.writelines(line(row // 10, *pair) + "\n" for row, pair in enumerate(pairs))
        used = process([*TORCHKN, "rescore", "-m", model, path, "--full", "--out", out])
        yield [
            name,
            megabytes(path.stat().st_size),
            f"{used.seconds:.1f} s",
            megabytes(used.memory),
        ]
    path.unlink()
    out.unlink()


def run(bench: Bench) -> None:
    if not (path := bench.path("lowercase.safetensors")).exists():
        bench.train_ours(bench.train, "--lowercase", out=path)
    lm = torchkn.load(path, bench.device)
    table(
        "Rescoring speed",
        ["work", "torchkn, ms", "a script around kenlm, ms", "ratio"],
        _speed(bench, lm),
    )
    table(
        f"Writing {_LARGE:,} hypotheses with --full",
        ["format", "file", "time", "peak memory"],
        _large(bench, path),
    )
    table("test_other", ["columns", "WER", "gain", "its 95% interval", "oracle"], _parts(bench, lm))
    table(
        "Rescoring",
        ["list", "utterances", "first pass", "rescored", "oracle", "95% interval of the gain"],
        _accuracy(bench, lm),
    )
