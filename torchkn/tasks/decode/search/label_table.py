"""The labels as a search tries them: how each changes a text's hash, and where it parts words."""

from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.labels.description import Labels
from torchkn.tasks.decode.scorer.speller import Speller
from torchkn.tasks.decode.scorer.spellings import Spellings
from torchkn.text.normaliser import is_unspaced

# A label's text multiplies the text's hash by `factor` and adds `term`. The rows after the labels'
# own are their variants, which a lexicon with spellings needs.
LABEL = np.dtype(
    [
        ("factor", "i8"), ("term", "i8"),
        ("odds", "f8"),  # a variant's weight, as a multiple of its label's
        ("column", "i4"), ("next_variant", "i4"),  # its place in the logits; another row, or 0
        ("opens", "?"), ("closes", "?"),  # it starts, or ends, with a space
        ("writes", "?"),  # more than spaces
        ("alone", "?"),  # it starts with a character of a script that has no spaces
        ("splits", "?"),  # a word may end before it, with no space
    ],
    align=True,
)  # fmt: skip
HASH_BASE = 0x5851F42D4C957F2D


def label_rows(labels: Labels, splitting: bool) -> Array:
    """`LABEL` for each. With `splitting`, a word may end where the script has no space."""
    found = np.zeros(len(labels.texts), LABEL)
    spaced, rows = any(b" " in text for text in labels.texts), []
    for text in labels.texts:
        term = 0
        for byte in (body := text.strip(b" ")):
            term = (term * HASH_BASE + byte + (byte != 32) * 256) % 2**64
        factor = pow(HASH_BASE, len(body), 2**64)
        first = (text[:4] + b"\xa0\xa0\xa0").decode(errors="replace")[0]  # it may be cut short
        rows.append((factor, term, ord(first)))
    columns = np.array(rows, np.uint64)
    found["factor"], found["term"] = columns[:, :2].view(np.int64).T
    found["column"], found["odds"] = np.arange(len(found)), 1
    found["opens"] = [text.startswith(b" ") for text in labels.texts]
    found["closes"] = [text.endswith(b" ") for text in labels.texts]
    found["writes"] = [bool(text.strip(b" ")) for text in labels.texts]
    found["alone"] = is_unspaced(columns[:, 2].astype(np.uint32))
    found["splits"] = (found["alone"] | (not spaced)) & splitting
    return found


def link_variants(rows: Array, columns: Array) -> None:
    """Give each row its column in the logits, and chain the rows that share one."""
    rows["column"], order = columns, np.argsort(columns, kind="stable")
    same = np.flatnonzero(np.diff(columns[order]) == 0)
    rows["next_variant"][order[same]] = order[same + 1]


class LabelTable(NamedTuple):
    """The labels as the search tries them. With `spellings`, their variants follow them."""

    labels: Labels
    rows: Array  # `LABEL`
    spellings: Spellings | None


def label_table(speller: Speller) -> LabelTable:
    if (spellings := speller.spellings) is None:
        rows = label_rows(speller.labels, speller.over_words or speller.closed)
        return LabelTable(speller.labels, rows, None)
    rows = label_rows(spellings.variants, splitting=False)
    rows["closes"] |= spellings.joining
    link_variants(rows, spellings.columns)
    return LabelTable(spellings.variants, rows, spellings)
