"""Expanding `*` and `?` in lists of files, which the shells of Windows leave to each program."""

import argparse
import glob
import os
import sys
from typing import Any

_FILES = ("CORPUS", "FILE", "MODEL", "SHARD")  # what `--help` calls an argument that names files


class _Expanding(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, given: Any, flag: str | None = None) -> None:
        names = []
        for name in given:
            if not {"*", "?"} & set(name) or os.path.exists(name):
                names.append(name)
            elif found := glob.glob(name.replace("[", "[[]")):  # brackets are plain on Windows
                names += sorted(found)
            else:
                parser.exit(1, f"torchkn: {name}: no file matches this\n")
        setattr(namespace, self.dest, names)


def with_wildcards(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings of `add_argument`, changed on Windows if they describe a list of files."""
    files = settings.get("nargs") in ("*", "+") and settings.get("metavar") in _FILES
    return {"action": _Expanding} | settings if files and sys.platform == "win32" else settings
