"""Fitting a model to a set of labels: whether it is over their tokens, and how it spells them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.arrays import Array, offsets_of
from torchkn.tasks.spelling.labels import Labels
from torchkn.tasks.spelling.letters import fit_letters, no_letters, spelling_cost
from torchkn.tasks.spelling.phrases import DOTTED_I, Phrases, build_phrases, fold
from torchkn.tasks.spelling.reader import OPAQUE, RESTART, UNKNOWN, Language, Weights
from torchkn.tasks.spelling.tree import Lines, build_tree
from torchkn.tasks.spelling.word_model import WordModel
from torchkn.text.encoder import Encoder
from torchkn.text.normaliser import Normaliser
from torchkn.text.vocabulary import MARKERS, Vocabulary, as_lines, translate, vocabulary_of

_NEMO_OFFSET = 100  # NeMo's models spell token i as chr(i + 100)
_SPACE_NAMES = ("|", "<space>", "\N{LOWER ONE EIGHTH BLOCK}")
_MOSTLY = 0.8  # at least this share of a token model's text is labels
_JAMO = re.compile("[\u1100-\u11ff]")  # the letters of which Korean syllables are composed
_WORD_LIMIT = 200  # bytes; longer words stay out of the tree
_SENTENCE_ENDS = ".?!\N{IDEOGRAPHIC FULL STOP}"
_APOSTROPHES = "'\N{RIGHT SINGLE QUOTATION MARK}"
_TURKISH_I = "\u0131\u0130"  # the dotless small letter and the dotted capital
_RARE = 0.02  # words with a capital may take this share of the text in a model without case


def _text(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


def _bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def _packed(texts: Sequence[bytes]) -> tuple[Array, Array]:
    """With one more label, a space, that ends the text."""
    offsets = offsets_of([*map(len, texts), 1]).astype(np.int32)
    return np.frombuffer(b"".join([*texts, b" "]), np.uint8).copy(), offsets


def _is_turkish(words: bytes) -> bool:
    """Whether its two special letters are common in a vocabulary, and not just in a few names."""
    special = sum(words.count(each.encode()) for each in _TURKISH_I)
    return 10 * special > words.count(b"i") + words.count(b"I")


def _ids_of(names: Iterable[str], vocab: Vocabulary) -> Array:
    return translate(
        vocabulary_of(name.encode("utf-8", "replace").decode() for name in names), vocab
    )


def token_ids(labels: Labels, encoder: Encoder, unigrams: Array) -> Array | None:
    """Each label's id in a model over the labels' own tokens, or -1; None for one over words."""
    vocab, names, texts = encoder.vocab, labels.names, labels.texts
    written, share = np.array(list(map(bool, texts))), np.exp(unigrams, dtype=np.float64)
    share[[vocab.bos_id, vocab.eos_id, vocab.bos_id if vocab.unk_id is None else vocab.unk_id]] = 0

    def covered(ids: Array) -> float:
        """The share of the model's text that is these labels."""
        return float(share[np.unique(ids[ids >= 0])].sum() / max(share.sum(), 1e-300))

    by_name = _ids_of(names, vocab)
    if encoder.over_words:  # text that the user cut up may differ in case, and in its space
        others = (_ids_of(map(case, names), vocab) for case in (str.lower, str.upper))
        by_name = max(by_name, *others, key=covered)
        space = next((vocab.index(each) for each in _SPACE_NAMES if each in vocab), -1)
        by_name[(by_name < 0) & [text == b" " for text in texts]] = space
    # Words may be labels too, but a model over words lacks such labels as "|", "▁the" and "##s".
    marked = [text.strip() != _bytes(name) for name, text in zip(names, texts, strict=True)]
    if any(b" " in text for text in texts):
        fits = covered(by_name) > _MOSTLY and (by_name[written & marked] >= 0).any()
    else:
        fits = (by_name >= 0).sum() > 0.9 * (len(vocab) - len(MARKERS))
    if fits:
        return by_name
    bare = (
        not encoder.over_words and encoder.subwords is None and vocab[len(vocab) // 2].isdecimal()
    )
    by_code = _ids_of((str(k) if bare else chr(k + _NEMO_OFFSET) for k in range(len(names))), vocab)
    if covered(by_code) > (_MOSTLY if bare else 0.98):
        return by_code
    if encoder.over_words:
        return None
    if (by_name[written] >= 0).mean() > 0.5:
        return by_name
    raise TorchknError(
        "the model is over a tokenizer's tokens, but not over these labels; train it over words, "
        "or with --tokenizer set to the acoustic model's"
    )


class Speller:
    """A model and labels, made ready for `reader.py`.

    With `prose`, as in a neural model's own text, case, punctuation and digits are not judged.
    """

    def __init__(
        self,
        labels: Labels,
        model: WordModel,
        lexicon: Iterable[str] | None = None,
        closed: bool = False,
        prose: bool = False,
    ) -> None:
        self.labels, self.model, self.closed, self._prose = labels, model, closed, prose
        self.unspaced = not any(b" " in text for text in labels.texts)
        unigrams, unk_id = model.unigrams(), model.vocab.unk_id
        tokens = token_ids(labels, model.encoder, unigrams) if model.tables else None
        self.over_words = tokens is None and bool(model.tables)
        self.normaliser = model.encoder.normaliser if self.over_words else Normaliser(nfc=False)
        self.unk_logprob = 0.0 if unk_id is None else float(unigrams[unk_id])
        if closed and lexicon is None and not self.over_words:
            raise TorchknError("lexicon=True needs a model over words; give a list of words")
        if not self.over_words:
            listed = vocabulary_of([*MARKERS, *(lexicon or ())])
            self._plant(listed, np.zeros(len(listed), np.float32), None)
        else:
            self._plant(model.vocab, unigrams, lexicon)
        self._spelled = _packed([self.spell(text) for text in labels.texts])
        self._folded = _packed([fold(text) for text in labels.texts])
        self._tokens = np.full(len(labels.texts) + 1, -1, np.int32)
        if tokens is not None:
            fallback = model.vocab.eos_id if unk_id is None else unk_id
            written = np.flatnonzero([bool(text) for text in labels.texts])
            self._tokens[written] = np.where(tokens < 0, fallback, tokens)[written]
        elif self.over_words or closed:
            self._check_coverage()

    def _choose_form(self, words: bytes, unigrams: Array) -> None:
        """Case counts only if both the labels and the model's words have it."""
        own = _text(b" ".join(self.labels.texts))
        lines, share = Lines.of(words), np.exp(unigrams, dtype=np.float64)
        firsts = lines.text[lines.starts]
        self._turkish = any(each in own for each in _TURKISH_I) and _is_turkish(words)
        if words.isascii():
            capital, small = (firsts >= 65) & (firsts <= 90), firsts >= 97
        else:
            initials = [word[:1] for word in _text(words).split("\n")[:-1]]
            capital, small = (np.array(list(map(f, initials))) for f in (str.isupper, str.islower))
        cased = min(share[capital].sum(), share[small].sum()) > _RARE * share.sum()
        self._lowercase = self._prose or not cased or own.islower() or own.isupper()
        decomposed = any(map(unicodedata.combining, set(own))) or _JAMO.search(own)
        self._form: Any = "NFD" if decomposed and not self._prose else "NFC"

    def _simplify(self, text: str) -> str:
        if self._lowercase:
            text = (text.replace("I", _TURKISH_I[0]) if self._turkish else text).lower()
            text = text.replace("\N{GREEK SMALL LETTER FINAL SIGMA}", "σ").replace(DOTTED_I, "i")
        return (
            text
            if text.isascii()
            else unicodedata.normalize(self._form, text).replace(*_APOSTROPHES[::-1])
        )

    def _plant(self, vocab: Vocabulary, unigrams: Array, lexicon: Iterable[str] | None) -> None:
        """Of words that are spelled alike, the tree keeps the likeliest."""
        # A listed word that the model lacks scores as <unk>, which may outscore a real word.
        real: Any = (
            self.model.parts.ids.any(0) if self.over_words else np.ones(len(vocab), np.bool_)
        )
        self._choose_form(words := as_lines(vocab), np.where(real, unigrams, -np.inf))
        self._words = _bytes(self._simplify(_text(words)))
        self._lines, self._unigrams = Lines.of(self._words), unigrams
        chosen = (np.arange(len(vocab)) >= len(MARKERS)) & (self._lines.sizes <= _WORD_LIMIT)
        if lexicon is not None:
            wanted = set(_bytes(self._simplify("\n".join(lexicon))).split())
            chosen &= np.array([word in wanted for word in self._words.split(b"\n")[:-1]])
        self._tree, paths = build_tree(self._lines, chosen)
        self._best = np.full(len(self._tree.letter), -np.inf, np.float32)
        for _, rows, nodes in paths.steps():
            np.maximum.at(self._best, nodes, unigrams[rows])
        rising = np.flatnonzero(chosen)[np.lexsort((unigrams[chosen], real[chosen]))]
        self._word = np.full(len(self._best), UNKNOWN, np.int32)
        self._word[paths.ends[rising]], self._word[0] = rising, UNKNOWN
        self._letters = fit_letters(self._lines) if self.over_words else no_letters()
        self._chosen, self._mark = chosen, cache(self._spell_mark)

    def _spell_mark(self, mark: str) -> str:
        """Punctuation may be a word of the model's, a part of its words, or only a boundary."""
        if self._prose:
            return chr(RESTART) if mark in _SENTENCE_ENDS else " "
        if self.normaliser.strip_punctuation and unicodedata.category(mark)[0] == "P":
            return " "
        alone, count = b"\n%s\n" % _bytes(mark) in self._words, self._words.count(_bytes(mark))
        if alone and (count == 1 or mark != "-"):
            return f" {mark} "
        return mark if count else " "

    def spell(self, text: bytes) -> bytes:
        """A label or a phrase, as the tree would have it."""
        if self.normaliser.recipe or self.normaliser.characters:
            own = replace(self.normaliser, strip_punctuation=False)
            text = (
                own(b"x%sx\n" % text)[1:-2]
                if _text(text) == text.decode(errors="replace")
                else text
            )
        if (plain := self._simplify(_text(text))).replace(" ", "").isalpha():
            return _bytes(plain)
        kinds = ((each, unicodedata.category(each)[0]) for each in plain)
        return _bytes("".join(
            chr(OPAQUE) if kind == "N" and self._prose
            else self._mark(each) if kind in "PS" and each != "'"
            else " " if kind == "Z" or each < " "
            else each
            for each, kind in kinds
        ))  # fmt: skip

    def _check_coverage(self) -> None:
        spellable = np.zeros(256, np.bool_)
        spellable[self._spelled[0]] = spellable[10] = True
        lacking = np.logical_or.reduceat(~spellable[self._lines.text], self._lines.starts)
        share = np.exp(self._unigrams, dtype=np.float64) * self._chosen
        if not (self._chosen & ~lacking).any():
            raise TorchknError(
                "the labels cannot spell any word of the model or the lexicon; check that both "
                "are for the same language and script"
            )
        if (lost := share[lacking].sum() / max(share.sum(), 1e-300)) > 0.2:
            word = self._words.split(b"\n")[int(np.argmax(share * lacking))]
            warn(
                f"the labels cannot spell {lost:.0%} of the model's text, such as "
                f"{word.decode(errors='replace')[:40]!r}"
            )

    def _knows(self, word: bytes) -> bool:
        node, (first, letter) = 0, self._tree
        for each in word:
            if (at := letter[first[node] : first[node + 1]].tobytes().find(each)) < 0:
                return False
            node = first[node] + at
        return bool(self._word[node] != UNKNOWN)

    def _refund(self, phrase: str, weights: Weights) -> float:
        """What the model charges for the letters of a phrase's unknown words."""
        words = self.spell(phrase.encode("utf-8", "replace")).split()
        costs = [spelling_cost(self._letters, word) for word in words if not self._knows(word)]
        return -weights.alpha * weights.letters_kept * sum(costs)

    def _phrases(self, given: Mapping[str, float], steepness: float) -> Phrases:
        """With a warning if some can never be written."""
        phrases, written = build_phrases(given, self.unspaced, steepness), self._folded[0]
        if lacking := set(phrases.tree.letter[1:].tobytes().translate(None, written.tobytes())):
            lost = [each for each in given if lacking & set(fold(each.encode("utf-8", "replace")))]
            weighed = bool(re.search(r"\W-?[\d.]+$", lost[0]))
            warn(
                f"the labels cannot spell the hotword {lost[0][:60]!r}"
                + f", or {len(lost) - 1:,} more" * (len(lost) > 1)
                + "; in a file, a tab goes before a weight" * weighed
            )
        return phrases

    def weights(self, alpha: float, beta: float, oov_logprob: float, **more: float) -> Weights:
        """An unknown word gets the probability `oov_logprob` in place of that of `<unk>`, which is
        one unseen word's in most models; and then pays for its letters."""
        if not (0 <= alpha <= 100 and abs(beta) <= 100):
            raise TorchknError("alpha must be from 0 to 100, and beta from -100 to 100")
        if not abs(oov_logprob) <= 1000:
            raise TorchknError("the penalty for an unknown word must be from -1000 to 1000")
        limits = {"letters_kept": 1.0, "ceiling": math.inf, "floor": -math.inf, "pardon": 0} | more
        unknown = oov_logprob - self.unk_logprob
        return Weights(*map(float, (alpha, beta, unknown, oov_logprob, *limits.values())))

    def language(
        self,
        weights: Weights,
        phrases: Mapping[str, float],
        bos: bool = True,
        eos: bool = True,
        steepness: float = 1.0,
    ) -> Language:
        if self.over_words and weights.alpha and weights.letters_kept and not self.unspaced:
            phrases = {p: w + self._refund(p, weights) * (w > 0) for p, w in phrases.items()}
        vocab = self.model.vocab
        return Language(
            self._spelled,
            self._folded,
            self._tokens,
            self._tree,
            self._word,
            self._best,
            self._letters,
            self.model.parts,
            self.model.start(bos),
            vocab.unk_id or 0,
            vocab.eos_id if eos and self.model.tables else -1,
            self.over_words,
            self.closed,
            weights,
            self._phrases(phrases, steepness),
        )
