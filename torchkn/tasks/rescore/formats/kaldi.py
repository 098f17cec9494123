"""What Kaldi's `nbest-to-linear` writes: text and two costs, each keyed by `utterance-rank`."""

import re
from pathlib import Path

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.files import PathLike, writing_folder
from torchkn.tasks.rescore.formats.keyed import find_file, keyed_lines, read_keyed, read_scores
from torchkn.tasks.rescore.nbest import NBest, Ranking

_TEXT = ("words_text", "text", "words")
_ACOUSTIC = ("ac_cost", "acwt", "am_cost", "acoustic_cost")
_LM = ("lm_cost", "lmwt.withlm", "lmwt", "graph_cost")
_KEY = re.compile(r"(.+)-(\d{1,9})")
FILE_NAMES = _TEXT + _ACOUSTIC + _LM


def job_folders(path: Path) -> list[Path]:
    """`path` is the text file, its folder, or a folder of `archives.N`."""
    folders = [path.parent] if path.is_file() else sorted(path.glob("archives.*")) or [path]
    return [folder for folder in folders if find_file(folder, _ACOUSTIC + _LM)]


def read_kaldi(path: PathLike, encoding: str | None) -> NBest:
    keys, texts, costs, seen = [], [], [], dict[tuple[str, int], str]()
    for folder in job_folders(Path(path)) or [
        Path(path).parent if Path(path).is_file() else Path(path)
    ]:
        files = []
        for names in (_TEXT, _ACOUSTIC, _LM):
            found = (
                Path(path) if names is _TEXT and Path(path).is_file() else find_file(folder, names)
            )
            if found is None:
                raise TorchknError(
                    f"{folder}: a Kaldi list needs a file named {' or '.join(names)}"
                )
            files.append(found)
        own = read_keyed(files[0], encoding)
        for row, key in enumerate(own.keys):
            if not (match := _KEY.fullmatch(key)):
                raise TorchknError(
                    f"{own.where(row)}: the id {key!r} does not end in its rank, as in utt-1"
                )
            if (pair := (match[1], int(match[2]))) in seen:
                raise TorchknError(f"{own.where(row)}: the id {key!r} is listed twice")
            seen[pair] = key
            keys.append(pair)
        texts += [text.rstrip(" ") for text in own.values]  # Kaldi ends each word with a space
        costs.append(np.column_stack([read_scores(each, own, encoding) for each in files[1:]]))
    order = sorted(range(len(keys)), key=lambda row: keys[row][1])
    utterances, texts = [keys[row][0] for row in order], [texts[row] for row in order]
    acoustic, graph = np.concatenate(costs)[order].T
    if not np.isfinite(acoustic + graph).all():
        raise TorchknError(f"{path}: a cost is -inf")
    if any(texts) and "".join(texts).replace(" ", "").isdecimal():
        warn(f"{path}: the words are all numbers; map them with utils/int2sym.pl -f 2- words.txt")

    def write(out: PathLike, ranking: Ranking) -> None:
        names = [
            f"{utterances[row]}-{rank}"
            for row, rank in zip(ranking.rows, ranking.ranks, strict=True)
        ]
        columns = {"text": texts, "ac_cost": acoustic.tolist(), "lm_cost": graph.tolist()}
        for name, scores in (ranking.features | {"total": ranking.totals}).items():
            columns[f"{name}_cost"] = [-score for score in scores]
        with writing_folder(out) as put:
            for name, values in columns.items():
                put(name, keyed_lines(names, (values[row] for row in ranking.rows)))

    return NBest(str(path), utterances, texts, -graph, write, -acoustic)
