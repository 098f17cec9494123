"""Joining labels, a model and a lexicon into the `Language` that `reader.py` reads."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.arrays import Array, offsets_of
from torchkn.tasks.arguments import number
from torchkn.tasks.spelling.labels import Labels
from torchkn.tasks.spelling.letters import fit_letters, no_letters, spelling_cost
from torchkn.tasks.spelling.orthography import Marks, Orthography, as_bytes, as_text
from torchkn.tasks.spelling.phrases import Phrases, build_phrases, fold, fold_case
from torchkn.tasks.spelling.reader import SOFT_BREAK, SOFT_POINT, Language, Weights
from torchkn.tasks.spelling.spellings import Entry, Spellings
from torchkn.tasks.spelling.token_model import NO_TOKEN, token_ids
from torchkn.tasks.spelling.tree import Lines
from torchkn.tasks.spelling.vocabulary_tree import VocabularyTree
from torchkn.tasks.spelling.word_model import WordModel
from torchkn.text.normaliser import Normaliser
from torchkn.text.vocabulary import MARKERS, UNK, as_lines, translate, vocabulary_of

WEIGHT_LIMIT = 100  # of alpha and beta
_WORD_LIMIT = 200  # bytes; longer words stay out of the tree
_SOFT = bytes(range(SOFT_POINT, SOFT_BREAK + 1))
_SOFT_AS_SPACE = bytes.maketrans(_SOFT, b" " * len(_SOFT))


def _packed(texts: Sequence[bytes]) -> tuple[Array, Array]:
    """With one more label, a space, that ends the text."""
    offsets = offsets_of([*map(len, texts), 1]).astype(np.int32)
    return np.frombuffer(b"".join([*texts, b" "]), np.uint8).copy(), offsets


def _check_coverage(letters: bytes, words: bytes, unigrams: Array, chosen: Array) -> None:
    """Warn or refuse if these bytes cannot spell the chosen lines of `words`."""
    lines, spellable = Lines.of(words), np.zeros(256, np.bool_)
    spellable[list(set(letters))] = spellable[10] = True
    lacking = np.logical_or.reduceat(~spellable[lines.text], lines.starts)
    share = np.exp(unigrams, dtype=np.float64) * chosen
    if not (chosen & ~lacking).any():
        raise TorchknError(
            "the labels cannot spell any word of the model or the lexicon; check that both "
            "are for the same language and script"
        )
    if (lost := share[lacking].sum() / max(share.sum(), 1e-300)) > 0.2:
        word = words.split(b"\n")[int(np.argmax(share * lacking))]
        warn(
            f"the labels cannot spell {lost:.0%} of the model's text, such as "
            f"{word.decode(errors='replace')[:40]!r}"
        )


class Speller:
    """A model and labels, made ready for `reader.py`.

    With `closed`, only the lexicon's words can be written, or the model's if there is no lexicon.
    `spellings` is None unless the lexicon gives some.
    """

    def __init__(
        self,
        labels: Labels,
        model: WordModel,
        lexicon: Sequence[Entry] | None = None,
        closed: bool = False,
        marks: Marks = Marks.SPLIT,
    ) -> None:
        self.labels, self.model, self.closed = labels, model, closed
        self.unspaced = not any(b" " in text for text in labels.texts)
        vocab, unigrams = model.vocab, model.unigrams()
        self.unk_logprob = 0.0 if vocab.unk_id is None else float(unigrams[vocab.unk_id])
        real: Any = model.parts.ids.any(0)  # a listed word that the model lacks scores as <unk>
        own = np.where(real, unigrams, -np.inf) if model.encoder.over_words else unigrams
        tokens = token_ids(labels, model.encoder, own) if model.tables else None
        self.over_words = tokens is None and bool(model.tables)
        if closed and lexicon is None and not self.over_words:
            raise TorchknError("lexicon=True needs a model over words; give a list of words")
        normaliser = model.encoder.normaliser
        if not self.over_words:
            vocab = vocabulary_of([*MARKERS, *(word for word, _ in lexicon or ())])
            own = unigrams = np.zeros(len(vocab), np.float32)
            real, normaliser = np.ones(len(vocab), np.bool_), Normaliser(nfc=False)
        self.orthography = Orthography(labels, as_lines(vocab), own, normaliser, marks)
        self._letters = no_letters()
        self.spellings: Spellings | None = None
        if tokens is None:
            tokens = np.full(len(labels.texts), NO_TOKEN, np.int32)
        if lexicon and any(spelling for _, spelling in lexicon):
            self.spellings = Spellings(lexicon, labels, self.orthography.as_labels_write)
            self._use_spellings(self.spellings, unigrams, real)
            tokens = tokens[self.spellings.columns]
        else:
            self._use_words(lexicon, unigrams, real)
        self._tokens = np.append(tokens, np.int32(NO_TOKEN))

    def _use_words(self, lexicon: Sequence[Entry] | None, unigrams: Array, real: Array) -> None:
        """Of words that are spelled alike, the tree keeps the likeliest that the model has."""
        orthography, texts = self.orthography, self.labels.texts
        self._spelled = _packed([orthography.spell(text) for text in texts])
        self._folded = _packed([fold(text) for text in texts])
        lines, ids = Lines.of(orthography.words), np.arange(len(unigrams))
        chosen = (ids >= len(MARKERS)) & (lines.sizes <= _WORD_LIMIT)
        if self.over_words:
            self._letters = fit_letters(lines)
        if self.over_words and lexicon is not None:
            wanted = set(as_bytes(orthography.simplify("\n".join(w for w, _ in lexicon))).split())
            chosen &= np.array([word in wanted for word in orthography.words.split(b"\n")[:-1]])
        soft = bool(np.isin(self._spelled[0], list(_SOFT)).any())
        if self.over_words or self.closed:
            letters = self._spelled[0].tobytes() + b".," * soft
            _check_coverage(letters, orthography.words, unigrams, chosen)
        if soft:
            lines = Lines.of(orthography.words_with_breaks())
        ranked = ids[chosen][np.lexsort((unigrams[chosen], real[chosen]))]
        self._vocabulary = VocabularyTree(lines, ids, unigrams, ranked, soft)

    def _use_spellings(self, spellings: Spellings, unigrams: Array, real: Array) -> None:
        self._spelled = self._folded = _packed(spellings.variants.texts)
        ids = np.full(len(spellings.keys), UNK)
        if self.over_words:
            ids = self._ids_of(spellings.words, np.where(real, unigrams, -np.inf))
            if (missing := (ids == UNK).mean()) > 0.9:
                word = spellings.words[int(np.argmax(ids == UNK))]
                warn(f"the model lacks {missing:.0%} of the lexicon's words, such as {word[:40]!r}")
        lines = Lines.of(b"".join(key + b"\n" for key in spellings.keys))
        self._vocabulary = VocabularyTree(lines, ids, unigrams[ids], np.arange(len(ids)))

    def _ids_of(self, words: Sequence[str], unigrams: Array) -> Array:
        """Each word's id as the model normalises it, or else in its likeliest case, or `UNK`."""
        vocab, normaliser = self.model.vocab, self.model.encoder.normaliser
        text = as_text(normaliser("\n".join([*words, ""]).encode("utf-8", "replace")))
        words = [word.strip() for word in text.split("\n")[:-1]]
        ids = translate(vocabulary_of(words), vocab)
        if len(missing := np.flatnonzero((ids < 0) | (unigrams[ids] == -np.inf))):
            forms = fold_case(as_text(as_lines(vocab))).split("\n")
            rising = np.argsort(unigrams, kind="stable")[np.isinf(unigrams).sum() :].tolist()
            likeliest = {forms[k]: k for k in rising}
            ids[missing] = [likeliest.get(fold_case(words[k]), UNK) for k in missing.tolist()]
        return ids

    def _refund(self, phrase: str, weights: Weights) -> float:
        """What the model charges for the letters of a phrase's unknown words."""
        knows, spelled = (
            self._vocabulary.knows,
            self.orthography.spell(phrase.encode("utf-8", "replace")),
        )
        unknown = [word for word in spelled.split() if not knows(word.strip(_SOFT))]
        parts = b" ".join(unknown).translate(_SOFT_AS_SPACE).split()
        costs = [spelling_cost(self._letters, part) for part in parts if not knows(part)]
        return -weights.alpha * weights.letters_kept * sum(costs)

    def _phrases(self, given: Mapping[str, float], weights: Weights, steepness: float) -> Phrases:
        """With a warning if some can never be written."""
        letters, spellings = set(self._folded[0].tobytes()), self.spellings
        if spellings is not None:
            forms = {phrase: spellings.of_phrase(phrase) for phrase in given}
            keys = {key: weight for phrase, weight in given.items() for key in forms[phrase]}
            phrases = build_phrases(keys, False, steepness, exact=True)
            lost = [
                p for p, own in forms.items() if not own or set("".join(own).encode()) - letters
            ]
        else:
            if self.over_words and weights.alpha and weights.letters_kept and not self.unspaced:
                given = {p: w + self._refund(p, weights) * (w > 0) for p, w in given.items()}
            phrases, lost = build_phrases(given, self.unspaced, steepness), []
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

    def weights(self, alpha: float, beta: float, oov_logprob: float, **more: float) -> Weights:
        """An unknown word gets the probability `oov_logprob` in place of that of `<unk>`, which is
        one unseen word's in most models; and then pays for its letters."""
        alpha, beta = number("alpha", alpha), number("beta", beta)
        if not (0 <= alpha <= WEIGHT_LIMIT and abs(beta) <= WEIGHT_LIMIT):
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
        vocab = self.model.vocab
        return Language(
            spelled=self._spelled,
            folded=self._folded,
            tokens=self._tokens,
            tree=self._vocabulary.tree,
            word=self._vocabulary.word,
            best=self._vocabulary.look_ahead,
            backtracking=self._vocabulary.backtracking,
            letters=self._letters,
            parts=self.model.parts,
            start=self.model.start(bos),
            unk_id=vocab.unk_id or 0,
            eos_id=vocab.eos_id if eos and self.model.tables else -1,
            over_words=self.over_words,
            closed=self.closed,
            weights=weights,
            phrases=self._phrases(phrases, weights, steepness),
        )
