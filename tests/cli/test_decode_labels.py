"""How `torchkn decode` reads and shows labels, languages and references."""

import json

import numpy as np
import pytest
import safetensors.numpy
import safetensors.torch
import torch
from speech import CORPUS, LETTERS, spoken
from support import write

import torchkn


@pytest.fixture
def decode(cli, tmp_path):
    def run(labels, logits, *flags, **options):
        safetensors.numpy.save_file(logits, path := tmp_path / "logits.safetensors")
        names = write(tmp_path / "labels.json", [json.dumps(labels)])
        return cli("decode", path, "--labels", names, *flags, **options)

    return run


def test_the_description_is_shown_and_each_part_can_be_overruled(decode, tmp_path):
    labels = ["<pad>", "|", "/", "%", *"act"]
    logits = {"u": spoken(labels, "a/ca%t", 7)}
    torchkn.train(CORPUS, 2).save(lm := tmp_path / "lm")
    assert decode(labels, logits).err == (
        "torchkn: 8 labels; the blank is 7 (by the logits' width); the label '|' parts words "
        "(by name); nothing is written for <pad> (by name)\n"
    )
    flags = ["--blank", 7, "--word-boundary", "delimiter:/", "--silent", "<pad> %", "-m", lm]
    found = decode(labels, logits, *flags)
    assert found.out == "u a cat\n"
    assert found.err.count("(as given)") == 3 and "the model scores words" in found.err


def test_probabilities_give_what_their_logs_do(decode):
    logits, flags = spoken(LETTERS, "a cat"), ["--format", "json"]
    [record] = json.loads(decode(LETTERS, {"u": np.exp(logits) * 0.985}, *flags).out)
    [found] = torchkn.CTCDecoder(LETTERS)(np.exp(logits) * 0.985)
    assert record["text"] == found.text == "a cat"
    assert record["score"] == pytest.approx(0, abs=1e-3) == found.score


def manifest(**fields):
    return [json.dumps({k: v[at] for k, v in fields.items()}) for at in range(2)]


@pytest.mark.parametrize("ids", [("b.1", "a"), ("2", "1")])
@pytest.mark.parametrize(
    "lines",
    [
        ["<s> a cat </s> (ONE)", "<s> <sil> the(2) ++UM++ dog </s> (spk/TWO)"],
        ["ONE <s> a cat </s>", "TWO the dog"],
        ["wavs/ONE.wav\ta cat", "wavs/TWO.flac\tthe dog"],
        manifest(audio_filepath=["/x/ONE.wav", "c:\\x\\TWO.wav"], text=["a cat", "the dog"]),
        manifest(key=["ONE", "TWO"], wav=["x.wav", "y.wav"], txt=["a cat", "the dog"]),
    ],
)
def test_references_as_toolkits_write_them(decode, ids, lines, tmp_path):
    lines = [line.replace("ONE", ids[0]).replace("TWO", ids[1]) for line in lines]
    logits = {ids[0]: spoken(LETTERS, "a cat"), ids[1]: spoken(LETTERS, "the log")}
    flags = ["--reference", write(tmp_path / "ref", lines), "--json"]
    assert json.loads(decode(LETTERS, logits, *flags).out)["wer"] == 25


@pytest.mark.parametrize(
    ("second", "message"),
    [('{"audio_filepath": "b.wav"}', "ref:2: this is not a record"), (None, "ref:2: the id 'a'")],
)
def test_a_bad_manifest_names_its_line(decode, second, message, tmp_path):
    lines = manifest(audio_filepath=["x/a.wav", "y/a.wav"], text=["a", "b"])
    path = write(tmp_path / "ref", [lines[0], second or lines[1]])
    decode(LETTERS, {"a": spoken(LETTERS, "a")}, "--reference", path, fails=message)


def test_a_reference_that_lacks_its_id_is_named(decode, tmp_path):
    path = write(tmp_path / "ref", ["<s> a </s> (a)", "<s> b </s>"])
    decode(LETTERS, {"a": spoken(LETTERS, "a")}, "--reference", path, fails="ref:2: this line")


LANGUAGES = {
    code: {name: k for k, name in enumerate(["<pad>", "<s>", "</s>", "<unk>", "|", *letters])}
    for code, letters in (("eng", "ab"), ("ell", "αβγ"))
}


def test_labels_for_several_languages(decode):
    logits = {"u": spoken([*LANGUAGES["ell"]], "γα|β")}
    assert decode(LANGUAGES, logits, "--language", "ell").out == "u γα β\n"
    decode(LANGUAGES, logits, fails="choose one with --language")
    decode(
        LANGUAGES,
        logits,
        "--language",
        "en",
        fails="not for 'en'; choose one with --language, such as eng",
    )
    decode(LANGUAGES, logits, "--language", "eng", fails="--language chooses another")
    decode(LANGUAGES["ell"], logits, "--language", "ell", fails="labels of several languages")


def test_the_language_chooses_an_adapter(cli, tmp_path):
    transformers, soundfile, _ = map(pytest.importorskip, ("transformers", "soundfile", "soxr"))
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    sizes |= {"intermediate_size": 8, "conv_dim": [4] * 7, "adapter_attn_dim": 4}
    for code, letter in (("ell", "γ"), ("eng", "b")):
        config = transformers.Wav2Vec2Config(
            vocab_size=len(LANGUAGES[code]), do_stable_layer_norm=True, **sizes
        )
        model = transformers.Wav2Vec2ForCTC(config)
        torch.nn.init.zeros_(model.lm_head.weight)
        model.lm_head.bias.data[LANGUAGES[code][letter]] = 20
        adapter = {k: v for k, v in model.state_dict().items() if "adapter" in k or "lm_head" in k}
        safetensors.torch.save_file(adapter, tmp_path / f"adapter.{code}.safetensors")
    model.save_pretrained(tmp_path)
    vocab = write(tmp_path / "vocab.json", [json.dumps(LANGUAGES)])
    transformers.Wav2Vec2CTCTokenizer(vocab, target_lang="eng").save_pretrained(tmp_path)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(tmp_path)
    soundfile.write(path := tmp_path / "u.wav", np.sin(np.arange(4000)), 16_000)
    flags = ["decode", "--acoustic", tmp_path, path]
    assert cli(*flags).out == "u b\n"
    assert cli(*flags, "--language", "ell").out == "u γ\n"
    (tmp_path / "adapter.ell.safetensors").unlink()
    cli(*flags, "--language", "ell", fails="cannot load the adapter for 'ell'")
