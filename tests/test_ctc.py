"""`torchkn.ctc` has pyctcdecode's interface, and its scores."""

import inspect
import json
import math
import pickle

import numpy as np
import pytest
import torch
from binaries import WORDS, binary
from speech import CORPUS, LETTERS, all_texts, misheard, noisy, spoken
from support import ROOT, pretrained, python

import torchkn
from torchkn import ctc, kenlm
from torchkn.models.files.model_file import ModelFile, write_model

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
EXHAUSTIVE = {"beam_width": 10_000, "beam_prune_logp": -1e3, "token_min_logp": -1e3}
SMALL = ["", " ", "a", "b"]
CAT = spoken(LETTERS, misheard("the ", "c", "k", "at sat"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    torchkn.train(CORPUS, 3).save(folder / "m.arpa")
    torchkn.train(CORPUS, 3, lowercase=True).save(folder / "lower.safetensors")
    torchkn.train(["a b", "ab a b", "b b ab", "ba"], 3).save(folder / "ab.arpa")
    torchkn.train(["aa b", "b a aa"], 2).save(folder / "aa.arpa")
    return folder


@pytest.fixture
def decoder(folder):
    return ctc.build_ctcdecoder(LETTERS, folder / "m.arpa")


@pytest.fixture
def real():
    pytest.importorskip("kenlm")
    return pytest.importorskip("pyctcdecode")


def formula(path, text, unigrams, alpha, beta, offset, boundary):
    rows = list(kenlm.Model(path).full_scores(text, boundary, boundary))
    words = text.split()
    unknown = sum(
        row[2] or bool(unigrams and w not in unigrams) for row, w in zip(rows, words, strict=False)
    )
    return alpha * math.log(10) * (sum(row[0] for row in rows) + offset * unknown) + beta * len(
        words
    )


def assert_scores(decoder, language, **options):
    logits = np.random.default_rng(0).normal(0, 2, (5, 4)).astype(np.float32)
    acoustic = all_texts(logits, SMALL)
    beams = decoder.decode_beams(logits, **EXHAUSTIVE, **options)
    assert {b[0]: b[3] for b in beams} == pytest.approx(acoustic, abs=1e-4)
    totals = {text: score + language(text) for text, score in acoustic.items()}
    assert {b[0]: b[4] for b in beams} == pytest.approx(totals, abs=1e-3)
    assert [b[4] for b in beams] == sorted((b[4] for b in beams), reverse=True)


@pytest.mark.parametrize("unigrams", [None, ["a", "ab", "bb"]])
def test_scores_follow_its_formula_through_reset_params(folder, unigrams):
    decoder = ctc.build_ctcdecoder(SMALL, folder / "ab.arpa", unigrams)
    for change, weights in [
        ({}, (0.5, 1.5, -10, True)),
        (
            {"alpha": 0.9, "unk_score_offset": -3.0, "lm_score_boundary": False},
            (0.9, 1.5, -3, False),
        ),
        ({"alpha": 0, "beta": -1}, (0, -1, -3, False)),
    ]:
        decoder.reset_params(**change)
        assert_scores(decoder, lambda t, w=weights: formula(folder / "ab.arpa", t, unigrams, *w))


def test_several_models_give_their_mean(folder):
    one, other = (
        (folder / "ab.arpa", None, 0.7, 1.0, -4.0),
        (folder / "aa.arpa", ["aa"], 0.2, 0.0, -1.0),
    )
    model = ctc.MultiLanguageModel([ctc.LanguageModel(*one), ctc.LanguageModel(*other)])
    decoder = ctc.BeamSearchDecoderCTC(ctc.Alphabet.build_alphabet(SMALL), model)
    assert_scores(decoder, lambda t: sum(formula(p, t, *w, True) for p, *w in (one, other)) / 2)
    state, total = model.get_start_state(), 0
    for word in ("aa", "b"):
        score, state = model.score(state, word, word == "b")
        total += score
    _, found, _, acoustic, score = decoder.decode_beams(spoken(SMALL, "aa b"))[0]
    assert found == state and score - acoustic == pytest.approx(total, abs=1e-4)


def test_each_word_of_a_hotword_earns_its_weight_and_pays_no_offset(folder):
    def language(text):
        words = text.split()
        bonus = 3 * words.count("a") + (3 + 0.5 * 10 * math.log(10)) * words.count("bb")
        return bonus + formula(folder / "ab.arpa", text, None, 0.5, 1.5, -10, True)

    decoder = ctc.build_ctcdecoder(SMALL, folder / "ab.arpa")
    assert_scores(decoder, language, hotwords=["a bb", " "], hotword_weight=3)
    assert_scores(
        ctc.build_ctcdecoder(SMALL), lambda text: 10 * text.split().count("b"), hotwords=["b"]
    )


def test_a_hotword_outside_the_model_is_written(decoder):
    logits = spoken(LETTERS, misheard("the ", "k", "c", "at sat"))
    assert decoder.decode(logits) == "the cat sat"
    assert decoder.decode(logits, hotwords=["Kat"]) == "the kat sat"


def test_the_four_calls_agree(decoder):
    batch = [noisy(text, seed) for seed, text in enumerate(CORPUS)]
    beams = [decoder.decode_beams(each) for each in batch]
    assert decoder.decode_beams_batch(None, batch) == [[(b[0], *b[2:]) for b in x] for x in beams]
    assert decoder.decode_batch(None, batch) == list(map(decoder.decode, batch))
    assert decoder.decode_batch(None, batch) == [each[0][0] for each in beams]
    assert all(each[0][4] - each[-1][4] <= 10 for each in beams)
    assert decoder.decode_beams(CAT)[0][2] == [("the", (0, 5)), ("cat", (8, 13)), ("sat", (16, 21))]
    padded = np.stack(
        [np.pad(CAT, [(0, 9), (0, 0)], constant_values=-100), np.full((31, 29), -100.0)]
    )
    for each in (padded, torch.from_numpy(padded)):
        assert decoder.decode_batch(None, each) == ["the cat sat", ""]
    assert decoder.decode(np.exp(CAT)) == pickle.loads(pickle.dumps(decoder)).decode(CAT + 3)


def test_a_state_carries_a_text_on(folder):
    decoder = ctc.build_ctcdecoder(LETTERS, folder / "m.arpa", lm_score_boundary=False)
    first = decoder.decode_beams(spoken(LETTERS, "the cat"))[0]
    second = decoder.decode_beams(spoken(LETTERS, "sat on"), lm_start_state=first[1])[0]
    whole = decoder.decode_beams(spoken(LETTERS, "the cat sat on"))[0]
    assert first[4] + second[4] == pytest.approx(whole[4], abs=1e-4) and second[1] == whole[1]


def test_capitals_and_unknown_neighbours_do_no_harm(folder):
    capitals = ctc.build_ctcdecoder([each.upper() for each in LETTERS], folder / "m.arpa")
    assert capitals.decode(CAT) == "THE CAT SAT"
    said = [{" ": 0.99, "": 0.01} if each == " " else each for each in "the zorgle blimpy sat"]
    assert capitals.decode(spoken(LETTERS, said)) == "THE ZORGLE BLIMPY SAT"


@pytest.mark.parametrize("name", ["probing", "trie", "trie-unspelled"])
def test_a_binary_decodes_as_its_arpa_file_does(name):
    logits = [noisy("book a table for two", seed, clarity=5) for seed in range(5)]
    paths = (
        (binary(name), WORDS if "unspelled" in name else None),
        (ROOT / "tests/data/kenlm/model.arpa",),
    )
    ours, arpa = (ctc.build_ctcdecoder(LETTERS, *each).decode_batch(None, logits) for each in paths)
    assert ours == arpa != ctc.build_ctcdecoder(LETTERS).decode_batch(None, logits)


@pytest.mark.parametrize(
    "labels",
    [
        ["<pad>", "<s>", "</s>", "<unk>", "|", "A"],
        ["a", " ", "|"],
        ["_", "a", "[UNK]"],
        ["[PAD]", "[UNK]", "[CLS]", "a", "##b"],
        ["<unk>", "▁a", "b", "▁", "_"],
    ],
)
def test_labels_are_read_as_pyctcdecode_reads_them(labels, real):
    assert (
        ctc.Alphabet.build_alphabet(labels).dumps() == real.Alphabet.build_alphabet(labels).dumps()
    )


def test_signatures_are_pyctcdecodes(real):
    def arguments(function):
        return [(p.name, p.default) for p in inspect.signature(function).parameters.values()]

    assert arguments(ctc.build_ctcdecoder) == arguments(real.build_ctcdecoder)
    for name in ("Alphabet", "BeamSearchDecoderCTC", "LanguageModel"):
        ours, theirs = getattr(ctc, name), getattr(real, name)
        assert arguments(ours) == arguments(theirs)
        for method, value in inspect.getmembers(theirs, callable):
            if not method.startswith("_"):
                assert arguments(getattr(ours, method)) == arguments(value), method


@pytest.mark.parametrize("labels", [LETTERS, ["<unk>", "▁the", "▁c", "▁k", "at", "▁s", "▁", "x"]])
def test_folders_pass_both_ways_with_equal_results(labels, folder, real, tmp_path):
    said = misheard("the ", "c", "k", "at xx")
    if labels != LETTERS:
        said = ["▁the", {"▁c": 0.4, "▁k": 0.6}, "at", "▁", "x"]
    theirs = real.build_ctcdecoder(labels, str(folder / "m.arpa"), alpha=0.7, beta=0.3)
    logits = spoken(theirs._alphabet.labels, said, theirs._alphabet.labels.index(""))
    theirs.save_to_dir(tmp_path)
    ctc.BeamSearchDecoderCTC.load_from_dir(tmp_path).save_to_dir(tmp_path / ".again")
    expected = theirs.decode_beams(logits)[0]
    for package in (ctc, real):
        found = package.BeamSearchDecoderCTC.load_from_dir(tmp_path / ".again").decode_beams(
            logits
        )[0]
        assert found[0] == expected[0] and found[3:] == pytest.approx(expected[3:], abs=1e-4)


def test_saving_again_keeps_the_model_and_refuses_another(decoder, folder, tmp_path):
    decoder.save_to_dir(tmp_path)
    loaded = ctc.BeamSearchDecoderCTC.load_from_dir(tmp_path)
    loaded.reset_params(alpha=0.0)
    loaded.save_to_dir(tmp_path)
    assert ctc.BeamSearchDecoderCTC.load_from_dir(tmp_path).decode(CAT) == "the kat sat"
    for other in (folder / "ab.arpa", None):
        with pytest.raises(ValueError, match="save to another"):
            ctc.build_ctcdecoder(LETTERS, other).save_to_dir(tmp_path)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("alphabet.json", "[]"),
        ("alphabet.json", '{"labels": [1], "is_bpe": false}'),
        ("language_model/attrs.json", "{"),
        ("language_model/attrs.json", json.dumps(dict.fromkeys(ctc.LanguageModel.JSON_ATTRS))),
        ("language_model/second.arpa", ""),
    ],
)
def test_a_broken_folder_names_the_file(name, text, decoder, tmp_path):
    decoder.save_to_dir(tmp_path)
    (tmp_path / name).write_text(text)
    with pytest.raises(torchkn.TorchknError, match=name.split("/")[-1]):
        ctc.BeamSearchDecoderCTC.load_from_dir(tmp_path)


