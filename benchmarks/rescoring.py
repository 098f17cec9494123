"""Rescoring LibriSpeech's test_other, tuned on dev_other, and a Moses list."""

import json
from collections.abc import Iterator
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import torchkn
from benchmarks.harness import (
    NEURAL,
    TORCHKN,
    Bench,
    lines,
    megabytes,
    process,
    race,
    seconds,
    setting,
    table,
    times,
)
from torchkn.runtime.arrays import LN10
from torchkn.tasks.rescore.formats.detect import read_nbest

_SUBSET = 30  # the neural model sees one utterance in this many
_LARGE = 500_000  # hypotheses, ten for each utterance
_LINES = {  # a hypothesis as each format has it
    "JSON Lines": lambda key, text, score: json.dumps({"id": key, "text": text, "score": score}),
    "Moses": lambda key, text, score: f"{key} ||| {text} ||| F0= {score} ||| {score}",
    "NeMo, with ids": lambda key, text, score: f"{key}\t{text}\t{score}",
}


def tuned(bench: Bench, lm: Any, every: int = 1, **options: Any) -> torchkn.Rescored:
    given = []
    for name in ("test_other", "dev_other"):
        folder = bench.data / "librispeech" / name
        nbest, references = (
            read_nbest(folder),
            dict(line.split(" ", 1) for line in lines(folder / "reference.txt")),
        )
        lists: dict[str, list[Any]] = {key: [] for key in sorted(references)[::every]}
        for key, text, score in zip(nbest.utterances, nbest.texts, nbest.scores, strict=True):
            lists.get(key, []).append((text, score))
        given.append((lists, {key: references[key] for key in lists}))
    (test, reference), (dev, dev_reference) = given
    return torchkn.rescore(
        test,
        lm,
        reference=reference,
        tune=dev,
        tune_reference=dev_reference,
        device=bench.device,
        **options,
    )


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
    yield summary("test_other, WER", tuned(bench, lm))
    yield summary(f"every {_SUBSET}th utterance", tuned(bench, lm, _SUBSET))
    yield summary(f"the same, with {NEURAL} too", tuned(bench, lm, _SUBSET, neural=NEURAL))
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
    test, dev = (bench.data / "librispeech" / name for name in ("test_other", "dev_other"))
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
    (tuning,) = race(
        seconds(lambda: torchkn.rescore(test, lm, tune=dev, tune_reference=dev / "reference.txt")),
        rounds=1,
    )
    yield ["the same, with tuning on dev_other", 1e3 * tuning, "", ""]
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
    table(
        "Rescoring",
        ["list", "utterances", "first pass", "rescored", "oracle", "95% interval of the gain"],
        _accuracy(bench, lm),
    )
