"""Flags in SRILM's style."""

import math
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torchkn import __version__
from torchkn.errors import TorchknError
from torchkn_programs import UsageError

Given = dict[str, Any]  # each flag's value, by its name


class Flag(NamedTuple):
    """`kind` takes the text of the value. Without one, the flag is a switch."""

    kind: Callable[[str], Any] | None = None
    default: Any = None


def number(kind: type, least: float, most: float = math.inf) -> Callable[[str], Any]:
    def checked(text: str) -> Any:
        try:
            if least <= (value := kind(text)) <= most and abs(value) != math.inf:
                return value
        except ValueError:
            pass
        limits = f"of {least} or more" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"takes a {'whole ' * (kind is int)}number {limits}, not {text!r}")

    return checked


def name(text: str) -> str:
    if not text:
        raise ValueError("takes a name, not an empty string")
    return text


def word(text: str) -> str:
    if text.split() != [text] or text.lower() in ("<s>", "</s>"):
        raise ValueError(f"takes one word that marks no sentence, not {text!r}")
    return text


SWITCH, FILE = Flag(None, False), Flag(name)
# The flags that `ngram` and `ngram-count` share.
SRILM = {
    "order": Flag(number(int, 1, 20), 3),
    "lm": FILE,
    "vocab": FILE,
    "limit-vocab": SWITCH,
    "write-vocab": FILE,
    "unk": SWITCH,
    "map-unk": Flag(word, "<unk>"),
    "tolower": SWITCH,
    "prune": Flag(number(float, 0), 0.0),
    "minprune": Flag(number(int, 1), 2),
}


def parse(table: Mapping[str, Flag], words: list[str], loose: list[str] | None = None) -> Given:
    """The last of a repeated flag counts. Words that are not flags go to `loose`, if allowed."""
    given, rest = {key: flag.default for key, flag in table.items()}, iter(words)
    for each in rest:
        if each in ("-help", "--help", "-h", "-?", "-version"):
            print(f"a stand-in from torchkn {__version__}, with these flags:")
            print(*(f" -{key}" + " VALUE" * bool(f.kind) for key, f in table.items()), sep="\n")
            sys.exit(0)
        if each == "-" or not each.startswith("-"):
            if loose is None:
                raise UsageError(f"{each!r} follows no flag that takes a value")
            loose.append(each)
        elif (flag := table.get(each[1:])) is None:
            raise UsageError(f"{each} is not supported by torchkn's stand-in; see -help")
        elif flag.kind is None:
            given[each[1:]] = True
        elif (value := next(rest, None)) is None:
            raise UsageError(f"{each} needs a value")
        else:
            try:
                given[each[1:]] = flag.kind(value)
            except ValueError as error:
                raise UsageError(f"{each} {error}") from None
    return given


def refuse_warnings(pattern: str, advice: str, work: Callable[[], Any]) -> Any:
    """Stop where the original program would, though torchkn only warns."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", pattern)
        try:
            return work()
        except Warning as warning:
            cause = str(warning).partition(";")[0].partition(", so ")[0]
            raise TorchknError(f"{cause}; {advice}") from None
