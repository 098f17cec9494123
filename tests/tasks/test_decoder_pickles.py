"""A pickled or copied decoder has the model that the original has."""

import copy
import io
import os
import pickle
from multiprocessing.reduction import ForkingPickler

import pytest
from binaries import binary
from speech import CORPUS, LETTERS, misheard, spoken
from support import ROOT

import torchkn
from torchkn import CTCDecoder, TorchknError, ctc

CAT = spoken(LETTERS, misheard("the c", "a", "u", "t sat"))
OTHER = [line.replace("cat", "cut") for line in CORPUS]
MAKERS = {
    "path": lambda path: CTCDecoder(LETTERS, path),
    "loaded": lambda path: CTCDecoder(LETTERS, torchkn.load(path), lexicon=["the cat cut sat"]),
    "ctc": lambda path: ctc.build_ctcdecoder(LETTERS, path),
    "several": lambda path: ctc.BeamSearchDecoderCTC(
        ctc.Alphabet.build_alphabet(LETTERS), ctc.MultiLanguageModel([ctc.LanguageModel(path)] * 2)
    ),
}


def heard(decoder):
    if isinstance(decoder, CTCDecoder):
        return decoder(CAT)[0].text, decoder(CAT)[0].score
    return decoder.decode_beams(CAT)[0][::4]


def sent(decoder):
    return pickle.loads(ForkingPickler.dumps(decoder))


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("name", ["m.safetensors", "m.arpa"])
def test_a_copy_keeps_the_model_when_its_file_is_replaced(make, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torchkn.train(CORPUS, 3).save(name)
    decoder = MAKERS[make](name)
    stored, expected = pickle.dumps(decoder), heard(decoder)
    monkeypatch.chdir(ROOT)
    assert heard(sent(decoder)) == expected
    torchkn.train(OTHER, 3).save(tmp_path / name)
    assert (expected[0], heard(MAKERS[make](tmp_path / name))[0]) == ("the cat sat", "the cut sat")
    for copier in (sent, copy.copy, copy.deepcopy, lambda _: pickle.loads(stored)):
        assert heard(copier(decoder)) == expected


@pytest.mark.parametrize("make", ["path", "loaded", "ctc"])
def test_workers_map_the_same_file_or_say_that_it_changed(make, tmp_path):
    torchkn.train(CORPUS, 3).save(path := tmp_path / "m.safetensors")
    message = ForkingPickler.dumps(decoder := MAKERS[make](path))
    assert len(message) < len(pickle.dumps(decoder)) / 2
    torchkn.train(OTHER, 3).save(path)
    with pytest.raises(TorchknError, match=r"m\.safetensors: the file changed"):
        pickle.loads(message)


@pytest.mark.parametrize("make", MAKERS)
def test_a_pickle_names_one_function(make):
    names = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    decoder = MAKERS[make](binary("probing"))
    assert heard(Watching(io.BytesIO(pickle.dumps(decoder))).load()) == heard(decoder)
    assert names == {"torchkn._restore_decoder"}


class Mine(CTCDecoder):
    pass


def test_a_subclass_and_the_labels_description_survive():
    decoder = Mine(["-", "_", *LETTERS[2:]], blank="-", word_boundary="delimiter:_")
    decoder.note = "kept"
    twin = pickle.loads(pickle.dumps(decoder))
    assert (type(twin), twin.note, twin.description) == (Mine, "kept", decoder.description)


def test_a_replaced_file_is_not_saved_as_the_decoders_model(tmp_path):
    torchkn.train(CORPUS, 3).save(path := tmp_path / "m.arpa")
    decoder = ctc.build_ctcdecoder(LETTERS, path)
    torchkn.train(OTHER, 3).save(path)
    with pytest.raises(TorchknError, match=r"m\.arpa: the file has changed"):
        decoder.save_to_dir(tmp_path / "saved")
    assert not os.listdir(tmp_path / "saved/language_model")


@pytest.mark.parametrize("name", ["loaded", "path", "ctc", "transcript"])
def test_the_second_releases_pickles_open(name, monkeypatch):
    monkeypatch.chdir(ROOT / "tests/data/v2/pickles")  # two of them name model.safetensors
    with open(f"{name}.pickle", "rb") as file:
        old = pickle.load(file)
    for each in (old, pickle.loads(pickle.dumps(old))):
        found = (each.text, each.score) if name == "transcript" else heard(each)
        assert found == ("the cat sat", pytest.approx(-6.77573, abs=1e-4))
        assert name != "transcript" or [word.end for word in each.words] == [5, 13, 21]
