"""What every kind of model must do."""

import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import torch
from support import TEST, TRAIN, VALID, assert_close, assert_coherent
from torch.utils.data import DataLoader

import torchkn

KINDS = {
    "backoff": lambda: torchkn.train(TRAIN, 4),
    "unbounded": lambda: torchkn.train(TRAIN, "inf"),
    "glm": lambda: torchkn.train(TRAIN, 4, smoothing="glm", valid=VALID),
    "mixture": lambda: torchkn.mix(
        [made("glm"), made("unbounded"), torchkn.train(VALID, 2)], valid=TEST, by_context=True
    ),
}


@cache
def made(kind):
    return KINDS[kind]()


@pytest.fixture(params=KINDS)
def lm(request):
    return made(request.param)


def test_distributions_sum_to_one(lm, kernel):
    assert_coherent(lm)
    assert lm.next_logprobs(lm.start(1))[0, lm.vocab.bos_id] == -torch.inf
    assert_close(lm.next_logprobs(lm.start(2, bos=False)).exp().sum(1), [1, 1])


def test_sentences_batches_padding_and_ngrams_agree(lm, kernel):
    text = [*TEST, ""]
    batch = lm.encode(text)
    tokens, lengths = lm.score_tokens(batch), batch.offsets.diff()
    each = tokens.logprob.split(lengths.tolist())
    assert_close(lm.score(text), [part.double().sum() for part in each])
    assert_close(lm.score(batch.to("cpu")), lm.score(iter(text)))
    assert tokens.oov.equal(batch.ids == lm.vocab.unk_id) and tokens.oov.any()
    rows = [ids[:-1].long() for ids in batch.ids.split(lengths.tolist())]
    padded = lm(torch.nn.utils.rnn.pad_sequence(rows, True, -100), lengths - 1)
    assert_close(padded, torch.nn.utils.rnn.pad_sequence(each, True))
    long = [k for k, row in enumerate(rows) if len(row) >= 5]
    ngrams = torch.stack([torch.cat([torch.tensor([lm.vocab.bos_id]), rows[k][:5]]) for k in long])
    for n in (2, 4, 6):
        assert_close(lm.score_ngrams(ngrams[:, :n]), [each[k][n - 2] for k in long])
    assert_close(lm.perplexity(text).log10, lm.score(TEST).double().sum() / 2.302585092994046, 1e-3)


def test_markers_can_be_left_off_or_written(lm):
    assert_close(lm.score([f"<s> {line} </s>" for line in TEST]), lm.score(TEST))
    assert_close(
        lm.score([f"<s> {line} </s>" for line in TEST], bos=False, eos=False), lm.score(TEST)
    )
    assert_close(
        lm.score(lm.encode([*TEST, ""]), bos=False, eos=False),
        lm.score([*TEST, ""], bos=False, eos=False),
    )
    assert_close(lm.score("w0", bos=False, eos=False), lm.score_ngrams([[lm.vocab.index("w0")]])[0])
    assert lm.score([""], eos=False).tolist() == [0]


def test_empty_inputs(lm, kernel):
    nothing = torch.zeros(0, 3, dtype=torch.long)
    assert lm.score([]).shape == lm.score_ngrams(nothing).shape == (0,)
    assert lm(nothing).shape == (0, 4)
    assert lm.next_logprobs(lm.advance(lm.start(0), nothing[:, 0])).shape == (0, len(lm.vocab))


def test_states_reorder_and_predict(lm):
    state = lm.advance(lm.start(3), torch.tensor([lm.vocab.index(w) for w in ("w0", "w1", "w2")]))
    rows, beams = lm.next_logprobs(state), torch.tensor([2, 0, 0, 1])
    assert_close(lm.next_logprobs(state[beams]), rows[beams])
    assert_close(lm.predict(["w0", "w1", "w2"], 4)[0], rows.topk(4).values)
    best = lm.vocab[int(lm.predict(TRAIN[0], 1)[1])]
    assert lm.sample(1, TRAIN[0], max_tokens=1, top_k=1) == [
        f"{TRAIN[0]} {best}".removesuffix(" </s>")
    ]


def test_equal_contexts_merge(model):
    state = model.start(2)
    for pair in (["w1", "w2"], ["unheard"] * 2, ["w0"] * 2):
        state = model.advance(state, [model.vocab.index(word) for word in pair])
    assert state[0].equal(state[1])


def test_saving_pickling_copying_and_casting(lm, tmp_path):
    lm.save(tmp_path / "m")
    expected, loaded = lm.score(TEST), torchkn.load(tmp_path / "m")
    parent = (
        torch.nn.Sequential(torch.nn.Linear(1, 1), copy.deepcopy(lm))
        .half()
        .to("cpu")
        .share_memory()
    )
    for other in (loaded, pickle.loads(pickle.dumps(loaded)), parent[1]):
        assert other.score(TEST).equal(expected)
    assert list(parent.state_dict()) == ["0.weight", "0.bias"]
    assert parent.to("meta")[1].start(2).is_meta and {b.device.type for b in parent.buffers()} == {
        "meta"
    }


