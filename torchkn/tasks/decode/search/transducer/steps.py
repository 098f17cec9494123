"""Extending a transducer's texts by one label each, in compiled code."""

import numpy as np

from torchkn.runtime.arrays import Bools, Float32s, Int64Rows
from torchkn.runtime.compiler.intrinsics import i64
from torchkn.runtime.compiler.jit import jit
from torchkn.tasks.decode.scorer.reader import Language, Texts, copy_text, extend_text, finish_text
from torchkn.tasks.decode.scorer.tree import ROOT

END, STAY = -2, -1  # in place of a label


@jit
def extend_texts(
    language: Language, texts: Texts, splits: Bools, steps: Int64Rows, gains: Float32s
) -> None:
    """Each step is (a parent, a label, the row to write). A word may end before a label that
    `splits`, and does if that scores better."""
    for k in range(len(steps)):
        parent, label, row = i64(steps[k, 0]), i64(steps[k, 1]), i64(steps[k, 2])
        score = before = texts.readings[parent].score
        if label == END:
            score = finish_text(language, texts, parent, row)
        elif label == STAY:
            copy_text(texts, parent, row)
        else:
            split = splits[label] and texts.readings[parent].node != ROOT
            apart = extend_text(language, texts, parent, row, label, True) if split else -np.inf
            score = extend_text(language, texts, parent, row, label, False)
            if apart > score:
                score = extend_text(language, texts, parent, row, label, True)
        gains[k] = score - before
