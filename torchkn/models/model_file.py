"""A model file of either format: known by its first bytes when read, by its suffix when written."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint, backoff_tables, read_checkpoint, write_checkpoint
from torchkn.formats.safetensors import is_container
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import COMPRESSED, PathLike, check_writable, plain_suffix
from torchkn.tables.table import Tables
from torchkn.text.reader import display_name, open_bytes

_FOREIGN = {
    b"mmap lm http": "a KenLM binary file, which keeps only hashes of its n-grams; "
    "give the ARPA file that it was built from",
    b"SRILM_BINARY_NGRAM": "an SRILM binary file; give its ARPA (ngram -lm FILE "
    "-write-lm OUT.arpa)",
    b"blmt": "an IRSTLM binary file; give its ARPA (compile-lm --text=yes FILE OUT.arpa)",
    b"Trie Language Model": "a Sphinx binary file; give its ARPA (sphinx_lm_convert)",
    b"PK\x03\x04": "a zip archive or a PyTorch pickle, not a torchkn model or an ARPA file",
    b"version https://git-lfs": "a Git LFS pointer, not the model; run git lfs pull",
}
_NO_TABLES = {
    "mixture": "a mixture is several models; merge it first (mix --merge, or merge=True)",
    "glm": "a skip n-gram model (glm) mixes many patterns and has no backoff form",
    "unbounded": "a model of unlimited order has no table for each order; train one with --order N",
}


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name in front of errors about its contents."""
    try:
        yield
    except TorchknError as error:
        raise type(error)(f"{display_name(path)}: {error}") from None


def read_model(path: PathLike, encoding: str | None = None) -> Checkpoint:
    if os.path.isfile(path):  # a pipe can be read only once, and only as ARPA
        with open(path, "rb") as file:
            mappable = is_container(file.read(9))
        with open_bytes(path) as file:
            head = file.read(32)
        with naming(path):
            if mappable:
                return read_checkpoint(path)
            if is_container(head):
                raise TorchknError("a checkpoint is mapped from the disk; unpack it first")
            for magic, what in _FOREIGN.items():
                if head.startswith(magic):
                    raise TorchknError(f"this is {what}")
            if Path(path).suffix == ".safetensors" and len(head) < 9:
                raise TorchknError(f"the file is cut short: {len(head)} bytes")
    from torchkn.formats.arpa.read import read_arpa

    return read_arpa(path, encoding)


def need_backoff(kind: str, action: str) -> None:
    if kind != "backoff":
        raise TorchknError(f"{action}: {_NO_TABLES.get(kind, 'it is of an unknown kind')}")


def tables_for(checkpoint: Checkpoint, action: str) -> Tables[Array]:
    """A backoff model's tables; for another kind, an error that starts with `action`."""
    need_backoff(checkpoint.kind, action)
    return backoff_tables(checkpoint)


def is_arpa(path: PathLike) -> bool:
    return path == "-" or plain_suffix(path) in (".arpa", ".lm")


def check_destination(path: PathLike, kind: str = "backoff") -> None:
    """Refuse before the work what `write_model` would refuse after it."""
    if is_arpa(path):
        need_backoff(kind, f"{path}: ARPA cannot hold this model")
    elif Path(path).suffix.lower() in COMPRESSED:
        raise TorchknError(f"{path}: a checkpoint is not compressed; use .safetensors or .arpa.gz")
    if path != "-":
        check_writable(path)


def check_replaceable(path: PathLike) -> None:
    """Refuse a file that neither its name nor its bytes show to be a model: `--out *.txt`."""
    if os.path.isfile(path) and not is_arpa(path) and plain_suffix(path) != ".safetensors":
        with open(path, "rb") as file:
            head = file.read(9)
        if head and not is_container(head):
            raise TorchknError(
                f"{path}: this is not a model, and would be lost; give another name, or remove it"
            )


def write_model(path: PathLike, checkpoint: Checkpoint) -> None:
    check_destination(path, checkpoint.kind)
    if is_arpa(path):
        from torchkn.formats.arpa.write import write_arpa

        write_arpa(path, checkpoint)
    else:
        write_checkpoint(path, checkpoint)
