"""Lists of words: alone on their lines, or with their ids as in Kaldi's `words.txt`."""

import re
from collections.abc import Iterable, Iterator

from torchkn.text.reader import Block

_NUMBERED = re.compile(rb"(?:[ \t]*+(?>\S+[ \t]+\d+(?!\S)|\d+[ \t]+\S+)[ \t]*\n++){2,}+")
_SYMBOLS = re.compile(rb"\s*<eps>[ \t]+0[ \t]*\n")  # how every table of OpenFst's starts
_ID = re.compile(rb"(?m)[ \t]+\d+[ \t]*$")
_NOT_WORDS = re.compile(rb"(?m)^[ \t]*(?:<eps>|#\d+)$")  # with the symbols that disambiguate


def words_alone(blocks: Iterable[Block]) -> Iterator[bytes]:
    """The text of a list of words, without any ids."""
    symbols = False
    for block in blocks:
        symbols = bool(_SYMBOLS.match(block.data)) if block.line == 1 else symbols
        if block.line == 1 and not symbols and _NUMBERED.fullmatch(block.data):
            raise block.error(0, "each word has a count or an id beside it; give the words alone")
        yield _NOT_WORDS.sub(b"", _ID.sub(b"", block.data)) if symbols else block.data
