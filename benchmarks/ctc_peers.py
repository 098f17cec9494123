"""Other CTC decoders, each as a function from a beam width and logits to texts."""

import logging
import math
from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np

from torchkn.ctc import CTCDecoder, ctc_decoder
from torchkn.runtime.arrays import Array

Decode = Callable[[int, list[Array]], list[str]]
Spell = Callable[[str], list[int]]  # a word's labels


def like_pyctcdecode(
    package: str, labels: list[str], binary: Path, words: Sequence[str], alpha: float, beta: float
) -> Decode:
    """pyctcdecode or ctc_beam_decoder. Both need the words, which they cannot get from a binary."""
    logging.getLogger("pyctcdecode").setLevel(logging.ERROR)
    decoder = import_module(package).build_ctcdecoder(labels, str(binary), list(words), alpha, beta)
    return lambda beam, logits: [decoder.decode(each, beam_width=beam) for each in logits]


def flashlight(
    width: int,
    space: int,
    spell: Spell,
    binary: Path,
    words: Sequence[str],
    alpha: float,
    beta: float,
    tokens: int = 5,
    threshold: float = 10.0,
) -> Decode:
    """Its lexicon decoder, which writes only the model's words. The blank is label 0.

    It has the others' threshold on scores. It has none on labels, so it tries the best `tokens`.
    """
    from flashlight.lib.text import decoder as fl
    from flashlight.lib.text.decoder.kenlm import KenLM
    from flashlight.lib.text.dictionary import Dictionary

    known = Dictionary([*words, "<unk>"])
    lm, trie = KenLM(str(binary), known), fl.Trie(width, space)
    start = lm.start(True)
    for index, word in enumerate(words):
        trie.insert(spell(word), index, lm.score(start, index)[1])
    trie.smear(fl.SmearingMode.MAX)

    def decode(beam: int, logits: list[Array]) -> list[str]:
        options = fl.LexiconDecoderOptions(
            beam_size=beam,
            beam_size_token=tokens,
            beam_threshold=threshold,
            lm_weight=alpha * math.log(10),
            word_score=beta,
            unk_score=-np.inf,
            sil_score=0,
            log_add=False,
            criterion_type=fl.CriterionType.CTC,
        )
        search, texts = fl.LexiconDecoder(options, trie, lm, space, 0, len(words), [], False), []
        for each in logits:
            found = search.decode(each.ctypes.data, *each.shape)
            texts.append(" ".join(words[k] for best in found[:1] for k in best.words if k >= 0))
        return texts

    return decode


def like_torchaudio(
    labels: list[str],
    lexicon: Path,
    binary: Path,
    alpha: float,
    beta: float,
    tokens: int = 5,
    threshold: float = 10.0,
) -> Decode:
    """`torchkn.ctc.ctc_decoder`, with the settings that `flashlight` has."""

    @cache
    def decoder(beam: int) -> CTCDecoder:
        weights = {"lm_weight": alpha * math.log(10), "word_score": beta, "blank_token": labels[0]}
        limits = {"beam_size": beam, "beam_size_token": tokens, "beam_threshold": threshold}
        return ctc_decoder(lexicon, labels, binary, **weights, **limits)

    return lambda beam, logits: [" ".join(decoder(beam)(x[None])[0][0].words) for x in logits]
