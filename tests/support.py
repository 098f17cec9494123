"""Seeded text, and checks that many tests share."""

import io
import random
import subprocess
import sys
from itertools import accumulate
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]


def make_text(seed, sentences=300, words=60, longest=12):
    """Sentences with Zipf's frequencies, in which a word depends on the two before it."""
    rng = random.Random(seed)
    names, weights = [f"w{k}" for k in range(words)], [1 / (k + 1) ** 1.2 for k in range(words)]
    found, sums = [], list(accumulate(weights))
    for _ in range(sentences):
        ids = [0, 0]
        for _ in range(rng.randint(1, longest)):
            draw = rng.choices(range(words), cum_weights=sums)[0]
            ids.append((draw + rng.choice([0, 0, ids[-1], 2 * ids[-2]])) % words)
        found.append(" ".join(names[k] for k in ids[2:]))
    return found


TRAIN, VALID = make_text(0), make_text(1, 80, 64)
TEST = [*make_text(2, 30, 64), *TRAIN[:8], "unheard w0 w1"]


def write(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines), "utf-8")
    return path


def saved(lm, path):
    lm.save(path)
    return path.read_bytes()


def walk(lm, sentences):
    """(rows, the next id) at every token, by `start`, `next_logprobs` and `advance`."""
    batch = lm.encode(sentences)
    lengths, state = batch.offsets.diff(), lm.start(len(batch))
    rows = torch.empty(len(batch.ids), len(lm.vocab))
    for step in range(int(lengths.max())):
        at = (batch.offsets[:-1] + step).clamp(max=len(batch.ids) - 1)
        rows[at[lengths > step]] = lm.next_logprobs(state).cpu()[lengths > step]
        state = lm.advance(state, batch.ids[at])
    return rows, batch.ids.long()


def assert_close(found, expected, tolerance=2e-5):
    found, expected = (torch.as_tensor(x).detach().cpu().double() for x in (found, expected))
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=2e-6)


def assert_coherent(lm, sentences=TEST, tolerance=2e-5):
    """Every context's distribution sums to one, and holds the scores that scoring gives."""
    rows, ids = walk(lm, sentences)
    assert_close(rows.double().exp().sum(1), torch.ones(len(rows)), tolerance)
    assert_close(rows.gather(1, ids[:, None]).squeeze(1), lm.score_tokens(sentences).logprob)


def python(*arguments, **options):
    """A fresh Python process, with this checkout importable."""
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, **({"cwd": ROOT, "timeout": 600} | options)
    )


def pretrained(kind, name, **options):
    """What a class of transformers loads from the hub. The test is skipped if it cannot."""
    try:
        return getattr(pytest.importorskip("transformers"), kind).from_pretrained(name, **options)
    except OSError as error:
        pytest.skip(f"{name} cannot be downloaded: {error}")


def needs_views():
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    try:
        parquet.write_table(arrow.table([arrow.array([""], "string_view")], ["a"]), io.BytesIO())
    except NotImplementedError:
        pytest.skip("this pyarrow does not write string_view")
