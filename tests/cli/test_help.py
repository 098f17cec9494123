"""Every command's `--help` describes each flag, ends with a valid example, and is instant."""

import argparse
import re
import shlex

import pytest
from support import python

from torchkn.cli.main import COMMANDS, build_parser


@pytest.fixture(scope="module")
def parsers():
    actions = build_parser()._actions
    return next(each for each in actions if isinstance(each, argparse._SubParsersAction)).choices


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_has_a_description_and_its_default(command, parsers):
    faults = []
    for action in parsers[command]._actions:
        name, text = [action.dest, *action.option_strings][-1], action.help or ""
        description, *default = re.split(r"\b(?:no )?default\b", text, maxsplit=1)
        if text == argparse.SUPPRESS or len(description.strip(" (").split()) < 2:
            faults.append(f"{name} has no description")
        if action.option_strings and not action.required and name != "--help" and not default:
            faults.append(f"{name} does not state its default")
    assert faults == []


@pytest.mark.parametrize("command", [None, *COMMANDS])
def test_help_ends_with_an_example_that_parses(command, cli):
    ending = cli(*filter(None, [command, "--help"])).out.split("\n\n")[-1]
    heading, *lines = ending.replace("\\\n", " ").splitlines()
    assert heading in ("example:", "examples:")
    calls = [call for line in lines for call in re.findall(r"\btorchkn ([^|<>]*)", line)]
    parsed = [build_parser().parse_args(shlex.split(call, comments=True)) for call in calls]
    assert parsed and command in [None, *(each.command for each in parsed)]


def test_help_imports_nothing_heavy():
    program = """
import sys
from torchkn.cli.main import COMMANDS, main
for command in [[], *([each] for each in COMMANDS)]:
    try:
        main([*command, "--help"])
    except SystemExit as stop:
        assert stop.code == 0
print("imported:", sorted({"numpy", "numba", "torch"} & set(sys.modules)))
"""
    done = python("-c", program)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("usage: torchkn") == len(COMMANDS) + 1
    assert done.stdout.splitlines()[-1] == "imported: []"
