"""CSV and TSV with a header. Rows are written back as they were read, with new columns."""

import csv
import re
from array import array
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice, repeat
from typing import NamedTuple

from torchkn.errors import TorchknError, warn
from torchkn.runtime.files import PathLike, write_lines
from torchkn.tasks.rescore.formats.collector import Collector
from torchkn.tasks.rescore.formats.source import Format, Line, Source
from torchkn.tasks.rescore.nbest import ADDED_NAME, NBest, Ranking, Recombined, layout_of

_Row = tuple[int, str, list[str]]  # its line number, the row as written, and its cells
_TITLE_LINES = 50
_TOTAL = re.compile("(grand |sub)?totals?:?", re.I)
_QUOTED = re.compile(r'"(?:[^"]|"")*"')
# What a spreadsheet would run: a cell that starts as a formula does, and is not just a number.
_FORMULA = re.compile(r"(?![-+](?:[\d.,]*(?:\de[-+]?\d+)?%?|inf|infinity) *\Z)[-+=@\t\r]", re.I)


class _Table(NamedTuple):
    place: int  # of the header, among the filled lines
    number: int  # of its line
    header: str
    separator: str
    names: list[str]
    columns: list[int]  # of the id, the text and the score
    quoted: bool = True  # quotes enclose cells, and are not text

    @property
    def padded(self) -> bool:
        return f"{self.separator} " in self.header


def _find_header(source: Source) -> _Table | None:
    """Titles and empty rows may come before it."""
    for index, (number, line) in enumerate(source.head[:_TITLE_LINES]):
        for separator in "\t,;|":
            names = [name.strip().strip('"') for name in line[:10_000].split(separator)]
            found = [layout_of(tuple(names))[field] for field in ("id", "text", "score")]
            if len(columns := [names.index(name) for name in found if name]) == len(found):
                return _Table(index, number, line, separator, names, columns)
    return None


def _has_quoting(table: _Table, lines: list[str]) -> bool:
    """Most TSV has none. That of spreadsheets, pandas and `csv` quotes whole cells, for a reason.

    A quoted tab or line break shows as a cell with an open quote, in a row of the wrong width.
    """
    whole = True
    for line in lines:
        if '"' in line:
            cells = [cell for cell in line.split("\t") if '"' in cell]
            if line.count("\t") + 1 != len(table.names) and any(c.count('"') % 2 for c in cells):
                return True
            whole = whole and all(
                _QUOTED.fullmatch(cell) and re.search('[",;]', cell[1:-1]) for cell in cells
            )
    return whole


def _rows(source: Source, table: _Table, lines: Iterator[Line]) -> Iterator[_Row]:
    separator, padded = table.separator, table.padded and table.quoted
    taken: list[str] = []

    def feed(last: int) -> Iterator[str]:
        """As many lines as the row needs. The blank ones in a cell are put back."""
        yield f"{taken[0]}\n"
        for number, line in lines:
            for each in chain(repeat("", number - last - 1), [line]):
                taken.append(each)
                yield f"{each}\n"
            last = number

    for number, line in lines:
        if not table.quoted or '"' not in line:
            cells = line.split(separator)
            yield number, line, [cell.lstrip(" ") for cell in cells] if padded else cells
            continue
        taken[:] = [line]
        reader = csv.reader(feed(number), delimiter=separator, strict=True, skipinitialspace=padded)
        try:
            cells = next(reader)
        except csv.Error as error:
            cause = f"the row's quotes are broken or it is too long ({error})"
            raise source.error(number, cause) from None
        yield number, "\n".join(taken), cells


def _unguarded(cell: str) -> str:
    return cell[1:] if _FORMULA.match(cell, 1 + cell.startswith('"', 1)) else cell


