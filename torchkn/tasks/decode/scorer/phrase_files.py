"""Files of hotwords, as each toolkit writes them."""

import csv
import json
import math
import re
from contextlib import suppress
from typing import Any, NamedTuple

from torchkn.errors import TorchknError, warn
from torchkn.runtime.progress import notice
from torchkn.tasks.decode.labels.boundaries import PIECE_SPACE
from torchkn.text.reader import display_name, read_blocks

PHRASE_LIMIT, LENGTH_LIMIT, WEIGHT_LIMIT = 1_000_000, 1000, 200.0
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]\d+)?"
_JSON = re.compile(r'\{\s*("|$)|\[\s*(["{\[\]]|$)')
_JSON_LINES = 8  # that one phrase may take
_PHRASE_KEYS = ("phrase", "text", "word", "hotword", "keyword", "value")
_WEIGHT_KEYS = ("weight", "boost", "score")
_SPOKEN_KEYS = ("spoken", "sounds_like")
_LIST_KEYS = ("hotwords", "phrases", "keywords", "words")
_KEYWORD_FIELDS = re.compile(r"(?: +(?:#[01]?\.\d+|@\S+))+(?= :|$)")  # sherpa-onnx's
_AFTER_COLON = re.compile(rf"(.*\S) +: ?({_NUMBER})|(.*[^\d\s]): ?({_NUMBER})")
_AFTER_SPACE = re.compile(rf"(.*\S)\s+({_NUMBER})")
_COMMA = re.compile(r"(?<!\d),|,(?!\d{3}\b)|[;，、；]")


class Spoken(str):
    """A phrase as it is written, with the forms in which it is said."""

    forms: list[str]


def _spoken(written: str, forms: Any) -> str:
    forms = [forms] if isinstance(forms, str) else forms or []
    if not (forms := [own.strip() for own in forms if isinstance(own, str) and own.strip()]):
        return written
    (phrase := Spoken(written)).forms = forms
    return phrase


class Entry(NamedTuple):
    place: str  # such as ":3", for line 3
    phrase: str
    weight: Any = None


def as_weight(value: Any, where: str) -> float:
    try:
        weight = -WEIGHT_LIMIT if float(value) == -math.inf else float(value)
    except (TypeError, ValueError, OverflowError):
        weight = math.nan
    if not abs(weight) <= WEIGHT_LIMIT:
        raise TorchknError(
            f"{where}: the weight {str(value)[:40]!r} is not a number from {-WEIGHT_LIMIT:.0f} to "
            f"{WEIGHT_LIMIT:.0f}"
        )
    return weight


def _too_many(where: str) -> TorchknError:
    return TorchknError(f"{where}: there are more than the limit of {PHRASE_LIMIT:,} phrases")


def _filled_lines(path: Any, encoding: str | None) -> list[tuple[int, str]]:
    """Each with its number. Reading stops as soon as there are too many."""
    lines = list[tuple[int, str]]()
    for block in read_blocks(path, encoding):
        stripped = map(str.strip, block.data.decode().split("\n"))
        lines += [each for each in enumerate(stripped, block.line) if each[1]]
        if lines and len(lines) > PHRASE_LIMIT * (_JSON_LINES if _JSON.match(lines[0][1]) else 1):
            raise _too_many(f"{block.name}:{lines[PHRASE_LIMIT][0]}")
    return lines


def _first(item: dict[str, Any], keys: tuple[str, ...]) -> Any:
    return next((item[key] for key in keys if key in item), None)


def _from_json(name: str, lines: list[tuple[int, str]]) -> list[Entry]:
    """A mapping to weights, or a list of phrases, pairs or records. It may be JSON Lines."""
    try:
        found = json.loads("\n".join(line for _, line in lines))
    except (ValueError, RecursionError) as error:
        found = None
        with suppress(ValueError, RecursionError):
            found = [json.loads(line) for _, line in lines]
        if found is None:
            number = lines[getattr(error, "lineno", 1) - 1][0]
            raise TorchknError(f"{name}:{number}: this is not JSON") from None
    usual = None
    if isinstance(found, dict) and isinstance(inner := _first(found, _LIST_KEYS), list | dict):
        usual = _first(found, _WEIGHT_KEYS)
        found = inner
    if isinstance(found, dict):
        found = [found] if isinstance(_first(found, _PHRASE_KEYS), str) else list(found.items())
    entries = []
    for number, item in enumerate(found if isinstance(found, list) else [None], 1):
        forms = _first(item, _SPOKEN_KEYS) if isinstance(item, dict) else None
        if isinstance(item, dict):
            item = _first(item, _PHRASE_KEYS), _first(item, _WEIGHT_KEYS)
        phrase, own = item if isinstance(item, tuple | list) and len(item) == 2 else (item, None)
        if not isinstance(phrase, str):
            raise TorchknError(f"{name}: item {number} is not a phrase, or a phrase and a weight")
        weight = usual if own is None else own
        entries.append(Entry(f": item {number}", _spoken(phrase, forms), weight))
    return entries


def _marked_weight(place: str, text: str) -> Entry:
    """A tab or a colon may go before a weight."""
    if "\t" in text:
        phrase, _, weight = text.partition("\t")
        return Entry(place, phrase, weight.strip())
    if "#" in text or (" @" in text and (PIECE_SPACE in text or not text.isascii() or ":" in text)):
        text = _KEYWORD_FIELDS.sub("", text)
    if ":" in text and (found := _AFTER_COLON.fullmatch(text)):
        return Entry(place, found[1] or found[3], found[2] or found[4])
    return Entry(place, text)


