"""Scoring a text as it grows by one label at a time, in compiled code.

    score = alpha * log p(the finished words) + beta * their number
            + the weights of the finished phrases
            + a look-ahead for the unfinished word, and one for the unfinished phrase

A word's look-ahead is the best unigram log-probability that it can still reach, in the vocabulary
or outside it. A search keeps its texts in the rows of a `Texts`, and makes three calls:
`start_text`, `extend_text` and `finish_text`.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from torchkn.kernels.stepper import Stepper, finish, score, start
from torchkn.runtime.arrays import Array, Float32s, Int32Rows, Int32s, Int64Rows, UInt8s
from torchkn.runtime.compiler.intrinsics import i64
from torchkn.runtime.compiler.jit import inline, subroutine
from torchkn.tasks.decode.scorer.letters import END, Letters, letter_cost
from torchkn.tasks.decode.scorer.phrases import NO_PHRASE, Phrases, ends_word, read_phrase_byte
from torchkn.tasks.decode.scorer.tree import ROOT, Tree, child

# Bytes with a meaning of their own in a label's spelling.
SPACE = 32  # ends a word
RESTART = 12  # ends a word, and starts a new sentence without scoring the old one's end
OPAQUE = 1  # makes its word one that the model is not asked about, and forgets the context
# Soft breaks end a word unless the vocabulary has a longer one that holds them. The first two
# stand for "." and ",". The last goes on both sides of a mark that is also a word.
SOFT_POINT, SOFT_COMMA, SOFT_BREAK = 29, 30, 31
_APOSTROPHE = 39  # belongs to a word only if the vocabulary has it there
_SKIPPED = -2  # in place of a node, in a word with an opaque byte; -1 is any other unknown word
UNKNOWN = -1  # in place of a word
FORBIDDEN = -1e30  # the score of a text that leaves a closed lexicon
_ODD = 0x2545F4914F6CDD1D
u = np.uint64


class Spelled(NamedTuple):
    """What each label writes. One more label, after the last, is a space that ends the text."""

    for_words: tuple[UInt8s, Int32s]  # as the vocabulary's tree spells it: bytes, and their offsets
    for_phrases: tuple[UInt8s, Int32s]  # the same, as phrases are spelled
    tokens: Int32s  # for a model over the labels' tokens, each one's id; otherwise -1


class Backtracking(NamedTuple):
    """How to read a node's path again as shorter words. It is empty if there are no soft breaks."""

    text: UInt8s  # every word's spelling
    paths: Int32Rows  # [nodes, 3]


# A path stops before this place in `text` and has so many bytes. The byte at its cut, unless that
# is 0, is the soft break that becomes a space.
STOP, DEPTH, CUT = range(3)


class KnownWords(NamedTuple):
    """Which bytes spell which of the model's words."""

    tree: Tree
    word: Int32s  # [nodes]: the word that ends at each, or UNKNOWN
    look_ahead: Float32s  # [nodes]: the best unigram log-probability beneath each
    backtracking: Backtracking
    letters: Letters  # prices the spelling of any other word
    unk_id: int
    scored: bool  # the model is over words; otherwise it scores the labels, or there is none
    closed: bool  # no other word may be written, except in a phrase


class WordWeights(NamedTuple):
    alpha: float
    beta: float  # for each word
    oov: float  # added to the log-probability of <unk>
    oov_look_ahead: float  # the look-ahead of an unknown word, before its letters
    letters_kept: float = 1.0  # the share of its letters' cost that a finished unknown word keeps
    oov_in_phrase: float = 0.0  # added too, for an unknown word that belongs to a phrase
    ceiling: float = np.inf  # the most that one word can add to a score
    floor: float = -np.inf  # the least


class Language(NamedTuple):
    """All that scores a text."""

    labels: Spelled
    words: KnownWords
    phrases: Phrases
    model: Stepper
    weights: WordWeights


