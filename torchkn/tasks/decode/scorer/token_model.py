"""Telling a model over the labels' own tokens from one over words, and matching it to them."""

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.labels.description import Labels
from torchkn.text.encoder import Encoder
from torchkn.text.normaliser import is_unspaced
from torchkn.text.token_map import find_codes, find_words
from torchkn.text.vocabulary import MARKERS

NO_TOKEN = -1
_SPACE_NAMES = ("|", "<space>", "\N{LOWER ONE EIGHTH BLOCK}", "\u0120", "_", "<sp>", "<SPACE>")
_MOSTLY = 0.8  # at least this share of a token model's text is labels
_NEARLY_ALL = 0.98
_ALPHABET = 5  # with fewer letters than this, a model may well be one over very short words


class _Matcher:
    """Ids are arrays with one for each label, and -1 where the model lacks the label."""

    def __init__(self, labels: Labels, encoder: Encoder, unigrams: Array) -> None:
        self._labels, self._encoder, vocab = labels, encoder, encoder.vocab
        self.written = np.array(list(map(bool, labels.texts)))
        self.spaces = np.array([text == b" " for text in labels.texts])
        share = np.exp(unigrams, dtype=np.float64)
        share[[each for each in (vocab.bos_id, vocab.eos_id, vocab.unk_id) if each is not None]] = 0
        self._share = share / max(share.sum(), 1e-300)

    def _coverage(self, ids: Array) -> float:
        """The share of the model's text that is these tokens."""
        return float(self._share[np.unique(ids[ids >= 0])].sum())

    def by_name(self) -> Array:
        """Text that the user cut up may differ from the labels in case, and in its space."""
        vocab, names = self._encoder.vocab, self._labels.names
        ids = find_words(vocab, names)
        if self._encoder.over_words:
            others = (find_words(vocab, map(case, names)) for case in (str.lower, str.upper))
            ids = max(ids, *others, key=self._coverage)
            ids[(ids < 0) & self.spaces] = self._likeliest(find_words(vocab, _SPACE_NAMES[:3]))
        return ids

    def _likeliest(self, ids: Array) -> int:
        return int(max(ids[ids >= 0], key=self._share.__getitem__, default=-1))

    def has_marked_tokens(self, ids: Array) -> bool:
        """Words may be labels too, but a model over words lacks "|", "▁the" and "##s"."""
        names, texts = self._labels.names, self._labels.texts
        if not any(b" " in text for text in texts):
            return bool((ids >= 0).sum() > 0.9 * (len(self._encoder.vocab) - len(MARKERS)))
        marked = [
            text.strip() != name.encode("utf-8", "surrogateescape")
            for name, text in zip(names, texts, strict=True)
        ]
        return self._coverage(ids) > _MOSTLY and bool((ids[self.written & marked] >= 0).any())

    def as_letters(self, ids: Array) -> Array | None:
        """For a model over the letters of an alphabet. Its space has any name, or it has none."""
        vocab, share = self._encoder.vocab, self._share
        known = np.unique(ids[(ids >= 0) & self.written & ~self.spaces])
        letters = [k for k in known if len(vocab[k]) == 1 and vocab[k].isalpha()]
        if not self.spaces.any() or self._coverage(known) < 0.5 or not letters:
            return None
        if is_unspaced(np.array([ord(vocab[k]) for k in letters])).mean() > 0.5:
            return None  # its characters are words
        others = np.setdiff1d(np.flatnonzero(share), known)
        others = others[np.argsort(-share[others], kind="stable")]
        usual = np.median(share[letters]) / 2  # a space is no rarer than most letters
        space = next((k for k in others if self._may_be_space(vocab[k], share[k] > usual)), -1)
        words = np.array([k for k in others if k != space and len(vocab[k]) > 1], np.int64)
        named = space >= 0 and not vocab[space].isalpha()
        found = np.where(self.spaces, space, ids)
        if len(letters) < _ALPHABET and not named:
            return None
        # Such tokens as <noise> are not words, and the labels may lack some of the letters.
        share_of_words = sum(share[k] for k in words if vocab[k][0].isalnum())
        fits = share_of_words < 1 - _NEARLY_ALL and self._coverage(found) > _MOSTLY
        return found if fits else None

    @staticmethod
    def _may_be_space(token: str, common: bool) -> bool:
        is_letter = len(token) == 1 and (token.isalnum() or token in "'\u2019")
        return token in _SPACE_NAMES or (common and not is_letter)

    def by_code(self) -> Array | None:
        """For a model whose words stand for the labels' ids."""
        encoder, vocab = self._encoder, self._encoder.vocab
        bare = not encoder.over_words and encoder.subwords is None
        bare = bare and vocab[len(vocab) // 2].isdecimal()
        ids = find_codes(vocab, len(self.written), bare)
        return ids if self._coverage(ids) > (_MOSTLY if bare else _NEARLY_ALL) else None


def token_ids(labels: Labels, encoder: Encoder, unigrams: Array) -> Array | None:
    """Each label's id in a model over the labels' own tokens, or None for a model over words.

    A label that is not scored has `NO_TOKEN`. The space is one, if the model has none.
    """
    matcher, vocab = _Matcher(labels, encoder, unigrams), encoder.vocab
    by_name, scored = matcher.by_name(), matcher.written
    ids: Array | None
    if matcher.has_marked_tokens(by_name):
        ids = by_name
    elif encoder.over_words and (ids := matcher.as_letters(by_name)) is not None:
        scored = scored & ~(matcher.spaces & (ids < 0))
    elif (ids := matcher.by_code()) is None:
        if encoder.over_words:
            return None
        if (by_name[scored] >= 0).mean() <= 0.5:
            raise TorchknError(
                "the model is over a tokenizer's tokens, but not over these labels; train it over "
                "words, or with --tokenizer set to the acoustic model's"
            )
        ids = by_name
    unknown = vocab.eos_id if vocab.unk_id is None else vocab.unk_id
    return np.where(scored, np.where(ids < 0, unknown, ids), NO_TOKEN).astype(np.int32)