def test_a_folder_comes_from_the_hubs_cache(decoder, tmp_path):
    pytest.importorskip("huggingface_hub")
    decoder.save_to_dir(tmp_path / "models--owner--name/snapshots" / (commit := "a" * 40))
    options = {"cache_dir": tmp_path, "revision": commit, "local_files_only": True}
    found = ctc.BeamSearchDecoderCTC.load_from_hf_hub("owner/name", **options)
    assert found.decode(CAT) == "the cat sat"
    with pytest.raises(torchkn.TorchknError, match="owner/absent: cannot get"):
        ctc.BeamSearchDecoderCTC.load_from_hf_hub("owner/absent", **options)


def test_a_score_written_in_python_is_refused(folder):
    class Own(ctc.LanguageModel):
        def score(self, *_):
            return 0.0, None

    with pytest.raises(ValueError, match=r"cannot call the score of .*Own"):
        ctc.BeamSearchDecoderCTC(ctc.Alphabet.build_alphabet(LETTERS), Own(folder / "m.arpa"))


def test_it_needs_no_other_package(folder):
    program = (
        "import sys; sys.modules.update(kenlm=None, pyctcdecode=None, torch=None)\n"
        "import numpy, torchkn.ctc as pyctcdecode\n"
        "print(pyctcdecode.build_ctcdecoder(['a', ' '], sys.argv[1]).decode(numpy.eye(3)))"
    )
    assert python("-c", program, folder / "ab.arpa").stdout == "a\n"