READING = np.dtype(
    [
        ("score", "f8"),  # as at the top of this file
        ("finished", "f8"),  # that score without the look-aheads
        ("letters", "f8"),  # the log-probability of the unfinished word's letters
        ("node", "i4"),  # the unfinished word's, in the vocabulary's tree
        ("word", "i4"),  # what that word would be if it ended now
        ("recent", "i4"),  # its last two letters, as `letter_cost` takes them
        ("phrase", "i4"),  # the node in the tree of phrases
    ]
)
Reading = Any  # one row of those


class Texts(NamedTuple):
    readings: Annotated[Array, READING, 1]
    states: Int64Rows  # [rows, width]: the model's, after each text's finished words


def new_texts(language: Language, rows: int) -> Texts:
    return Texts(np.empty(rows, READING), np.empty((rows, len(language.model.opening)), np.int64))


@inline
def mixed(one: int, other: int) -> int:
    """A hash of two numbers."""
    product = (one ^ (one >> 29)) * _ODD + other
    return (product ^ (product >> 32)) * _ODD


@inline
def future_of(texts: Texts, row: int) -> int:
    """A hash of all that a text's later scores depend on."""
    own = texts.readings[u(row)]
    key = mixed(i64(own.node) << 32 ^ own.word, i64(own.phrase) << 32 | own.recent)
    for k in range(texts.states.shape[1]):
        key = mixed(key, texts.states[u(row), u(k)])
    return key


@inline
def copy_text(texts: Texts, source: int, row: int) -> None:
    texts.readings[u(row)] = texts.readings[u(source)]
    for k in range(texts.states.shape[1]):
        texts.states[u(row), u(k)] = texts.states[u(source), u(k)]


@inline
def _start_word(own: Reading) -> None:
    own.node, own.word, own.recent, own.letters = ROOT, UNKNOWN, 0, 0.0


@inline
def _word_score(weights: WordWeights, logprob: float) -> float:
    return min(max(weights.alpha * logprob + weights.beta, weights.floor), weights.ceiling)


@inline
def _end_word(language: Language, own: Reading, state: Array, in_phrase: bool) -> None:
    words, weights, logprob = language.words, language.weights, 0.0
    if own.node == ROOT:
        return
    if own.word == UNKNOWN and words.closed and not in_phrase:
        own.finished = FORBIDDEN
    elif own.node == _SKIPPED:
        start(language.model, state, False)
    else:
        if words.scored:
            logprob = score(language.model, state, words.unk_id if own.word < 0 else i64(own.word))
            if own.word == UNKNOWN:
                letters = own.letters + letter_cost(words.letters, i64(own.recent), END)
                logprob += weights.oov + weights.letters_kept * letters
                logprob += weights.oov_in_phrase * in_phrase
        own.finished += _word_score(weights, logprob)
    _start_word(own)


@inline
def _add_letter(words: KnownWords, own: Reading, letter: int, in_phrase: bool) -> None:
    node, recent = i64(own.node), i64(own.recent)
    after = child(words.tree, node, letter) if node >= ROOT else node
    if letter == _APOSTROPHE and node == ROOT and after < 0 and not words.closed:
        return
    found = words.word[u(after)] if after >= ROOT else UNKNOWN
    if found != UNKNOWN or letter != _APOSTROPHE or words.closed:
        own.word = found
    symbol = i64(words.letters.symbol[u(letter)])
    own.letters += letter_cost(words.letters, recent, symbol)
    if after < 0 and words.closed and not in_phrase:
        own.finished = FORBIDDEN
    own.node, own.recent = _SKIPPED if letter == OPAQUE else after, (recent & 255) << 8 | symbol


@inline
def _read_phrases(language: Language, own: Reading, label: int) -> tuple[bool, bool]:
    """Move on in the tree of phrases. Returns whether the word before the label is one of a
    phrase's, and whether the text after it is still inside a phrase."""
    phrases, (text, offsets), node = language.phrases, language.labels.for_phrases, i64(own.phrase)
    if len(phrases.earned) <= 2:  # there are none
        return False, False
    matters = language.words.closed or language.weights.oov_in_phrase != 0
    ended = matters and ends_word(phrases, node)
    for at in range(u(offsets[u(label)]), u(offsets[u(label + 1)])):
        node, earned = read_phrase_byte(phrases, node, i64(text[at]))
        own.finished += earned
    own.phrase = node
    return ended, node != NO_PHRASE


