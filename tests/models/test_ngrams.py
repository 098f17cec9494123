"""Separate n-grams, in every form, against the last token of the same words as a sentence."""

import random

import numpy as np
import pytest
import torch
from binaries import SENTENCES, binary
from support import TEST, TRAIN, VALID, assert_close

import torchkn


def some_ngrams(lines):
    rng, found = random.Random(0), []
    for words in map(str.split, lines * 5):
        start = rng.randrange(len(words) + 1)
        found.append(["<s>", *words, "</s>"][start : start + rng.randint(2, 7)])
    return [*found, found[0][-1:], ["unheard"]]


@pytest.fixture(params=["backoff", "unigram", "probing", "mixture", "unbounded"], scope="module")
def case(request, model):
    make = {
        "backoff": lambda: model,
        "unigram": lambda: torchkn.train(TRAIN, 1),
        "probing": lambda: torchkn.load(binary("probing")),
        "mixture": lambda: torchkn.mix([model, torchkn.train(VALID, 2)], [0.5, 0.5]),
        "unbounded": lambda: torchkn.train(TRAIN, "inf"),
    }
    return make[request.param](), some_ngrams(SENTENCES if request.param == "probing" else TEST)


def test_every_form_scores_the_last_word(case, kernel):
    lm, ngrams = case
    strings, ids = list(map(" ".join, ngrams)), [list(map(lm.vocab.index, n)) for n in ngrams]
    tokens = lm.score_tokens(strings, bos=False, eos=False)
    logprob, order = (each[tokens.offsets[1:] - 1] for each in (tokens.logprob, tokens.order))
    padded = torch.tensor([[*row, *[-100] * (7 - len(row))] for row in ids])
    for given in ([strings], [iter(strings)], [ngrams], [ids], [padded, list(map(len, ids))]):
        found = lm.score_ngrams(*given, return_order=True)
        assert_close(found[0], logprob)
        assert found[1].equal(order)
    for size in (2, 6):
        rows = [k for k, row in enumerate(ids) if len(row) == size]
        assert rows
        assert_close(lm.score_ngrams(padded[rows, :size]), logprob[rows])
    assert lm.score_ngrams(strings[0]).shape == () and lm.score_ngrams([]).shape == (0,)
    assert lm.score_ngrams(padded[:0]).shape == (0,)


def test_listed_ngrams_score_as_they_are_stored(model):
    words, stored, _ = zip(*model.ngrams(3), strict=True)
    logprob, order = model.score_ngrams(words, return_order=True)
    assert_close(logprob, stored, 0)
    assert (order == 3).all()


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ([["w0", " "]], "item 1 has none"),
        ([[[3], []]], "item 1 has none"),
        ([[3, 4]], r"shape \[M, n\]"),
        ([[[3], [4, 999]]], "the id 999 is outside"),
        ([[["w0", 3]]], "must be strings"),
        ([torch.ones(2, 3).long(), [1, 0]], "the length 0 is outside 1 to 3"),
        ([torch.ones(2, 3).long(), [1]], "1 lengths for 2 rows"),
    ],
)
def test_bad_ngrams_are_refused(model, given, cause):
    with pytest.raises(torchkn.TorchknError, match=cause):
        model.score_ngrams(*given)


@pytest.mark.parametrize("odd", [[], ["two\nlines"], ["\udcff"]])
def test_a_batch_of_words_has_the_ids_of_each(odd):
    vocab = torchkn.train([*TRAIN, "é " + "long" * 99], 1).vocab
    known = {word: index for index, word in enumerate(vocab)}
    words = [*list(vocab) * 3, "", "w0 w1", " w0", "unheard", "long" * 98 + "lung", *odd]
    assert vocab.indices(iter(words)).tolist() == [known.get(word, 0) for word in words]
    assert vocab.indices([]).dtype == np.int32
    with pytest.raises(torchkn.TorchknError, match="no unknown token"):
        torchkn.train([[0, 1]], 2, vocab_size=2).vocab.indices(["1", "x"])
