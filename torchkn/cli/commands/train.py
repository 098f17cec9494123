"""The command `train`."""

import os
import re
import sys
from argparse import Namespace
from dataclasses import fields
from itertools import takewhile

from torchkn._options import TrainingOptions
from torchkn.cli import flags, lmplz_flags
from torchkn.cli.corpus_flags import CORPUS_HELP, corpus_paths
from torchkn.errors import TorchknError

SUMMARY = "estimate a model from text or counts"
EXAMPLE = "torchkn train corpus.txt -o 3 --out model.safetensors"


# Ids come only from Python. Every command has --threads, and lmplz's flags have the fallback.
_ELSEWHERE = ("bos_id", "eos_id", "threads", "discount_fallback")


def add_flags(add: flags.Add) -> None:
    add("corpus", nargs="*", metavar="CORPUS", help=f"{CORPUS_HELP} (default: standard input)")
    names = [each.name for each in fields(TrainingOptions) if each.name not in _ELSEWHERE]
    flags.options(add, *dict.fromkeys(["out", "order", *names]))
    lmplz_flags.add_flags(add)


def _split_prune(given: list[str]) -> tuple[list[int], list[str]]:
    """`--prune` takes every word that follows it: (its thresholds, the files after them)."""
    numbers = list(takewhile(re.compile(r"[+-]?[0-9]{1,18}").fullmatch, given))
    size, files = len(numbers), given[len(numbers) :]
    if files and not (size and (files[0] in ("", "-") or os.path.exists(files[0]))):
        missing = ", and there is no such file" * (size > 0)
        raise TorchknError(f"--prune takes whole numbers; {files[0]!r} is not one{missing}")
    return list(map(int, numbers)), files


def run(arguments: Namespace) -> None:
    from torchkn.cli.model_output import check_out, options_of, report_size, report_written
    from torchkn.models.trainer import streams_arpa, train_arpa, train_checkpoint

    thresholds, more = _split_prune(arguments.prune or [])
    fallback, after = lmplz_flags.split_fallback(arguments.discount_fallback or [])
    corpus = [*(arguments.corpus or []), *after, *more, *filter(None, [arguments.text])]
    if arguments.out is not None and arguments.arpa is not None:
        raise TorchknError("give --out or --arpa, not both")
    named = arguments.out if arguments.arpa is None else arguments.arpa
    out = named or "-"
    source = corpus_paths(corpus, bool(arguments.counts), "train on")
    if named is None and sys.stdout.isatty():
        raise TorchknError("name the model with --out, or redirect standard output for ARPA")
    if arguments.arpa is not None and arguments.format not in (None, "arpa"):
        raise TorchknError(f"--arpa writes ARPA; give --out with --format {arguments.format}")
    format = "arpa" if arguments.arpa is not None else arguments.format
    others = [arguments.valid, arguments.vocab, arguments.tokenizer, *(arguments.counts or [])]
    check_out(out, [*map(str, source), *others], format=format)
    more_options = {"prune": thresholds or None, "discount_fallback": fallback or None}
    more_options |= lmplz_flags.options(arguments)
    options = options_of(arguments, out=out, format=format, **more_options)
    if streams_arpa(options):
        counts = train_arpa(source, options)
        report_size(out, len(counts), counts)
    else:
        report_written(out, train_checkpoint(source, options), format)
