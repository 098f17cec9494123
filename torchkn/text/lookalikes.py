"""Text that would be read without an error, but not as its owner expects."""

import re
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from torchkn.errors import warn
from torchkn.runtime.files import PathLike
from torchkn.text.normaliser import is_unspaced
from torchkn.text.reader import Advance, Block, read_blocks

_SAMPLE_BYTES = 1 << 14
JSON_RECORD = re.compile(rb'\s*\{\s*"[^"\n]*"\s*:')
_JSON = re.compile(rb'\s*(?:\[\s*)?\{\s*"[^"\n]*"\s*:|\s*\[\s*"[^"\n]*"\s*,')
_NUMBER = rb"\d+(?:\.\d+)?(?:e[+-]?\d+)?"
_SCORED = re.compile(_NUMBER + rb"\t[^\d\t].*|" + _NUMBER + rb"\t\d+ .*")
_COUNTED = re.compile(rb"[^\t]*[^\d\s][^\t]*(?:\t" + _NUMBER + rb")+| +\d+ \S.*")
_ONE_COUNT = re.compile(rb"(?:[^\d\s]\S* )+\d+")  # too like a sentence to trust a few of them
_MANY_LINES = 5
_FIRST_IDEOGRAPH, _LETTERS_IN_A_SYLLABLE = 0x2E80, 2.5


def read_sentences(
    path: PathLike, encoding: str | None, size: int, advance: Advance | None = None
) -> Iterator[Block]:
    """`read_blocks` for a job that takes only plain text, with a warning if it is JSON."""
    with closing(read_blocks(path, encoding, size, advance=advance)) as blocks:
        for block in blocks:
            if block.line == 1 and _JSON.match(block.data[:_SAMPLE_BYTES]):
                warn(
                    f"{block.name}: this looks like JSON, whose syntax will be read as words; "
                    "give the text alone (jq -r .text)"
                )
            yield block


def json_doubts(data: bytes) -> Iterator[str]:
    if _JSON.match(data[:_SAMPLE_BYTES]):
        yield (
            "this looks like JSON, whose syntax will be read as words; for JSON Lines, name the "
            "field with --text-field"
        )


def format_doubts(data: bytes) -> Iterator[str]:
    """What the first lines of a text look like, if that is not sentences, and what to do."""
    sample = data[:_SAMPLE_BYTES]
    lines = [line.rstrip()[:1024] for line in sample.split(b"\n")[:-1] or [sample] if line.strip()]

    def mostly(pattern: re.Pattern[bytes]) -> bool:
        return sum(bool(pattern.fullmatch(line)) for line in lines) > 0.9 * len(lines)

    if _JSON.match(sample):
        yield from json_doubts(sample)
    elif mostly(_SCORED):
        yield (
            "each line starts with a number and a tab, as in filter's output or a file of counts, "
            "and the numbers will be counted as words; give the text alone (cut -f2-), or "
            "--weighted if they are weights"
        )
    elif mostly(_COUNTED) or (len(lines) >= _MANY_LINES and mostly(_ONE_COUNT)):
        yield (
            "this looks like a file of n-gram counts, whose numbers will be counted as words; "
            "give it with --counts"
        )


def script_doubts(data: bytes) -> Iterator[str]:
    """Advice, if the text is in a script without spaces and has not been split into words."""
    text = data[:_SAMPLE_BYTES].decode("utf-8", "ignore")
    codes = np.frombuffer(text.encode("utf-32-le"), "<u4")
    unspaced, solid = is_unspaced(codes), codes > 0x20
    if unspaced.sum() * 3 <= solid.sum():
        return
    words = len(np.unique(np.cumsum(~solid)[unspaced]))
    syllables = np.where(codes[unspaced] < _FIRST_IDEOGRAPH, 1 / _LETTERS_IN_A_SYLLABLE, 1).sum()
    if syllables / words > (4 if " " in text or "\t" in text else 2):
        yield (
            "the text has few spaces, so whole phrases will be counted as words; give "
            "--characters or --tokenizer, or split it into words first"
        )
