"""ESPnet's decoding folders: `output.N/Kbest_recog/{text,score}`."""

import re
from pathlib import Path

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.files import PathLike, writing_folder
from torchkn.tasks.rescore.formats.keyed import find_file, keyed_lines, read_keyed, read_scores
from torchkn.tasks.rescore.nbest import NBest, Ranking

_RANK = re.compile(r"(\d{1,9})best_recog")


def rank_folders(folder: Path) -> list[tuple[int, Path]]:
    """By rank, then by job. The jobs may also lie under `logdir`, or be `folder` itself."""
    jobs = [*folder.glob("output.*"), *folder.glob("logdir/output.*")] or [folder]
    jobs.sort(key=lambda job: (len(job.name), job.name))
    found = [
        (int(match[1]), each)
        for job in jobs
        if job.is_dir()
        for each in job.iterdir()
        if (match := _RANK.fullmatch(each.name))
    ]
    return sorted(found, key=lambda pair: pair[0])


def read_espnet(path: PathLike, encoding: str | None) -> NBest:
    utterances, texts, scores, seen = [], [], [np.zeros(0)], dict[int, set[str]]()
    for rank, folder in rank_folders(Path(path)):
        text, score = (find_file(folder, [name]) for name in ("text", "score"))
        if text is None or score is None:
            raise TorchknError(f"{folder}: there is no file named {'score' if text else 'text'}")
        own, known = read_keyed(text, encoding), seen.setdefault(rank, set())
        own.check_unique()
        if not known.isdisjoint(own.keys):
            row = next(row for row, key in enumerate(own.keys) if key in known)
            raise TorchknError(f"{own.where(row)}: the id {own.keys[row]!r} is also in another job")
        known.update(own.keys)
        scores.append(read_scores(score, own, encoding))
        utterances += own.keys
        texts += own.values
    first = np.concatenate(scores)

    def write(out: PathLike, ranking: Ranking) -> None:
        columns = {
            "text": texts,
            "score": ranking.totals,
            "first_pass": first.tolist(),
            **ranking.features,
        }
        by_rank: dict[int, list[int]] = {}
        for row, rank in zip(ranking.rows, ranking.ranks, strict=True):
            by_rank.setdefault(rank, []).append(row)
        with writing_folder(out) as put:
            for rank, rows in by_rank.items():
                for name, values in columns.items():
                    lines = keyed_lines((utterances[r] for r in rows), (values[r] for r in rows))
                    put(f"output.1/{rank}best_recog/{name}", lines)

    return NBest(str(path), utterances, texts, first, write)
