"""What Kaldi's `nbest-to-linear` writes: text and two costs, each keyed by `utterance-rank`."""

from array import array
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.files import PathLike, file_contents, writing_folder
from torchkn.tasks.rescore.formats.collector import first_repeat
from torchkn.tasks.rescore.formats.keyed_scores import find_file, read_scores
from torchkn.tasks.rescore.formats.source import Format, Source
from torchkn.tasks.rescore.nbest import BATCH, NBest, Ranking, each_of
from torchkn.text.keyed import Keyed, keyed_lines, read_keyed

_TEXT = ("words_text", "text", "words")
_ACOUSTIC = ("ac_cost", "acwt", "am_cost", "acoustic_cost")
_LM = ("lm_cost", "lmwt.withlm", "lmwt", "graph_cost")


def _jobs(path: Path) -> list[Path]:
    """`path` is the text file, its folder, or a folder of `archives.N`."""
    return [path.parent] if path.is_file() else sorted(path.glob("archives.*")) or [path]


def _job_folders(path: Path) -> list[Path]:
    return [folder for folder in _jobs(path) if find_file(folder, _ACOUSTIC + _LM)]


def _fits(source: Source) -> bool:
    return (source.is_file or source.is_folder) and bool(_job_folders(source.path))


def _files(path: Path) -> list[Path]:
    names = _TEXT + _ACOUSTIC + _LM
    found = (find_file(folder, [name]) for folder in _job_folders(path) for name in names)
    return list(filter(None, found))


def _file(folder: Path, names: tuple[str, ...]) -> Path:
    if (found := find_file(folder, names)) is None:
        raise TorchknError(f"{folder}: a Kaldi list needs a file named {' or '.join(names)}")
    return found


def _read_job(source: Source, folder: Path, ids: dict[str, int], codes: "array[int]") -> Keyed:
    """Its text file. Adds `rank << 32 | the number of the id` to `codes` for each line."""
    path = source.path if source.is_file else _file(folder, _TEXT)
    own, before = read_keyed(path, source.encoding), len(codes)
    for row, key in enumerate(own.keys):
        utterance, _, rank = key.rpartition("-")
        if not (utterance and rank.isdecimal() and len(rank) < 10):
            cause = f"the id {key!r} does not end in its rank, as in utt-1"
            raise TorchknError(f"{own.where(row)}: {cause}")
        codes.append(int(rank) << 32 | ids.setdefault(utterance, len(ids)))
    source.advance(len(own.keys))
    if (repeat := first_repeat(np.array(codes))) is not None:
        row = repeat - before
        raise TorchknError(f"{own.where(row)}: the id {own.keys[row]!r} is listed twice")
    return own


def _read(source: Source) -> NBest:
    ids, codes, texts, costs = dict[str, int](), array("q"), list[str](), []
    for folder in _job_folders(source.path) or _jobs(source.path)[:1]:
        own = _read_job(source, folder, ids, codes)
        texts += (text.rstrip(" ") for text in own.values)  # Kaldi ends each word with a space
        files = [_file(folder, names) for names in (_ACOUSTIC, _LM)]
        costs.append([read_scores(each, own, source.encoding) for each in files])
        del own
    order = np.argsort(np.array(codes) >> 32, kind="stable")
    utterances = np.array(list(ids), object)[np.array(codes)[order] & 0xFFFFFFFF].tolist()
    texts = list(map(texts.__getitem__, each_of(order)))
    acoustic, graph = -np.concatenate(costs, 1)[:, order]
    if not np.isfinite(acoustic + graph).all():
        raise TorchknError(f"{source.name}: a cost is -inf")
    if any(texts) and all(text.replace(" ", "").isdecimal() for text in texts if text):
        advice = "map them with utils/int2sym.pl -f 2- words.txt"
        warn(f"{source.name}: the words are all numbers; {advice}")
    write = partial(_write, utterances, None, None)
    return NBest(source.name, utterances, texts, graph, write, acoustic)


def _write(ids: list[str], _texts: Any, _first: Any, out: PathLike, ranking: Ranking) -> None:
    """Older pickles give the texts and the costs, which `ranking` now has."""
    places = zip(each_of(ranking.sources()), each_of(ranking.ranks()), strict=True)
    names = (f"{ids[row]}-{rank}" for row, rank in places)
    joined = list(iter(lambda: " ".join(islice(names, BATCH)), ""))  # smaller than a list of keys

    def keys() -> Iterator[str]:
        return chain.from_iterable(batch.split(" ") for batch in joined)

    nbest: Any = ranking.nbest  # which has any recombined hypotheses too
    scores = {"ac": nbest.acoustic[ranking.rows], "lm": nbest.scores[ranking.rows]} | ranking.scores
    with writing_folder(out) as put:
        ranked = map(nbest.texts.__getitem__, each_of(ranking.rows))
        put("text", file_contents(keyed_lines(keys(), ranked)))
        for name, each in scores.items():
            put(f"{name}_cost", file_contents(keyed_lines(keys(), each_of(-each))))


FORMAT = Format(_fits, _read, _files)
