"""Files that have a label on each line, as each toolkit writes them."""

import ast
import csv
import re
from collections.abc import Sequence
from typing import Any

from torchkn.errors import TorchknError
from torchkn.tasks.decode.labels.boundaries import PIECE_SPACE, SPACE_NAMES
from torchkn.tasks.decode.labels.description import LABEL_LIMIT, Evidence, Listing
from torchkn.text.tokenizer import names_in_order

Line = tuple[int, str]  # its number from 1, and its text
_NUMBER = r"(?P<number>-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)"
_NUMBERED = tuple(
    re.compile(each)
    for each in (
        rf"(?P<name>\S*?|\s|[^\t]*(?=\t))[ \t]+{_NUMBER}\s*",
        r"(?P<number>\d+)[ \t](?P<name>\S+|\s)\s*",
        r"(?P<name>\S+| |\" \")[,;] ?(?P<number>\d+)\s*",
        r"(?P<number>\d+)[,;](?P<name>\S+| |\" \")\s*",
    )
)
_ARROW = re.compile(r"""(['"].*['"]|\d+) => (\S.*)""")
_FAIRSEQ = ("<s>", "<pad>", "</s>", "<unk>")  # its dictionaries leave these out


def _by_id(path: str, rows: Sequence[tuple[int, str, int]]) -> Listing:
    """From (line, label, id)."""
    names: dict[int, str] = {}
    for line, name, index in rows:
        if not 0 <= index < LABEL_LIMIT:
            raise TorchknError(f"{path}:{line}: an id must be from 0 to {LABEL_LIMIT - 1:,}")
        if names.setdefault(index, name) != name:
            raise TorchknError(f"{path}:{line}: two labels have the same id, {index}")
    return Listing(names_in_order(names))


def _from_arrows(path: str, lines: list[Line]) -> Listing:
    """SpeechBrain's `'label' => id`, with its settings after a line of equals signs."""
    rows, settings, ruled = [], dict[Any, Any](), False
    for number, line in lines:
        if line.startswith("=="):
            ruled = True
            continue
        try:
            name, value = map(ast.literal_eval, (_ARROW.findall(line.strip()) or [()])[0])
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            name = value = None
        if not isinstance(name, str) or not (ruled or type(value) is int):
            raise TorchknError(f"{path}:{number}: each line must be a quoted label, => and an id")
        if ruled:
            settings[name] = str(value)
        else:
            rows.append((number, name, value))
    names, blank = _by_id(path, rows).names, settings.get("blank_label")
    special = frozenset(value for key, value in settings.items() if key.endswith("_label"))
    if blank not in names:
        return Listing(names, special=special)
    why = Evidence("the file says so")
    return Listing(names, blank=names.index(blank), special=special, evidence=why)


def _from_numbered(path: str, lines: list[Line], form: re.Pattern[str]) -> Listing:
    """The numbers are ids, SentencePiece's scores or fairseq's counts."""
    names, numbers = [], []
    for number, line in lines:
        if not (found := form.fullmatch(line)):
            raise TorchknError(
                f"{path}:{number}: each line must be a label and its id, as most are"
            )
        quoted = "[,;]" in form.pattern and re.fullmatch('".+"', found["name"])
        names.append(next(csv.reader([found["name"]]))[0] if quoted else found["name"])
        numbers.append(found["number"])
    if "" in names and re.search(r"<(blk|blank)>", " ".join(names)):
        names[names.index("")] = " "  # sherpa-onnx's space is a line with only an id
    if not all(map(str.isdecimal, numbers)) or not any(ids := [int(n[:20]) for n in numbers]):
        return Listing(names)
    falling = ids == sorted(ids, reverse=True) and len(set(ids)) < max(len(ids), ids[0])
    if falling or (min(ids) > 0 and max(ids) > 2 * len(ids)):
        names = [*_FAIRSEQ, *names]
        blank = names.index("<ctc_blank>") if "<ctc_blank>" in names else 0
        return Listing(names, blank=blank, evidence=Evidence("the file has fairseq's counts"))
    return _by_id(path, list(zip((number for number, _ in lines), names, ids, strict=True)))


def _from_plain(path: str, lines: list[Line]) -> Listing:
    """An empty line is the blank, and a line of spaces is the space."""
    names = [line.strip(" \t") or line[:1] for _, line in lines]
    spaces = [k for k, name in enumerate(names) if name in (" ", "\t")]
    parted = any(n.lower() in ("|", *SPACE_NAMES) or n.startswith(PIECE_SPACE) for n in names)
    doubt = ""
    for at, (number, line) in enumerate(lines):
        if re.search(r"[^ \t][ \t]+[^ \t]", line):
            raise TorchknError(
                f"{path}:{number}: each line must be one label, or each a label and its id"
            )
        if names[at] in (" ", "\t") and (at != spaces[0] or (parted and line != " ")):
            raise TorchknError(
                f"{path}:{number}: this line has only spaces, but another label already parts "
                "words; remove it"
            )
        if not line or (parted and line == " "):
            doubt = f"{path}:{number} is {'a space' if line else 'empty'}, and counts as a label"
        elif line[0] == " " and names[at] != " ":  # a piece that has its own space
            names[at] = f" {names[at]}"
    return Listing(names, doubt=doubt)


def _is_remark(line: str) -> bool:
    return bool(re.match(r"#\S*[ \t]+\S", line)) and not _NUMBERED[0].fullmatch(line)


def listing_of_lines(path: str, text: str) -> Listing:
    """The form is the one that most lines have."""
    if text.count("\n") > 2 * LABEL_LIMIT:
        raise TorchknError(f"{path}: there are more than the limit of {LABEL_LIMIT:,} labels")
    lines = list(enumerate(text.rstrip("\n").split("\n"), 1))
    kept = [each for each in lines if not _is_remark(each[1])]
    filled = [each for each in kept if each[1].strip()]
    if not filled:
        raise TorchknError(f"{path}: there are no labels in this file")
    if _ARROW.fullmatch(filled[0][1]):
        return _from_arrows(path, filled)
    for form in _NUMBERED:
        if 2 * sum(bool(form.fullmatch(line)) for _, line in filled) > len(filled):
            return _from_numbered(path, filled, form)
    if len(kept) < len(lines):  # DeepSpeech's, in which any line that starts with # is a remark
        kept = [each for each in kept if not re.match(r"#(?!#\w)", each[1])]
    return _from_plain(path, [(n, "#" if line.rstrip() == r"\#" else line) for n, line in kept])
