"""Writing counts as SRILM does: on each line an n-gram's words, a tab and its count."""

import re
from codecs import BOM_UTF8
from collections.abc import Callable

import numpy as np

from torchkn.formats.arpa.spelling import plain_spelling
from torchkn.runtime.arrays import Array, Int32Rows, Int64s, UInt8s
from torchkn.runtime.compiler.jit import jit
from torchkn.runtime.digits import NUMBER_BYTES, put_bytes, put_integer
from torchkn.text.encoder import Encoder
from torchkn.text.vocabulary import spellings


@jit
def _format(spelling: UInt8s, offsets: Int64s, ids: Int32Rows, counts: Int64s, out: UInt8s) -> int:
    at = 0
    for row in range(len(ids)):
        for k in range(ids.shape[1]):
            at = put_bytes(out, at, spelling, offsets[ids[row, k]], offsets[ids[row, k] + 1]) + 1
            out[at - 1] = 32
        out[at - 1] = 9
        at = put_integer(out, at, counts[row]) + 1
        out[at - 1] = 10
    return at


def count_writer(encoder: Encoder) -> Callable[[Array, Array], tuple[Array, int]]:
    """A function from [M, n] ids, which it may change, and counts to (their lines, M)."""
    words, opening, _ = plain_spelling(encoder)
    letters, offsets = spellings(words)
    sizes, marked = np.diff(offsets), BOM_UTF8 in letters.tobytes()

    def lines(ids: Array, counts: Array) -> tuple[Array, int]:
        if ids.shape[1] > 1 and opening != encoder.vocab.bos_id:
            ids[ids[:, 0] == encoder.vocab.bos_id, 0] = opening
        out = np.empty(int(sizes.take(ids).sum()) + ids.size + len(ids) * NUMBER_BYTES, np.uint8)
        out = out[: _format(letters, offsets, np.ascontiguousarray(ids), counts, out)]
        if marked:  # at the start of a line, U+FEFF would be read as a byte-order mark
            out = np.frombuffer(re.sub(b"(?m)^(?=%s)" % BOM_UTF8, b" ", out.tobytes()), np.uint8)
        return out, len(ids)

    return lines
