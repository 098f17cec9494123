"""Reading one more label, in compiled code: the spelling tree, the model and the phrases at once.

A text's score is that of its finished words, plus a look-ahead for its unfinished one: the best
unigram log-probability that the word can still reach, in the vocabulary or outside it.
"""

from typing import NamedTuple

import numpy as np

from torchkn.runtime.arrays import Array
from torchkn.runtime.compiler.intrinsics import i64
from torchkn.runtime.compiler.jit import inline
from torchkn.tasks.spelling.letters import END, Letters, letter_cost
from torchkn.tasks.spelling.phrases import ASTRAY, Phrases, ends_word, read_phrase_byte
from torchkn.tasks.spelling.tree import ROOT, Tree, child
from torchkn.tasks.spelling.word_model import Parts, word_logprob

# Bytes with a meaning of their own in a label's spelling.
SPACE = 32  # ends a word
RESTART = 12  # ends a word, and starts a new sentence without scoring the old one's end
OPAQUE = 1  # makes its word one that the model is not asked about, and forgets the context
# Soft breaks end a word unless the vocabulary has a longer one that holds them. The first two
# stand for "." and ",". The last goes on both sides of a mark that is also a word.
SOFT_POINT, SOFT_COMMA, SOFT_BREAK = 29, 30, 31
_APOSTROPHE = 39  # belongs to a word only if the vocabulary has it there
OUTSIDE, SKIPPED = -1, -2  # in place of a node of the tree
UNKNOWN = -1  # in place of a word
FORBIDDEN = -1e30  # the score of a text that leaves a closed lexicon
u = np.uint64


class Weights(NamedTuple):
    alpha: float
    beta: float  # for each word
    unknown: float  # added to the log-probability of <unk>
    unknown_ahead: float  # the look-ahead of an unknown word, before its letters
    letters_kept: float  # the share of its letters' cost that a finished unknown word keeps
    ceiling: float  # the most that one word can add to a score
    floor: float  # the least
    pardon: float  # given back to an unknown word that belongs to a phrase


class Backtracking(NamedTuple):
    """How to read a node's path again as shorter words. It is empty if there are no soft breaks."""

    text: Array  # uint8: every word's spelling
    paths: Array  # int32 [nodes, 3]


# A path stops before this place in `text` and has so many bytes. The byte at its cut, unless that
# is 0, is the soft break that becomes a space.
STOP, DEPTH, CUT = range(3)


class Language(NamedTuple):
    spelled: tuple[Array, Array]  # each label as the model spells it: bytes, and their offsets
    folded: tuple[Array, Array]  # the same as phrases are spelled
    tokens: Array  # int32 [labels]: for a model over the labels' tokens, their ids; otherwise -1
    tree: Tree
    word: Array  # int32 [nodes]: the word that ends at each
    best: Array  # float32 [nodes]: the best unigram log-probability beneath each
    backtracking: Backtracking
    letters: Letters
    parts: Parts
    start: Array  # int64 [width]: the model's state after <s>
    unk_id: int
    eos_id: int  # -1 if the end is not scored
    over_words: bool
    closed: bool
    weights: Weights
    phrases: Phrases


class Reading(NamedTuple):
    """How a text stands, apart from the model's state."""

    node: int
    word: int  # what the unfinished word would be if it ended now
    phrase: int
    recent: int  # its last two letters, as `letter_cost` takes them
    letters: float  # the log-probability of its letters
    done: float  # the score of the finished words and phrases


@inline
def _word_score(weights: Weights, logprob: float) -> float:
    return min(max(weights.alpha * logprob + weights.beta, weights.floor), weights.ceiling)


@inline
def _end_word(language: Language, reading: Reading, state: Array, excused: bool) -> Reading:
    node, word, phrase, recent, letters, done = reading
    if node == ROOT:
        return reading
    weights, logprob = language.weights, 0.0
    if word == UNKNOWN and language.closed and not excused:
        done = FORBIDDEN
    elif node == SKIPPED:
        for column in range(len(language.start)):
            state[column] = -1
    else:
        if language.over_words:
            logprob = word_logprob(language.parts, state, language.unk_id if word < 0 else word)
            if word == UNKNOWN:
                letters += letter_cost(language.letters, recent, END)
                logprob += weights.unknown + weights.letters_kept * letters
                logprob += weights.pardon * excused
        done += _word_score(weights, logprob)
    return Reading(ROOT, UNKNOWN, phrase, 0, 0.0, done)


