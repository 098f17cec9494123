"""`torchkn.ctc.ctc_decoder` gives what torchaudio's gets from flashlight."""

import itertools
import math

import numpy as np
import pytest
import torch
from support import write

import torchkn
from torchkn import kenlm
from torchkn.ctc import ctc_decoder

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
TOKENS = ["-", "|", "a", "b", "c"]
LEXICON = ["a a |", "ab a b |", "bee a b |", "ab a a b |", "cab\tc a b |", "new b c |", "ba b a |"]
EXHAUSTIVE = {"beam_size": 100_000, "beam_threshold": 500}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flashlight")
    torchkn.train(["a ab cab", "bee a", "cab ab a", "ba bee bee"], 3).save(folder / "words.arpa")
    torchkn.train(["a b | c a |", "b b a |", "c | a b"], 3).save(folder / "tokens.arpa")
    write(folder / "lexicon", LEXICON)
    write(folder / "one spelling", [line for line in LEXICON if line != "ab a a b |"])
    return folder


def noise(seed, frames=6):
    return torch.from_numpy(np.random.default_rng(seed).normal(0, 3, (1, frames, 5))).float()


def clear(said):
    """Emissions in which each frame has one sure token."""
    return 20 * torch.eye(5)[[TOKENS.index(each) for each in said]][None] - 20


def flashlight(emissions, lexicon, lm, **given):
    """Its hypotheses as (words, tokens, timesteps, score), from its own classes."""
    fl = pytest.importorskip("flashlight.lib.text.decoder")
    from flashlight.lib.text.decoder.kenlm import KenLM
    from flashlight.lib.text.dictionary import Dictionary

    entries = [line.split() for line in lexicon.read_text().splitlines()] if lexicon else []
    words = [*dict.fromkeys(word for word, *_ in entries), "<unk>"] if lexicon else TOKENS
    model = fl.ZeroLM() if lm is None else KenLM(str(lm), Dictionary(words))
    options = {"beam_size_token": 5, "lm_weight": 2, "sil_score": 0, "log_add": False}
    options |= EXHAUSTIVE | given | {"criterion_type": fl.CriterionType.CTC}
    if lexicon:
        trie = fl.Trie(len(TOKENS), 1)
        for word, *spelling in entries:
            trie.insert([TOKENS.index(each) for each in spelling], words.index(word), 0)
        trie.smear(fl.SmearingMode.MAX)
        options = fl.LexiconDecoderOptions(**{"word_score": 0, "unk_score": -math.inf} | options)
        search = fl.LexiconDecoder(options, trie, model, 1, 0, len(words) - 1, [], False)
    else:
        search = fl.LexiconFreeDecoder(fl.LexiconFreeDecoderOptions(**options), model, 1, 0, [])
    for each in search.decode(emissions.data_ptr(), *emissions.shape[1:]):
        path = np.array(each.tokens)
        steps = np.flatnonzero((np.diff(path, prepend=-1) != 0) & (path != 0))
        written = [words[k] for k in each.words if k >= 0]
        yield written, path[steps].tolist(), steps.tolist(), each.score


def plain(found):
    return [(h.words, h.tokens.tolist(), h.timesteps.tolist(), round(h.score, 3)) for h in found]


@pytest.mark.parametrize(
    ("lexicon", "lm", "options"),
    [
        ("lexicon", "words.arpa", {}),
        ("lexicon", "words.arpa", {"lm_weight": 0.7, "word_score": 2.5, "sil_score": -1.5}),
        ("lexicon", "words.arpa", {"unk_score": 1.0, "word_score": -1}),
        ("one spelling", "words.arpa", {"log_add": True, "sil_score": 0.5}),
        ("lexicon", None, {"word_score": 1, "unk_score": -2}),
        (None, "tokens.arpa", {}),
        (None, "tokens.arpa", {"beam_size_token": 2, "sil_score": 1}),
        (None, "tokens.arpa", {"log_add": True, "lm_weight": 0.5}),
        (None, None, {}),
    ],
)
def test_scores_are_flashlights(lexicon, lm, options, folder):
    lexicon, lm = lexicon and folder / lexicon, lm and folder / lm
    decoder = ctc_decoder(lexicon, TOKENS, lm, nbest=3, **EXHAUSTIVE, **options)
    for emissions in map(noise, range(10)):
        if "unk_score" in options:  # flashlight does not let an unknown word's last token repeat
            emissions[0, 1::2, 1:] = -100
        expected = list(itertools.islice(flashlight(emissions, lexicon, lm, **options), 3))
        words, tokens, _, scores = zip(*plain(decoder(emissions)[0]), strict=True)
        assert scores == pytest.approx([each[3] for each in expected], abs=2e-3)
        if lm and not {"unk_score", "log_add"} & {*options}:  # or no one alignment is the best
            assert [*(words if lexicon else tokens)] == [each[not lexicon] for each in expected]


@pytest.mark.parametrize("said", ["-aa-b||-ca-b|", "|-a|-|-ba|--", "a-ab|", "---", "|"])
@pytest.mark.parametrize("lexicon", ["lexicon", None])
def test_tokens_and_timesteps_are_flashlights(said, lexicon, folder):
    lexicon, lm = (
        lexicon and folder / lexicon,
        folder / ("words.arpa" if lexicon else "tokens.arpa"),
    )
    [[found]] = ctc_decoder(lexicon, TOKENS, lm)(emissions := clear(said))
    *expected, score = next(flashlight(emissions, lexicon, lm, beam_size=50, beam_threshold=50))
    assert [*plain([found])[0][:3]] == expected and found.score == pytest.approx(score, abs=1e-3)
    assert (found.tokens.dtype, found.timesteps.dtype) == (torch.int64, torch.int32)


