"""SRILM's lists: a file for each utterance, in a folder or named by a list of files.

A line is `acoustic LM count words`, in log10. After the header `NBestList1.0` it is
`(total) words`, in bytelogs, and after `NBestList2.0` each word is followed by its times.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.arrays import LN10
from torchkn.runtime.files import (
    COMPRESSED,
    PathLike,
    file_contents,
    gzipped,
    write_lines,
    writing_folder,
)
from torchkn.tasks.rescore.formats.source import Format, Source
from torchkn.tasks.rescore.nbest import NBest, Ranking, Recombined, as_score, not_a_score

_HEADERS = ("NBestList1.0", "NBestList2.0")
_BYTELOG = 1024 / 10000.5  # as a natural log
_LOG_ZERO = -1e30  # so that a weight of 0 cancels it
_NUMBER = r"(?:[-+]?[\d.]+(?:e[-+]?\d+)?|-inf(?:inity)?)"
_START = re.compile(
    rf"\s*(?:NBestList[12]\.0\s*$|(?:\({_NUMBER}\)|{_NUMBER}\s+{_NUMBER}\s+\d+)(?:\s|$))", re.I
)
_ENDINGS = re.compile(r"(?<=.)(\.(score|nbest|txt|lat|slf|wav|sph))?(\.(gz|bz2|xz|zst))?$")
_NOT_WORDS = frozenset(["<s>", "</s>", "-pau-"])
_STATE = re.compile(r".*-\d")
_TIMED_FIELDS = 11  # word ( st: 0.1 et: 0.4 g: -10 a: -200 )


class _File(NamedTuple):
    name: str
    header: list[str]  # its one line, if it has one


def _starts_well(source: Source) -> bool:
    return any(_START.match(line) for _, line in source.head[:1])


def _is_list(path: Path, encoding: str | None = None) -> bool:
    with suppress(TorchknError, OSError), closing(Source(path, encoding)) as source:
        return source.is_file and _starts_well(source)
    return False


def _named(source: Source, line: str) -> Path:
    """As SRILM takes it, from the current folder; or else from the folder of the list."""
    return Path(line.strip()) if os.path.isfile(line.strip()) else source.path.parent / line.strip()


def _parts(source: Source) -> Iterator[Path]:
    """The files in a folder, or those that a list of files names."""
    if source.is_folder:
        yield from sorted(x for x in source.path.iterdir() if x.is_file() and x.name[0] != ".")
    else:
        yield from (_named(source, line) for _, line in source.lines())


def _names_files(source: Source) -> bool:
    return any(_is_list(_named(source, line), source.encoding) for _, line in source.head[:1])


def _fits(source: Source) -> bool:
    if source.is_folder:
        return any(_is_list(each, source.encoding) for each in islice(_parts(source), 5))
    return _starts_well(source) or _names_files(source)


def _files(path: Path) -> list[Path]:
    with suppress(TorchknError, OSError), closing(Source(path)) as source:
        if _fits(source) if source.is_folder else source.is_file and _names_files(source):
            return list(_parts(source))
    return []


def _timed_words(source: Source, number: int, fields: list[str]) -> list[str]:
    """Phones and states lie within the time of their word, and are left out."""
    words, last = [], -1.0
    for at in range(0, len(fields), _TIMED_FIELDS):
        own = fields[at : at + _TIMED_FIELDS]
        start, end = map(as_score, own[3:6:2]) if len(own) == _TIMED_FIELDS else (None, None)
        if start is None or end is None:
            raise source.error(number, "expected 'word ( st: time et: time g: score a: score )'")
        if start > last and not _STATE.fullmatch(own[0]):
            words.append(own[0])
            last = end
    return words


def _hypotheses(source: Source, header: list[str]) -> Iterator[tuple[float, float, str, str]]:
    """(acoustic score or NaN, the other score, the text, the line). Fills `header`."""

    def score(value: str) -> float:
        if (found := as_score(value)) is None:
            raise source.error(number, not_a_score(value))
        return max(found, _LOG_ZERO)

    first_lacking = 0  # the first line with fewer words than it promises
    for number, line in source.lines():
        fields, promised = line.split(), 0
        if fields[0] in _HEADERS and number == source.head[0][0]:
            header.append(fields[0])
            continue
        if fields[0][0] == "(" and fields[0][-1] == ")":
            acoustic, other, words = math.nan, score(fields[0][1:-1]) * _BYTELOG, fields[1:]
        elif not header and len(fields) >= 3 and fields[2].isdecimal():
            acoustic, other, words = score(fields[0]) * LN10, score(fields[1]) * LN10, fields[3:]
            promised = int(fields[2][:9])
        else:
            form = "'(score) words'" if header else "'acoustic-score LM-score word-count words'"
            raise source.error(number, f"expected {form}, as in SRILM's n-best lists")
        if len(words) < promised or (words[:1] == ["<s>"] and "</s>" not in words):
            first_lacking = first_lacking or number
        if header == ["NBestList2.0"] or words[1:3] == ["(", "st:"]:
            words = _timed_words(source, number, words)
        if not _NOT_WORDS.isdisjoint(words):
            words = [word for word in words if word not in _NOT_WORDS]
        yield acoustic, other, " ".join(words), line
    if first_lacking and first_lacking == number > source.head[len(header)][0]:
        warn(f"{source.name}:{number}: only this last line lacks words; is the file cut short?")


def _read(source: Source) -> NBest:
    single = not source.is_folder and not _names_files(source)
    parts = (Source(path, source.encoding, advance=source.advance) for path in _parts(source))
    files: dict[str, _File] = {}
    utterances, texts, lines, scores = list[str](), list[str](), list[str](), [np.zeros((2, 0))]
    for part in [source] if single else parts:
        if (key := _ENDINGS.sub("", part.path.name, count=1)) in files:
            raise TorchknError(f"{part.name}: another file has the id {key!r} too")
        files[key] = _File(part.path.name, [])
        with closing(part):
            own = list(zip(*_hypotheses(part, files[key].header), strict=True))
        if own:
            scores.append(np.array(own[:2]))
            texts += own[2]
            lines += own[3]
            utterances += [key] * len(own[2])
        elif not single:
            warn(f"{part.name}: there are no hypotheses, so this utterance is left out")
    acoustic, other = np.concatenate(scores, 1)
    write = partial(_write, files, utterances, lines, single)
    scaled = None if np.isnan(acoustic).all() else np.nan_to_num(acoustic)
    return NBest(source.name, utterances, texts, other, write, scaled)


def _rewritten(line: str, total: float, acoustic_scale: float) -> str:
    """The LM score takes all that is not acoustic, so that the same scale gives the new total."""
    if line.lstrip()[0] == "(":
        return " ".join([f"({total / _BYTELOG:.0f})", *line.split(None, 1)[1:]])
    acoustic, _, rest = line.split(None, 2)
    scaled = acoustic_scale * max(as_score(acoustic) or 0.0, _LOG_ZERO)
    return f"{acoustic} {total / LN10 - scaled:.6f} {rest}"


def _plain(line: str, row: int, nbest: NBest) -> str:
    """A line of the same form for any row, without times. `_rewritten` gives it its score."""
    text = row.text if isinstance(row, Recombined) else nbest.texts[row]
    if line.lstrip()[0] == "(":
        return f"(0) {text}"
    if isinstance(row, Recombined):
        return f"{row.acoustic / LN10:.6f} 0 {len(text.split())} {text}"
    return line


def _write(
    files: dict[str, _File],
    utterances: list[str],
    lines: list[str],
    single: bool,
    out: PathLike,
    ranking: Ranking,
) -> None:
    def rewritten(own: list[tuple[Any, ...]]) -> tuple[str, list[str]]:
        name, header = files[utterances[own[0][0]]]
        scale, found = ranking.acoustic_scale, [lines[row] for row, *_ in own]
        if any(isinstance(row, Recombined) for row, *_ in own):
            found = [_plain(lines[row], row, ranking.nbest) for row, *_ in own]
            header = header and [_HEADERS[0]]  # since new words have no times
        pairs = zip(found, own, strict=True)
        return name, header + [_rewritten(line, each[-1], scale) for line, each in pairs]

    if single:
        write_lines(out, rewritten(next(ranking.utterances()))[1])
        return
    with writing_folder(out) as put:
        for name, new in map(rewritten, ranking.utterances()):
            if name.endswith(COMPRESSED):  # with gzip, which every build of SRILM reads
                put(f"{Path(name).stem}.gz", gzipped(file_contents(new)))
            else:
                put(name, file_contents(new))


FORMAT = Format(_fits, _read, _files)
