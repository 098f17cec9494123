import math
import random
import warnings

import pytest
from support import TEST, TRAIN, VALID, assert_close, assert_coherent, make_text
from textbook import Textbook

import torchkn

BOTH_FORMS = ["mkn", "kn", "absolute", "witten-bell"]
METHODS = [
    *({"smoothing": name, "backoff": form} for name in BOTH_FORMS for form in (False, True)),
    *({"smoothing": name} for name in ("katz", "natural", "additive", "jelinek-mercer")),
    {"smoothing": "additive", "discount": 0.01},
    {"smoothing": "absolute", "discount": 0.8},
    {"discounts": 1},
    {"discounts": 10},
]


def name(options):
    return "-".join(map(str, options.values()))


def check_against_textbook(text, test, order, **options):
    lm = torchkn.train(text, order, **options)
    expected = Textbook(
        text, order, **options, lambdas=lm._core.checkpoint.about.get("lambdas")
    ).tokens(test)
    found = lm.score_tokens(test)
    assert_close(found.logprob, [logprob for logprob, _ in expected])
    assert found.order.tolist() == [length for _, length in expected]
    return lm


@pytest.mark.parametrize("prune", [(0,), (0, 1, 2)], ids=["whole", "pruned"])
@pytest.mark.parametrize("options", METHODS, ids=name)
def test_each_method_matches_the_textbook_and_sums_to_one(options, prune):
    assert_coherent(check_against_textbook(TRAIN, TEST, 4, prune=prune, **options))


@pytest.mark.parametrize("order", [1, 2, 3, 6, 20])
def test_every_order_on_every_kernel(order, kernel):
    assert_coherent(check_against_textbook(TRAIN, TEST, order))


@pytest.mark.parametrize("options", METHODS, ids=name)
def test_tiny_and_closed_vocabularies_sum_to_one(options):
    for seed in range(12):
        rng = random.Random(seed)
        text = make_text(
            seed, rng.choice([1, 2, 5, 40]), rng.choice([1, 2, 3, 8]), rng.choice([1, 3, 9])
        )
        lm = torchkn.train(text, rng.randint(1, 5), closed_vocab=seed % 2 == 0, **options)
        test = [" ".join(rng.choices(list(lm.vocab)[3:], k=6)) for _ in range(4)]
        assert_coherent(lm, text[:4] + test)
        assert lm.score(test).isfinite().all()


def test_stupid_backoff_says_that_it_is_not_a_distribution():
    with pytest.warns(torchkn.TorchknWarning, match="scores, not probabilities"):
        lm = check_against_textbook(TRAIN, TEST, 3, smoothing="stupid")
    with pytest.warns(torchkn.TorchknWarning, match="not a true perplexity"):
        lm.perplexity(TEST)


def test_failed_discounts_warn_and_name_the_fallback():
    with pytest.warns(
        torchkn.TorchknWarning, match="order 1, 2 cannot be estimated.*using 0.5, 1, 1.5"
    ):
        torchkn.train(["a b"], 2)


def test_pruned_unigrams_leave_the_vocabulary():
    lm = torchkn.train([*TRAIN, "once w0"], 3, prune=[1])
    assert "once" not in lm.vocab and "w0" in lm.vocab
    assert_coherent(lm)


@pytest.mark.parametrize(
    "options",
    [
        o
        for o in METHODS
        if o.get("smoothing") in (None, "mkn", "kn", "absolute", "additive") and "discount" not in o
    ],
    ids=name,
)
def test_tuning_lowers_the_validation_perplexity(options):
    plain, tuned = (torchkn.train(TRAIN, 3, valid=valid, **options) for valid in (None, VALID))
    assert tuned.perplexity(VALID).perplexity < plain.perplexity(VALID).perplexity
    assert_coherent(tuned)


def test_em_finds_a_maximum_of_the_held_out_likelihood():
    lm = torchkn.train(TRAIN, 3, smoothing="jelinek-mercer", valid=VALID)
    lambdas = lm._core.checkpoint.about["lambdas"]

    def likelihood(values):
        return sum(p for p, _ in Textbook(TRAIN, 3, "jelinek-mercer", lambdas=values).tokens(VALID))

    assert math.isclose(likelihood(lambdas), lm.score(VALID).sum(), rel_tol=1e-5)
    for n in range(3):
        for factor in (0.8, 1.2):
            moved = [
                [min(each[0] * factor, 0.9999)] if k == n else each
                for k, each in enumerate(lambdas)
            ]
            assert likelihood(moved) < likelihood(lambdas) + 0.5
    bucketed = torchkn.train(TRAIN, 3, smoothing="jelinek-mercer", valid=VALID, buckets=6)
    assert bucketed.score(VALID).sum() > lm.score(VALID).sum()
    assert_coherent(bucketed)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"order": 0}, "--order must be"),
        ({"order": 21}, "--order must be"),
        ({"order": 2.5}, "--order must be"),
        ({"smoothing": "magic"}, "not one of"),
        ({"discounts": 31}, "from 1 to 30"),
        ({"discount": 0.5}, "--discount is for"),
        ({"smoothing": "absolute", "discount": 1.5}, "below 1"),
        ({"smoothing": "jelinek-mercer", "backoff": True}, "no backoff form"),
        ({"smoothing": "katz", "valid": VALID}, "nothing to tune"),
        ({"prune": [0, 2, 1]}, "fall"),
        ({"order": 2, "prune": [0, 0, 1]}, "more thresholds"),
        ({"skip_weights": "gated"}, "does not apply"),
        ({"order": "inf", "prune": [0, 1]}, "does not apply to --order inf"),
        ({"order": "inf", "smoothing": "katz"}, "is for --smoothing mkn"),
        ({"memory": "8G", "valid": VALID}, "cannot keep within"),
        ({"memory": "1M"}, "too little"),
    ],
)
def test_impossible_options_are_refused(options, cause):
    with pytest.raises(torchkn.TorchknError, match=cause), warnings.catch_warnings(action="ignore"):
        torchkn.train(TRAIN, **options)
