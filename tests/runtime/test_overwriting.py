"""Writing over a file keeps its permissions and its format, and writers take turns."""

import gzip
import os
import shutil
import stat
import struct
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import ROOT, TEST, TRAIN, assert_close, make_text, write

import torchkn
from torchkn.models.files.model_file import ModelFile
from torchkn.runtime.files import new_folder, replacing, sole_writer, write_lines

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such permissions")
KENLM = ROOT / "tests/data/kenlm"


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@posix
@pytest.mark.parametrize("mode", [0o600, 0o444, 0o664, 0o750])
def test_permissions_are_kept_even_while_writing(mode, tmp_path):
    write(path := tmp_path / "file", ["old"]).chmod(mode)
    with replacing(path) as file:
        assert os.fstat(file.fileno()).st_mode & 0o077 == mode & 0o077
        file.write(b"new")
    assert (mode_of(path), path.read_bytes(), os.listdir(tmp_path)) == (mode, b"new", ["file"])


@posix
def test_an_empty_folder_keeps_its_permissions(tmp_path):
    (path := tmp_path / "folder").mkdir(0o700)
    with new_folder(path) as partial:
        write(partial / "file", ["new"])
    assert mode_of(path) == 0o700


@posix
def test_the_owner_is_kept_and_another_group_gains_nothing(tmp_path, monkeypatch):
    if os.geteuid():
        pytest.skip("only root can give a file away")
    write(path := tmp_path / "file", ["old"]).chmod(0o664)
    os.chown(path, 1234, 5678)
    write_lines(path, ["new"])
    assert (path.stat().st_uid, path.stat().st_gid, mode_of(path)) == (1234, 5678, 0o664)
    monkeypatch.setattr(os, "chown", lambda *_: None)
    write_lines(path, ["newer"])
    assert mode_of(path) == 0o644


def test_an_access_list_is_kept(tmp_path):
    rules = [(1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)]  # user 1234 may read
    listed = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *each) for each in rules)
    try:
        os.setxattr(path := write(tmp_path / "file", ["old"]), "system.posix_acl_access", listed)
    except (AttributeError, OSError):
        pytest.skip("this disk has no access lists")
    write_lines(path, ["new"])
    assert os.getxattr(path, "system.posix_acl_access") == listed


@pytest.mark.parametrize("name", ["lm.safetensors", "lm.arpa"])
@pytest.mark.parametrize("processes", [False, True])
def test_updates_at_once_all_count(name, processes, tmp_path):
    texts = [make_text(seed) for seed in range(5, 9)]
    files = [write(tmp_path / f"{k}.txt", text) for k, text in enumerate(texts)]
    torchkn.train(TRAIN, 3, out=(path := tmp_path / name))

    def update(file):
        if not processes:
            return torchkn.train(file, update=path, out=path)
        command = [sys.executable, "-m", "torchkn", "train", file, "--update", path, "--out", path]
        return subprocess.run(command, cwd=ROOT, check=True, timeout=300)

    with ThreadPoolExecutor(len(files)) as pool:
        list(pool.map(update, files))
    whole = torchkn.train([line for text in (TRAIN, *texts) for line in text], 3)
    assert_close(torchkn.load(path).score(TEST), whole.score(TEST), 1e-3)
    assert sorted(tmp_path.iterdir()) == [*files, path]


def test_a_plain_writer_waits_for_an_update(tmp_path):
    write_lines(path := tmp_path / "file", ["old"])
    with sole_writer(path):
        (other := threading.Thread(target=write_lines, args=(path, ["other"]))).start()
        other.join(0.2)
        write_lines(path, [path.read_text().strip(), "updated"])
        assert path.read_text() == "old\nupdated\n"
    other.join()
    assert path.read_text() == "other\n"


def form(path):
    """What the model's own reader says of it."""
    about = ModelFile(path).read().about
    source = about.get("source", "").replace("array ", "")
    return path.read_bytes()[:2], source, about.get("source_bits")


@pytest.mark.parametrize("way", ["train", "convert", "prune", "mix", "python", "save"])
@pytest.mark.parametrize(
    ("name", "format", "bits"),
    [
        ("lm.bin", "probing", None),
        ("lm.klm", "trie", None),
        ("lm.lm", "trie", 7),
        ("lm.txt", "arpa", None),
        ("lm.gz", "arpa", None),
    ],
)
def test_a_model_keeps_its_format(way, name, format, bits, cli, model, model_path, tmp_path):
    torchkn.train(TEST, 2).save(path := tmp_path / name, format=format, quantize=bits)
    before, said = form(path), ""
    if way == "python":
        torchkn.train(TRAIN, 4, out=path)
    elif way == "save":
        model.save(path)
    else:
        given = {
            "train": [write(tmp_path / "text", TRAIN), "-o", 4, "--out", path],
            "convert": [model_path, path],
            "prune": [model_path, path, "--entropy", 1e-9],
            "mix": [model_path, model_path, "--weights", 1, 1, "--out", path],
        }
        said = cli(way, *given[way]).err
    assert form(path) == before and "checkpoint" not in said
    found = torchkn.load(path)
    assert found.order == 4
    assert_close(found.score(TRAIN[:9]), model.score(TRAIN[:9]), 0.5 if bits else 0.01)


@pytest.mark.parametrize("name", ["probing", "trie", "quantised", "quantised-array"])
def test_kenlms_own_binaries_keep_their_format(name, model, tmp_path):
    before = form(path := shutil.copy(KENLM / f"{name}.bin", tmp_path / "lm.bin"))
    model.save(path)
    assert form(path) == before


def test_an_update_in_place_leaves_a_binary_for_kenlm(cli, tmp_path):
    kenlm, more = pytest.importorskip("kenlm"), make_text(5)
    torchkn.train(TRAIN, 3, out=(path := tmp_path / "lm.bin"), format="probing")
    cli("train", write(tmp_path / "more", more), "--update", path, "--out", path)
    expected = torchkn.train([*TRAIN, *more], 3).score(TEST) / 2.302585093
    assert_close(list(map(kenlm.Model(str(path)).score, TEST)), expected, 1e-3)


def test_a_flag_or_a_clear_name_changes_the_format(model, tmp_path):
    model.save(path := tmp_path / "lm.arpa.gz", format="probing")
    model.save(path)
    assert b"\\data\\" in gzip.decompress(path.read_bytes())
    model.save(path := tmp_path / "lm.bin", format="trie", quantize=8)
    model.save(path, format="trie")
    assert form(path)[1:] == ("KenLM trie", None)