@pytest.mark.parametrize("unigrams", [None, ["CAT", "the"]])
def test_known_words_are_known_through_the_models_normalising(unigrams, folder, real):
    model = torchkn.ctc_language_model(folder / "lower.safetensors", unigrams)
    start = model.get_start_state()
    model = pickle.loads(pickle.dumps(model))
    assert isinstance(model, real.LanguageModel)
    assert model.score(start, "The") == model.score(start, "the")
    assert model.score(start, "Cat")[0] > model.score(start, "kat")[0] + 5
    assert (model.score_partial_token("CA"), model.score_partial_token("KA")) == (0, -10)


def assert_same_best(ours, theirs, logits, **options):
    found, expected = (each.decode_beams(logits, **options)[0] for each in (ours, theirs))
    assert found[0] == expected[0] and found[3:] == pytest.approx(expected[3:], abs=1e-3)


@pytest.mark.parametrize("said", ["ring at&t now", "ring b&q now", "you & me"])
def test_a_mark_that_is_a_word_is_not_split_from_others(said, real, tmp_path):
    torchkn.train([*CORPUS, "ring at&t now", "you & me"], 3).save(path := str(tmp_path / "m.arpa"))
    labels = [*LETTERS, "&"]
    decoders = (package.build_ctcdecoder(labels, path) for package in (ctc, real))
    assert_same_best(*decoders, spoken(labels, said))


