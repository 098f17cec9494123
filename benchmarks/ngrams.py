"""Separate n-grams: every window of the test text, shuffled, on one thread.

The peer makes one call of `kenlm.Model.score` for each. That gives the sum over the n-gram's words,
and so is less work than any way to get the last word's score from that module.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import torchkn
from benchmarks.harness import Bench, race, seconds, setting, table, times
from benchmarks.launches import count


def run(bench: Bench) -> None:
    lm, peer = torchkn.load(bench.ours()), bench.kenlm_model()
    rows = np.lib.stride_tricks.sliding_window_view(lm.encode(bench.sentences).ids, bench.order)
    rows = np.random.default_rng(0).permutation(rows[(rows != lm.vocab.eos_id).all(1)])
    words = np.array(list(lm.vocab), object)[rows]
    strings, listed = list(map(" ".join, words.tolist())), words[:, 0].tolist()
    ids, binary = torch.from_numpy(rows), torchkn.load(bench.theirs())
    scoring = seconds(lambda: [peer.score(each, False, False) for each in strings])

    def results() -> Iterator[list[Any]]:
        for name, ours, against, theirs in (
            ("n-grams of ids", lambda: lm.score_ngrams(ids), "kenlm.Model.score", scoring),
            ("strings", lambda: lm.score_ngrams(strings), "kenlm.Model.score", scoring),
            (
                "strings, on the KenLM binary",
                lambda: binary.score_ngrams(strings),
                "kenlm.Model.score",
                scoring,
            ),
            (
                "words to ids",
                lambda: lm.vocab.indices(listed),
                "`in` of kenlm.Model",
                seconds(lambda: [word in peer for word in listed]),
            ),
        ):
            mine, other = race(seconds(ours), theirs, rounds=5)
            if name == "strings":
                bench.headlines["Scoring separate n-grams\nover kenlm.Model.score"] = other / mine
            yield [
                name,
                mine / len(rows) * 1e9,
                against,
                other / len(rows) * 1e9,
                times(other / mine),
            ]

    with setting(1):
        headings = ["work", "ns each", "peer", "its ns each", "ratio"]
        table(f"{len(rows):,} separate {bench.order}-grams", headings, results())
    lm, ids = lm.to("meta"), ids.to("meta")
    last = count(lambda: lm.score_ngrams(ids))[1]
    every = count(lambda: lm._core.score_rows(ids, False))[1]
    print(
        f"\nThe PyTorch kernel moves {last // len(rows):,} bytes for each n-gram, and would move "
        f"{every // len(rows):,} to score every word of it."
    )
