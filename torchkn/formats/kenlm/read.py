"""Opening a KenLM binary of any type."""

from dataclasses import replace
from typing import Any

from torchkn.formats.checkpoint import Checkpoint
from torchkn.formats.kenlm.header import TYPES, Cursor, read_header
from torchkn.formats.kenlm.probing import read_probing
from torchkn.runtime.files import PathLike
from torchkn.runtime.mapped import file_bytes


def read_kenlm(path: PathLike, mmap: bool = True, words: Any = None) -> Checkpoint:
    """`words` is a file or a list of the words, for a binary that was built without them."""
    with open(path, "rb") as file:
        cursor = Cursor(file_bytes(file, mmap))
    header = read_header(cursor)
    if header.type < 2:
        checkpoint = replace(read_probing(cursor, header, words), mapped=mmap)
    else:
        from torchkn.formats.kenlm.trie import read_trie

        checkpoint = read_trie(cursor, header, words)
    checkpoint.about |= {"smoothing": "imported", "source": f"KenLM {TYPES[header.type]}"}
    return checkpoint