def test_threads_share_a_model(lm):
    with ThreadPoolExecutor(4) as pool:
        assert all(found.equal(lm.score(TEST)) for found in pool.map(lm.score, [TEST] * 12))


@pytest.mark.parametrize("method", torch.multiprocessing.get_all_start_methods()[:2])
def test_dataloader_workers(model_path, method):
    lm = torchkn.load(model_path)
    expected = lm.score(TRAIN * 20)
    loader = DataLoader(
        TRAIN * 20, 3000, num_workers=1, collate_fn=lm.score, multiprocessing_context=method
    )
    assert torch.cat(list(loader)).equal(expected)
    assert len(torch.multiprocessing.reductions.reduction.ForkingPickler.dumps(lm)) < 1000


def test_bad_tensors_are_refused(lm):
    size = len(lm.vocab)
    for call, cause in [
        (lambda: lm(torch.tensor([[3, size]])), f"the id {size} is outside"),
        (lambda: lm.score_ngrams(torch.tensor([[-1, 3]])), "the id -1 is outside"),
        (lambda: lm(torch.tensor([[3]]), torch.tensor([2])), "the length 2"),
        (lambda: lm(torch.ones(2, 2)), "must be integers"),
        (lambda: lm(torch.tensor([3, 4])), "shape"),
        (lambda: lm.advance(lm.start(2), torch.tensor([3])), "1 ids for 2 states"),
        (lambda: lm.next_logprobs(torch.zeros(1, 99).long()), "another model"),
        (
            lambda: lm.score(torchkn.Batch(torch.tensor([3]), torch.tensor([0, 5]))),
            "offsets must rise",
        ),
        (lambda: lm.score([b"bytes"]), "must be strings"),
    ]:
        with pytest.raises(torchkn.TorchknError, match=cause):
            call()


@pytest.mark.parametrize(
    ("kind", "cause"),
    [("glm", "skip n-gram"), ("unbounded", "unlimited order"), ("mixture", "merge it")],
)
def test_what_needs_backoff_tables_says_so(kind, cause, tmp_path):
    for call in (
        lambda lm: lm.save(tmp_path / "m.arpa"),
        torchkn.quantize,
        lambda lm: torchkn.prune(lm, 0),
        lambda lm: lm.ngrams(1),
    ):
        with pytest.raises(torchkn.TorchknError, match=cause):
            call(made(kind))
    assert not list(tmp_path.iterdir())


def test_a_line_feed_inside_a_sentence_is_a_space(model):
    assert model.score(["w0\nw1", "w2"]).equal(model.score(["w0 w1", "w2"]))


def test_id_sequences_train_as_their_words_do():
    ids = [[int(word[1:]) for word in line.split()] for line in TRAIN]
    by_id = torchkn.train(map(torch.tensor, ids), 3, vocab_size=70)
    by_word = torchkn.train(TRAIN, 3, vocab=[f"w{k}" for k in range(70)], closed_vocab=True)
    assert_close(
        by_id(torch.tensor([[0, 1, 69, 0]])), by_word.score_tokens("w0 w1 w69 w0").logprob[None]
    )
    with pytest.raises(torchkn.TorchknError, match="id 99 is outside"):
        torchkn.train([[1, 99]], vocab_size=70)


def test_ids_may_be_any_view_of_an_array(model):
    ids = np.arange(3, 15).reshape(3, 4)
    for view in (ids[::-1], ids[:, ::-1], ids[:1][::-1], ids.astype(">i4"), ids.astype(np.uint16)):
        assert model(view).equal(model(view.tolist()))
    for bad in ([[3, 4], [5]], np.array([["a"]]), None):
        with pytest.raises(torchkn.TorchknError, match="rectangular array of integers"):
            model(bad)


def test_a_line_break_inside_a_sentence_warns(model, recwarn):
    model.perplexity(["w0 w1\n", "w2\r\n"])
    assert not recwarn
    for use in (model.perplexity, torchkn.train):
        with pytest.warns(torchkn.TorchknWarning, match="sentence 2 has a line break"):
            use(["w0", "w1\nw2"])


def test_mixing_warns_of_a_models_own_text():
    parts = [torchkn.train(VALID, 3), made("backoff")]
    with pytest.warns(torchkn.TorchknWarning, match="model 2 has seen 100%"):
        torchkn.mix(parts, valid=TRAIN)
    with warnings.catch_warnings(action="error"):
        torchkn.mix(parts, valid=TEST)
