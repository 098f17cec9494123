"""CCNet's filter as a plain script: python plain_filter.py MODEL TOKENIZER SHARD OUT.

It follows the published steps one at a time, and uses nothing from torchkn.
"""

import gzip
import json
import re
import sys
import unicodedata
from typing import Any

_MARKS = "，。、„”“«»」「《》´∶：？！（）；–～’━\u3008\u3009【】％►—．…"
_PLAIN = [*",.,", *'"' * 9, *"'::?!();-~'-<>[]%-", " - ", ". ", "..."]
_PUNCTUATION = dict(zip(_MARKS, _PLAIN, strict=True))
_DIGIT, _NUMBER = re.compile(r"\d"), re.compile(r"\d+([.,\u060c\u066b\u2396-\u2398]\d+)?")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")


def normalise(text: str, recipe: str = "ccnet") -> str:
    """datatrove has the steps in another order, and gives a whole number one zero."""
    text = text.strip().lower() if recipe == "ccnet" else _NUMBER.sub("0", text.lower())
    decomposed = unicodedata.normalize("NFD", text)
    text = "".join([char for char in decomposed if unicodedata.category(char) != "Mn"])
    text = _DIGIT.sub("0", text) if recipe == "ccnet" else text.strip()
    return _CONTROL.sub("", "".join([_PUNCTUATION.get(char, char) for char in text]))


def perplexity(model: Any, tokenizer: Any, normalised: str) -> float:
    pieces = tokenizer.encode_as_pieces(normalised)
    return 10.0 ** (-model.score(" ".join(pieces)) / (len(pieces) + 1))


def load(model: Any, tokenizer: Any) -> tuple[Any, Any]:
    import kenlm
    import sentencepiece

    return kenlm.Model(str(model)), sentencepiece.SentencePieceProcessor(str(tokenizer))


def _open(path: Any, mode: str) -> Any:
    if str(path).endswith(".gz"):
        return gzip.open(path, f"{mode}t", 4, "utf-8")  # as small as torchkn's output
    return open(path, mode, encoding="utf-8")


def filter_shard(model: Any, tokenizer: Any, shard: Any, out: Any) -> None:
    with _open(shard, "r") as lines, _open(out, "w") as kept:
        for record in map(json.loads, lines):
            found = perplexity(model, tokenizer, normalise(record["text"]))
            print(
                json.dumps(record | {"perplexity": round(found, 1)}, ensure_ascii=False), file=kept
            )


if __name__ == "__main__":
    filter_shard(*load(*sys.argv[1:3]), *sys.argv[3:])
