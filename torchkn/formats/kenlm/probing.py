"""A probing binary as a checkpoint whose tensors are views of the file."""

from typing import IO, Any

import numpy as np

from torchkn.formats import settings
from torchkn.formats.checkpoint import Checkpoint
from torchkn.formats.kenlm.header import Cursor, Header, damaged
from torchkn.formats.kenlm.words import read_words
from torchkn.formats.kenlm.zeros import check_table, check_unigrams
from torchkn.tables.probing import ProbingTable, ProbingTables, natural_values
from torchkn.tables.table import ORDER_LIMIT
from torchkn.text.encoder import Encoder
from torchkn.text.normaliser import Normaliser
from torchkn.text.vocabulary import BOS

_WORD_SLOT = np.dtype([("hash", "<u8"), ("id", "<u4")])
_LEAST_REACH = 1 << 16


def slots_for(count: int, multiplier: float) -> int:
    """KenLM multiplies in float32."""
    return max(count + 1, int(np.float32(multiplier) * np.float32(count)))


def read_probing(cursor: Cursor, header: Header, words: Any, file: IO[bytes] | None) -> Checkpoint:
    """With the open `file`, large tables are only sampled for damage. Otherwise all is checked."""
    counts, rest = header.counts, header.type == 1
    version, size = cursor.unpack("II")
    index = cursor.take(slots_for(counts[0], header.multiplier), _WORD_SLOT)
    unigrams = cursor.take((counts[0] + 1) * (2 + rest), "<f4").reshape(-1, 2 + rest)
    tensors = {}
    for n, count in enumerate(counts[1:], 2):
        stride = 12 if n == len(counts) else 16 + 4 * rest
        source = None if file is None else (file, cursor.at)
        tensors[f"order{n}"] = table = cursor.take(slots_for(count, header.multiplier) * stride)
        check_table(table, stride, count, f"{n}-grams", source)
    index = index[index["hash"] != 0]
    listed = np.sort(index["id"])
    fits = not version and size == len(listed) + 1 <= len(unigrams)
    if not fits or (listed != np.arange(1, size)).any():
        raise damaged("its index of words is wrong")
    hashes = np.zeros(size, np.uint64)
    hashes[index["id"]] = index["hash"]
    vocab, ids = read_words(cursor, hashes, header.spelled, words)
    check_unigrams(unigrams[np.delete(ids, BOS), :2], strict=file is None)
    values = natural_values(unigrams[ids, 0], unigrams[ids, 1])
    if np.isnan(values).any():
        raise damaged("a word's probability is not a number")
    # A cluster of slots in a table of load a is rarely longer than 2 ln(slots) / (1 - a)^2.
    reach = max(_LEAST_REACH, int(100 / max(1 - 1 / header.multiplier, 1e-3) ** 2))
    body = {"version": 2, "order": len(counts), "stride": 16 + 4 * rest, "reach": reach}
    tensors |= {"order1": values.ravel(), "ids": ids}
    about = {"ngrams": [len(vocab), *counts[1:]]}
    return Checkpoint("probing", Encoder(vocab, Normaliser(nfc=False)), body, tensors, about)


def probing_tables(checkpoint: Checkpoint) -> ProbingTables:
    """Checked so that no search can leave them, or go on without end."""
    body, words = checkpoint.body, len(checkpoint.encoder.vocab)
    order = settings.setting(body, "order", int, range(2, ORDER_LIMIT + 1))
    stride = settings.setting(body, "stride", int, (16, 20))
    reach = settings.setting(body, "reach", int, range(1, 2**31))
    higher = []
    for n in range(2, order + 1):
        data = checkpoint.tensor(f"order{n}", np.uint8, None)
        own, values = (stride, 2) if n < order else (12, 1)
        if len(data) == 0 or len(data) % own:
            raise settings.damaged(f"the tensor 'order{n}'")
        higher.append(ProbingTable(data, own, values, min(reach, len(data) // own)))
    ids = checkpoint.tensor("ids", np.int32, words)
    if ids.min() < 0:
        raise settings.damaged("the tensor 'ids'")
    return ProbingTables(checkpoint.tensor("order1", np.float32, 2 * words), ids, tuple(higher))
