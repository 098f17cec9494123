"""The command `next`."""

import os
import sys
from argparse import Namespace
from contextlib import suppress
from typing import Any

from torchkn.cli import flags
from torchkn.cli.output import print_json, visible

SUMMARY = "list the likeliest next words, with their log10 probabilities"
EXAMPLE = 'torchkn next -m model.safetensors "set a" -k 5'
_PREFIXES = 64  # at a time
_GPU_BYTES = 1 << 20  # of prefixes in a file, which repay starting a GPU


def add_flags(add: flags.Add) -> None:
    flags.model(add)
    add(
        "prefixes",
        nargs="*",
        metavar="TEXT",
        help="the start of a sentence (default: each line of standard input)",
    )
    add(
        "-k", "--top-k", type=flags.positive, default=10, metavar="K", help="how many words to list"
    )
    add(
        "--complete",
        action="store_true",
        help="take the last word as the start of a word, and list only words that complete it",
    )
    flags.device(add)
    flags.json(add)


def _is_long(arguments: Namespace) -> bool:
    with suppress(OSError, AttributeError):
        return not arguments.prefixes and os.fstat(sys.stdin.fileno()).st_size >= _GPU_BYTES
    return False


def _open(arguments: Namespace) -> Any:
    from torchkn.models.module.language_model import open_model
    from torchkn.runtime.devices import choose_device, prefer_cpu, with_fallback

    device = arguments.device
    if not _is_long(arguments):
        device = prefer_cpu(device, "it answers a few prefixes before a GPU can start")
    file = flags.model_file(arguments, arguments.model, verify=True)
    model = open_model(file, device := choose_device(device))

    def indexed(where: str) -> Any:
        """The successor index may not fit beside the model."""
        (model.cpu() if where == "cpu" else model).predict("", 1)
        return model

    return model if model.device.type == "cpu" else with_fallback(device, indexed)


def _likeliest(model: Any, prefixes: list[str], arguments: Namespace) -> list[Any]:
    """For each prefix, some words with their log-probabilities."""
    if arguments.complete:
        return list(model.complete(prefixes, arguments.top_k))
    rows = zip(*(each.tolist() for each in model.predict(prefixes, arguments.top_k)), strict=True)
    return [zip(map(model.vocab.__getitem__, ids), logprobs, strict=True) for logprobs, ids in rows]


def run(arguments: Namespace) -> None:
    from torchkn.runtime.arrays import LN10
    from torchkn.runtime.files import check_not_input
    from torchkn.text.reader import read_blocks

    check_not_input("-", [] if arguments.prefixes else ["-"])
    model = _open(arguments)
    typed = (block.data.decode().split("\n")[:-1] for block in read_blocks("-"))
    several = len(arguments.prefixes) != 1
    for lines in [arguments.prefixes] if arguments.prefixes else typed:
        for at in range(0, len(lines), _PREFIXES):
            prefixes = lines[at : at + _PREFIXES]
            for prefix, found in zip(prefixes, _likeliest(model, prefixes, arguments), strict=True):
                best = [(word, round(logprob / LN10, 6)) for word, logprob in found]
                if arguments.json:
                    listed = [{"word": word, "log10": log10} for word, log10 in best]
                    print_json({"prefix": prefix, "next": listed})
                else:
                    print("\n".join(f"{s:.6f}\t{visible(w)}" for w, s in best) + "\n" * several)
        sys.stdout.flush()
