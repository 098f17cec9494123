"""Labels in the form that pyctcdecode saves: "" is the blank, and " " or "▁" parts words."""

import json
import re
from collections import Counter
from collections.abc import Iterable

from torchkn.errors import TorchknError
from torchkn.tasks.decode.labels.boundaries import Boundary
from torchkn.tasks.decode.labels.description import LABEL_LIMIT, Labels

BPE_TOKEN, UNK_TOKEN = "\N{LOWER ONE EIGHTH BLOCK}", "\N{DOUBLE QUESTION MARK}"
UNK_BPE_TOKEN = f"{BPE_TOKEN}{UNK_TOKEN}{BPE_TOKEN}"
_BRACKETED = re.compile(r"[<\[](.+)[>\]]")
# transformers imports these two, to compare a tokenizer with an alphabet.
BLANK_TOKEN_PTN, UNK_TOKEN_PTN = (re.compile(rf"(?i)\A[<\[]{n}[>\]]\Z") for n in ("pad", "unk"))


def _from_wordpiece(label: str) -> str:
    if label in ("", BPE_TOKEN, UNK_BPE_TOKEN) or _BRACKETED.fullmatch(label):
        return label
    return label[2:] if label.startswith("##") else BPE_TOKEN + label


class Alphabet:
    """An acoustic model's labels. Make one with `build_alphabet`.

    Attributes:
        labels: The labels, in the order of the logits and in the saved form.
        is_bpe: Whether they are subwords.
    """

    def __init__(self, labels: list[str], is_bpe: bool) -> None:
        if not (isinstance(labels, list | tuple) and all(isinstance(x, str) for x in labels)):
            raise TorchknError("the labels must be a list of strings")
        if "" not in labels or len(labels) > LABEL_LIMIT:
            raise TorchknError(f'there must be at most {LABEL_LIMIT:,} labels, with the blank, ""')
        self._labels, self.is_bpe = list(labels), bool(is_bpe)

    @property
    def labels(self) -> list[str]:
        """A copy of the labels."""
        return list(self._labels)

    @classmethod
    def build_alphabet(cls, labels: Iterable[str]) -> "Alphabet":
        """Make an alphabet from a model's own labels.

        `<pad>` or `[PAD]` is the blank, which is added last if there is none, and `|` is the
        space. The labels are subwords if any begins with `▁` or `##`.
        """
        labels = list(labels)
        if not all(isinstance(each, str) for each in labels):
            raise TorchknError("the labels must be a list of strings")
        for label, count in Counter(labels).items():
            if count > 1:
                raise TorchknError(f"the label {label!r} is listed twice")
        wordpiece = any(each.startswith("##") for each in labels)
        is_bpe = wordpiece or any(each.startswith(BPE_TOKEN) for each in labels)
        if is_bpe and any(" " in each for each in labels):
            raise TorchknError("the labels are subwords, so none of them can hold a space")
        special = {"pad": "", "unk": UNK_BPE_TOKEN if is_bpe else UNK_TOKEN}
        labels = [
            special.get(found[1].lower(), each) if (found := _BRACKETED.fullmatch(each)) else each
            for each in (map(_from_wordpiece, labels) if wordpiece else labels)
        ]
        for stand_in, label in () if is_bpe else (("|", " "), ("_", "")):
            if stand_in in labels and label not in labels:
                labels[labels.index(stand_in)] = label
        return cls(labels + [""] * ("" not in labels), is_bpe)

    def dumps(self) -> str:
        """Give the text of `alphabet.json`."""
        return json.dumps({"labels": self._labels, "is_bpe": self.is_bpe})

    @classmethod
    def loads(cls, s: str) -> "Alphabet":
        """Read the text of `alphabet.json`."""
        try:
            found = json.loads(s)
            labels, is_bpe = found["labels"], found["is_bpe"]
        except (ValueError, TypeError, KeyError, RecursionError):
            raise TorchknError("expected a JSON object with labels and is_bpe") from None
        for key in found.keys() - {"labels", "is_bpe"}:
            raise TorchknError(f"expected only labels and is_bpe, but found {key[:40]!r}")
        return cls(labels, is_bpe)


def labels_of(alphabet: Alphabet) -> Labels:
    """Every label writes its own name, as in pyctcdecode, except the markers of a sentence."""
    names = alphabet.labels
    boundary = Boundary("start", BPE_TOKEN) if alphabet.is_bpe else Boundary("delimiter", " ")
    texts = ("" if each in ("<s>", "</s>") else each.replace(boundary.mark, " ") for each in names)
    written = [re.sub(rb"\s+", b" ", each.encode("utf-8", "replace")) for each in texts]
    return Labels(names, written, names.index(""), boundary)