@inline
def _add_letter(language: Language, reading: Reading, letter: int, excused: bool) -> Reading:
    node, word, phrase, recent, letters, done = reading
    after = child(language.tree, node, letter) if node >= ROOT else node
    if letter == _APOSTROPHE and node == ROOT and after < 0 and not language.closed:
        return reading
    found = language.word[u(after)] if after >= ROOT else UNKNOWN
    if found != UNKNOWN or letter != _APOSTROPHE or language.closed:
        word = i64(found)
    symbol = i64(language.letters.symbol[u(letter)])
    letters += letter_cost(language.letters, recent, symbol)
    if after < 0 and language.closed and not excused:
        done = FORBIDDEN
    after = SKIPPED if letter == OPAQUE else after
    return Reading(after, word, phrase, (recent & 255) << 8 | symbol, letters, done)


@inline
def read_label(
    language: Language, reading: Reading, label: int, state: Array, split: bool
) -> Reading:
    """The state moves too. With `split`, a word ends before the label.

    The label after the last ends the text.
    """
    node, word, phrase, recent, letters, done = reading
    phrases, whole, inside = language.phrases, False, False  # a closed lexicon admits phrases
    if len(phrases.earned) > 2:
        whole = (language.closed or language.weights.pardon != 0) and ends_word(phrases, phrase)
        text, offsets = language.folded
        for at in range(u(offsets[u(label)]), u(offsets[u(label + 1)])):
            phrase, earned = read_phrase_byte(phrases, phrase, i64(text[at]))
            done += earned
        inside = phrase != ASTRAY
    token = i64(language.tokens[u(label)])
    if token >= 0:
        done += language.weights.alpha * word_logprob(language.parts, state, token)
    reading, (text, offsets) = Reading(node, word, phrase, recent, letters, done), language.spelled
    first, (words, paths) = i64(offsets[u(label)]), language.backtracking
    # Places before `start` are those of the unfinished word's own bytes, which are in `words`.
    start = at = first - split
    cut = i64(offsets[u(label + 1)])
    while at < offsets[u(label + 1)]:
        letter = SPACE if at < first else i64(text[u(at)])
        if len(paths):
            letter = i64(words[paths[node, STOP] + at - start]) if at < start else letter
            letter, here = SPACE if at == cut else letter, reading.node
            if here < ROOT or child(language.tree, here, letter) < 0:
                ends = reading.word != UNKNOWN and (letter <= SPACE or letter == _APOSTROPHE)
                if here > ROOT and paths[here, CUT] and not ends:
                    at -= paths[here, DEPTH]
                    cut = at + paths[here, CUT]
                    reading = Reading(ROOT, UNKNOWN, phrase, 0, 0.0, reading.done)
                    continue
                letter = SPACE if SOFT_POINT <= letter <= SOFT_BREAK else letter
        at += 1
        if (letter == SPACE) | (letter == RESTART):
            reading = _end_word(language, reading, state, whole)
            for column in range(len(language.start) * (letter == RESTART)):
                state[column] = language.start[column]
        else:
            reading = _add_letter(language, reading, letter, inside)
    return reading


@inline
def score_of(language: Language, reading: Reading) -> float:
    score = reading.done + language.phrases.lent[reading.phrase]
    if reading.node == ROOT or reading.node == SKIPPED:
        return float(score)
    weights, ahead = language.weights, 0.0
    if language.over_words:
        ahead = weights.unknown_ahead + reading.letters
        if weights.pardon != 0 and reading.phrase > ROOT:
            ahead = weights.unknown_ahead + weights.pardon + weights.letters_kept * reading.letters
        if reading.node > ROOT:
            ahead = max(ahead, np.float64(language.best[u(reading.node)]))
        elif reading.word != UNKNOWN:  # a known word and a closing apostrophe
            ahead = max(ahead, weights.unknown_ahead)
    return float(score + _word_score(weights, ahead))


@inline
def end_score(language: Language, state: Array) -> float:
    """What `</s>` adds to a text that has ended."""
    if language.eos_id < 0:
        return 0.0
    return float(language.weights.alpha * word_logprob(language.parts, state, language.eos_id))
