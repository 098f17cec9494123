"""The states of a whole batch, and the best words after each."""

from functools import cache

import pytest
import torch
from support import TEST, TRAIN, VALID, assert_close, make_text

import torchkn
from torchkn import TorchknError


def reopened(lm, folder, name, **options):
    lm.save(folder / name, **options)
    return torchkn.load(folder / name)


pytestmark = pytest.mark.filterwarnings("ignore:stupid backoff")
MODELS = {
    "interpolated": lambda _: torchkn.train(TRAIN, 4),
    "unigrams": lambda _: torchkn.train(TRAIN, 1),
    "katz": lambda _: torchkn.train(TRAIN, 3, smoothing="katz"),
    "stupid": lambda _: torchkn.train(TRAIN, 3, smoothing="stupid"),
    "pruned": lambda _: torchkn.prune(torchkn.train(TRAIN, 4), 1e-4),
    "quantised": lambda _: torchkn.quantize(torchkn.train(TRAIN, 3), 4),
    "arpa": lambda at: reopened(torchkn.train(TRAIN, 3), at, "a.arpa"),
    "probing": lambda at: reopened(torchkn.train(TRAIN, 3), at, "a.bin", format="probing"),
    "unbounded": lambda _: torchkn.train(TRAIN, "inf"),
    "glm": lambda _: torchkn.train(TRAIN, 3, smoothing="glm", valid=VALID),
    "mixture": lambda _: torchkn.mix(
        [torchkn.train(TRAIN, 3), torchkn.train(VALID, 2)], valid=TEST, by_context=True
    ),
    "cache": lambda _: torchkn.mix([torchkn.train(TRAIN, 2)], valid=TEST, cache=5),
}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return cache(lambda name: MODELS[name](tmp_path_factory.mktemp(name)))


@pytest.fixture(params=MODELS)
def lm(request, made):
    return made(request.param)


def padded(lm):
    batch = lm.encode([*TRAIN[:6], *TEST[:6], ""], eos=False)
    rows = batch.ids.long().split(batch.offsets.diff().tolist())
    return torch.nn.utils.rnn.pad_sequence(rows, True, -100), batch.offsets.diff()


@pytest.mark.parametrize("bos", [True, False])
def test_states_are_those_of_a_loop_and_give_the_models_scores(lm, kernel, bos):
    ids, lengths = padded(lm)
    states, real, state = lm.states(ids, lengths, bos), ids >= 0, lm.start(len(ids), bos)
    for at in range(ids.shape[1]):
        assert states[:, at][real[:, at]].equal(state[real[:, at]])
        state = lm.advance(state, ids[:, at].clamp(min=0))
    rows = lm.next_logprobs(states)
    assert rows.shape == (*ids.shape, len(lm.vocab))
    found = rows.gather(2, ids.clamp(min=0).unsqueeze(2)).squeeze(2)
    assert_close(found[real], lm(ids, lengths, bos)[:, :-1][real])
    torch.testing.assert_close(lm.next_logprobs(states[0, 0]), rows[0, 0])
    assert lm.states(ids[:, :0]).shape == (len(ids), 0, states.shape[2])
    assert lm.next_top(lm.states(ids[:0].clamp(min=0)), 2)[1].shape == (0, ids.shape[1], 2)


@pytest.mark.parametrize("k", [1, 5, None])
def test_the_best_words_are_those_of_whole_rows(lm, kernel, k):
    states, k = lm.states(*padded(lm)), k or len(lm.vocab)
    rows, (logprobs, ids) = lm.next_logprobs(states), lm.next_top(states, k)
    torch.testing.assert_close(logprobs, rows.topk(k).values, atol=2e-5, rtol=0)
    torch.testing.assert_close(logprobs, rows.gather(2, ids), atol=2e-5, rtol=0)
    assert (ids.sort().values.diff() > 0).all()


def test_interpolated_models_need_no_rows(made, kernel, monkeypatch):
    for lm in (made("interpolated"), made("arpa")):
        monkeypatch.setattr(lm._core, "next_logprobs", None)
        assert lm.predict("", 3)[1].equal(lm.next_top(lm.start(), 3)[1])


def test_a_marker_in_a_packed_row_starts_a_sentence(kernel):
    draw = torch.Generator().manual_seed(0)
    rows = torch.randint(1, 9, (200, 6), generator=draw)
    lm = torchkn.train(rows, 4, vocab_size=9, bos_id=0, eos_id=0)
    packed = torch.nn.functional.pad(rows[:8], (0, 1)).view(2, -1)
    found = lm.next_logprobs(lm.states(packed)).gather(2, packed.unsqueeze(2))
    assert_close(found.view(8, 7), lm(rows[:8]))


def test_mistakes_get_a_clear_error(made):
    lm, other = made("interpolated"), torchkn.train(make_text(5), 4)
    with pytest.raises(TorchknError, match="the id -100 is outside"):
        lm.states(padded(lm)[0])
    for k in (0, len(lm.vocab) + 1, 2.5):
        with pytest.raises(TorchknError, match="k must be a whole number from 1 to"):
            lm.next_top(lm.start(), k)
    for foreign in (other, made("katz")):
        states = foreign.states(*padded(foreign))
        for call in (lm.next_top, lm.next_logprobs):
            with pytest.raises(TorchknError, match="from another model"):
                call(states)
