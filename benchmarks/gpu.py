"""The jobs that can use a GPU, each beside the CPU: `python -m benchmarks.gpu`.

It makes up its own text, so it needs no files, and every machine does the same work. The tests
run the same jobs, to count their launches and to compare their results with the CPU's.
"""

import argparse
import copy
import itertools
import string
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import cache, cached_property
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchkn
from benchmarks.harness import processor_name, race, seconds, setting, table, times
from torchkn.cli.main import guarded
from torchkn.runtime.devices import choose_device
from torchkn.tasks.decode.labels.tokens import token_roles
from torchkn.tasks.decode.search.generate.shallow_fusion import TokenStep


class Workload:
    """4-grams of a made-up text, and a batch of `rows` by `length` of its words."""

    def __init__(self, folder: Path, words: int, sentences: int, rows: int, length: int) -> None:
        spellings = map("".join, itertools.product(string.ascii_lowercase, repeat=4))
        names, rng = np.array(list(itertools.islice(spellings, words))), np.random.default_rng(0)
        drawn = (words ** rng.random((sentences + rows, length))).astype(np.int64) - 1  # as Zipf's
        text = [" ".join(row) for row in names[drawn]]
        self.folder, self.train, self.test = folder, text[rows:], text[:rows]
        self.lm = torchkn.train(self.train, 4)
        self.ids = self.lm.encode(self.test, eos=False).ids.long().view(rows, length)

    @cached_property
    def models(self) -> dict[str, Any]:
        self.lm.save(binary := self.folder / "model.bin", format="probing")
        few = self.train[:2000]
        return {
            "plain": self.lm,
            "probing": torchkn.load(binary),
            "mixture": torchkn.mix([self.lm, torchkn.train(few, 2)], [0.5, 0.5]),
            "skip": torchkn.train(self.train, 3, smoothing="glm", skip_weights="uniform"),
            "unlimited": torchkn.train(self.train, "inf"),
        }

    def jobs(self, device: str) -> dict[str, Callable[[], Any]]:
        """Each job's inputs lie on the device. Its model goes there in its first call."""
        lm, vocab, seeded = self.lm, self.lm.vocab, torch.Generator().manual_seed(0)
        on = cache(lambda name="plain": copy.deepcopy(self.models[name]).to(device))
        ids, state = self.ids.to(device), lm.states(self.ids)[:, -1].contiguous().to(device)
        word, ngrams = ids[:, -1].contiguous(), ids[:, :4].contiguous()
        logits = (3 * torch.randn(len(ids), len(vocab) + 1, generator=seeded)).to(device)
        labels = [each if each.startswith("<") else f"▁{each}" for each in vocab]
        tokenizer = SimpleNamespace(
            get_vocab=lambda: {name: k for k, name in enumerate(labels)},
            encode_batch=lambda texts, **_: [text.split() for text in texts],
            bos_token="<s>",
            eos_token="</s>",
        )
        roles = token_roles(None, len(vocab), [vocab.bos_id, vocab.eos_id], None)
        step = cache(lambda: TokenStep(copy.deepcopy(lm), roles, ids.device))
        words, boost = (
            torchkn.ShallowFusion(lm, tokenizer),
            torchkn.PhraseBoost([vocab[5]], tokenizer),
        )
        frames = (6 * torch.randn(4, 8, len(vocab) + 1, generator=seeded)).to(device)
        decoder = torchkn.CTCDecoder([*labels[3:], "▁x", "▁y", "▁z", ""], lm)
        probing = self.models["probing"].start(len(ids)).to(device)
        return {
            "`lm(ids)`": lambda: on()(ids),
            "`lm.score` of strings": lambda: on().score(self.test),
            "`lm.score_ngrams`": lambda: on().score_ngrams(ngrams),
            "`lm.states`": lambda: on().states(ids),
            "`lm.advance`": lambda: on().advance(state, word),
            "`lm.next_logprobs`": lambda: on().next_logprobs(state),
            "`lm.next_top`": lambda: on().next_top(state, 16)[0],
            "`lm.fuse`": lambda: on().fuse(logits, state, 0.5, blank=len(vocab)),
            "`lm(ids)`, a KenLM probing binary": lambda: on("probing")(ids),
            "`lm.next_logprobs`, a KenLM probing binary": lambda: on("probing").next_logprobs(
                probing
            ),
            "`lm(ids)`, a mixture of two models": lambda: on("mixture")(ids),
            "`lm(ids)`, skip 3-grams": lambda: on("skip")(ids),
            "`lm(ids)`, unlimited order": lambda: on("unlimited")(ids),
            "A step of `ShallowFusion` over tokens": lambda: step()(ids, logits, 0.3, 0.5, False),
            'The same with `mode="linear"`': lambda: step()(ids, logits, 0.3, 0.5, True),
            "A step of `ShallowFusion` over words": lambda: words(ids, logits),
            "A step of `PhraseBoost`": lambda: boost(ids, logits),
            "`CTCDecoder`, a batch": lambda: torch.tensor([each.score for each in decoder(frames)]),
        }


