"""Versions for the names `kenlm` and `pyctcdecode`, which transformers 4 wants before any import.

`torchkn_compat.pth` imports this whenever Python starts, so it loads nothing until it is asked.
It answers after the real packages, and only to a question by name, so pip never sees it.
"""

import sys

VERSIONS = {"kenlm": "0.3.0+torchkn", "pyctcdecode": "0.5.0+torchkn"}


class VersionFinder:
    def find_spec(self, *_: object, **__: object) -> None:
        """It finds no modules."""

    def find_distributions(self, context: object = None) -> list[object]:
        if (name := str(getattr(context, "name", None)).lower()) not in VERSIONS:
            return []
        from importlib.metadata import Distribution
        from pathlib import Path

        class StandIn(Distribution):
            def read_text(self, filename: str) -> str | None:
                text = f"Metadata-Version: 2.1\nName: {name}\nVersion: {VERSIONS[name]}\n"
                return text if filename == "METADATA" else None

            def locate_file(self, path: str) -> Path:
                return Path(__file__).parent / path

        return [StandIn()]


sys.meta_path.append(VersionFinder())
