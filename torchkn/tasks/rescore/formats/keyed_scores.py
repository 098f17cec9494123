"""Finding and reading the files of `key score` lines in Kaldi's and ESPnet's folders."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import COMPRESSED, PathLike
from torchkn.tasks.rescore.nbest import as_score, not_a_score
from torchkn.text.keyed import Keyed, filled_blocks, read_keyed, split_keys

_PLAIN_SCORES = re.compile(r"[-0-9.e+]*")


def _plain_scores(lines: list[str], keys: list[str]) -> Array | None:
    """The short cut for toolkits' own files, which have the expected keys and plain numbers."""
    fields = "\n".join([*lines, ""]).replace(" tensor(", " ").replace(")\n", "\n").split()
    if (
        len(fields) == 2 * len(lines)
        and fields[::2] == keys
        and _PLAIN_SCORES.fullmatch("".join(fields[1::2]))
    ):
        with suppress(ValueError):
            if (np.abs(found := np.array(list(map(float, fields[1::2])))) < 1e100).all():
                return found
    return None


def _scores(block: Keyed) -> Array:
    found = list(map(as_score, block.values))
    if None in found:
        row = found.index(None)
        value = block.values[row].strip().removeprefix("tensor(").partition(")")[0]
        raise TorchknError(f"{block.where(row)}: {not_a_score(value)}")
    return np.array(found)


def read_scores(path: PathLike, texts: Keyed, encoding: str | None) -> Array:
    """A file of scores, in the order of another's keys."""
    parts, done, in_order = [np.zeros(0)], 0, True
    for numbers, lines in filled_blocks(path, encoding):
        expected = texts.keys[done : (done := done + len(lines))]
        if (found := _plain_scores(lines, expected)) is None:
            block = Keyed(path, numbers, *split_keys(lines))
            found, in_order = _scores(block), in_order and block.keys == expected
        parts.append(found)
    scores = np.concatenate(parts)
    if in_order and done == len(texts.keys):
        return scores
    return scores[read_keyed(path, encoding).rows_for(texts)]


def find_file(folder: PathLike, names: Iterable[str]) -> Path | None:
    """The first of these that exists, as it is, as `.txt` or compressed."""
    for name in names:
        for ending in ("", ".txt", *COMPRESSED, *(f".txt{each}" for each in COMPRESSED)):
            if (path := Path(folder, f"{name}{ending}")).is_file():
                return path
    return None
