"""What the commands that write a model do before and after the work."""

import os
from argparse import Namespace

from torchkn.cli import flags
from torchkn.cli.output import say
from torchkn.errors import warn
from torchkn.formats.checkpoint import Checkpoint
from torchkn.models.contract.kinds import summarise
from torchkn.models.files.model_file import check_destination, check_replaceable, is_arpa
from torchkn.runtime.files import check_not_input, is_stream, plain_suffix
from torchkn.runtime.memory import format_size

_KENLM_SUFFIXES = (".bin", ".binary", ".klm", ".trie")


def check_out(path: str, inputs: list[str | None], nemo: bool = False, arpa: bool = False) -> None:
    check_destination(path, nemo=nemo, arpa=arpa)
    check_not_input(path, filter(None, inputs))
    check_replaceable(path)
    if not arpa and plain_suffix(path) in _KENLM_SUFFIXES:
        warn(f"{path}: this will be a checkpoint, which KenLM cannot open; for KenLM, write .arpa")


def read_input(arguments: Namespace, nemo: bool = False) -> Checkpoint:
    """The model of `flags.in_and_out`. All of it will be read, so its checksums are checked."""
    check_out(arguments.out, [arguments.model, arguments.vocab, arguments.tokenizer], nemo)
    more = {"encoding": arguments.encoding, "vocab": arguments.vocab, "verify": True}
    return flags.model_file(arguments, arguments.model, **more).read()


def report_size(path: str, order: object, ngrams: list[int] | None) -> None:
    if not is_stream(path):
        counts = "" if ngrams is None else f", {sum(ngrams):,} n-grams"
        say(f"wrote {path}: order {order}{counts}, {format_size(os.path.getsize(path))}")


def report_written(path: str, checkpoint: Checkpoint) -> None:
    summary = summarise(checkpoint)
    report_size(path, summary["order"], summary.get("ngrams"))
    named = is_arpa(path) or plain_suffix(path) in ("", ".safetensors", *_KENLM_SUFFIXES)
    if not named and not is_stream(path):
        warn(f"{path}: this is a safetensors checkpoint; for other programs, write .arpa")
