"""Adding weights and hotwords to a `Speller`, which gives the `Language` that `reader.py` reads."""

import re
from collections.abc import Mapping

from torchkn.errors import TorchknError, warn
from torchkn.tasks.arguments import number
from torchkn.tasks.spelling.letters import spelling_cost
from torchkn.tasks.spelling.phrases import Phrases, build_phrases, fold
from torchkn.tasks.spelling.reader import Language, WordWeights
from torchkn.tasks.spelling.speller import SOFT_BREAKS, Speller
from torchkn.tasks.spelling.vocabulary_tree import knows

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


def _letters_cost(speller: Speller, phrase: str) -> float:
    """What the model charges for the letters of a phrase's unknown words."""
    words, spelled = speller.words, speller.orthography.spell(phrase.encode("utf-8", "replace"))
    unknown = [word for word in spelled.split() if not knows(words, word.strip(SOFT_BREAKS))]
    parts = b" ".join(unknown).translate(_SOFT_AS_SPACE).split()
    return -sum(spelling_cost(words.letters, part) for part in parts if not knows(words, part))


def _phrases(speller: Speller, given: Mapping[str, float], weights: WordWeights) -> Phrases:
    """With a warning if some can never be written."""
    letters, spellings = set(speller.spelled.for_phrases[0].tobytes()), speller.spellings
    if spellings is not None:
        forms = {phrase: spellings.of_phrase(phrase) for phrase in given}
        keys = {key: weight for phrase, weight in given.items() for key in forms[phrase]}
        phrases = build_phrases(keys, exact=True)
        lost = [p for p, own in forms.items() if not own or set("".join(own).encode()) - letters]
    else:
        share = weights.alpha * weights.letters_kept
        if speller.over_words and share and not speller.unspaced:  # a hotword's letters are free
            given = {p: w + share * _letters_cost(speller, p) * (w > 0) for p, w in given.items()}
        phrases, lost = build_phrases(given, speller.unspaced), []
        if lacking := set(phrases.tree.letter[1:].tobytes()) - letters:
            lost = [p for p in given if lacking & set(fold(p.encode("utf-8", "replace")))]
    if lost:
        weighed = bool(re.search(r"\W-?[\d.]+$", lost[0]))
        warn(
            f"the labels cannot spell the hotword {lost[0][:60]!r}"
            + f", or {len(lost) - 1:,} more" * (len(lost) > 1)
            + "; in a file, a tab goes before a weight" * weighed
        )
    return phrases


def make_language(
    speller: Speller, weights: WordWeights, hotwords: Mapping[str, float], markers: bool = True
) -> Language:
    """With `markers`, a text starts after `<s>` and ends with `</s>`."""
    phrases, model = _phrases(speller, hotwords, weights), speller.model.stepper(markers)
    return Language(
        speller.spelled, speller.words, phrases, model, WordWeights(*map(float, weights))
    )
