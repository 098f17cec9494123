"""Expanding `*` and `?` in lists of files, which the shells of Windows leave to each program."""

import argparse
import glob
import os


def expanded(parser: argparse.ArgumentParser, given: list[str]) -> list[str]:
    names = []
    for name in given:
        if not {"*", "?"} & set(name) or os.path.exists(name):
            names.append(name)
        elif found := glob.glob(name.replace("[", "[[]")):  # brackets are plain on Windows
            names += sorted(found)
        else:
            parser.exit(1, f"torchkn: {name}: no file matches this\n")
    return names
