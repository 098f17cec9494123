"""CSV and TSV with a header. Rows are written back as they were read, with new columns."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.files import PathLike, write_lines
from torchkn.tasks.rescore.nbest import (
    ID_NAMES,
    SCORE_NAMES,
    TEXT_NAMES,
    NBest,
    Ranking,
    field_named,
    parse_score,
)

_TITLE_LINES = 50
_QUOTED = re.compile(r'"(?:[^"]|"")*"')


class Header(NamedTuple):
    line: int  # from 0
    separator: str
    names: list[str]
    columns: list[int]  # of the id, the text and the score


def find_header(lines: list[str]) -> Header | None:
    """Titles and empty rows may come before it."""
    for index, line in enumerate(lines[:_TITLE_LINES]):
        for separator in "\t,;|":
            names = [name.strip().strip('"') for name in line[:10_000].split(separator)]
            found = [field_named(names, wanted) for wanted in (ID_NAMES, TEXT_NAMES, SCORE_NAMES)]
            if len(columns := [names.index(name) for name in found if name]) == len(found):
                return Header(index, separator, names, columns)
    return None


def _quotes_are_text(lines: list[str]) -> bool:
    """Most TSV has no quoting. A spreadsheet's has: whole cells, with a reason to quote them."""
    cells = [cell for line in lines if '"' in line for cell in line.split("\t") if '"' in cell]
    if not all(map(_QUOTED.fullmatch, cells)):
        return '"' not in lines[0]
    return '"' not in lines[0] and not all(re.search('[",;]', cell[1:-1]) for cell in cells)


def _rows(name: str, lines: list[str], header: Header) -> Iterator[tuple[int, str, list[str]]]:
    """(line number, the row as written, its cells) for the rows below the header."""
    body, first = lines[header.line + 1 :], header.line + 2
    if header.separator == "\t" and _quotes_are_text(lines[header.line :]):
        yield from ((number, line, line.split("\t")) for number, line in enumerate(body, first))
        return
    padded = f"{header.separator} " in lines[header.line]
    reader = csv.reader(
        (f"{line}\n" for line in body),
        delimiter=header.separator,
        strict=True,
        skipinitialspace=padded,
    )
    start = 0
    try:
        for cells in reader:
            yield first + start, "\n".join(body[start : reader.line_num]), cells
            start = reader.line_num
    except csv.Error as error:
        raise TorchknError(
            f"{name}:{first + start}: the row's quotes are broken or it is too long ({error})"
        ) from None


def read_table(name: str, lines: list[str]) -> NBest:
    if (header := find_header(lines)) is None:
        raise TorchknError(f"{name}: no header row names the columns id, text and score")
    names, separator = header.names, header.separator
    for column in header.columns:
        if [each.lower() for each in names].count(names[column].lower()) > 1:
            raise TorchknError(f"{name}:{header.line + 1}: two columns are named {names[column]!r}")
    rank = field_named(names, ["rank"])
    utterances, texts, scores, written, ranks = [], [], [], [], set()
    point = "."
    for number, raw, cells in _rows(name, lines, header):
        where, short = f"{name}:{number}", len(names) - len(cells)
        if not "".join(cells).strip() or [cell.strip() for cell in cells] == names:
            continue
        if any(cells[len(names) :]) or any(names[len(cells) + (len(cells) == header.columns[1]) :]):
            raise TorchknError(
                f"{where}: the row has {len(cells)} cells, but the header has {len(names)}"
                + f"; quote text that holds {separator!r}" * (short < 0)
            )
        cells += [""] * short
        key, text, score = (cells[column] for column in header.columns)
        if not (key := key.strip()):
            raise TorchknError(f"{where}: the id is empty")
        if rank and (pair := (key, cells[names.index(rank)])) in ranks:
            raise TorchknError(f"{where}: the id {key!r} is listed twice with rank {pair[1]}")
        ranks.add((key, cells[names.index(rank)] if rank else ""))
        scores.append(parse_score(score, where, decimal_comma=separator != ","))
        point = "," if "," in score else point
        utterances.append(key)
        texts.append(text)
        written.append(raw + separator * short if short >= 0 else raw[:short])

    def write(out: PathLike, ranking: Ranking) -> None:
        added = ranking.features | {"total": ranking.totals}
        top = separator.join([lines[header.line], *(f"torchkn_{name}" for name in added)])
        rows = (
            separator.join(
                [written[row], *(f"{each[row]:.6f}".replace(".", point) for each in added.values())]
            )
            for row in ranking.rows
        )
        write_lines(out, [top, *rows])

    return NBest(name, utterances, texts, np.array(scores), write)
