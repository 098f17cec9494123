"""What the commands that write a model do before and after the work."""

import os
from argparse import Namespace
from dataclasses import fields
from typing import Any

from torchkn.cli import flags
from torchkn.cli.output import say
from torchkn.errors import warn
from torchkn.estimate.options import Options
from torchkn.formats.checkpoint import Checkpoint
from torchkn.models.contract.kinds import summarise
from torchkn.models.files.model_file import check_destination, check_replaceable
from torchkn.runtime.files import check_not_input, is_stream, plain_suffix
from torchkn.runtime.memory import format_size
from torchkn.tables.file_formats import check_bits_for, format_of

_KENLM_SUFFIXES = (".bin", ".binary", ".klm", ".trie")


def options_of(arguments: Namespace, **others: Any) -> Options:
    """The options of training that a command's flags give. `others` take their place."""
    given = vars(arguments) | others
    found = {each.name: given[each.name] for each in fields(Options) if each.name in given}
    return Options(**{k: v for k, v in found.items() if not isinstance(v, flags.Default | None)})


def _is_checkpoint_unasked(path: str, format: str | None) -> bool:
    return format is None and format_of(path, None) == "safetensors"


def check_out(
    path: str, inputs: list[str | None], nemo: bool = False, format: str | None = None
) -> None:
    check_destination(path, nemo=nemo, format=format)
    check_not_input(path, filter(None, inputs))
    check_replaceable(path)
    if _is_checkpoint_unasked(path, format) and plain_suffix(path) in _KENLM_SUFFIXES:
        warn(
            f"{path}: this will be a checkpoint, which KenLM cannot open; for KenLM, give --format "
            "probing or trie"
        )


def read_input(arguments: Namespace, nemo: bool = False, valid: str | None = None) -> Checkpoint:
    """The model of `flags.in_and_out`. All of it will be read, so its checksums are checked."""
    check_bits_for(format_of(arguments.out, arguments.format), arguments.quantize)
    inputs = [arguments.model, arguments.vocab, arguments.tokenizer, valid]
    check_out(arguments.out, inputs, nemo, arguments.format)
    more = {"encoding": arguments.encoding, "vocab": arguments.vocab, "verify": True}
    return flags.model_file(arguments, arguments.model, **more).read()


def report_size(path: str, order: object, ngrams: list[int] | None) -> None:
    if not is_stream(path):
        counts = "" if ngrams is None else f", {sum(ngrams):,} n-grams"
        say(f"wrote {path}: order {order}{counts}, {format_size(os.path.getsize(path))}")


def report_written(path: str, checkpoint: Checkpoint, format: str | None) -> None:
    summary = summarise(checkpoint)
    report_size(path, summary["order"], summary.get("ngrams"))
    named = plain_suffix(path) in ("", ".safetensors", *_KENLM_SUFFIXES)
    if not named and not is_stream(path) and _is_checkpoint_unasked(path, format):
        warn(f"{path}: this is a safetensors checkpoint; for other programs, write .arpa")
