"""The commands `next` and `sample`."""

import sys
from argparse import Namespace

from torchkn.api import load
from torchkn.cli.output import print_json, visible
from torchkn.models.generate import sample_batches
from torchkn.runtime.arrays import LN10
from torchkn.text.reader import read_blocks

_PREFIXES = 64  # at a time


def run_next(arguments: Namespace) -> None:
    model = load(arguments.model, arguments.device)
    typed = (block.data.decode().split("\n")[:-1] for block in read_blocks("-"))
    several = len(arguments.prefixes) != 1
    for lines in [arguments.prefixes] if arguments.prefixes else typed:
        for at in range(0, len(lines), _PREFIXES):
            prefixes = lines[at : at + _PREFIXES]
            logprobs, ids = model.predict(prefixes, arguments.top_k)
            for prefix, scores, words in zip(
                prefixes, (logprobs / LN10).tolist(), ids.tolist(), strict=True
            ):
                best = [
                    (model.vocab[word], round(score, 6))
                    for word, score in zip(words, scores, strict=True)
                ]
                if arguments.json:
                    print_json(
                        {"prefix": prefix, "next": [{"word": w, "log10": s} for w, s in best]}
                    )
                else:
                    print("\n".join(f"{s:.6f}\t{visible(w)}" for w, s in best) + "\n" * several)
        sys.stdout.flush()


def run_sample(arguments: Namespace) -> None:
    model = load(arguments.model, arguments.device)
    settings = arguments.max_tokens, arguments.temperature, arguments.top_k, arguments.seed
    for sentences in sample_batches(model, arguments.count, arguments.prompt, *settings):
        print("\n".join(sentence.replace("\n", " ") for sentence in sentences))