def test_pieces_that_are_the_models_words(real, tmp_path):
    lines = ["#To #the # x ing", "#to #To , #the"] * 2 + ["#to ing"]
    torchkn.train(lines, 3).save(path := str(tmp_path / "m.arpa"))
    labels = ["", "▁#to", "▁#To", "▁#the", "▁#", "▁x", "▁ing", "▁,", "▁#new"]
    decoders = [package.build_ctcdecoder(labels, path) for package in (ctc, real)]
    for said in (labels[1:], ["▁#to", {"▁#To": 0.4, "▁#to": 0.6}, "▁,", "▁#the"]):
        assert_same_best(*decoders, spoken(labels, said))


@pytest.mark.parametrize(
    ("labels_case", "model_case"),
    [(str.upper, str.lower), (str.lower, str.upper), (str.upper, str.title)],
)
def test_pyctcdecodes_own_search_matches_another_case(labels_case, model_case, real, tmp_path):
    for name, case in (("m.arpa", model_case), ("same.arpa", labels_case)):
        corpus = [*CORPUS, "die straße" if name == "m.arpa" else "die strasse"]
        lines = [case(x) if case != str.title else x.replace("cat", "Cat") for x in corpus]
        torchkn.train(lines, 3).save(tmp_path / name)
    labels, path = list(map(labels_case, LETTERS)), tmp_path / "m.arpa"
    expected = real.build_ctcdecoder(labels, str(tmp_path / "same.arpa"))
    alphabet = real.Alphabet.build_alphabet(labels)
    adapted = real.BeamSearchDecoderCTC(alphabet, torchkn.ctc_language_model(path))
    (ours := ctc.build_ctcdecoder(labels, path)).save_to_dir(tmp_path / "saved")
    saved = [each.BeamSearchDecoderCTC.load_from_dir(tmp_path / "saved") for each in (real, ctc)]
    assert expected.decode(CAT) == labels_case("the cat sat")
    for decoder in (adapted, ours, *saved):
        for logits in (CAT, spoken(LETTERS, "die strasse")):
            assert_same_best(decoder, expected, logits)


