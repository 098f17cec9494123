"""KenLM's binaries in every command; without their words; in scorers; and damaged."""

import gzip
import json
import pickle
import random
import struct
from contextlib import suppress

import pytest
from binaries import (
    ENGLISH,
    FOLDER,
    LN10,
    QUERIED,
    SENTENCES,
    TYPES,
    WORDS,
    arpa_rows,
    assert_same_ngrams,
    assert_tokens,
    binary,
    in_alphabet,
    scorer_bytes,
)
from support import assert_close, write

import torchkn
from torchkn import kenlm

ARPA = FOLDER / "model.arpa"
pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")


@pytest.mark.parametrize("name", ["probing", "rest", "trie", "array"])
def test_commands_give_what_the_arpa_file_gives(name, cli, tmp_path):
    text = FOLDER / "sentences.txt"
    lists = [json.dumps({"id": k // 3, "text": s, "score": 0}) for k, s in enumerate(SENTENCES)]
    write(tmp_path / "list.jsonl", lists)

    def outputs(model):
        scores = cli("score", "-m", model, text).out.split()
        perplexity = json.loads(cli("perplexity", "-m", model, text, "--json").out)
        shard = cli("filter", "-m", model, tmp_path / "list.jsonl", "--out", "-").out.splitlines()
        numbers = [*map(float, scores), perplexity["perplexity"]]
        numbers += [json.loads(line)["perplexity"] or 0 for line in shard]
        return numbers, cli("rescore", "-m", model, tmp_path / "list.jsonl").out

    found, expected = outputs(binary(name)), outputs(ARPA)
    assert found[0] == pytest.approx(expected[0], rel=1e-5) and found[1] == expected[1]
    assert json.loads(cli("info", binary(name), "--json").out)["order"] == 4


@pytest.mark.parametrize("name", QUERIED)
def test_the_stand_in_for_kenlm_opens_it(name):
    model = kenlm.Model(binary(name))
    found = [row for line in SENTENCES for row in model.full_scores(line)]
    assert [row[1:] for row in found] == [row[1:] for row in QUERIED[name]]
    assert_close([row[0] for row in found], [row[0] for row in QUERIED[name]], 1e-5)
    state, stepped = kenlm.State(), []
    for line in SENTENCES:
        model.BeginSentenceWrite(state)
        stepped += [model.BaseScore(state, word, state) for word in [*line.split(), "</s>"]]
    assert_close(stepped, [row[0] for row in found], 1e-5)


@pytest.mark.parametrize("name", ["probing", "trie"])
def test_it_mixes_and_pickles(name, model, tmp_path):
    lm = torchkn.load(binary(name))
    assert_tokens(pickle.loads(pickle.dumps(lm)).score_tokens(SENTENCES), QUERIED[name])
    found, expected = (torchkn.mix([each, model], [0.7, 0.3]) for each in (lm, torchkn.load(ARPA)))
    found.save(tmp_path / "mixed.safetensors")
    for each in (found, torchkn.load(tmp_path / "mixed.safetensors")):
        assert_close(each.score(SENTENCES) / LN10, expected.score(SENTENCES) / LN10, 1e-4)


def test_pruning_a_probing_file_recovers_its_ngrams(cli, tmp_path):
    flags = [tmp_path / "m.safetensors", "--entropy", "1e-3"]
    said = [cli("prune", binary(name), *flags).err for name in ("probing", "trie")]
    assert said[0].endswith(said[1])
    assert "roughly" in cli("convert", binary("probing"), flags[0]).err


@pytest.mark.parametrize("name", ["probing-unspelled", "trie-unspelled"])
def test_a_list_of_words_stands_in_for_the_spellings(name, cli, tmp_path):
    out, words = tmp_path / "m.arpa", tmp_path / "words"
    cli("convert", binary(name), out, fails="--vocab")
    cli("convert", binary(name), out, "--vocab", write(words, WORDS[:-2]), fails="--vocab")
    cli("mix", binary(name), ARPA, "--weights", 0.5, 0.5, "--out", out, fails="--vocab")
    assert not out.exists()
    cli("convert", binary(name), out, "--vocab", write(words, ["extra", *WORDS[::-1]]))
    assert_same_ngrams(out, arpa_rows(ARPA))
    cli("convert", binary(name), tmp_path / "m.safetensors")
    assert_tokens(torchkn.load(tmp_path / "m.safetensors").score_tokens(SENTENCES), QUERIED[name])


@pytest.mark.parametrize("name", ["probing-unspelled", "trie-unspelled"])
@pytest.mark.parametrize("alphabet", [ENGLISH, ENGLISH[::-1], None])
def test_a_scorer_spells_its_words(name, alphabet, tmp_path):
    paths = in_alphabet(alphabet) if alphabet else [list(word.encode()) for word in WORDS[3:]]
    (path := tmp_path / "m.scorer").write_bytes(scorer_bytes(name, paths, alphabet is None))
    lm = torchkn.load(path)
    assert_tokens(lm.score_tokens(SENTENCES), QUERIED[name])
    assert sorted(lm.vocab) == sorted(WORDS)


def test_deepspeechs_scorer_has_its_list_of_words(shared):
    words = (shared / "data/kenlm/deepspeech-words.txt").read_text("utf-8").split()
    vocab = torchkn.load(shared / "data/kenlm/deepspeech.scorer").vocab
    assert set(list(vocab)[3:]) == set(words) - {"<s>", "</s>", "<unk>"}


BIG_ENDIAN = struct.pack(">fffIIIQ", 0, 1, -0.5, 1, 2**32 - 1, 0, 1)


@pytest.mark.parametrize("name", TYPES)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[:40], "cut short"),
        (lambda data: data[: len(data) // 2], "cut short"),
        (lambda data: data[:-3], "cut short"),
        (lambda data: data.replace(b"format version 5\n", b"incomplete\n" + bytes(6)), "finish"),
        (lambda data: data.replace(b"version 5", b"version 4"), "version 5"),
        (lambda data: data[:56] + BIG_ENDIAN + data[88:], "big-endian"),
        (lambda data: data[:108] + bytes([255] * 8) + data[116:], "counts"),
        (lambda data: data.replace(b"table\0", b"cable\0"), "do not match"),
        (gzip.compress, "unpack it first"),
    ],
)
def test_a_broken_file_gets_one_line(name, change, message, cli, tmp_path):
    (path := tmp_path / "lm.bin").write_bytes(change(binary(name).read_bytes()))
    assert "lm.bin" in cli("score", "-m", path, stdin=b"a\n", fails=message).err


@pytest.mark.parametrize("name", [*TYPES, "scorer"])
def test_damage_anywhere_is_refused_or_stays_inside_the_file(name, tmp_path, kernel):
    scorer = scorer_bytes("trie-unspelled", in_alphabet(ENGLISH))
    whole, rng, opened = (
        scorer if name == "scorer" else binary(name).read_bytes(),
        random.Random(0),
        0,
    )
    for trial in range(60):
        data, at = bytearray(whole), rng.randrange(88, len(whole))
        size = min(rng.choice([1, 1, 4, 600]), len(data) - at)
        data[at : at + size] = rng.choice([rng.randbytes(size), b"\xff" * size, bytes(size)])
        (path := tmp_path / f"{trial}.bin").write_bytes(data)
        with suppress(torchkn.TorchknError):
            lm = torchkn.load(path)
            assert len(lm.score(SENTENCES)) == len(SENTENCES)
            assert lm.next_logprobs(lm.advance(lm.start(1), [3])).shape == (1, len(lm.vocab))
            opened += 1
            lm.save(tmp_path / "out.safetensors")
    assert 0 < opened < 60
