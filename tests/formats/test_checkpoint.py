import binascii
import errno
import json
import mmap
import pickle
import random
import warnings
from contextlib import suppress
from multiprocessing.reduction import ForkingPickler
from pathlib import Path

import pytest
import safetensors.numpy
import torch
from support import TEST, TRAIN, assert_close, walk

import torchkn
from torchkn.formats import safetensors as container

RELEASED = Path(__file__).parents[1] / "data/v1"
EXPECTED = json.loads((RELEASED / "scores.json").read_text("utf-8"))


@pytest.mark.parametrize("name", EXPECTED["models"])
def test_version_1_checkpoints_open_whole(name, tmp_path, kernel):
    """These files never change: every release must read them."""
    if name == "tokenizer":
        pytest.importorskip("tokenizers")
    lm, expected = torchkn.load(RELEASED / f"{name}.safetensors"), EXPECTED["models"][name]
    assert_close(lm.score(EXPECTED["sentences"]), expected["scores"], 1e-4)
    assert list(lm.vocab) == expected["words"]
    lm.save(tmp_path / "again")
    assert (
        torchkn.load(tmp_path / "again")
        .score(EXPECTED["sentences"])
        .equal(lm.score(EXPECTED["sentences"]))
    )


SECOND = json.loads((RELEASED.with_name("v2") / "scores.json").read_text("utf-8"))


@pytest.mark.parametrize("name", SECOND["models"])
def test_version_2_checkpoints_open_whole(name, tmp_path, kernel):
    """These files never change either."""
    if name in ("pieces", "recipe"):
        pytest.importorskip("sentencepiece")
    path = RELEASED.with_name("v2") / f"{name}.safetensors"
    with safetensors.safe_open(path, "numpy") as file:
        assert json.loads(file.metadata()["torchkn"])["version"] == 2
    torchkn.load(path, verify=True).save(again := tmp_path / "again")
    for each in (path, again):
        assert_close(torchkn.load(each).score(SECOND["sentences"]), SECOND["models"][name], 1e-4)


def test_the_library_reads_the_file(model, model_path):
    tensors = safetensors.numpy.load_file(model_path)
    assert sorted(tensors) == [
        "crc32",
        "order1",
        "order2",
        "order3",
        "order4",
        "vocab.bytes",
        "vocab.offsets",
    ]
    assert torchkn.load(model_path).score(TEST).equal(model.score(TEST))
    assert all(
        table.data.ctypes.data % 64 == 0 for table in torchkn.load(model_path)._core.tables.higher
    )


def test_a_mapped_model_survives_its_file_being_replaced(model, tmp_path):
    model.save(tmp_path / "m")
    mapped = torchkn.load(tmp_path / "m")
    torchkn.train(["other text"], 2).save(tmp_path / "m")
    assert mapped.score(TEST).equal(model.score(TEST))


def test_cut_foreign_and_newer_files(model_path, tmp_path, cli):
    data, path = model_path.read_bytes(), tmp_path / "bad.safetensors"
    for contents, cause in [
        (data[:0], "cut short"),
        (data[:100], "cut short"),
        (data[:-1], "cut short"),
        (data + b"x", "damaged"),
        (data.replace(b'version\\": 1', b'version\\": 4'), "format version 4, newer"),
        (data.replace(b'order\\": 4', b'order\\": 5'), "damaged"),
        (safetensors.numpy.save({"weight": torch.ones(2).numpy()}), "not a torchkn model"),
        (b"PK\x03\x04 a pickle", "pickle"),
        (b"just some text here\n", "nor an ARPA file"),
    ]:
        path.write_bytes(contents)
        with pytest.raises(torchkn.TorchknError, match=f"bad.safetensors: .*{cause}"):
            torchkn.load(path)
    cli("info", tmp_path / "absent", fails="absent: No such file")