def _is_weight(text: str) -> bool:
    """A number with a leading zero is more likely the end of one such as 10,000."""
    plain = re.fullmatch(_NUMBER, text) and not re.fullmatch(r"0\d+", text)
    return bool(plain) and abs(float(text)) <= WEIGHT_LIMIT


def _from_table(texts: list[tuple[str, str]]) -> list[Entry] | None:
    """Columns that a header names; or with no header, a phrase and on most rows its weight."""
    first = texts[0][1]
    separator = next((each for each in "\t;" if each in first), ",")
    if separator not in first:
        return None
    try:
        parsed = (next(csv.reader([text], delimiter=separator)) for _, text in texts)
        rows = ([cell.strip() for cell in row] for row in parsed)
        top = next(rows)
        head = {cell.lower().removesuffix("s"): at for at, cell in enumerate(top)}
        phrase, weight = _first(head, _PHRASE_KEYS), _first(head, _WEIGHT_KEYS)
        if named := phrase is not None and weight is not None:
            texts, table = texts[1:], list(rows)
        elif separator == "\t":
            return None
        else:
            phrase, weight, table = 0, 1, [top, *rows]
    except csv.Error:
        return None
    entries = []
    for (place, _), row in zip(texts, table, strict=True):
        row += [""] * (max(phrase, weight) + 1 - len(row))
        own = row[weight] if separator == "," else row[weight].replace(",", ".")
        if not named and (any(row[2:]) or (own and not _is_weight(own))):
            return None
        if row[phrase]:
            entries.append(Entry(place, row[phrase], own or None))
    return entries if named or 2 * sum(bool(e.weight) for e in entries) >= len(entries) else None


def _spaced_weights(name: str, entries: list[Entry]) -> list[Entry]:
    """A number after a space is a weight only if every line has one, as in FunASR."""
    ends = [e for e in entries if e.weight is None and e.phrase[-1:].isdecimal()]
    found = [(e.place, row) for e in ends if (row := _AFTER_SPACE.fullmatch(e.phrase))]
    if 2 * len(found) <= len(entries):
        return entries
    place, first = found[0]
    if len(found) < len(entries) or not all(_is_weight(row[2]) for _, row in found):
        warn(
            f"{name}{place}: the number in {first[0][:40]!r} is taken for a word; "
            "a tab goes before a weight"
        )
        return entries
    warn(
        f"{name}: every line ends in a number, which is taken for its weight, as in "
        f"{first[0][:40]!r}; a tab before a weight leaves no doubt"
    )
    return [Entry(place, row[1], row[2]) for place, row in found]


def _listed(name: str, texts: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """The phrases of lines that each list several."""
    parts = [(place, part.strip()) for place, text in texts for part in _COMMA.split(text)]
    if bad := next((each for each in parts if re.fullmatch(_NUMBER, each[1].strip('"'))), None):
        raise TorchknError(
            f"{name}{bad[0]}: cannot tell if {bad[1][:40]} is a phrase or a weight; put one phrase "
            f"on each line, and a tab before any weight, which is at most {WEIGHT_LIMIT:.0f}"
        )
    if sum(bool(part) for _, part in parts) > len(texts):
        notice(f"{name}: commas part the phrases, so the first is {parts[0][1][:40]!r}")
    return parts


def _from_lines(name: str, lines: list[tuple[int, str]]) -> list[Entry]:
    texts = [(f":{number}", line) for number, line in lines if not line.startswith("# ")]
    if not texts:
        return []
    if (table := _from_table(texts)) is not None:
        return table
    if 2 * sum("\t" not in text and bool(_COMMA.search(text)) for _, text in texts) > len(texts):
        texts = _listed(name, texts)
    entries = [_marked_weight(place, text) for place, text in texts if text]
    return _with_spellings(_spaced_weights(name, entries))


def _with_spellings(entries: list[Entry]) -> list[Entry]:
    """NeMo's lines of `word_spelling_spelling`, where the first spelling is often the word."""
    if not all("_" in each.phrase for each in entries):
        return entries
    rows = [each.phrase.lower().split("_") for each in entries]
    if not any(row[0] == row[1] for row in rows):
        return entries
    forms = ([form for form in row if form != row[0]] for row in rows)
    pairs = zip(entries, forms, strict=True)
    return [e._replace(phrase=_spoken(e.phrase.partition("_")[0], own)) for e, own in pairs]


def _joined(phrase: str) -> str:
    """A phrase that was cut into pieces or letters, as words."""
    if PIECE_SPACE in phrase or re.fullmatch(r"(\S )+\|( \S)*", phrase):
        return re.sub(f"[|{PIECE_SPACE}]", " ", phrase.replace(" ", "")).strip()
    return phrase.replace("@@ ", "").replace(" ##", "")


def read_phrases(path: Any, encoding: str | None = None) -> list[tuple[str, float | None]]:
    """Each phrase of a file, and its weight if it has one."""
    name, lines = display_name(path), _filled_lines(path, encoding)
    is_json = bool(lines) and (name.endswith(".json") or _JSON.match(lines[0][1]))
    if len(entries := (_from_json if is_json else _from_lines)(name, lines)) > PHRASE_LIMIT:
        raise _too_many(name)
    found = []
    for place, phrase, own in entries:
        if len(phrase) > LENGTH_LIMIT:
            raise TorchknError(
                f"{name}{place}: the phrase is longer than the limit of {LENGTH_LIMIT:,} characters"
            )
        if not isinstance(phrase, Spoken):
            written, *forms = phrase.split(" = ") if not is_json else [phrase]
            phrase = _spoken(_joined(written), forms)
        found.append((phrase, None if own is None else as_weight(own, name + place)))
    return found
