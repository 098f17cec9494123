"""Finding and reading the files of `key score` lines in Kaldi's and ESPnet's folders."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import COMPRESSED, PathLike
from torchkn.tasks.rescore.nbest import as_score, not_a_score
from torchkn.text.keyed import Keyed, keyed_blocks, read_keyed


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
    for block in keyed_blocks(path, encoding):
        parts.append(_scores(block))
        in_order &= block.keys == texts.keys[done : done + len(block.keys)]
        done += len(block.keys)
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
