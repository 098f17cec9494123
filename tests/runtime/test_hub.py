"""Models named `hf://...`, from a cache that the test lays out, with the hub offline."""

import json
import shutil
from pathlib import Path

import pytest
from support import TEST, assert_close

import torchkn
from torchkn.runtime import hub

library = pytest.importorskip("huggingface_hub")
NAME, COMMIT = "hf://owner/name/lm/model.safetensors", "a" * 40


@pytest.fixture(autouse=True)
def snapshot(model, model_path, tmp_path, monkeypatch):
    folder = tmp_path / "cache/models--owner--name"
    for name in ("blobs", "refs/refs/pr", f"snapshots/{COMMIT}/lm"):
        (folder / name).mkdir(parents=True)
    for name in ("main", "v2", "refs/pr/1"):
        (folder / "refs" / name).write_text(COMMIT)
    files = folder / "snapshots" / COMMIT
    (files / "lm/model.safetensors").symlink_to(shutil.copy(model_path, folder / "blobs/0"))
    model.save(files / "model.arpa.gz")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr(hub, "_copies", {})
    real = library.hf_hub_download  # older versions learn of offline mode only when imported
    monkeypatch.setattr(
        library, "hf_hub_download", lambda *a, **k: real(*a, **k, local_files_only=True)
    )
    return files


@pytest.mark.parametrize(
    "name",
    [
        NAME,
        Path(NAME),
        "hf://owner/name@v2/model.arpa.gz",
        f"hf://owner/name@{COMMIT}/model.arpa.gz",
        "hf://owner/name@refs%2Fpr%2F1/model.arpa.gz",
    ],
    ids=str,
)
def test_a_cached_model_opens(model, name):
    assert_close(torchkn.load(name).score(TEST), model.score(TEST))


def test_every_command_that_reshapes_takes_one(cli, model_path, tmp_path):
    out = tmp_path / "out"
    assert json.loads(cli("info", NAME, "--json").out)["size"] == model_path.stat().st_size
    for command in (
        lambda name: ["convert", name, out],
        lambda name: ["prune", name, out, "--entropy", 1e-3],
        lambda name: ["mix", name, name, "--weights", 1, 2, "--out", out],
    ):
        cli(*command(model_path))
        expected = out.read_bytes()
        out.unlink()
        cli(*command(NAME))
        assert out.read_bytes() == expected


def test_faults_get_one_line(cli, model_path):
    cli("info", "hf://owner/name/absent", fails="name/absent: cannot get this from the hub")
    cli("info", "hf://owner/name", fails="is named hf://OWNER/NAME")
    cli("convert", model_path, NAME, fails="only read")


def test_the_hub_is_asked_again_only_if_the_copy_is_gone(snapshot, model, monkeypatch):
    asked = []

    def download(repository, path, revision):
        asked.append((repository, path, revision))
        model.save(snapshot / path)
        return snapshot / path

    monkeypatch.setattr(library, "hf_hub_download", download)
    for _ in range(2):
        torchkn.load("hf://owner/name@v2/new.arpa")
    assert asked == [("owner/name", "new.arpa", "v2")]
    (snapshot / "new.arpa").unlink()
    assert torchkn.load("hf://owner/name@v2/new.arpa").order == 4 and len(asked) == 2


@pytest.mark.parametrize(
    ("name", "asked"),
    [
        ("datasets/o/n/a/m.arpa", ("o/n", "a/m.arpa", None, "dataset")),
        ("spaces/o/n@v2/m.arpa", ("o/n", "m.arpa", "v2", "space")),
        ("models/o/n/m.arpa", ("o/n", "m.arpa", None, "model")),
        ("o/n@refs/pr/12/a/m.arpa", ("o/n", "a/m.arpa", "refs/pr/12", None)),
        ("datasets/o/n@refs/convert/parquet/m", ("o/n", "m", "refs/convert/parquet", "dataset")),
    ],
)
def test_names_are_read_as_the_hub_reads_them(name, asked, monkeypatch):
    def download(repository, path, revision, repo_type=None):
        return repository, path, revision, repo_type

    monkeypatch.setattr(library, "hf_hub_download", download)
    assert hub.local_path(f"hf://{name}") == str(asked)


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("GatedRepoError", "is gated; accept its terms"),
        ("RepositoryNotFoundError", "no such repository; check the name"),
        ("RevisionNotFoundError", "no such branch"),
        ("EntryNotFoundError", "has no such file"),
        ("LocalEntryNotFoundError", "not in the cache"),
    ],
)
def test_a_failure_keeps_its_cause(kind, cause, cli, model_path, monkeypatch):
    class Failure(getattr(library.errors, kind)):
        __init__ = Exception.__init__

    def download(*_, **__):
        raise Failure("401 Client Error.\n\nMore.")

    def wrapped(*_, **__):
        try:
            download()
        except Failure as error:
            raise OSError("This did not work.") from error

    monkeypatch.setattr(library, "hf_hub_download", download)
    cli("info", NAME, fails=cause)
    monkeypatch.setattr(
        pytest.importorskip("transformers").AutoTokenizer, "from_pretrained", wrapped
    )
    cli("score", "-m", model_path, "--tokenizer", "owner/name", fails=cause)
    cli("score", "-m", model_path, "--tokenizer", "pieces.modle", fails="no such file or folder")
    cli("score", "-m", model_path, "--tokenizer", "./a/b", fails="no such file or folder)")
