"""Opening a KenLM binary of any type."""

from dataclasses import replace
from typing import Any

from torchkn.formats.checkpoint import Checkpoint
from torchkn.formats.kenlm.header import TYPES, Cursor, read_header
from torchkn.formats.kenlm.probing import read_probing
from torchkn.runtime.files import PathLike
from torchkn.runtime.mapped import file_bytes


def read_kenlm(
    path: PathLike, mmap: bool = True, words: Any = None, verify: bool = False
) -> Checkpoint:
    """`words` is a file or a list of the words, for a binary that was built without them."""
    with open(path, "rb") as file:
        header = read_header(cursor := Cursor(file_bytes(file, mmap)))
        if header.type < 2:
            sampled = file if mmap and not verify else None
            checkpoint = replace(read_probing(cursor, header, words, sampled), mapped=mmap)
        else:
            from torchkn.formats.kenlm.trie import read_trie

            checkpoint = read_trie(cursor, header, words, verify)
    checkpoint.about |= {"smoothing": "imported", "source": f"KenLM {TYPES[header.type]}"}
    return checkpoint
