"""The command `info`."""

import os
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from torchkn.cli import flags
from torchkn.cli.output import print_json, visible

SUMMARY = "describe a model"
EXAMPLE = "torchkn info model.safetensors --verify"


def add_flags(add: flags.Add) -> None:
    add("model", metavar="MODEL", help=f"the model: {flags.MODEL_FORMATS}")
    add("--verify", action="store_true", help="read the whole file, and check it for damage")
    flags.json(add)


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_cell, value))
    if isinstance(value, bool) or value is None:
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else visible(value)


def _lines(summary: dict[str, Any]) -> Iterator[str]:
    for key, value in summary.items():
        if not (isinstance(value, list) and value and isinstance(value[0], list | dict)):
            yield f"{visible(key):<18} {_cell(value)}"
            continue
        yield visible(key)
        for number, each in enumerate(value, 1):
            if key == "models" and isinstance(each, dict):
                yield from (f"  {number:<3} {line}" for line in _lines(each))
            elif isinstance(each, dict):
                cells = (f"{visible(name)} {_cell(cell)}" for name, cell in each.items())
                yield "  " + ", ".join(cells)
            else:
                yield f"  order {number:<10} {_cell(each)}"


def run(arguments: Namespace) -> None:
    from torchkn.models.contract.kinds import summarise
    from torchkn.models.files.model_file import ModelFile, naming
    from torchkn.runtime.files import check_not_input
    from torchkn.runtime.memory import format_size

    check_not_input("-", [arguments.model])
    checkpoint = (file := ModelFile(arguments.model, verify=arguments.verify).local()).read()
    with naming(arguments.model):
        summary = summarise(checkpoint)
    if arguments.verify:
        summary["checksums"] = "correct" if checkpoint.verified else "none in this file"
    size = os.path.getsize(file.path) if os.path.isfile(file.path) else 0
    if arguments.json:
        print_json(summary | {"size": size})
    else:
        print("\n".join(_lines(summary | {"size": format_size(size)})))
