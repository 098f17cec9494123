"""NeMo's beams: `text<tab>score`, with no header and no ids. An id may also start each line.

Each utterance has as many lines as the beam is wide, best first.
"""

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import PathLike, write_lines
from torchkn.tasks.rescore.formats.collector import Collector
from torchkn.tasks.rescore.formats.source import Format, Source
from torchkn.tasks.rescore.nbest import NBest, Ranking, as_score

_ENOUGH_RISES = 20  # that many fit a wrong beam size by chance once in a million


def _fits(source: Source) -> bool:
    cells = source.head[0][1].split("\t") if source.head else []
    if len(cells) not in (2, 3):
        return False
    return as_score(cells[-1]) is not None or cells[-1].strip().lower() in ("nan", "inf")


def _groups(source: Source, scores: Array) -> Array:
    """Each line's utterance. A score that rises can only be the start of a new one."""
    count, size = len(scores), source.beam_size
    rises = np.flatnonzero(scores[1:] > scores[:-1]) + 1
    widest = int(np.gcd.reduce(np.append(rises, count)))
    if size is not None:
        if count % size:
            raise TorchknError(f"{source.name}: {count:,} lines are not whole beams of {size:,}")
    elif (known := source.utterances) and count % known == 0 and widest % (count // known) == 0:
        size = count // known
    elif known == len(rises) + 1:  # some beams came back with fewer hypotheses
        return np.searchsorted(rises, np.arange(count), "right")
    elif (size := widest) == 1 and count > 1:
        raise TorchknError(
            f"{source.name}: the list has no ids, and its scores do not show where each "
            "utterance starts; give --beam-size, or start each line with an id and a tab"
        )
    elif len(rises) < _ENOUGH_RISES and count > 1:
        warn(
            f"{source.name}: the list has no ids, so every {size:,} lines are taken as one "
            "utterance; give --beam-size if that is wrong"
        )
    return np.arange(count) // size


def _read(source: Source) -> NBest:
    found = Collector(source)
    keyed = bool(source.head) and source.head[0][1].count("\t") == 2
    for number, line in source.lines():
        cells = line.split("\t")
        if len(cells) != 2 + keyed or (keyed and not cells[0].strip()):
            form = "an id, a tab, " * keyed + "the text, a tab and the score"
            raise source.error(number, f"expected {form}")
        found.add(number, cells[0].strip() if keyed else "", cells[-2], cells[-1])
    if found.texts and not keyed:
        groups = _groups(source, np.array(found.scores))
        names = np.array([str(group) for group in range(groups[-1] + 1)], object)
        found.utterances = names[groups].tolist()
    nbest = found.finish(partial(_write, found.utterances if keyed else None, found.texts))
    return replace(nbest, may_grow=keyed)


def _write(keys: list[str] | None, texts: list[str], out: PathLike, ranking: Ranking) -> None:
    lines = (
        (f"{keys[row]}\t" if keys else "") + f"{getattr(row, 'text', texts[row])}\t{total:.6f}"
        for row, *_, total in compress(ranking.hypotheses(), ranking.written())
    )
    write_lines(out, lines)


FORMAT = Format(_fits, _read)
