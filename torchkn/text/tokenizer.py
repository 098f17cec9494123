"""Asking any tokenizer about its tokens: transformers', the tokenizers library's, SentencePiece."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from torchkn.errors import TorchknError

ID_LIMIT = 1 << 20
MARKER_NAMES = {  # a tokenizer.json does not say which tokens are its markers
    "bos_token": ("<s>", "<|begin_of_text|>", "<bos>", "<|startoftext|>", "[BOS]", "[CLS]"),
    "eos_token": ("</s>", "<|end_of_text|>", "<eos>", "<|endoftext|>", "[EOS]", "[SEP]"),
    "unk_token": ("<unk>", "[UNK]", "<UNK>"),
    "pad_token": ("<pad>", "[PAD]"),
}
ROLES = (*MARKER_NAMES, "cls_token", "sep_token", "mask_token")


def is_tokenizer(source: Any) -> bool:
    return hasattr(source, "get_vocab") or hasattr(source, "id_to_piece")


def names_in_order(names: Mapping[int, str]) -> list[str]:
    if (size := max(names, default=-1) + 1) > (limit := max(ID_LIMIT, 2 * len(names))):
        raise TorchknError(f"each label's id must be below {limit:,}")
    return [names.get(index, f"<unused {index}>") for index in range(size)]


def plain_settings(stated: Mapping[str, Any]) -> dict[str, str]:
    """The strings in a tokenizer_config.json. BERT's markers stand in for any that are missing."""
    found = {k: v.get("content") if isinstance(v, dict) else v for k, v in stated.items()}
    for role, other in (("bos_token", "cls_token"), ("eos_token", "sep_token")):
        found[role] = found.get(role) or found.get(other)
    return {key: value for key, value in found.items() if isinstance(value, str)}


def token_counts(tokenizer: Any, texts: list[str]) -> list[int]:
    if not texts:
        return []
    if hasattr(tokenizer, "id_to_piece"):
        return list(map(len, tokenizer.encode(texts)))
    if callable(tokenizer):
        return list(map(len, tokenizer(texts, add_special_tokens=False)["input_ids"]))
    return list(map(len, tokenizer.encode_batch(texts, add_special_tokens=False)))


class Adapter:
    """`settings` has the class and the special tokens, under the keys of tokenizer_config.json."""

    def __init__(self, tokenizer: Any) -> None:
        self.tokenizer, stated = tokenizer, dict[str, Any]()
        if hasattr(tokenizer, "bos_id"):
            ids = {role: getattr(tokenizer, role.replace("token", "id"))() for role in MARKER_NAMES}
            stated = {role: tokenizer.id_to_piece(k) for role, k in ids.items() if k >= 0}
        elif hasattr(tokenizer, "to_str"):
            for role, names in MARKER_NAMES.items():
                known = (name for name in names if tokenizer.token_to_id(name) is not None)
                stated[role] = getattr(tokenizer.model, role, None) or next(known, None)
        else:
            given = {key: getattr(tokenizer, key, None) for key in (*ROLES, "word_delimiter_token")}
            stated = {key: str(value) for key, value in given.items() if value is not None}
        self.settings = plain_settings(stated) | {"tokenizer_class": type(tokenizer).__name__}

    @cached_property
    def ids(self) -> dict[str, int]:
        if hasattr(own := self.tokenizer, "id_to_piece"):
            return {name: k for k, name in enumerate(own.id_to_piece(list(range(len(own)))))}
        return dict(sorted(own.get_vocab().items()))  # two tokens may share an id

    def names(self) -> list[str]:
        return names_in_order({index: name for name, index in self.ids.items()})

    def marker(self, role: str) -> int | None:
        name = self.settings.get(f"{role}_token")
        return None if name is None else self.ids.get(name)

    def writes(self, names: str, text: str) -> bool:
        """Whether it has a token for each character of `names`, and decodes those to `text`."""
        ids, decode = list(map(self.ids.get, names)), getattr(self.tokenizer, "decode", None)
        tidying = "clean_up_tokenization_spaces"  # which transformers would do, or warn of
        options = {tidying: False} if hasattr(self.tokenizer, tidying) else {}
        return decode is not None and None not in ids and decode(ids, **options) == text
