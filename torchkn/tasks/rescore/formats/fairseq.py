"""The output of fairseq-generate and fairseq-interactive: lines such as `H-7<tab>score<tab>text`.

A sentence has its lines S, T, W and C, and then for each hypothesis H (its tokens), D (its
detokenised text), P, A, I and E. Log lines lie between them. Scores are logs in base 2, but
natural in the releases whose log lines start with `|`.
"""

import math
import re
from collections.abc import Iterator
from functools import partial

from torchkn.runtime.files import PathLike, write_lines
from torchkn.tasks.rescore.formats.collector import Collector
from torchkn.tasks.rescore.formats.source import Format, Source
from torchkn.tasks.rescore.nbest import NBest, Ranking, Recombined, as_score

_TAG = re.compile(r"([A-Z])-(\d{1,18})(?:_\d+)?(?:\t|$)")
_HYPOTHESIS = re.compile(r"[HD]-\d+\t[^\t]*\d(?:\t|$)")
_OF_SENTENCE = "STWC"
_ADDED = "L"  # the line of new scores that rescoring adds
_LN2 = math.log(2)
_OLD_LOG = ("| Translated ", "| loading model")


def _fits(source: Source) -> bool:
    rows = [line.split("\t") for _, line in source.head if _HYPOTHESIS.match(line)]
    return any(as_score(row[1]) is not None for row in rows)


def _read(source: Source) -> NBest:
    found, base = Collector(source), _LN2
    sentences: dict[str, list[str]] = {}  # each one's own lines
    blocks: list[str] = []  # each hypothesis's lines
    last = ("", "")  # the kind and the id of the previous line
    for number, line in source.lines():
        if not (tag := _TAG.match(line)):
            base = 1.0 if line.startswith(_OLD_LOG) else base
            continue
        kind, key = tag.groups()
        if kind in _OF_SENTENCE:
            sentences.setdefault(key, []).append(line)
        elif kind in "HD":
            score, _, text = line[tag.end() :].partition("\t")
            if kind == "D" and last == ("H", key):
                found.texts[-1] = text
                blocks[-1] += f"\n{line}"
            else:
                found.add(number, key, text, score)
                blocks.append(line)
        elif not blocks or found.utterances[-1] != key:
            raise source.error(number, f"{kind}-{key} does not follow a hypothesis of that id")
        elif kind != _ADDED:
            blocks[-1] += f"\n{line}"
        last, end = (kind, key), number
    if last[0] in ("H", "D") and len(blocks) > 1 and all("\nP-" in each for each in blocks[:-1]):
        raise source.error(end, "the file is cut short: its last hypothesis has no P line")
    nbest = found.finish(partial(_write, sentences, blocks, found.utterances))
    # Sentences come in the order of their batches. Sorted, the best lines match the source's.
    order = sorted(range(len(blocks)), key=lambda row: int(nbest.utterances[row]))
    for column in (nbest.utterances, nbest.texts, blocks):
        column[:] = [column[row] for row in order]
    nbest.scores = nbest.scores[order] * base
    return nbest


def _write(
    sentences: dict[str, list[str]],
    blocks: list[str],
    utterances: list[str],
    out: PathLike,
    ranking: Ranking,
) -> None:
    added = " ".join(f"{name}= %.6f" for name in list(ranking.scores)[:-1])

    def rewritten() -> Iterator[str]:
        for own in ranking.utterances():
            yield from sentences.get(key := utterances[own[0][0]], ())
            for row, *new, total in own:
                lines = blocks[row].split("\n")
                if isinstance(row, Recombined):  # its tokens have no scores
                    kinds = [line[0] for line in lines if line[0] in "HDP"]
                    lines = [f"{k}-{key}\t" + f"0\t{row.text}" * (k != "P") for k in kinds]
                for line in lines:
                    if line[0] in "HD":
                        tag, _, *text = line.split("\t", 2)
                        line = f"{tag}\t{total / _LN2:.6f}\t{''.join(text)}"
                    yield line
                yield f"{_ADDED}-{key}\t{added % tuple(new)}"

    write_lines(out, rewritten())


FORMAT = Format(_fits, _read)
