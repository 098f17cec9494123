"""flashlight's score, in the terms of the compiled search.

    the emissions + lm_weight * log10 p(the words) + word_score for each word
    + sil_score for each frame of silence

flashlight reads tokens, not text. So each token writes one character that no other does, and a
lexicon is a tree of those. A token that can end a word has a variant that does so. It writes a mark
that tells homophones apart, then its character, and then a space.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchkn.errors import warn
from torchkn.runtime.arrays import LN10, Array
from torchkn.tasks.decode.labels.description import Labels
from torchkn.tasks.decode.scorer.phrases import build_phrases
from torchkn.tasks.decode.scorer.reader import Language, Spelled, WordWeights
from torchkn.tasks.decode.scorer.speller import packed
from torchkn.tasks.decode.scorer.token_model import NO_TOKEN
from torchkn.tasks.decode.scorer.tree import Lines
from torchkn.tasks.decode.scorer.vocabulary_tree import known_words
from torchkn.tasks.decode.scorer.word_model import WordModel
from torchkn.tasks.decode.search.label_table import LabelTable, label_rows, link_variants
from torchkn.tasks.decode.search.logits import Frames
from torchkn.text.vocabulary import UNK, translate, vocabulary_of

Homophones = Mapping[tuple[int, ...], Sequence[str]]  # the words of each spelling
_FIRST_CODE = 48  # the characters before it mean something to the search
_SURROGATES = range(0xD800, 0xE000)
_STEEPEST = 200.0  # the most that an unknown word's score may be above another word's


class Weights(NamedTuple):
    lm_weight: float
    word_score: float
    unk_score: float

    @property
    def most_gain(self) -> float:
        """A token ends or starts at most one word, and no log-probability is above 0."""
        return max(self.word_score, 0.0) if self.lm_weight >= 0 else math.inf


class Objective(NamedTuple):
    table: LabelTable
    language: Language
    words: dict[str, str]  # by what their tokens write
    start: int  # the row of the silence that an utterance starts in


def _code(number: int) -> str:
    code = number + _FIRST_CODE
    return chr(code + len(_SURROGATES) * (code >= _SURROGATES.start))


def _ids_of(model: WordModel, words: Sequence[str], what: str) -> Array:
    """int32: each word's id, as the model normalises it."""
    if not model.tables:
        return np.full(len(words), UNK, np.int32)
    text = model.encoder.normaliser("\n".join([*words, ""]).encode("utf-8", "replace"))
    spelled = [word.strip() for word in text.decode().split("\n")[:-1]]
    ids = translate(vocabulary_of(spelled), model.vocab)
    lacking = (ids < 0) | ~model.parts.ids[:, ids].any(0)
    if lacking.mean() > 0.9:
        word = words[int(lacking.argmax())]
        warn(f"the model lacks {lacking.mean():.0%} of the {what}, such as {word[:40]!r}")
    return np.where(ids < 0, model.vocab.unk_id or UNK, ids).astype(np.int32)


def _table(texts: Sequence[str], columns: Sequence[int], blank: int) -> LabelTable:
    """Every row but the blank counts as a label, even if it writes nothing."""
    labels = Labels(texts, [each.encode() for each in texts], blank)
    rows = label_rows(labels, splitting=False)
    rows["opens"] = rows["closes"] = False
    rows["writes"] = np.arange(len(rows)) != blank
    link_variants(rows, np.array(columns))
    return LabelTable(labels, rows, None)


def _language(
    model: WordModel, weights: Weights, texts: Sequence[bytes], tokens: Array, keys: dict[str, int]
) -> Language:
    """`keys` has the id of each word that may be written. With none, there are no words."""
    ids = np.fromiter(keys.values(), np.int32, len(keys))
    lines = Lines.of("".join(f"{key}\n" for key in keys).encode())
    words = known_words(lines, ids, model.unigrams()[ids], np.arange(len(ids)))
    return Language(
        Spelled(packed(texts), packed([b""] * len(texts)), np.append(tokens, np.int32(NO_TOKEN))),
        words._replace(scored=bool(keys and model.tables), closed=bool(keys)),
        build_phrases({}),
        model.stepper(markers=True),
        WordWeights(weights.lm_weight / LN10, weights.word_score, 0.0, -math.inf),
    )


def without_lexicon(
    model: WordModel, weights: Weights, names: Sequence[str], blank: int, silence: int
) -> Objective:
    """The model scores each token, as its word in `names`."""
    table = _table([_code(k) * (k != blank) for k in range(len(names))], range(len(names)), blank)
    tokens = _ids_of(model, names, "tokens") if model.tables else np.full(len(names), NO_TOKEN)
    language = _language(model, weights, [b""] * len(names), tokens.astype(np.int32), {})
    return Objective(table, language, {}, silence)


def with_lexicon(
    model: WordModel,
    weights: Weights,
    lexicon: Homophones,
    columns: tuple[int, int, int],
    unk_word: str,
) -> Objective:
    """`columns` are the number of tokens, the blank and the silence."""
    size, blank, silence = columns
    codes = [_code(k) * (k != blank) for k in range(size)]
    unknown, written, endings = _code(size), dict[str, str](), defaultdict[int, set[str]](set)

    def add(spelling: tuple[int, ...], mark: str, word: str) -> None:
        endings[last := spelling[-1]].add(ending := mark + codes[last])
        written["".join(map(codes.__getitem__, spelling[:-1])) + ending] = word

    for spelling, words in lexicon.items():
        for number, word in enumerate(words, size + 1):
            add(spelling, _code(number), word)
    ids = _ids_of(model, [*written.values(), unk_word], "lexicon's words").tolist()
    if weights.unk_score > -math.inf:  # the start of any spelling may stand for an unknown word
        starts = {spelling[:stop] for spelling in lexicon for stop in range(1, len(spelling))}
        for spelling in sorted(starts - lexicon.keys()):
            add(spelling, unknown, unk_word)
    keys = {key: ids[min(at, len(ids) - 1)] for at, key in enumerate(written)}

    variants = [(k, f"{ending} ") for k in sorted(endings) for ending in sorted(endings[k])]
    variants += [(silence, " ")] * (silence != blank)  # between words; it would spoil any other
    texts = codes + [text for _, text in variants]
    table = _table(texts, [*range(size), *(column for column, _ in variants)], blank)
    bonus = min(weights.unk_score - weights.word_score, _STEEPEST)
    table.rows["odds"][[text.startswith(unknown) for text in texts]] = math.exp(bonus)
    tokens = np.full(len(texts), NO_TOKEN, np.int32)
    language = _language(model, weights, table.labels.texts, tokens, keys)
    return Objective(table, language, written, blank if silence == blank else len(texts) - 1)


def likeliest(emissions: Array, count: int, always: Sequence[int]) -> Frames:
    """The `count` best tokens of each frame, and those that are always tried."""
    if count >= emissions.shape[1]:
        return Frames(emissions, np.tile(np.arange(emissions.shape[1]), (len(emissions), 1)))
    best = np.argpartition(-emissions, count - 1, 1)[:, :count]
    ids = np.column_stack([best, np.tile(np.array(always, np.intp), (len(best), 1))])
    values = np.take_along_axis(emissions, ids, 1)
    values[:, :count][np.isin(best, always)] = -np.inf  # or they would be tried twice
    return Frames(values, ids)