def _difference(found: Tensor, expected: Tensor) -> float:
    return float((found.cpu() - expected).where(found.cpu() != expected, 0).abs().max())


def measure(work: Workload, device: str, rounds: int) -> None:
    """A failure, or a Triton kernel that is refused, goes in the table too."""
    kernels = ["triton", "torch"] if find_spec("triton") and device != "cpu" else ["torch"]
    threads, reference = torch.get_num_threads(), work.jobs("cpu")
    sides = {kernel: work.jobs(device) for kernel in kernels}

    def cell(name: str, kernel: str, expected: Tensor, baseline: float) -> str:
        with setting(threads, kernel), warnings.catch_warnings():
            warnings.filterwarnings("error", "the Triton kernel")
            try:
                difference = _difference(sides[kernel][name](), expected)
                time = race(seconds(sides[kernel][name]), rounds=rounds)[0]
            except Exception as error:
                return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        return f"{1e3 * time:,.3f} ms, {times(baseline / time)}, differs by {difference:.0e}"

    def row(name: str) -> list[str]:
        expected, time = reference[name](), race(seconds(reference[name]), rounds=rounds)[0]
        return [name, f"{1e3 * time:,.3f} ms", *(cell(name, k, expected, time) for k in kernels)]

    packages = [f"{name} {version(name)}" for name in ("torch", "triton") if find_spec(name)]
    print(f"torchkn {torchkn.__version__}, {', '.join(packages)}, Python {sys.version.split()[0]}")
    print(f"{processor_name()}, {threads} threads")
    if device != "cpu":
        print(torch.cuda.get_device_name(device), torch.cuda.get_device_capability(device))
    title = f"{len(work.lm.vocab):,} words, and a batch of {list(work.ids.shape)}"
    table(title, ["job", "CPU", *(f"{device}, {each}" for each in kernels)], map(row, reference))


def main(given: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Measure a GPU beside the CPU.")
    parser.add_argument("--device", default="cuda", help="cuda[:N], or cpu to try the command")
    parser.add_argument("--small", action="store_true", help="use a tiny model, and one round")
    parser.set_defaults(threads=None, command="benchmark")
    arguments = parser.parse_args(given)

    def run() -> None:
        device = choose_device(arguments.device)
        sizes = (60, 300, 4, 12) if arguments.small else (50_000, 4000, 128, 256)
        warnings.filterwarnings("ignore", "the .* cannot be estimated|.* unlimited order")
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            if device.startswith("cuda:"):
                torch.cuda.set_device(device)  # or the timer would wait for another GPU
            measure(Workload(Path(folder), *sizes), device, 1 if arguments.small else 7)

    return guarded(run, arguments)


if __name__ == "__main__":
    sys.exit(main())