@pytest.mark.filterwarnings("error::torchkn.TorchknWarning")
@pytest.mark.parametrize("format", [None, "probing", "trie"])
def test_a_checkpoint_or_a_binary_is_saved_in_the_labels_case(format, folder, real, tmp_path):
    source = folder / "lower.safetensors"
    if format:
        write_model(
            source := tmp_path / "m.bin", ModelFile(folder / "m.arpa").read(), format=format
        )
    decoder = ctc.build_ctcdecoder(list(map(str.upper, LETTERS)), source)
    for _ in range(2):
        decoder.save_to_dir(saved := tmp_path / "saved")
    assert [each.name for each in saved.glob("*/*.bin")] == [f"{source.stem}.bin"]
    for package in (ctc, real):
        found = package.BeamSearchDecoderCTC.load_from_dir(saved).decode_beams(CAT)[0]
        assert found[0] == "THE CAT SAT"
        assert found[3:] == pytest.approx(decoder.decode_beams(CAT)[0][3:], abs=1e-4)


@pytest.mark.parametrize("options", [{"order": 1}, {"order": 2, "strip_punctuation": True}])
def test_a_checkpoint_that_no_binary_can_hold_is_copied(options, tmp_path):
    torchkn.train(CORPUS, **options).save(path := tmp_path / "m.safetensors")
    ctc.build_ctcdecoder(list(map(str.upper, LETTERS)), path).save_to_dir(tmp_path / "saved")
    assert (tmp_path / "saved/language_model" / path.name).read_bytes() == path.read_bytes()


@pytest.mark.parametrize("kind", [np.int64, np.int8, np.uint8])
def test_whole_numbers_are_logits(kind, decoder, folder, real):
    logits = (noisy("the cat sat", 0, clarity=9) + 9).astype(kind)
    expected = decoder.decode_beams(logits.astype(np.float32))
    for form in (logits, torch.from_numpy(logits), logits.tolist()):
        assert decoder.decode_beams(form) == expected
    theirs = real.build_ctcdecoder(LETTERS, str(folder / "m.arpa"))
    assert expected[0][0] == theirs.decode(logits.astype(np.int64))


@pytest.mark.parametrize("huge", [math.inf, 1e9])
def test_weights_may_be_infinite(huge, folder, tmp_path):
    logits = spoken(LETTERS, [*"the ", {"k": 0.99, "c": 0.01}, *"at sat"])
    decoder = ctc.build_ctcdecoder(LETTERS, folder / "m.arpa", alpha=0.01, unk_score_offset=-1)
    assert decoder.decode(logits) == "the kat sat"
    assert decoder.decode(logits, hotwords=["cat"], hotword_weight=huge) == "the cat sat"
    decoder.reset_params(unk_score_offset=-huge, alpha=0.5)
    decoder.save_to_dir(tmp_path)
    for each in (decoder, ctc.BeamSearchDecoderCTC.load_from_dir(tmp_path)):
        assert each.decode(logits, beam_prune_logp=-huge, token_min_logp=-huge) == "the cat sat"
        assert each.decode(logits, hotwords=["kat"]) == "the kat sat"
        assert each.decode(spoken(LETTERS, "zz qq the cat")) == "zz qq the cat"
    with pytest.raises(torchkn.TorchknError, match="the beam must be a whole number"):
        decoder.decode_beams(logits, beam_width=2.5)


@pytest.mark.slow
def test_it_serves_in_the_speech_pipeline(tmp_path):
    transformers, soundfile = map(pytest.importorskip, ("transformers", "soundfile"))
    name = "facebook/wav2vec2-base-960h"
    processor, network = pretrained("AutoProcessor", name), pretrained("AutoModelForCTC", name)
    torchkn.train(ROOT / "examples/corpus.txt", 3).save(tmp_path / "m.arpa")
    ids = processor.tokenizer.get_vocab()
    pipeline = transformers.AutomaticSpeechRecognitionPipeline(
        model=network,
        tokenizer=processor.tokenizer,
        feature_extractor=processor.feature_extractor,
        decoder=ctc.build_ctcdecoder(sorted(ids, key=ids.get), tmp_path / "m.arpa"),
    )
    samples, rate = soundfile.read(ROOT / "examples/speech/requests.flac", dtype="float32")
    samples, rate = pytest.importorskip("soxr").resample(samples, rate, 16000), 16000
    found = pipeline(samples, return_timestamps="word")
    assert found["text"].startswith("BUY TWO TICKETS TO")
    assert [each["text"] for each in found["chunks"]] == found["text"].split()
    times = [time for each in found["chunks"] for time in each["timestamp"]]
    assert times == sorted(times) and 0.8 * len(samples) / rate < times[-1] < len(samples) / rate