@pytest.mark.parametrize("name", [name for name in EXPECTED["models"] if name != "tokenizer"])
def test_damage_gives_an_error_or_scores_but_never_a_crash(name, tmp_path, kernel):
    data, rng, opened = (RELEASED / f"{name}.safetensors").read_bytes(), random.Random(0), 0
    header = 8 + int.from_bytes(data[:8], "little")
    digits = [at for at in range(8, header) if chr(data[at]).isdigit()]
    for trial in range(60):
        damaged = bytearray(data)
        if trial % 2:
            damaged[rng.choice(digits)] = rng.choice(b"0123456789")
        for _ in range(0 if trial % 2 else rng.choice([1, 30, len(data) // 50])):
            damaged[rng.randrange(header, len(data))] = rng.choice([0, 0x7F, 0x80, 0xFF])
        (path := tmp_path / f"{trial}").write_bytes(damaged)
        try:
            with warnings.catch_warnings(action="ignore"):
                lm = torchkn.load(path)
                assert len(lm.score(EXPECTED["sentences"])) == len(EXPECTED["sentences"])
                opened += 1
                walk(lm, EXPECTED["sentences"][:1])
                lm.sample(2, max_tokens=4, seed=0)
        except torchkn.TorchknError:
            continue
    assert opened > 5


def test_buckets_out_of_order_stay_inside_the_table(model_path, kernel):
    lm = torchkn.load(model_path)  # mapped copy-on-write, so the file stays whole
    for table in lm._core.tables.higher:
        table.data.view("u4").reshape(-1, 16)[:, table.layout.lanes - 1] |= 1 << 31
    assert lm.score(TRAIN).isfinite().all()


@pytest.mark.parametrize("mask", [0x01, 0xFF])
def test_verifying_catches_every_flipped_byte(tmp_path, mask):
    torchkn.train(["a b c", "b a"], 2, out=(path := tmp_path / "m"))
    data, missed = path.read_bytes(), []
    for at in range(len(data)):
        path.write_bytes(data[:at] + bytes([data[at] ^ mask]) + data[at + 1 :])
        with suppress(torchkn.TorchknError):
            torchkn.load(path, verify=True)
            missed.append(at)
    assert missed == []


def test_the_checksum_is_that_of_the_whole_file(tmp_path, monkeypatch):
    monkeypatch.setattr(container, "_WRITE_BYTES", 4096)
    torchkn.train(TRAIN, 3, out=tmp_path / "m")
    data = (tmp_path / "m").read_bytes()
    assert len(data) > 3 * 4096 and data[-4:] == binascii.crc32(data[:-4]).to_bytes(4, "little")


def test_commands_that_read_a_whole_checkpoint_check_it(cli, model_path, tmp_path, monkeypatch):
    data, bad, out = bytearray(model_path.read_bytes()), tmp_path / "bad", tmp_path / "out"
    data[len(data) // 2] ^= 1
    bad.write_bytes(data)
    for command in (
        ["info", bad, "--verify"],
        ["convert", bad, out],
        ["prune", bad, out, "--entropy", 0.1],
        ["mix", model_path, bad, "--weights", 1, 1, "--out", out],
        ["score", "-m", bad, "--no-mmap"],
        ["next", "-m", bad, "w0"],
        ["sample", "-m", bad],
    ):
        cli(*command, fails="bad: the file is damaged: its checksum is wrong")
    with monkeypatch.context() as patch:
        patch.setattr("torchkn.models.loader.choose_device", str)
        cli("score", "-m", bad, "--device", "cuda", fails="checksum is wrong")
    for call in (torchkn.quantize, lambda path: torchkn.prune(path, 0.1)):
        with pytest.raises(torchkn.TorchknError, match="checksum is wrong"):
            call(bad)
    for path, verdict in ((model_path, "correct"), (RELEASED / "backoff.safetensors", "none")):
        assert verdict in json.loads(cli("info", path, "--verify", "--json").out)["checksums"]


def test_a_model_in_memory_survives_its_file_being_written_over(model, tmp_path, kernel):
    model.save(path := tmp_path / "m")
    lm = torchkn.load(path, mmap=False)
    path.write_bytes(b"as cp does")
    assert lm.score(TEST).equal(model.score(TEST))
    assert pickle.loads(ForkingPickler.dumps(lm)).score(TEST).equal(model.score(TEST))


def test_vocab_is_only_for_a_kenlm_binary(model_path):
    with pytest.raises(torchkn.TorchknError, match="--vocab is for a KenLM binary"):
        torchkn.load(model_path, vocab=["a"])


def test_a_file_too_large_to_map_writably_opens(model, model_path, monkeypatch, kernel):
    def stingy(*arguments, access, real=mmap.mmap):
        if access == mmap.ACCESS_COPY:
            raise OSError(errno.ENOMEM, "Cannot allocate memory")
        return real(*arguments, access=access)

    monkeypatch.setattr(mmap, "mmap", stingy)
    assert torchkn.load(model_path).score(TEST).equal(model.score(TEST))
