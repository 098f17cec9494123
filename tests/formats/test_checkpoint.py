import errno
import json
import mmap
import random
import warnings
from pathlib import Path

import pytest
import safetensors.numpy
import torch
from support import TEST, TRAIN, assert_close, walk

import torchkn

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
        (data.replace(b'version\\": 1', b'version\\": 3'), "format version 3, newer"),
        (data.replace(b'order\\": 4', b'order\\": 5'), "damaged"),
        (safetensors.numpy.save({"weight": torch.ones(2).numpy()}), "not a torchkn model"),
        (b"mmap lm http://kheafield.com/code format version 5\n\0", "KenLM binary file.*ARPA"),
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


def test_a_file_too_large_to_map_writably_opens(model, model_path, monkeypatch, kernel):
    def stingy(*arguments, access, real=mmap.mmap):
        if access == mmap.ACCESS_COPY:
            raise OSError(errno.ENOMEM, "Cannot allocate memory")
        return real(*arguments, access=access)

    monkeypatch.setattr(mmap, "mmap", stingy)
    assert torchkn.load(model_path).score(TEST).equal(model.score(TEST))
