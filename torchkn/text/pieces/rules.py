"""Whether a tokenizer splits each word on its own, judged from the tokenizer's description.

Only designs for which that follows from their rules are accepted. Any other is simply run.
"""

import json
import re
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from torchkn.text.subwords import Subwords

SPACE = "▁"
NORMAL, USER_DEFINED = 1, 4  # types of SentencePiece's pieces
_UNIGRAM, _BPE = 1, 2
_STANDARD_RULES = (b"nmt_nfkc", b"nmt_nfkc_cf", b"nfkc", b"nfkc_cf", b"identity")
_SPANNING = re.compile(f"[^{SPACE}\n]{SPACE}| ")  # a piece that joins two words

_LOCAL_NORMALISERS = {
    *("NFC", "NFD", "NFKC", "NFKD", "Lowercase", "StripAccents", "BertNormalizer"),
    *("Precompiled", "Nmt", "Strip", "Prepend"),
}
_SPACE_SPLITTERS = {"Whitespace", "WhitespaceSplit", "BertPreTokenizer"}
# The branches of the GPT family's patterns. None of them matches a space after something else.
_CONTRACTIONS = "(?i:'s|'t|'re|'ve|'m|'ll|'d)"
_UPPER, _LOWER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
_OPENING = r"[^\r\n\p{L}\p{N}]?"
_BRANCHES = {
    *("", "'s", "'t", "'re", "'ve", "'m", "'ll", "'d"),
    *(r" ?\p{L}+", r" ?\p{N}+", r"\p{N}", r"\p{N}{1,3}", _OPENING + r"\p{L}+"),
    *(f"{_OPENING}{_UPPER}*{_LOWER}+", f"{_OPENING}{_UPPER}+{_LOWER}*"),
    *(r" ?[^\s\p{L}\p{N}]+" + end for end in ("", r"[\r\n]*", r"[\r\n/]*")),
    *(r"\s*[\r\n]+", r"\s+(?!\S)", r"\s+"),
}


class Unigram(NamedTuple):
    """A SentencePiece unigram model."""

    pieces: list[bytes]
    scores: list[float]
    types: list[int]
    byte_fallback: bool


class Rules(NamedTuple):
    loose: bool  # a word is split alike at the start of a line, and after any number of spaces
    unigram: Unigram | None = None
    added: frozenset[int] = frozenset()  # tokens that may change how their neighbours are split


def _fields(data: bytes) -> Iterator[tuple[int, Any]]:
    """The fields of a protocol buffer, as numbers or bytes."""
    at = 0

    def number() -> int:
        nonlocal at
        value = shift = 0
        while True:
            value, shift, at = value | (data[at] & 127) << shift, shift + 7, at + 1
            if data[at - 1] < 128:
                return value

    while at < len(data):
        name, wire = divmod(number(), 8)
        if wire == 0:
            yield name, number()
        else:
            size = number() if wire == 2 else 8 if wire == 1 else 4
            yield name, data[at : (at := at + size)]


def _piece(data: bytes) -> tuple[bytes, float, int]:
    if data[0] == 10 and len(data) == data[1] + 7 and data[-5] == 21:  # as nearly all are written
        return data[2:-5], struct.unpack("<f", data[-4:])[0], NORMAL
    fields = dict(_fields(data))
    return fields[1], struct.unpack("<f", fields.get(2, bytes(4)))[0], fields.get(3, NORMAL)


