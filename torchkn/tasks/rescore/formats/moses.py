"""Moses lists: `id ||| text ||| features ||| total`, perhaps with more fields after those."""

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.files import PathLike, write_lines
from torchkn.tasks.rescore.nbest import NBest, Ranking, parse_score


def read_moses(name: str, lines: list[str]) -> NBest:
    rows, scores = [], []
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        fields = line.split("|||")
        if len(fields) < 4 or not fields[0].strip():
            raise TorchknError(f"{name}:{number}: expected 'id ||| text ||| features ||| score'")
        rows.append(fields)
        scores.append(parse_score(fields[3].strip(), f"{name}:{number}"))

    def write(out: PathLike, ranking: Ranking) -> None:
        def line(row: int) -> str:
            key, text, features, _, *rest = rows[row]
            mark = ":" if ":" in features and "=" not in features else "="  # as older Moses wrote
            added = "".join(
                f" {name}{mark} {values[row]:.6f}" for name, values in ranking.features.items()
            )
            total = f" {ranking.totals[row]:.6f}" + " " * bool(rest)
            return "|||".join([key, text, f"{features.rstrip()}{added} ", total, *rest])

        write_lines(out, map(line, ranking.rows))

    return NBest(
        name,
        [row[0].strip() for row in rows],
        [row[1].strip(" \t") for row in rows],
        np.array(scores),
        write,
    )
