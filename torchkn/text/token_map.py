"""Matching a tokenizer's ids with the words of a model that was made without torchkn's help."""

from collections.abc import Iterable

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.arrays import Array, offsets_of
from torchkn.text.vocabulary import MARKERS, Vocabulary, translate

NEMO_OFFSET = 100  # NeMo spells token i as chr(i + 100)
WORD_STARTS = ("▁", "Ġ")  # how SentencePiece and byte-level tokenizers spell a space


def find_words(vocab: Vocabulary, words: Iterable[str]) -> Array:
    """The id of each word, or -1 if the model lacks it or it is spelled like a marker."""
    spelled = [word.encode("utf-8", "surrogatepass") for word in words]
    spelling = np.frombuffer(b"".join(spelled), np.uint8)
    return _no_markers(vocab, Vocabulary(spelling, offsets_of([len(each) for each in spelled])))


def find_codes(vocab: Vocabulary, size: int, decimal: bool) -> Array:
    """`find_words` for the ids below `size`, spelled as decimal numbers or as NeMo's characters."""
    codes = (str(k) if decimal else chr(min(k + NEMO_OFFSET, 0x10FFFF)) for k in range(size))
    return find_words(vocab, codes)


def find_spans(vocab: Vocabulary, text: Array, starts: Array, stops: Array) -> Array:
    """`find_words` for parts of a UTF-8 text."""
    offsets = offsets_of(stops - starts)
    spelling = text[np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], stops - starts)]
    return _no_markers(vocab, Vocabulary(spelling, offsets))


def _no_markers(vocab: Vocabulary, words: Vocabulary) -> Array:
    ids = translate(words, vocab)
    markers = [each for each in (vocab.bos_id, vocab.eos_id, vocab.unk_id) if each is not None]
    return np.where(np.isin(ids, markers), -1, ids).astype(np.int32)


def looks_like_pieces(vocab: Vocabulary) -> bool:
    """Whether many of a model's words start as a tokenizer spells the start of a word."""
    sample = [vocab[index] for index in range(0, len(vocab), len(vocab) // 500 + 1)]
    return sum(word.startswith((*WORD_STARTS, "##")) for word in sample) > len(sample) / 10


def match_tokens(tokens: Vocabulary, vocab: Vocabulary) -> tuple[Array, bool]:
    """(the model's id for each token, whether its words are the pieces rather than their ids)."""
    size, words = len(tokens), max(len(vocab) - len(MARKERS), 1)
    pieces = ids = _no_markers(vocab, tokens)
    starts = np.array([piece.startswith(WORD_STARTS) for piece in tokens])
    found = np.count_nonzero(ids >= 0) if not starts.any() or (ids[starts] >= 0).any() else 0
    for decimal in (False, True):
        if found < 0.9 * words:
            other = find_codes(vocab, size, decimal)
            if (count := np.count_nonzero(other >= 0)) > max(found, 0.9 * words):
                ids, found = other, count
    # A model may have many more words than pieces, as SentencePiece writes unknown text as it is.
    share = max(found / words, np.mean(pieces[starts] >= 0) if starts.any() else 0)
    if share < 0.5 or (vocab.unk_id is None and found < size - len(MARKERS)):
        raise TorchknError(
            f"the tokenizer does not belong to this model: {found:,} of its {size:,} pieces are "
            f"among the model's {len(vocab):,} words"
        )
    if share < 0.9:
        warn(
            f"only {found:,} of the model's {len(vocab):,} words are the tokenizer's pieces; "
            "check that the model was made with this tokenizer"
        )
    spelled = ids is pieces
    if spelled or vocab.unk_id is not None:
        ids[tokens.bos_id], ids[tokens.eos_id] = vocab.bos_id, vocab.eos_id
    ids[ids < 0] = vocab.eos_id if vocab.unk_id is None else vocab.unk_id
    return ids, spelled
