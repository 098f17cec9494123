"""ESPnet's decoding folders: `output.N/Kbest_recog/{text,score}`.

OWSM's `text` starts with its prompt, as in `<eng><asr>`, and `text_nospecial` has only the words.
"""

import os
import re
from functools import partial
from pathlib import Path

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import PathLike, file_contents, writing_folder
from torchkn.tasks.rescore.formats.keyed_scores import find_file, read_scores
from torchkn.tasks.rescore.formats.plain_pairs import read_pairs
from torchkn.tasks.rescore.formats.source import Format, Source
from torchkn.tasks.rescore.nbest import NBest, Ranking
from torchkn.text.keyed import keyed_lines, read_keyed

_RANK = re.compile(r"(\d{1,9})best_recog")
_WORDS = "text_nospecial"


def _rank_folders(folder: Path) -> list[tuple[int, str]]:
    """By rank, then by job. The jobs may also lie under `logdir`, or be `folder` itself."""
    jobs = [*folder.glob("output.*"), *folder.glob("logdir/output.*")] or [folder]
    jobs.sort(key=lambda job: (len(job.name), job.name))
    found = [
        (int(match[1]), f"{job}{os.sep}{name}")
        for job in map(str, filter(os.path.isdir, jobs))
        for name in os.listdir(job)
        if (match := _RANK.fullmatch(name))
    ]
    return sorted(found, key=lambda pair: pair[0])


def _files(path: Path) -> list[Path]:
    names = ("text", _WORDS, "score")
    found = (find_file(folder, [name]) for _, folder in _rank_folders(path) for name in names)
    return list(filter(None, found))


def _read_plain(source: Source, folders: list[tuple[int, str]]) -> NBest | None:
    try:
        files = ((f"{folder}/text", f"{folder}/score") for _, folder in folders)
        names, keys, texts, first, sizes = read_pairs(files)
    except (OSError, ValueError):
        return None
    codes = np.sort(np.repeat([rank << 32 for rank, _ in folders], sizes) | keys)
    if (codes[1:] == codes[:-1]).any():
        return None
    utterances = np.array(names, object)[keys].tolist()
    write = partial(_write, utterances, {"text": texts}, first)
    return NBest(source.name, utterances, texts, first, write)


def _read(source: Source) -> NBest:
    folders = _rank_folders(source.path)
    has_words = bool(folders) and find_file(folders[0][1], [_WORDS]) is not None
    plain = not (has_words or source.wanted or source.encoding)
    if plain and (found := _read_plain(source, folders)):
        return found
    utterances, scores = list[str](), [np.zeros(0)]
    texts: dict[str, list[str]] = {_WORDS: [], "text": []} if has_words else {"text": []}
    scored = next(iter(texts))
    shared: dict[str, str] = {}  # one string for each id
    known, last = set[str](), None  # the ids at the rank that is being read

    fields = {name: list[Array]() for name in source.wanted}
    for rank, folder in folders:
        text, score = (find_file(folder, [name]) for name in (scored, "score"))
        if text is None or score is None:
            raise TorchknError(f"{folder}: there is no file named {'score' if text else scored}")
        own, known, last = read_keyed(text, source.encoding), known if rank == last else set(), rank
        own.check_unique()
        if not known.isdisjoint(own.keys):
            row = next(row for row, key in enumerate(own.keys) if key in known)
            raise TorchknError(f"{own.where(row)}: the id {own.keys[row]!r} is also in another job")
        known.update(own.keys)
        scores.append(read_scores(score, own, source.encoding))
        for name, parts in fields.items():
            if (file := find_file(folder, [name])) is None:
                raise TorchknError(f"{folder}: there is no file named {name} for --feature")
            parts.append(read_scores(file, own, source.encoding))
        utterances += map(shared.setdefault, own.keys, own.keys)
        texts[scored] += own.values
        if has_words:
            whole = read_keyed(find_file(folder, ["text"]) or text, source.encoding)
            texts["text"] += map(whole.values.__getitem__, whole.rows_for(own))
        source.advance(len(own.keys))
    first = np.concatenate(scores)
    write = partial(_write, utterances, texts, first)
    read = {name: np.concatenate(parts) for name, parts in fields.items() if parts}
    return NBest(source.name, utterances, texts[scored], first, write, fields=read)


def _write(
    _ids: list[str], texts: dict[str, list[str]], first: Array, out: PathLike, ranking: Ranking
) -> None:
    scores = {"score" if name == "total" else name: each for name, each in ranking.scores.items()}
    scores["first_pass"] = ranking.nbest.scores[ranking.rows]
    sizes = np.diff(ranking.offsets)
    with writing_folder(out) as put:
        for rank in range(sizes.max()):
            places = ranking.offsets[:-1][sizes > rank] + rank
            rows = ranking.rows[places].tolist()
            keys = [ranking.nbest.utterances[row] for row in rows]
            columns = {
                name: [(each if row < len(first) else ranking.nbest.texts)[row] for row in rows]
                for name, each in texts.items()
            }
            columns |= {name: each[places].tolist() for name, each in scores.items()}
            for name, values in columns.items():
                contents = file_contents(keyed_lines(keys, values))
                put(f"output.1/{rank + 1}best_recog/{name}", contents)


FORMAT = Format(lambda source: source.is_folder and bool(_rank_folders(source.path)), _read, _files)
