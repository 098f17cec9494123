"""A neural model's labels or tokens, and the text that each one writes."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.hub import local_path
from torchkn.text.reader import read_text
from torchkn.text.subwords import load_tokenizer

LABEL_LIMIT = 1 << 20
_BLANKS = ("", "<blank>", "<blk>", "<ctc_blank>", "[blank]", "<pad>", "[pad]", "<eps>", "<epsilon>")
_CONTROL = re.compile(r"</?[a-z_|][^<>\s]*>|\[[a-z_]{3,}\d*\]|<unused \d+>", re.IGNORECASE)
_NUMBERED = re.compile(r"(.*?)[ \t](-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)")
_BYTE = re.compile(r"<0x([0-9A-Fa-f]{2})>")
_PIECE_SPACE, _BYTE_SPACE = (
    "\N{LOWER ONE EIGHTH BLOCK}",
    "\N{LATIN CAPITAL LETTER G WITH DOT ABOVE}",
)
# Byte-level tokenizers write the printable bytes as themselves, and the others from U+0100 on.
_PRINTABLE = [*range(33, 127), *range(161, 173), *range(174, 256)]
_BYTE_OF = {byte: byte for byte in _PRINTABLE} | dict(
    enumerate(sorted(set(range(256)) - set(_PRINTABLE)), 256)
)


@dataclass(frozen=True)
class Labels:
    names: Sequence[str]
    texts: Sequence[bytes]  # UTF-8, with a space for a word boundary; empty if it writes nothing
    blank: int

    @cached_property
    def sizes(self) -> Array:
        return np.fromiter(map(len, self.texts), np.int64, len(self.texts))


def texts_of(names: Sequence[str], silent: set[int], delimiter: str | None = None) -> list[bytes]:
    """What each label writes. The way in which the labels mark words is worked out from them."""
    real = [name for index, name in enumerate(names) if index not in silent]
    pieces = any(name.startswith(_PIECE_SPACE) for name in real)
    in_bytes = not pieces and any(re.match(f"{_BYTE_SPACE}[a-z]", name) for name in real)
    continued = not (pieces or in_bytes) and any(re.match("##[^#]", name) for name in real)
    closing = not (pieces or in_bytes) and any(name[1:].endswith("</w>") for name in real)
    if delimiter is None and not (pieces or in_bytes or continued or " " in real):
        delimiter = "|"

    def text(name: str) -> bytes:
        if name == delimiter or name.lower() in ("<space>", "<sp>"):
            return b" "
        if byte := _BYTE.fullmatch(name):
            return bytes.fromhex(byte[1])
        if _CONTROL.fullmatch(name):
            return b""
        if in_bytes and all(ord(each) in _BYTE_OF for each in name):
            return name.translate(_BYTE_OF).encode("latin-1")
        if continued:
            name = name[2:] if name.startswith("##") and name[2:] else f" {name}"
        name = name.replace("</w>", " ") if closing else name
        return name.replace(_PIECE_SPACE, " ").encode("utf-8", "replace")

    return [
        b"" if index in silent else re.sub(rb"\s+", b" ", text(name))
        for index, name in enumerate(names)
    ]


def _in_order(names: Mapping[int, str]) -> list[str]:
    if (size := max(names, default=-1) + 1) > LABEL_LIMIT:
        raise TorchknError(f"each label's id must be below {LABEL_LIMIT:,}")
    return [names.get(index, f"<unused {index}>") for index in range(size)]


def names_by_id(ids: Mapping[str, Any]) -> list[str]:
    if len(ids) == 1 and isinstance(inner := next(iter(ids.values())), Mapping):
        return names_by_id(inner)
    if any(isinstance(each, Mapping) for each in ids.values()):
        raise TorchknError("there are labels for several languages; give those of one")
    if not all(type(each) is int and each >= 0 for each in ids.values()):
        raise TorchknError("each label's id must be a whole number")
    names = {index: name for name, index in ids.items()}
    if len(names) < len(ids):
        raise TorchknError("two labels have the same id")
    return _in_order(names)


def token_names(tokenizer: Any) -> list[str]:
    if hasattr(tokenizer, "id_to_piece"):
        return list(tokenizer.id_to_piece(list(range(len(tokenizer)))))
    names = {index: name for name, index in sorted(tokenizer.get_vocab().items())}
    return _in_order(names)  # two tokens may share an id


def _from_lines(path: Path, lines: list[str]) -> list[str] | dict[str, int]:
    """A line is a label alone, with its id, or with a score as in SentencePiece's `.vocab`."""
    rows = [_NUMBERED.fullmatch(line.rstrip()) for line in lines if line.strip()]
    if not rows or not all(rows):
        for number, line in enumerate(lines, 1):
            if re.search(r"[^ \t][ \t]+[^ \t]", line):
                raise TorchknError(
                    f"{path}:{number}: each line must be one label, or each a label and its id"
                )
        return [line.rstrip(" \t") or line for line in lines]
    names, numbers = zip(*(each.groups() for each in rows if each), strict=True)
    if not all(map(str.isdecimal, numbers)):
        return list(names)
    ids = [int(each[:20]) for each in numbers]
    if min(ids) > 0 and max(ids) > 2 * len(ids):
        raise TorchknError(
            f"{path}: these numbers are counts, not ids; list the labels in the order of the "
            "logits, which in fairseq starts with <s>, <pad>, </s> and <unk>, and give the blank"
        )
    return dict(zip(names, ids, strict=True))


