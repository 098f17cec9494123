"""The best model for a size, beside other ways to shrink one."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torchkn
from benchmarks.harness import Bench, change, lines, megabytes, process, table, times
from torchkn.estimate.options import Options
from torchkn.models.backoff.shrink import by_entropy
from torchkn.models.contract.kinds import summarise
from torchkn.models.module.language_model import core_of, from_checkpoint
from torchkn.runtime.files import write_lines

# VariKN 1.2.1 with three discounts and a cost scale of 0.002, on a fifth of the novels. It takes
# about ten minutes, so this point is not measured again.
_VARIKN = (211_166, 250.9)


def _ngrams(lm: Any) -> int:
    return sum(summarise(core_of(lm).checkpoint)["ngrams"])


def _stolcke(lm: Any, ngrams: int) -> Any:
    budget = Options(ngrams=ngrams).budget
    return from_checkpoint(by_entropy(core_of(lm).checkpoint, budget or 0.0))


def _budgets(texts: list[Path], other: Path, sizes: list[int], order: int) -> Iterator[list[Any]]:
    """The rows of the table of small models. `other` is text of another domain."""
    train, valid, test = texts
    whole = torchkn.train(train, order)
    for size in [*sizes, None]:
        options = [{"learn_discounts": size is None or None, "valid": own} for own in (None, valid)]
        made = [
            torchkn.train(train, order, ngrams=size, **own)
            for own in [{"learn_discounts": False}, *options]
        ]
        models = [whole if size is None else _stolcke(whole, size), *made]
        before, after = (made[k].perplexity(other).perplexity_no_oov for k in (0, -1))
        yield [
            _ngrams(made[-1]),
            *(lm.perplexity(test).perplexity_no_oov for lm in models),
            change(after, before),
        ]


def _stored(bench: Bench, lm: Any) -> float:
    lm.save(path := bench.work / "small.safetensors")
    return path.stat().st_size / 1e6


def run(bench: Bench) -> None:
    from benchmarks.charts import draw_sizes

    train, test, valid = (
        bench.work / "fifth.txt",
        bench.work / "fourth.txt",
        bench.plain(bench.arguments.valid),
    )
    write_lines(train, lines(bench.train)[4::5])
    write_lines(test, bench.sentences[3::4])
    french = [
        bench.plain(bench.data / f"french/{name}.txt.xz")
        for name in ("train", "valid", "test", "news")
    ]
    rows = list(
        _budgets(
            [train, valid, test],
            bench.data / "domains/news.txt.xz",
            [100_000, 200_000, 600_000, 2_100_000],
            bench.order,
        )
    )
    others = _budgets(french[:3], french[3], [100_000, 300_000, 580_000, 1_400_000], bench.order)
    table(
        "Small models",
        [
            "text",
            "n-grams",
            "Stolcke's",
            "without learning",
            "torchkn",
            "with `--valid`",
            "learning, on news",
        ],
        [*(["novels", *row] for row in rows), *(["French", *row] for row in others)],
    )
    counted = []
    for thresholds in ([0, 0, 1], [0, 1], [0, 4], [0, 12], [0, 60]):
        flags = ["-o", bench.order, "-S", "1G", "-T", bench.work, "--prune", *thresholds]
        process([bench.program("lmplz"), *flags], train, arpa := bench.work / "pruned.arpa")
        counted.append(
            (_ngrams(lm := torchkn.load(arpa)) / 1e6, lm.perplexity(test).perplexity_no_oov)
        )
    whole, sized, hashed = torchkn.train(train, bench.order), [], []
    exact = whole.score_tokens(sentences := lines(test))
    for size in (3, 6, 15):
        lm = torchkn.train(train, bench.order, size=size * 10**6, valid=valid)
        sized.append((_stored(bench, lm), lm.perplexity(test).perplexity_no_oov))
    for bits, fingerprint in ((8, None), (6, 8), (6, 6), (5, 7), (4, 4)):
        lm = torchkn.quantize(whole, bits, fingerprint=fingerprint)
        error = float((lm.score_tokens(sentences).logprob - exact.logprob).abs().mean()) / math.log(
            10
        )
        size, perplexity = _stored(bench, lm), lm.perplexity(test).perplexity_no_oov
        hashed.append(
            [
                bits,
                fingerprint or "exact",
                1e6 * size / _ngrams(whole),
                perplexity,
                f"{error:.4f}",
                size,
            ]
        )
    table(
        "Fingerprints",
        ["value bits", "fingerprint bits", "bytes an n-gram", "perplexity", "mean error, log10"],
        (row[:5] for row in hashed),
    )
    table("--size", ["MB", "perplexity"], sized)
    if bench.arguments.charts:
        by_count = {
            "torchkn": [(row[0] / 1e6, row[4]) for row in rows],
            "Stolcke's": [(row[0] / 1e6, row[1]) for row in rows],
            "lmplz --prune": counted,
            "VariKN": [(_VARIKN[0] / 1e6, _VARIKN[1])],
        }
        by_size = {"--size": sized, "--fingerprint": [(row[5], row[3]) for row in hashed[1:]]}
        draw_sizes(
            {"millions of n-grams": by_count, "MB": by_size}, bench.arguments.charts / "small.svg"
        )


def large(bench: Bench) -> None:
    from benchmarks.decoding import Speech, wer
    from benchmarks.speech import SETS

    sets, valid, rows = (
        [Speech(bench, name) for name in SETS],
        bench.plain(bench.arguments.valid),
        [],
    )
    out, plain = bench.work / "small.safetensors", None
    budget = ["--ngrams", 1_000_000]
    for name, flags in (
        ("all", []),
        ("1M, without learning", [*budget, "--no-learn-discounts"]),
        ("1M", [*budget, "--valid", valid]),
        ("9M", ["--ngrams", 9_000_000, "--valid", valid]),
    ):
        usage, lm = bench.train_ours(bench.train, *flags, out=out), torchkn.load(out)
        plain = plain or usage
        errors = [
            wer(s.clips, [t.text for t in torchkn.CTCDecoder(s.labels, lm)(s.logits)]) for s in sets
        ]
        cost = times(usage.seconds / plain.seconds), megabytes(usage.memory)
        rows.append([name, lm.perplexity(bench.test).perplexity_no_oov, *errors, *cost])
    table(
        "Small models of all the novels",
        [
            "n-grams",
            "perplexity",
            *(f"WER, {s}" for s in SETS),
            "time over training",
            "peak memory",
        ],
        rows,
    )
