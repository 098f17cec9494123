"""Every public name, argument and flag, as data. `python tests/surface.py` prints it."""

import argparse
import dataclasses
import inspect
import json

import torch

import torchkn
import torchkn.ctc
import torchkn.kenlm


def arguments(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def describe(thing):
    if not inspect.isclass(thing):
        return {"arguments": arguments(thing)}
    members = {}
    for base in reversed(thing.__mro__):
        if base.__module__.startswith("torchkn"):
            for name in vars(base):
                if not name.startswith("_") or name in ("__call__", "__len__", "__getitem__"):
                    member = getattr(thing, name)
                    members[name] = (
                        arguments(member)
                        if callable(member) and inspect.isroutine(member)
                        else None
                    )
    if dataclasses.is_dataclass(thing):
        members |= {f.name: None for f in dataclasses.fields(thing) if f.name[0] != "_"}
    built = issubclass(thing, torch.nn.Module | Exception) or thing.__name__ == "Rescored"
    return {"arguments": [] if built else arguments(thing), "members": members}


def names(module, wanted=None):
    return {name: describe(getattr(module, name)) for name in wanted or module.__all__}


def flags(parser):
    commands = next(a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return {
        command: {
            flag: {
                "nargs": action.nargs,
                "default": action.default,
                "required": action.required,
                "repeats": isinstance(action, argparse._AppendAction),
            }
            for action in own._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, own in commands.choices.items()
    }


if __name__ == "__main__":
    from torchkn.cli.main import build_parser

    found = {"torchkn": names(torchkn), "torchkn.kenlm": names(torchkn.kenlm)}
    callables = [name for name in torchkn.ctc.__all__ if callable(getattr(torchkn.ctc, name))]
    found["torchkn.ctc"] = names(torchkn.ctc, callables)
    print(json.dumps(found | {"commands": flags(build_parser())}, indent=1))
