"""A model has one unknown word, whose spelling survives whatever is done to the model."""

import pytest
from support import TEST, TRAIN, VALID, assert_close, assert_coherent, write

import torchkn

pytestmark = pytest.mark.filterwarnings("ignore:.*(spells|discounts)")
NAMES = ["<unk>", "<UNK>", "[unk]", "<oov>"]


def with_unknowns(lines, name):
    return [" ".join(name if word in ("w5", "w9") else word for word in s.split()) for s in lines]


def arpa_words(path):
    rows = (line.split("\t") for line in path.read_text("utf-8").splitlines() if "\t" in line)
    return {word for row in rows for word in row[1].split()}


@pytest.mark.parametrize("name", NAMES)
def test_the_spelling_survives_every_command(name, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    named = ["--unk", name] * (name == "<oov>")
    write(tmp_path / "text", with_unknowns(TRAIN, name))
    write(tmp_path / "more", VALID)
    write(tmp_path / "words", [name, *(f"w{k}" for k in range(40))])
    cli("train", "text", "-o", 3, "--out", "m.safetensors", *named)
    cli("train", "more", "-o", 3, "--out", "new.safetensors", "--closed-vocab")
    cli("count", "text", "-o", 3, "--out", "counts", *named)
    for command in (
        ["train", "text", "-o", 3, "--out", "m.arpa", *named],
        ["train", "text", "-o", 3, "--vocab", "words", "--out", "out.arpa", *named],
        ["train", "text", "-o", 3, "--min-count", 3, "--out", "out.arpa", *named],
        ["train", "--counts", "counts", "-o", 3, "--out", "out.arpa", *named],
        ["train", "more", "--update", "m.arpa", "--out", "out.arpa", *named],
        ["train", "more", "--update", "m.safetensors", "--out", "out.arpa"],
        ["mix", "new.safetensors", "m.safetensors", "--weights", 1, 9, "--out", "out.arpa"],
        ["prune", "m.arpa", "out.arpa", "--entropy", 1e-4, *named],
        ["prune", "m.safetensors", "out.arpa", "--ngrams", 500],
        ["prune", "m.safetensors", "out.arpa", "--words", "words"],
        ["convert", "m.arpa", "out.arpa", "--order", 2, *named],
    ):
        cli(*command)
        path = tmp_path / ("out.arpa" if "out.arpa" in command else "m.arpa")
        assert arpa_words(path) & set(NAMES) == {name}, command
        assert_coherent(torchkn.load(path, **{"unk": name} if named else {}), tolerance=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_the_spelling_changes_no_score(name, tmp_path):
    expected = torchkn.train(with_unknowns(TRAIN, "<unk>"), 3).score_tokens(TEST)
    mixed = with_unknowns(TRAIN[:100], name) + with_unknowns(TRAIN[100:], "<unk>")
    lm = torchkn.train(mixed, 3, unk=name if name == "<oov>" else None)
    lm.save(tmp_path / "m.bin", format="probing")
    assert lm.vocab[0] == name
    for each in (lm, torchkn.load(tmp_path / "m.bin"), torchkn.mix([lm, lm], [1, 2])):
        for text in (TEST, with_unknowns(TEST, name), with_unknowns(TEST, "<unk>")):
            found = each.score_tokens(text)
            assert_close(found.logprob, expected.logprob)
            assert found.oov.equal(expected.oov)


def test_a_name_is_followed_through_the_text_settings():
    lm = torchkn.train(["A <OOV> b, [unk]"], 2, unk="<OOV>", lowercase=True)
    assert list(lm.vocab) == ["<OOV>", "<s>", "</s>", "a", "b,", "[unk]"]


def test_a_model_is_renamed_but_never_loses_a_word(cli, model_path, tmp_path):
    cli("convert", model_path, out := tmp_path / "m.arpa", "--unk", "[unk]")
    assert arpa_words(out) & set(NAMES) == {"[unk]"}
    cli("convert", model_path, out, "--unk", "w0", fails="'w0' is an ordinary word")
    for name in ("", "two words", "</s>"):
        with pytest.raises(torchkn.TorchknError, match=r"unk (must|cannot|is an empty)"):
            torchkn.train(TRAIN, 2, unk=name)


def test_a_word_of_one_model_is_not_the_unknown_word_of_another():
    ordinary = torchkn.train(with_unknowns(TRAIN, "[unk]"), 2, unk="<unk>")
    mixture = torchkn.mix([torchkn.train(with_unknowns(VALID, "[unk]"), 2), ordinary], [1, 1])
    assert mixture.vocab[0] == "<unk>" and "[unk]" in mixture.vocab
    assert_coherent(mixture)


def test_mixing_says_when_unknown_words_become_much_likelier(model, recwarn):
    names = ["Risdon Graeme", "Kyoto"]
    with pytest.warns(torchkn.TorchknWarning, match="times as likely"):
        torchkn.mix([model, torchkn.train(names, 2)], [0.5, 0.5])
    mixture = torchkn.mix([model, torchkn.train(names, 2, closed_vocab=True)], [0.5, 0.5])
    assert not [each for each in recwarn if "times as likely" in str(each.message)]
    assert mixture.score_ngrams("unheard") < model.score_ngrams("unheard")