def _sentencepiece_rules(data: bytes) -> Rules | None:
    """The numbers are those of sentencepiece_model.proto."""
    fields = list(_fields(data))
    trainer, normaliser = (
        dict(_fields(b"".join(value for name, value in fields if name == part))) for part in (2, 3)
    )
    listed = zip(*(_piece(value) for name, value in fields if name == 1), strict=True)
    unigram = Unigram(*map(list, listed), bool(trainer.get(35)))  # type: ignore[call-arg,arg-type]
    if (
        (normaliser.get(2) and normaliser.get(1) not in _STANDARD_RULES)
        or not normaliser.get(5, True)  # spaces are not escaped
        or trainer.get(24)  # a space ends its word
        or SPACE.encode() not in unigram.pieces
        or _SPANNING.search(b"\n".join(unigram.pieces).decode("utf-8", "replace"))
    ):
        return None
    loose = bool(normaliser.get(3, True) and normaliser.get(4, True))
    if (kind := trainer.get(3, _UNIGRAM)) == _UNIGRAM and loose and max(unigram.scores) <= 0:
        return Rules(loose, unigram)
    return Rules(loose) if kind == _BPE else None


def _steps(part: dict[str, Any] | None, name: str) -> list[dict[str, Any]]:
    if part is None or part["type"] != "Sequence":
        return [part] if part else []
    return [step for each in part[name] for step in _steps(each, name)]


def _is_local(step: dict[str, Any]) -> bool:
    if step["type"] == "Replace":
        spaces = step["pattern"] in ({"String": " "}, {"Regex": " {2,}"})
        return spaces and step["content"] in (" ", SPACE)
    return step["type"] in _LOCAL_NORMALISERS


def _cuts_at_spaces(step: dict[str, Any]) -> bool | None:
    """Whether a pre-tokenizer cuts before every space. None if it may look across one."""
    kind = step["type"]
    if kind == "Split":
        pattern = step["pattern"].get("Regex", "")
        branches = pattern.replace(_CONTRACTIONS + "?", "").replace(_CONTRACTIONS, "").split("|")
        known = _BRANCHES.issuperset(branches) and branches[-1] == r"\s+"
        return (known and (step["behavior"], step["invert"]) == ("Isolated", False)) or None
    if kind == "ByteLevel":
        return bool(step.get("use_regex", True))
    if kind == "Metaspace":
        return bool(step.get("split", True)) if step["replacement"] == SPACE else None
    if kind == "Digits" or (kind == "Punctuation" and step["behavior"] == "Isolated"):
        return False
    return kind in _SPACE_SPLITTERS or None


def _huggingface_rules(data: bytes) -> Rules | None:
    description = json.loads(data)
    model, normalisers = description["model"], _steps(description["normalizer"], "normalizers")
    steps = _steps(description["pre_tokenizer"], "pretokenizers")
    cuts, kinds = list(map(_cuts_at_spaces, steps)), [step["type"] for step in steps]
    added = [token for token in description["added_tokens"] if not token["special"]]
    if (
        model.get("dropout")
        or None in cuts
        or not all(map(_is_local, normalisers))
        or any(t["content"] == " " or (" " in t["content"] and t["content"].strip()) for t in added)
    ):
        return None
    respelled = any(s["type"] == "Replace" and s["pattern"] == {"String": " "} for s in normalisers)
    if any(cuts):  # the cut must come before anything spells spaces in another way
        first = cuts.index(True)
        sound = not {"ByteLevel", "Metaspace"} & set(kinds[:first])
        sound &= not respelled or kinds[first] == "Metaspace"
    else:  # a whole line is merged, as in Llama 2, so no token may join two words
        whole_words = ("ignore_merges", "continuing_subword_prefix", "end_of_word_suffix")
        sound = (
            model["type"] == "BPE"
            and (kinds == ["Metaspace"] or (respelled and not kinds))
            and not any(map(model.get, whole_words))
            and SPACE in model["vocab"]
            and not _SPANNING.search("\n".join(model["vocab"]))
        )
    return Rules(False, added=frozenset(token["id"] for token in added)) if sound else None


def word_rules(subwords: Subwords) -> Rules | None:
    """None if a word's pieces may depend on the words around it."""
    try:
        if subwords.kind == "huggingface":
            return _huggingface_rules(subwords.data)
        return _sentencepiece_rules(subwords.data)
    except (LookupError, TypeError, ValueError, struct.error):  # laid out in an unfamiliar way
        return None
