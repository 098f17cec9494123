"""A tokenizer as the logits processors see it: what each token writes, and what role it has."""

import re
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.compiler.jit import inline
from torchkn.tasks.decode.labels.evidence import settle
from torchkn.tasks.decode.labels.files import listing_of_tokenizer
from torchkn.text.subwords import tokenizer_of
from torchkn.text.tokenizer import Adapter, is_tokenizer

TEXT, SKIPPED, OPENING = range(3)  # what a token is to an n-gram model
_CONTROL = re.compile(r"<\|[^|]*\|>")  # Whisper's timestamps, which it does not mark as special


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
        adapter = Adapter(tokenizer)
        listing, end = listing_of_tokenizer(adapter), adapter.marker("eos")
        markers = [each for each in (adapter.marker("bos"), end) if each is not None]
        roles = token_roles(tokenizer, len(listing.names), markers, None)
        special = frozenset(listing.names[k] for k in np.flatnonzero(roles[:-1] != TEXT))
        self.labels = settle(replace(listing, special=special), with_blank=False)
        roles[:-1][(roles[:-1] == TEXT) & (self.labels.sizes == 0)] = SKIPPED
        self.end: int = -1 if end is None else end  # the id that ends a text
        self.roles = roles.astype(np.uint8)

    def __len__(self) -> int:
        return len(self.labels.names)


_known: WeakKeyDictionary[Any, tuple[Any, Tokens]] = WeakKeyDictionary()


def tokens_of(source: Any) -> Tokens:
    """They are kept with the tokenizer, since a server may make a processor for each request."""
    tokenizer = tokenizer_of(source)
    if not is_tokenizer(tokenizer):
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