def _from_file(path: Path) -> Any:
    """A list or a mapping of labels, or a tokenizer."""
    if path.suffix == ".model":
        return load_tokenizer(path)
    text = read_text(path)
    if path.suffix != ".json" and not text.lstrip().startswith(("{", '["')):
        return _from_lines(path, text.rstrip("\n").split("\n"))
    try:
        found = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise TorchknError(f"{path}:{getattr(error, 'lineno', 1)}: this is not JSON") from None
    if isinstance(found, dict) and isinstance(found.get("model"), dict):
        return load_tokenizer(path)
    return (
        found["labels"] if isinstance(found, dict) and type(found.get("labels")) is list else found
    )


def _find_blank(names: list[str]) -> int:
    lowered = [name.lower() for name in names]
    for blank in _BLANKS:
        if blank in lowered:
            return lowered.index(blank)
    if names[0] == "-" and "|" in names:  # torchaudio's
        return 0
    return names.index("_") if "_" in (names[0], names[-1]) else len(names)


def _labels(source: Any, blank: int | str | None) -> Labels:
    source = getattr(source, "tokenizer", source)  # a processor holds one
    if isinstance(source, Mapping):
        names = names_by_id(source)
    elif hasattr(source, "get_vocab") or hasattr(source, "id_to_piece"):
        names = token_names(source)
    else:
        names = list(source) if hasattr(source, "__iter__") else []
    if not 1 <= len(names) <= LABEL_LIMIT or not all(isinstance(name, str) for name in names):
        raise TorchknError(f"the labels must be 1 to {LABEL_LIMIT:,} strings")
    if isinstance(blank, str):
        if blank not in names:
            raise TorchknError(f"the blank, {blank!r}, is not among the labels")
        blank = names.index(blank)
    elif blank is None and (blank := getattr(source, "pad_token_id", None)) is None:
        blank = _find_blank(names)
    if not -len(names) <= blank <= len(names):
        raise TorchknError(f"the blank's id, {blank}, is outside the {len(names):,} labels")
    names += [""] * (blank == len(names))
    blank, delimiter = blank % len(names), getattr(source, "word_delimiter_token", None)
    silent = {blank, *getattr(source, "all_special_ids", ())}
    silent -= {names.index(delimiter)} if delimiter in names else set()
    return Labels(names, texts_of(names, silent, delimiter), blank)


def read_labels(source: Any, blank: int | str | None = None) -> Labels:
    """From a list, a mapping to ids, a tokenizer, or the file, folder or hub name of one."""
    if isinstance(source, Labels):
        return source
    if not isinstance(source, str | os.PathLike):
        return _labels(source, blank)
    path = Path(local_path(source))
    is_file = path.is_file() or path.suffix in (".json", ".txt", ".model", ".vocab")
    found = _from_file(path) if is_file else load_tokenizer(source)
    try:
        return _labels(found, blank)
    except TorchknError as error:
        raise TorchknError(f"{source}: {error}") from None
