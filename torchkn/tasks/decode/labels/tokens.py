"""A tokenizer as the logits processors see it: what each token writes, and what role it has."""

import os
import re
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.compiler.jit import inline
from torchkn.tasks.decode.labels.description import Listing
from torchkn.tasks.decode.labels.evidence import settle
from torchkn.tasks.decode.labels.files import token_names
from torchkn.text.subwords import load_tokenizer

TEXT, SKIPPED, OPENING = range(3)  # what a token is to an n-gram model
_CONTROL = re.compile(r"<\|[^|]*\|>")  # Whisper's timestamps, which it does not mark as special


def tokenizer_of(source: Any) -> Any:
    tokenizer = load_tokenizer(source) if isinstance(source, str | os.PathLike) else source
    return getattr(tokenizer, "tokenizer", tokenizer)  # a processor holds one


def token_counts(tokenizer: Any, texts: list[str]) -> list[int]:
    if not texts:
        return []
    if hasattr(tokenizer, "id_to_piece"):
        return list(map(len, tokenizer.encode(texts)))
    if callable(tokenizer):
        return list(map(len, tokenizer(texts, add_special_tokens=False)["input_ids"]))
    return list(map(len, tokenizer.encode_batch(texts, add_special_tokens=False)))


def token_roles(tokenizer: Any, size: int, markers: list[int], unk_id: int | None) -> Array:
    """[size + 1] what each token is. The last is for ids past the tokenizer's own."""
    roles = np.full(size + 1, TEXT)
    for index, token in getattr(tokenizer, "added_tokens_decoder", {}).items():
        if (token.special or _CONTROL.fullmatch(token.content)) and index != unk_id:
            roles[index] = OPENING if token.content == "<|startoftranscript|>" else SKIPPED
    roles[-1] = SKIPPED
    padding = getattr(tokenizer, "pad_token_id", None)
    roles[markers + [padding] * (padding is not None)] = OPENING
    return roles


class Tokens:
    """The tokens as labels, and their roles."""

    def __init__(self, tokenizer: Any) -> None:
        names = token_names(tokenizer)
        if hasattr(tokenizer, "id_to_piece"):
            markers = [tokenizer.bos_id(), tokenizer.eos_id()]
        else:
            markers = [getattr(tokenizer, f"{name}_token_id", None) for name in ("bos", "eos")]
        roles = token_roles(
            tokenizer, len(names), [k for k in markers if k is not None and k >= 0], None
        )
        special = frozenset(names[k] for k in np.flatnonzero(roles[:-1] != TEXT))
        self.labels = settle(Listing(names, special=special), with_blank=False)
        roles[:-1][(roles[:-1] == TEXT) & (self.labels.sizes == 0)] = SKIPPED
        self.end: int = -1 if markers[1] is None else markers[1]  # the id that ends a text
        self.roles = roles.astype(np.uint8)

    def __len__(self) -> int:
        return len(self.labels.names)


_known: WeakKeyDictionary[Any, tuple[Any, Tokens]] = WeakKeyDictionary()


def tokens_of(source: Any) -> Tokens:
    """They are kept with the tokenizer, since a server may make a processor for each request."""
    tokenizer = tokenizer_of(source)
    if not hasattr(tokenizer, "get_vocab") and not hasattr(tokenizer, "id_to_piece"):
        raise TorchknError(f"expected a tokenizer or its name, not {type(source).__name__}")
    if not hasattr(tokenizer, "all_special_ids"):
        return Tokens(tokenizer)
    stamp = len(tokenizer), tokenizer.pad_token_id, tokenizer.bos_token_id, tokenizer.eos_token_id
    if _known.get(tokenizer, [None])[0] != stamp:
        _known[tokenizer] = stamp, Tokens(tokenizer)
    return _known[tokenizer][1]


@inline
def known_token(roles: Array, given: int) -> int:
    """The id, or the one after the last for any that the tokenizer lacks."""
    return given if 0 <= given < len(roles) - 1 else len(roles) - 1