@inline
def _read_words(language: Language, own: Reading, state: Array, label: int, split: bool) -> None:
    """Read a label's bytes. A word that holds a soft break, and then leaves the vocabulary, is
    read again from its start with a space in place of that break."""
    words, (text, offsets) = language.words, language.labels.for_words
    ended_phrase, in_phrase = _read_phrases(language, own, label)
    first, stop, entered = i64(offsets[u(label)]), i64(offsets[u(label + 1)]), i64(own.node)
    spellings, paths = words.backtracking
    # Places before `begin` are those of the unfinished word's own bytes, which are in `spellings`.
    begin = at = first - split
    cut = stop
    while at < stop:
        letter, node = SPACE if at < first else i64(text[u(at)]), i64(own.node)
        if len(paths):
            letter = i64(spellings[paths[entered, STOP] + at - begin]) if at < begin else letter
            letter = SPACE if at == cut else letter
            if node < ROOT or child(words.tree, node, letter) < 0:
                ends = own.word != UNKNOWN and (letter <= SPACE or letter == _APOSTROPHE)
                if node > ROOT and paths[node, CUT] and not ends:
                    at -= paths[node, DEPTH]
                    cut = at + paths[node, CUT]
                    _start_word(own)
                    continue
                letter = SPACE if SOFT_POINT <= letter <= SOFT_BREAK else letter
        at += 1
        if (letter == SPACE) | (letter == RESTART):
            _end_word(language, own, state, ended_phrase)
            if letter == RESTART:
                start(language.model, state, True)
        else:
            _add_letter(words, own, letter, in_phrase)


@inline
def _word_look_ahead(words: KnownWords, weights: WordWeights, own: Reading) -> float:
    if own.node == ROOT or own.node == _SKIPPED:
        return 0.0
    best = 0.0
    if words.scored:
        best = weights.oov_look_ahead + own.letters
        if weights.oov_in_phrase != 0 and own.phrase > ROOT:
            best = (
                weights.oov_look_ahead + weights.oov_in_phrase + weights.letters_kept * own.letters
            )
        if own.node > ROOT:
            best = max(best, np.float64(words.look_ahead[u(own.node)]))
        elif own.word != UNKNOWN:  # a known word and a closing apostrophe
            best = max(best, weights.oov_look_ahead)
    return float(_word_score(weights, best))


def start_text(language: Language, texts: Texts, row: int) -> None:
    """Make a row the empty text. Python calls this one."""
    texts.readings[row] = 0.0, 0.0, 0.0, ROOT, UNKNOWN, 0, ROOT
    texts.states[row] = language.model.opening


@subroutine
def extend_text(
    language: Language, texts: Texts, parent: int, row: int, label: int, split: bool
) -> float:
    """Make a row the text of `parent` and one more label, and return its score.

    With `split`, a word ends before the label.
    """
    copy_text(texts, parent, row)
    own, state = texts.readings[u(row)], texts.states[u(row)]
    token = i64(language.labels.tokens[u(label)])
    if token >= 0:
        own.finished += language.weights.alpha * score(language.model, state, token)
    _read_words(language, own, state, label, split)
    own.score = own.finished + language.phrases.look_ahead[own.phrase]
    own.score += _word_look_ahead(language.words, language.weights, own)
    return float(own.score)


@inline
def finish_text(language: Language, texts: Texts, parent: int, row: int) -> float:
    """Make a row the text of `parent`, ended as a sentence, and return its score."""
    extend_text(language, texts, parent, row, len(language.labels.tokens) - 1, False)
    ending = language.weights.alpha * finish(language.model, texts.states[u(row)])
    return float(texts.readings[u(row)].finished + ending)
