"""The commands that write a model: train, convert, prune and mix."""

import os
from argparse import Namespace
from dataclasses import fields
from pathlib import Path

from torchkn.cli.output import print_json, say
from torchkn.errors import TorchknError, warn
from torchkn.formats.checkpoint import Checkpoint
from torchkn.models.backoff.shrink import pruned, quantised
from torchkn.models.kinds import summarise
from torchkn.models.model_file import (
    check_destination,
    check_replaceable,
    is_arpa,
    naming,
    read_model,
    write_model,
)
from torchkn.runtime.files import check_not_input
from torchkn.runtime.memory import format_size


def _wrote(path: str, checkpoint: Checkpoint) -> None:
    if os.path.isfile(path):
        summary = summarise(checkpoint)
        counts = f", {sum(summary['ngrams']):,} n-grams" if "ngrams" in summary else ""
        say(f"wrote {path}: order {summary['order']}{counts}, {format_size(os.path.getsize(path))}")


def _check_out(path: str, inputs: list[str | None]) -> None:
    check_destination(path)
    check_not_input(path, filter(None, inputs))
    check_replaceable(path)


def run_train(arguments: Namespace) -> None:
    from torchkn.estimate.options import Options
    from torchkn.models.trainer import train_checkpoint

    _check_out(arguments.out, [*arguments.corpus, arguments.valid])
    given = vars(arguments)
    options = Options(
        **{each.name: given[each.name] for each in fields(Options) if each.name in given}
    )
    _wrote(
        arguments.out, train_checkpoint(list(map(Path, arguments.corpus)), options, arguments.out)
    )


def _read(arguments: Namespace) -> Checkpoint:
    _check_out(arguments.out, [arguments.model])
    return read_model(arguments.model, arguments.encoding)


def run_convert(arguments: Namespace) -> None:
    if arguments.quantize is not None and is_arpa(arguments.out):
        raise TorchknError(f"{arguments.out}: ARPA is text, so --quantize would save nothing")
    checkpoint = _read(arguments)
    with naming(arguments.model):
        summarise(checkpoint)  # which checks it
        if arguments.quantize is not None:
            checkpoint = quantised(checkpoint, arguments.quantize)
    write_model(arguments.out, checkpoint)
    _wrote(arguments.out, checkpoint)


def run_prune(arguments: Namespace) -> None:
    if arguments.size is not None and is_arpa(arguments.out):
        warn("--size is the size as a checkpoint; the ARPA file will be larger")
    checkpoint = _read(arguments)
    with naming(arguments.model):
        checkpoint = pruned(checkpoint, arguments.entropy, arguments.ngrams, arguments.size)
    write_model(arguments.out, checkpoint)
    _wrote(arguments.out, checkpoint)


def run_mix(arguments: Namespace) -> None:
    from torchkn.api import mix

    _check_out(arguments.out, [*arguments.models, arguments.valid])
    model = mix(
        arguments.models,
        arguments.weights,
        valid=arguments.valid,
        by_context=arguments.by_context,
        cache=arguments.cache,
        merge=arguments.merge or is_arpa(arguments.out),
        encoding=arguments.encoding,
    )
    model.save(arguments.out)
    names, weights = (
        [*arguments.models, *["cache"] * bool(arguments.cache)],
        model._checkpoint.about["weights"],
    )
    if arguments.json:
        print_json({"models": names, "weights": weights})
    elif arguments.out != "-":
        print(
            "\n".join(f"{weight:.6f}\t{name}" for weight, name in zip(weights, names, strict=True))
        )
    _wrote(arguments.out, model._checkpoint)
