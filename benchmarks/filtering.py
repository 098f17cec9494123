"""CCNet's filter from shard to shard on one thread, beside a plain script.

Every run is a new process that reads each document once, so that no cache is flattered.
"""

import gzip
import json
import shutil
import sys
from functools import partial
from pathlib import Path

from benchmarks.harness import ROOT, TORCHKN, Bench, lines, process, race, table, times

_ROUNDS = 9  # the time without start-up is a small difference, which needs steady medians


def run(bench: Bench) -> None:
    folder = bench.data / "documents"
    model, tokenizer = folder / "en.arpa.bin", folder / "en.sp.model"
    documents = lines(folder / "novels.jsonl.xz")
    whole, empty, kept = (bench.work / f"{name}.jsonl" for name in ("whole", "one", "plain"))
    whole.write_text("\n".join([*documents, ""]), "utf-8")
    empty.write_text(f"{documents[0]}\n", "utf-8")
    (packed := whole.with_suffix(".jsonl.gz")).write_bytes(gzip.compress(whole.read_bytes()))

    def ours(shard: Path) -> float:
        flags = ["--tokenizer", tokenizer, "--recipe", "ccnet", "--threads", 1, "--device", "cpu"]
        shutil.rmtree(out := bench.work / "filtered", ignore_errors=True)
        command = [*TORCHKN, "filter", "-m", model, shard, "--out", out, *flags]
        return process(command).seconds

    def theirs(shard: Path) -> float:
        script = ROOT / "benchmarks/plain_filter.py"
        out = kept.with_suffix(shard.suffix)
        return process([sys.executable, script, model, tokenizer, shard, out]).seconds

    sides = [partial(side, shard) for shard in (empty, packed, whole) for side in (ours, theirs)]
    our_start, their_start, our_packed, their_packed, our_whole, their_whole = race(
        *sides, rounds=_ROUNDS
    )
    work = our_whole - our_start, their_whole - their_start
    bench.headlines["Filtering as CCNet does\nover a script around KenLM"] = work[1] / work[0]
    words = sum(len(json.loads(line)["text"].split()) for line in documents)
    table(
        f"Filtering {len(documents):,} documents of {words:,} words",
        ["", "torchkn, s", "plain script, s", "ratio"],
        (
            [name, mine, other, times(other / mine)]
            for name, mine, other in (
                ("start-up: a shard of one document", our_start, their_start),
                ("the documents, without start-up", *work),
                ("the same, from gzip to gzip", our_packed - our_start, their_packed - their_start),
                ("the whole process", our_whole, their_whole),
            )
        ),
    )
    pairs = zip(lines(bench.work / "filtered" / whole.name), lines(kept), strict=True)
    gaps = [
        abs(json.loads(one)["perplexity"] - json.loads(other)["perplexity"]) for one, other in pairs
    ]
    print(
        f"\nRounded perplexities that differ: {sum(map(bool, gaps))}, by at most {max(gaps):.1f}."
    )
