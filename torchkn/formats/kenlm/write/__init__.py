"""Writing KenLM's binaries from a backoff model's tables."""

from typing import IO

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.formats.arpa.spelling import plain_spelling
from torchkn.formats.arpa.write import report_losses
from torchkn.formats.checkpoint import Checkpoint, backoff_tables
from torchkn.formats.kenlm.header import Header, header_bytes
from torchkn.formats.kenlm.write.ngrams import Renumbered
from torchkn.formats.kenlm.write.probing import MULTIPLIER, write_probing
from torchkn.formats.kenlm.write.trie import write_trie
from torchkn.runtime.files import PathLike, output_name, writing
from torchkn.runtime.progress import progress
from torchkn.tables.file_formats import check_order
from torchkn.text.hashed import murmur
from torchkn.text.vocabulary import spelling_unknown, spellings

_USUAL_ORDER = 6


def _write(file: IO[bytes], checkpoint: Checkpoint, trie: bool, bits: int | None) -> int:
    """Returns how many probabilities were above 1."""
    tables, (words, opening, _) = backoff_tables(checkpoint), plain_spelling(checkpoint.encoder)
    words = spelling_unknown(words, "<unk>") if checkpoint.encoder.over_words else words
    letters, offsets = spellings(words)
    if not letters.all():
        raise TorchknError("a KenLM binary cannot hold a word with a NUL character")
    hashes = murmur(letters, offsets[:-1], offsets[1:])
    ranks = hashes.copy() if trie else np.arange(1, len(words) + 1)
    ranks[words.index("<unk>")] = 0
    listed = np.argsort(ranks, kind="stable")
    counts = (len(words), *(table.layout.count for table in tables.higher))
    kind = 0 if not trie else 2 if bits is None else 5
    file.write(header_bytes(Header(kind, counts, MULTIPLIER, True)))
    with progress("writing", sum(counts[1:]), " n-grams") as advance:
        model = Renumbered(tables, listed, (checkpoint.encoder.vocab.bos_id, opening), advance)
        if trie:
            write_trie(file, model, hashes[listed], bits)
        else:
            write_probing(file, model, hashes[listed])
    sizes = np.diff(offsets)[listed] + 1
    starts = np.cumsum(sizes) - sizes
    places = np.arange(sizes.sum()) + np.repeat(offsets[listed] - starts, sizes)
    text = letters.take(places, mode="clip")
    text[starts + sizes - 1] = 0
    file.write(text.data)
    return model.clipped


def write_kenlm(path: PathLike, checkpoint: Checkpoint, trie: bool, bits: int | None) -> None:
    """Write a trie, whose values may be quantised to so many bits, or else probing tables."""
    name = output_name(path)
    check_order(order := backoff_tables(checkpoint).order)
    report_losses(name, "a KenLM binary", checkpoint.encoder, checkpoint.about)
    if order > _USUAL_ORDER:
        warn(
            f"{name}: KenLM opens this only if it was compiled with KENLM_MAX_ORDER={order} or more"
        )
    with writing(path) as file:
        clipped = _write(file, checkpoint, trie, bits)
    if clipped:
        warn(f"{name}: KenLM has no probabilities above 1, so {clipped:,} were lowered to it")
