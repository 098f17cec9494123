"""How a checkpoint stores its encoder: the vocabulary, the normalising and any tokenizer."""

from dataclasses import asdict
from typing import Any

import numpy as np

from torchkn.formats.settings import checked_tensor, damaged, setting
from torchkn.text.encoder import Encoder
from torchkn.text.lexicon import WORD_LIMIT
from torchkn.text.normaliser import Normaliser
from torchkn.text.recipes import RECIPES
from torchkn.text.subwords import KINDS, Subwords
from torchkn.text.vocabulary import Vocabulary, spellings

TENSORS = ("vocab.bytes", "vocab.offsets", "tokenizer", "tokenizer.ids")
_ADDED = ("characters", "recipe", "token_ids")  # in version 2; each is written only if it is set


def version_needed(text: dict[str, Any]) -> int:
    """The oldest format version whose readers understand these settings."""
    return 2 if any(text.get(name) for name in _ADDED) else 1


def put_encoder(encoder: Encoder) -> tuple[dict[str, Any], dict[str, Any]]:
    """(settings, tensors)."""
    vocab, subwords = encoder.vocab, encoder.subwords
    text = asdict(encoder.normaliser) | {
        "closed_vocab": encoder.closed,
        "bos_id": vocab.bos_id,
        "eos_id": vocab.eos_id,
        "unk_id": vocab.unk_id,
        "tokenizer": subwords and {"kind": subwords.kind, "prefix": subwords.prefix},
    }
    tensors = dict(zip(("vocab.bytes", "vocab.offsets"), spellings(vocab), strict=True))
    if subwords is not None:
        tensors["tokenizer"] = np.frombuffer(subwords.data, np.uint8)
    if encoder.token_ids is not None:
        text["token_ids"] = "pieces" if encoder.spelled else "codes"
        tensors["tokenizer.ids"] = encoder.token_ids
    return {name: value for name, value in text.items() if value or name not in _ADDED}, tensors


def get_encoder(text: dict[str, Any], tensors: dict[str, Any]) -> Encoder:
    spelling = checked_tensor(tensors, "vocab.bytes", np.uint8, None)
    offsets = checked_tensor(tensors, "vocab.offsets", np.int64, None)
    spans = 2 <= len(offsets) <= WORD_LIMIT + 1 and (offsets[0], offsets[-1]) == (0, len(spelling))
    if not spans or (offsets[1:] < offsets[:-1]).any():
        raise damaged("the vocabulary")
    ids = range(len(offsets) - 1)
    bos, eos = (setting(text, name, int, ids) for name in ("bos_id", "eos_id"))
    unk = None if text.get("unk_id") is None else setting(text, "unk_id", int, ids)
    subwords = None
    if (tokenizer := text.get("tokenizer")) is not None:
        data = checked_tensor(tensors, "tokenizer", np.uint8, None).tobytes()
        kind, prefix = setting(tokenizer, "kind", str, KINDS), setting(tokenizer, "prefix", str)
        subwords = Subwords(kind, data, prefix)
    token_ids, spelled = None, False
    if "token_ids" in text:
        spelled = setting(text, "token_ids", str, ("pieces", "codes")) == "pieces"
        token_ids = checked_tensor(tensors, "tokenizer.ids", np.int32, None)
        if not (subwords and len(token_ids) and 0 <= token_ids.min() <= token_ids.max() < len(ids)):
            raise damaged("the tensor 'tokenizer.ids'")
    normaliser = Normaliser(
        setting(text, "lowercase", bool),
        setting(text, "strip_punctuation", bool),
        setting(text, "nfc", bool),
        "characters" in text and setting(text, "characters", bool),
        setting(text, "recipe", str, RECIPES) if "recipe" in text else None,
    )
    vocab = Vocabulary(spelling, offsets, bos, eos, unk)
    closed = setting(text, "closed_vocab", bool)
    return Encoder(vocab, normaliser, closed, subwords, token_ids, spelled)