@pytest.mark.parametrize("log_add", [False, True])
def test_a_score_is_that_of_the_best_alignment_or_of_all(log_add, folder):
    emissions, model = noise(0, 5), kenlm.Model(folder / "tokens.arpa")
    totals, rows = {}, emissions[0].tolist()
    for path in itertools.product(range(5), repeat=5):
        text = " ".join(TOKENS[k] for k, _ in itertools.groupby((1, *path)) if k)[2:]
        score = sum(map(list.__getitem__, rows, path)) + 1.5 * model.score(text) - path.count(1)
        totals[text] = (np.logaddexp if log_add else max)(totals.get(text, -np.inf), score)
    options = {"lm_weight": 1.5, "sil_score": -1, "log_add": log_add, "nbest": 20} | EXHAUSTIVE
    found = ctc_decoder(None, TOKENS, folder / "tokens.arpa", **options)(emissions)[0]
    assert [h.score for h in found] == pytest.approx(sorted(totals.values())[:-21:-1], abs=1e-3)


@pytest.mark.parametrize("lexicon", ["lexicon", None])
def test_skipping_hopeless_extensions_changes_no_best_text(lexicon, folder, monkeypatch):
    lexicon, lm = (
        lexicon and folder / lexicon,
        folder / ("words.arpa" if lexicon else "tokens.arpa"),
    )
    batch, found = torch.cat([noise(seed, 40) for seed in range(20)]), []
    for _ in range(2):
        decoder = ctc_decoder(lexicon, TOKENS, lm, beam_size=20, word_score=6)
        found.append([best.score for [best] in decoder(batch)])
        monkeypatch.setattr("torchkn.ctc.flashlight.Weights.most_gain", math.inf)
    assert found[0] == pytest.approx(found[1])


def test_chunks_and_batches_give_the_same(folder):
    decoder = ctc_decoder(folder / "lexicon", TOKENS, folder / "words.arpa", nbest=4)
    batch, lengths = torch.cat([noise(seed, 30) for seed in range(3)]), torch.tensor([30, 11, 0])
    for emissions, size, whole in zip(batch, lengths, decoder(batch, lengths), strict=True):
        decoder.decode_begin()
        for chunk in emissions[:size].split(7):
            decoder.decode_step(chunk)
            assert decoder.get_final_hypothesis()
        decoder.decode_end()
        assert plain(decoder.get_final_hypothesis()) == plain(whole)
    with pytest.raises(RuntimeError, match="decode_begin"):
        decoder.decode_step(batch[0])


def test_files_of_tokens_and_of_the_models_words(folder, tmp_path):
    tokens = write(tmp_path / "tokens", ["_", "#", "A a", "B", "C"])
    options = {"blank_token": "_", "sil_token": "#"}
    words = write(tmp_path / "words", TOKENS)
    renamed = ctc_decoder(None, tokens, folder / "tokens.arpa", words, **options)
    expected = ctc_decoder(None, TOKENS, folder / "tokens.arpa")(noise(1))[0]
    assert plain(renamed(noise(1))[0]) == plain(expected)
    decoder = ctc_decoder(write(tmp_path / "lexicon", ["Abba a B B A #"]), tokens, **options)
    [[found]] = decoder(clear("ab-ba|"))
    assert found.words == ["Abba"] and decoder.idxs_to_tokens(found.tokens) == [*"#ABBA#"]


def test_pieces_need_no_silence(tmp_path):
    lexicon = write(tmp_path / "lexicon", ["one a", "two a b", "three c"])
    [[found]] = ctc_decoder(lexicon, TOKENS, sil_token="-")(clear("aa-abbc-"))
    assert found.words == ["one", "two", "three"] and found.timesteps.tolist() == [1, 4, 5, 7]


def test_errors_have_torchaudios_types(folder, tmp_path):
    decoder = ctc_decoder(None, TOKENS)
    for kind, message, call in [
        (ValueError, "'_' is not one of the", lambda: ctc_decoder(None, TOKENS, blank_token="_")),
        (ValueError, "listed twice", lambda: ctc_decoder(None, [*TOKENS, "a"])),
        (
            ValueError,
            "x:2: 'z'",
            lambda: ctc_decoder(write(tmp_path / "x", ["a a", "z z"]), TOKENS),
        ),
        (RuntimeError, "y:1: expected", lambda: ctc_decoder(write(tmp_path / "y", ["a"]), TOKENS)),
        (ValueError, "absent", lambda: ctc_decoder(tmp_path / "absent", TOKENS)),
        (RuntimeError, "absent", lambda: ctc_decoder(None, TOKENS, tmp_path / "absent")),
        (ValueError, "or a path, not object", lambda: ctc_decoder(None, TOKENS, object())),
        (RuntimeError, "batch, frames, 5", lambda: decoder(noise(0)[0])),
        (ValueError, "floats", lambda: decoder(noise(0).long())),
        (ValueError, "lengths", lambda: decoder(noise(0), [9])),
        (ValueError, "NaN", lambda: decoder(noise(0) * math.nan)),
    ]:
        with pytest.raises(kind, match=message) as caught:
            call()
        assert isinstance(caught.value, torchkn.TorchknError)
