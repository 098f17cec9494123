"""Telling the formats apart, and reading references."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from torchkn.errors import TorchknError, warn
from torchkn.runtime.files import PathLike
from torchkn.tasks.rescore.formats.espnet import rank_folders, read_espnet
from torchkn.tasks.rescore.formats.json_lines import read_json_lines
from torchkn.tasks.rescore.formats.kaldi import FILE_NAMES, job_folders, read_kaldi
from torchkn.tasks.rescore.formats.keyed import Keyed, find_file, read_keyed
from torchkn.tasks.rescore.formats.moses import read_moses
from torchkn.tasks.rescore.formats.tabular import find_header, read_table
from torchkn.tasks.rescore.nbest import NBest
from torchkn.text.reader import display_name, read_text

_FOLDERS = {"espnet": read_espnet, "kaldi": read_kaldi}
_FILES = {"moses": read_moses, "jsonl": read_json_lines, "csv": read_table, "tsv": read_table}
_RECORD = re.compile(r'\{"|"?\d+"?[,;]')
_SCLITE = re.compile(r"^(.*?)[ \t]*\(([^()\s]+)\)[ \t]*$", re.MULTILINE)


def _detect(path: PathLike, lines: list[str]) -> str:
    filled = [line.lstrip() for line in lines[:100] if line.strip()] or [""]
    if filled[0].startswith(("{", "[")):
        return "jsonl"
    if find_header(lines):
        return "csv"
    if any("|||" in line for line in filled[:5]):
        return "moses"
    if path != "-" and job_folders(Path(path)):
        return "kaldi"
    raise TorchknError(
        f"{display_name(path)}: not an n-best list: expected Moses '|||' lines, JSON "
        "Lines, a table "
        "whose header names id, text and score, or Kaldi text beside ac_cost and lm_cost"
        if filled[0]
        else f"{display_name(path)}: there are no hypotheses"
    )


def files_of(path: PathLike) -> list[PathLike]:
    """What reading a list may read, and so what no output may replace."""
    ranks = rank_folders(Path(path)) if os.path.isdir(path) else []
    folders = [folder for _, folder in ranks] + job_folders(Path(path))
    found = (find_file(folder, [name]) for folder in folders for name in ("score", *FILE_NAMES))
    return [path, *filter(None, found)]


def read_nbest(path: PathLike, format: str | None = None, encoding: str | None = None) -> NBest:
    if format is not None and format not in _FOLDERS | _FILES:
        raise TorchknError(f"--format {format} is not one of {', '.join(_FOLDERS | _FILES)}")
    if format is None and os.path.isdir(path):
        format = (
            "espnet" if rank_folders(Path(path)) else "kaldi" if job_folders(Path(path)) else None
        )
        if format is None:
            raise TorchknError(
                f"{path}: the folder has neither ESPnet's output.N/1best_recog nor "
                "Kaldi's text, ac_cost and lm_cost"
            )
    if format not in _FOLDERS:
        lines = read_text(path, encoding).split("\n")[:-1]
        format = format or _detect(path, lines)
    found = (
        _FOLDERS[format](path, encoding)
        if format in _FOLDERS
        else _FILES[format](display_name(path), lines)
    )
    if not found.texts:
        raise TorchknError(f"{found.name}: there are no hypotheses")
    if format in _FILES:
        runs = [key for key, _ in groupby(found.utterances)]
        if len(set(runs)) < len(runs) <= len(found.texts) // 2:  # grouped, and yet an id comes back
            warn(
                f"{found.name}: the id {Counter(runs).most_common(1)[0][0]!r} has two "
                "blocks of hypotheses, which are ranked together; were lists with the "
                "same ids joined?"
            )
    return found


def read_references(path: PathLike, ids: Sequence[str], encoding: str | None) -> dict[str, str]:
    """From `id text` lines, sclite's `text (id)`, or plain lines for ids that count from 0."""
    keyed, wanted = read_keyed(path, encoding), set(ids)
    if 2 * len(wanted.intersection(keyed.keys)) <= len(wanted):
        pairs = _SCLITE.findall(keyed.text)
        if len(pairs) == len(keyed.keys) and not wanted.isdisjoint(key for _, key in pairs):
            keyed = Keyed(path, keyed.text, [key for _, key in pairs], [text for text, _ in pairs])
        elif all(key.isdecimal() and len(key) < 19 for key in wanted) and not all(
            key.isdecimal() for key in keyed.keys
        ):
            lines = keyed.text.rstrip("\n").split("\n")
            if sum(map(bool, map(_RECORD.match, lines))) > len(lines) // 2:
                raise TorchknError(
                    f"{path}: references are 'id text' or plain lines, not JSON or a table"
                )
            first = int("0" not in wanted)
            if len(lines) != (count := max(map(int, wanted)) + 1 - first):
                raise TorchknError(
                    f"{path}: {len(lines):,} plain lines, but the list's ids need "
                    f"{count:,}; give lines of 'id text'"
                )
            return {str(index): line for index, line in enumerate(lines, first)}
    keyed.check_unique()
    return dict(zip(keyed.keys, keyed.values, strict=True))
