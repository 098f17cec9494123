"""A stretch of zeros in a KenLM binary, as a broken download leaves, never passes in silence."""

import warnings

import pytest
from binaries import SENTENCES, binary

import torchkn
from torchkn.formats.kenlm import zeros


def with_zeros(name, start, size, tmp_path):
    data = bytearray(binary(name).read_bytes())
    data[start : start + size] = bytes(len(data[start : start + size]))
    (path := tmp_path / f"{start}.bin").write_bytes(data)
    return path


@pytest.mark.parametrize("name", ["probing", "rest", "trie", "quantised"])
def test_no_stretch_changes_scores_in_silence(name, tmp_path):
    expected, refused = torchkn.load(binary(name)).score(SENTENCES), 0
    for start in range(0, binary(name).stat().st_size - 128, 56):
        try:
            with warnings.catch_warnings(action="error", category=torchkn.TorchknWarning):
                lm = torchkn.load(with_zeros(name, start, 128, tmp_path))
        except (torchkn.TorchknError, torchkn.TorchknWarning):
            refused += 1
        else:
            assert lm.score(SENTENCES).equal(expected), start
    assert refused > 10


def test_a_large_table_is_sampled_on_opening_and_counted_on_request(cli, tmp_path, monkeypatch):
    def table_start(data):
        return binary("probing").read_bytes().index(data.tobytes())

    tensors = torchkn.load(binary("probing"))._core.checkpoint.tensors
    table = tensors["order2"]
    monkeypatch.setattr(zeros, "_COUNTED_SLOTS", len(table) // 16 - 1)
    monkeypatch.setattr(zeros, "_SAMPLES", 4)
    monkeypatch.setattr(zeros, "_IMPROBABLE", 12)
    cli("info", binary("probing"))
    cli("info", with_zeros("probing", table_start(table), 800, tmp_path), fails="2-grams is zeros")
    cli("info", small := with_zeros("probing", table_start(table) + 320, 64, tmp_path))
    cli("info", small, "--verify", fails=f"{small}: the KenLM binary is damaged")
    cli("score", "-m", small, "--no-mmap", fails="2-grams is zeros")
