"""Adding weights and hotwords to a `Speller`, which gives the `Language` that `reader.py` reads."""

import re
from collections.abc import Mapping
from itertools import compress

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.arrays import Array, Float64s, UInt8s
from torchkn.runtime.compiler.intrinsics import i64
from torchkn.runtime.compiler.jit import jit
from torchkn.tasks.arguments import number
from torchkn.tasks.decode.scorer.letters import END, letter_cost
from torchkn.tasks.decode.scorer.orthography import as_bytes
from torchkn.tasks.decode.scorer.phrases import Phrases, build_phrases, with_endings
from torchkn.tasks.decode.scorer.reader import UNKNOWN, KnownWords, Language, WordWeights
from torchkn.tasks.decode.scorer.speller import SOFT_BREAKS, Speller
from torchkn.tasks.decode.scorer.tree import ROOT, child
from torchkn.tasks.decode.scorer.vocabulary_tree import knows
from torchkn.text.phrases import fold

WEIGHT_LIMIT = 100  # of alpha and beta
_SOFT_AS_SPACE = bytes.maketrans(SOFT_BREAKS, b" " * len(SOFT_BREAKS))


def word_weights(speller: Speller, alpha: float, beta: float, oov_logprob: float) -> WordWeights:
    """An unknown word gets the probability `oov_logprob` in place of that of `<unk>`, which is
    one unseen word's in most models; and then pays for its letters."""
    alpha, beta = number("alpha", alpha), number("beta", beta)
    if not (0 <= alpha <= WEIGHT_LIMIT and abs(beta) <= WEIGHT_LIMIT):
        raise TorchknError("alpha must be from 0 to 100, and beta from -100 to 100")
    if not abs(oov_logprob) <= 1000:
        raise TorchknError("the penalty for an unknown word must be from -1000 to 1000")
    return WordWeights(alpha, beta, oov_logprob - speller.unk_logprob, float(oov_logprob))


@jit
def _unknown_costs(words: KnownWords, text: UInt8s, costs: Float64s) -> None:
    """For each line, what the letters of its unknown words cost. A space ends every word."""
    line, node, recent, logprob = 0, i64(ROOT), 0, 0.0
    for letter in text:
        if letter == 10:
            line += 1
        elif letter == 32:
            if node != ROOT and (node < 0 or words.word[node] == UNKNOWN):
                costs[line] -= logprob + letter_cost(words.letters, recent, END)
            node, recent, logprob = i64(ROOT), 0, 0.0
        else:
            symbol = i64(words.letters.symbol[letter])
            logprob += letter_cost(words.letters, recent, symbol)
            node = child(words.tree, node, letter) if node >= ROOT else node
            recent = (recent & 255) << 8 | symbol


def _letters_costs(speller: Speller, phrases: list[str]) -> Array:
    """What the model charges for the letters of each phrase's unknown words."""
    orthography, costs = speller.orthography, np.zeros(len(phrases))

    def unknown_parts(phrase: str) -> bytes:
        spelled = orthography.spell(phrase.encode("utf-8", "replace")).split()
        unknown = (word for word in spelled if not knows(speller.words, word.strip(SOFT_BREAKS)))
        return b" ".join(unknown).translate(_SOFT_AS_SPACE)

    plain = [
        orthography.keeps_letters and phrase.replace(" ", "").replace("'", "").isalpha()
        for phrase in phrases
    ]
    lines = as_bytes(orthography.simplify("\n".join(compress(phrases, plain)))).split(b"\n")[::-1]
    pairs = zip(phrases, plain, strict=True)
    text = b" \n".join([lines.pop() if own else unknown_parts(phrase) for phrase, own in pairs])
    _unknown_costs(speller.words, np.frombuffer(text + b" ", np.uint8), costs)
    return costs


def _phrases(
    speller: Speller, given: Mapping[str, float], weights: WordWeights, endings: bool
) -> Phrases:
    """With a warning if some can never be written."""
    letters, spellings = set(speller.spelled.for_phrases[0].tobytes()), speller.spellings
    if spellings is not None:
        forms = {phrase: spellings.of_phrase(phrase) for phrase in given}
        keys = {key: weight for phrase, weight in given.items() for key in forms[phrase]}
        phrases = build_phrases(keys, exact=True)
        lost = [p for p, own in forms.items() if not own or set("".join(own).encode()) - letters]
    else:
        share = weights.alpha * weights.letters_kept
        if given and speller.over_words and share and not speller.unspaced:
            costs = (share * _letters_costs(speller, list(given))).tolist()  # which are given back
            pairs = zip(given.items(), costs, strict=True)
            given = {phrase: weight + cost * (weight > 0) for (phrase, weight), cost in pairs}
        forms_of = with_endings(given, ord("'") in letters) if endings else given
        phrases, lost = build_phrases(forms_of, speller.unspaced), []
        if lacking := set(phrases.tree.letter[1:].tobytes()) - letters:
            joined = "\n".join([p.replace("\n", " ") for p in given]).encode("utf-8", "replace")
            lines = zip(given, fold(joined).split(b"\n"), strict=True)
            lost = [p for p, line in lines if not lacking.isdisjoint(line)]
    if lost:
        weighed = bool(re.search(r"\W-?[\d.]+$", lost[0]))
        warn(
            f"the labels cannot spell the hotword {lost[0][:60]!r}"
            + f", or {len(lost) - 1:,} more" * (len(lost) > 1)
            + "; in a file, a tab goes before a weight" * weighed
        )
    return phrases


def make_language(
    speller: Speller,
    weights: WordWeights,
    hotwords: Mapping[str, float],
    markers: bool = True,
    endings: bool = False,
) -> Language:
    """With `markers`, a text starts after `<s>` and ends with `</s>`.

    With `endings`, a hotword also counts before `'s` or a particle.
    """
    phrases, model = _phrases(speller, hotwords, weights, endings), speller.model.stepper(markers)
    weights = WordWeights(*map(float, weights))
    return Language(speller.spelled, speller.words, phrases, model, weights)