def _read(source: Source) -> NBest:
    lines = source.lines()
    if (table := _find_header(source)) is None:
        raise TorchknError(f"{source.name}: no header row names the columns id, text and score")
    names, separator, (at_key, at_text, at_score) = table.names, table.separator, table.columns
    for column in table.columns:
        if [each.lower() for each in names].count(names[column].lower()) > 1:
            raise source.error(table.number, f"two columns are named {names[column]!r}")
    lines = islice(lines, table.place + 1, None)
    if separator == "\t" and '"' not in table.header:
        numbers, held = array("q"), []
        for number, line in lines:
            numbers.append(number)
            held.append(line)
        table = table._replace(quoted=_has_quoting(table, held))
        lines = zip(numbers, held, strict=True)
    at_rank = names.index(rank) if (rank := layout_of(tuple(names))["rank"]) else None
    found, written, point = Collector(source, decimal_comma=separator != ","), [], "."
    guarded = any(map(ADDED_NAME.fullmatch, names))  # an earlier pass wrote it
    for number, raw, cells in _rows(source, table, lines):
        if not any(map(str.strip, cells)):
            continue
        if short := len(names) - len(cells):
            if any(cells[len(names) :]) or any(names[len(cells) + (len(cells) == at_text) :]):
                cause = f"the row has {len(cells)} cells, but the header has {len(names)}"
                advice = f"; quote text that holds {separator!r}" if short < 0 else ""
                raise source.error(number, cause + advice)
            cells += [""] * short
            raw = raw + separator * short if short > 0 else raw[:short]
        key, text, score = cells[at_key].strip(), cells[at_text], cells[at_score]
        if not key:
            raise source.error(number, "the id is empty")
        if key == names[at_key] and [cell.strip() for cell in cells] == names:
            continue
        if not text.strip() and _TOTAL.fullmatch(key):
            warn(f"{source.name}:{number}: the row {key!r} has no text, so it is left out as a sum")
            continue
        if guarded and "'" in raw:
            key, text = (_unguarded(each) if each[:1] == "'" else each for each in (key, text))
        found.add(number, key, text, score)
        if source.wanted:
            found.fields(number, dict(zip(names, cells, strict=False)))
        if at_rank is not None and cells[at_rank].strip():
            found.rank(number, cells[at_rank])
        point = "," if "," in score and "(" not in score else point
        written.append(raw)
    return found.finish(partial(_write, table, written, point))


def _cleaned(table: _Table, rows: Iterable[str]) -> Iterator[str]:
    """Rows without an earlier pass's columns, and with an apostrophe before each formula."""
    separator = re.escape(table.separator)
    space = " *" if table.padded and table.quoted else ""
    enclosed = f"{space}{_QUOTED.pattern}|" if table.quoted else ""
    cell = re.compile(f"{separator}({enclosed}[^{separator}]*)")
    opening = re.compile(f'{space}"?')
    suspect = re.compile(f'{separator}{space}"?(?:[=@\t\r]|[-+](?![\\d.]+(?:{separator}|$)))')
    stale = {place for place, name in enumerate(table.names) if ADDED_NAME.fullmatch(name)}

    def guarded(raw: str) -> str:
        start = found.end() if (found := opening.match(raw)) else 0
        in_quotes = raw[:start].endswith('"')
        if not _FORMULA.match(raw[start:].removesuffix('"' * in_quotes)):
            return raw
        return f"{raw[:start]}'{raw[start:]}" if table.quoted else f"'{raw}"

    for row in rows:
        if stale or suspect.search(table.separator + row):
            cells = enumerate(cell.findall(table.separator + row))
            row = table.separator.join(guarded(raw) for place, raw in cells if place not in stale)
        yield row


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if re.search('[\t\n",;|]', cell) else cell


def _write(table: _Table, written: list[str], point: str, out: PathLike, ranking: Ranking) -> None:
    def row_of(row: int) -> str:
        if not isinstance(row, Recombined):
            return written[row]
        own = ranking.nbest.utterances[row], row.text, f"{row.score:.6f}".replace(".", point)
        cells = dict(zip(table.columns, map(_quoted, own) if table.quoted else own, strict=True))
        return table.separator.join(cells.get(place, "") for place in range(len(table.names)))

    rows = _cleaned(table, chain([table.header], (row_of(x[0]) for x in ranking.hypotheses())))
    header = table.separator.join([next(rows), *(f"torchkn_{name}" for name in ranking.scores)])
    ending = f"{table.separator}%.6f" * len(ranking.scores)
    rewritten = (
        row + (ending % hypothesis[1:]).replace(".", point)
        for row, hypothesis in zip(rows, ranking.hypotheses(), strict=True)
    )
    write_lines(out, chain([header], rewritten))


FORMAT = Format(lambda source: _find_header(source) is not None, _read)
