"""Lists of `id ||| text ||| features ||| total`, as Moses and Marian write them.

Moses puts further fields after the total. Marian puts its alignment and word scores before the
features, which start with `F0=`. Some other decoders write no features.
"""

import re
from functools import partial

from torchkn.runtime.files import PathLike, write_lines
from torchkn.tasks.rescore.formats.collector import Collector
from torchkn.tasks.rescore.formats.source import Format, Source
from torchkn.tasks.rescore.nbest import WRITTEN, NBest, Ranking, Recombined

_MARIAN_EXTRA = re.compile(r"[-+\d\s.,e]*|\s*Word\w+=.*")  # an alignment, or `WordScores=`
_SEGMENT = re.compile(r"(?:^| +)\|\d+-\d+(?:,[^|]*)?\|(?= |$)")  # Moses's -t and -tt
_FACTORED = re.compile(r"[^\s|]+\|\S+(?: +[^\s|]+\|\S+)*")  # word|tag|lemma
_FEATURE = re.compile(r"([^\s=:]+)[=:] ?(\S+)")  # its name and its first value
_FACTORS = re.compile(r"\|\S+")
_ADDED = re.compile(rf"(?: (?:{WRITTEN})[=:] -?\d+\.\d{{6}})+$")  # by an earlier pass


def _total_at(fields: list[str]) -> int:
    if len(fields) > 4 and fields[-2].lstrip().startswith("F0="):
        return len(fields) - 1
    return min(len(fields) - 1, 3)


def _text(fields: list[str], total: int) -> str:
    end = total - 1  # what lies between the text and the features may be text that holds |||
    while end > 2 and _MARIAN_EXTRA.fullmatch(fields[end - 1]):
        end -= 1
    return "|||".join(fields[1:end]) if end > 2 else fields[1]


def _fits(source: Source) -> bool:
    return any("|||" in line for _, line in source.head[:5])


def _read(source: Source) -> NBest:
    found, lines = Collector(source), []
    least = 3 if all(line.count("|||") == 2 for _, line in source.head) else 4
    for number, line in source.lines():
        fields = line.split("|||")
        if len(fields) < least or not (key := fields[0].strip()):
            raise source.error(number, "expected 'id ||| text ||| features ||| score'")
        total = 3 if len(fields) == 4 else _total_at(fields)
        text = (fields[1] if total == 3 else _text(fields, total)).strip(" \t")
        if "|" in text:
            text = _SEGMENT.sub("", text).strip(" ")
        found.add(number, key, text, fields[total].strip())
        if source.wanted:
            found.fields(number, dict(_FEATURE.findall(fields[total - 1])))
        lines.append(line)
    nbest = found.finish(partial(_write, lines))
    if all(map(_FACTORED.fullmatch, filter(None, nbest.texts))):
        nbest.factored, nbest.texts = nbest.texts, [_FACTORS.sub("", each) for each in nbest.texts]
    return nbest


def _write(lines: list[str], out: PathLike, ranking: Ranking) -> None:
    names = list(ranking.scores)[:-1]
    added = {mark: "".join(f" {name}{mark} %.6f" for name in names) + " " for mark in "=:"}

    def rewritten(hypothesis: tuple[int, ...]) -> str:
        fields = lines[hypothesis[0]].split("|||")
        if isinstance(row := hypothesis[0], Recombined):  # with its base's features, to be valid
            at = _total_at(fields)
            fields = [fields[0], f" {row.text} ", *fields[max(at - 1, 2) : at + 1]]
        if (total := _total_at(fields)) > 2:
            features = fields[total - 1].rstrip()
            if features[-7:-6] == ".":
                features = _ADDED.sub("", features)
            mark = ":" if "=" not in features and ":" in features else "="  # as older Moses wrote
            fields[total - 1] = features + added[mark] % hypothesis[1:-1]
        fields[total] = f" {hypothesis[-1]:.6f}" + " " * (total + 1 < len(fields))
        return "|||".join(fields)

    write_lines(out, map(rewritten, ranking.hypotheses()))


FORMAT = Format(_fits, _read)
