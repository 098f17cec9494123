"""Reading a model file of any format, which its first bytes show, and writing one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint, bits_of, read_checkpoint, write_checkpoint
from torchkn.formats.safetensors import is_container
from torchkn.models.contract.kind import Kind
from torchkn.models.contract.kinds import kind_named, portable
from torchkn.runtime import files
from torchkn.runtime.files import COMPRESSED, PathLike
from torchkn.runtime.hub import local_path, on_hub
from torchkn.tables.file_formats import (
    FORMATS,
    KENLM_START,
    format_and_bits,
    format_of,
    is_arpa,
    stored_format,
)
from torchkn.text.reader import display_name, open_bytes
from torchkn.text.vocabulary import need_spellings

_FOREIGN = {
    b"SRILM_BINARY_NGRAM": "an SRILM binary file; give its ARPA (ngram -lm FILE "
    "-write-lm OUT.arpa)",
    b"blmt": "an IRSTLM binary file; give its ARPA (compile-lm --text=yes FILE OUT.arpa)",
    b"Trie Language Model": "a Sphinx binary file; give its ARPA (sphinx_lm_convert)",
    b"PK\x03\x04": "a zip archive or a PyTorch pickle, not a torchkn model or an ARPA file",
    b"version https://git-lfs": "a Git LFS pointer, not the model; run git lfs pull",
}
# The suffixes of formats that torchkn does not write, and the tool that makes each from ARPA.
_UNWRITTEN = {
    ".fst": "Kaldi's arpa2fst",
    ".carpa": "Kaldi's arpa-to-const-arpa",
    ".scorer": "KenLM's build_binary and DeepSpeech's generate_scorer_package",
    ".dmp": "Sphinx's sphinx_lm_convert",
    ".blm": "IRSTLM's compile-lm",
    ".nemo": "NeMo's NGramGPULanguageModel",
}


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name in front of errors about its contents."""
    try:
        yield
    except TorchknError as error:
        raise type(error)(f"{display_name(path)}: {error}") from None


@dataclass(frozen=True)
class ModelFile:
    """A model's path, and how to read it."""

    path: PathLike
    encoding: str | None = None  # of an ARPA file
    tokenizer: Any = None  # whose pieces the model's words are
    vocab: Any = None  # the words of a KenLM binary that has no spellings
    mmap: bool = True
    verify: bool = False
    unk: str | None = None  # the spelling of the unknown word

    @staticmethod
    def of(model: "PathLike | ModelFile") -> "ModelFile":
        return model if isinstance(model, ModelFile) else ModelFile(model)

    def local(self) -> "ModelFile":
        """The same file, after any download from the hub."""
        if not on_hub(self.path) and not on_hub(self.vocab):
            return self
        return replace(self, path=local_path(self.path), vocab=local_path(self.vocab))

    def absolute(self) -> "ModelFile":
        return replace(self, path=os.path.abspath(self.local().path))

    def identity(self) -> tuple[int, ...]:
        """What changes if the file does. It is empty if there is no file."""
        try:
            found = os.stat(self.local().path)
        except OSError:
            return ()
        return found.st_ino, found.st_size, found.st_mtime_ns

    def read(self) -> Checkpoint:
        checkpoint = _read(self.local())
        encoder = checkpoint.encoder
        with naming(self.path):
            if self.unk is not None:
                encoder = encoder.with_unknown(self.unk)
            if self.tokenizer is not None:
                encoder = encoder.with_tokenizer(self.tokenizer)
        return replace(checkpoint, encoder=encoder)


def _read(model: ModelFile) -> Checkpoint:
    files.check_named(path := model.path, "the model's name")
    if os.path.isfile(path):  # a pipe can be read only once, and only as ARPA
        with open(path, "rb") as file:
            mappable = is_container(start := file.read(12))
        with open_bytes(path) as file:
            head = file.read(32)
        with naming(path):
            if model.vocab is not None and not head.startswith(KENLM_START):
                raise TorchknError("--vocab is for a KenLM binary; this model has its own words")
            if mappable:
                return read_checkpoint(path, model.mmap, model.verify)
            if start == KENLM_START:
                from torchkn.formats.kenlm.read import read_kenlm

                return read_kenlm(path, model.mmap, model.vocab, model.verify)
            if head.startswith(KENLM_START):
                raise TorchknError("a KenLM binary is mapped from the disk; unpack it first")
            if is_container(head):
                raise TorchknError("a checkpoint is mapped from the disk; unpack it first")
            for magic, what in _FOREIGN.items():
                if head.startswith(magic):
                    raise TorchknError(f"this is {what}")
            if Path(path).suffix == ".safetensors" and len(head) < 9:
                raise TorchknError(f"the file is cut short: {len(head)} bytes")
    from torchkn.formats.arpa.read import read_arpa

    return read_arpa(path, model.encoding, model.unk)


def check_destination(
    path: PathLike, kind: Kind | None = None, nemo: bool = False, format: str | None = None
) -> None:
    """Refuse before the work what would be refused after it. `format` overrules the file's name."""
    format = format_of(path, format)
    if on_hub(path):
        raise TorchknError(f"{path}: files on the hub are only read; give a local name")
    if nemo and format != "arpa":
        raise TorchknError(f"{path}: --nemo is a form of ARPA; give a name that ends in .arpa")
    if format != "safetensors":
        if kind is not None and kind.why_no_tables:
            raise TorchknError(
                f"{files.output_name(path)}: {FORMATS[format]} cannot hold this model: "
                f"{kind.why_no_tables}"
            )
    elif (foreign := files.plain_suffix(os.fspath(path).removesuffix(".txt"))) in _UNWRITTEN:
        raise TorchknError(
            f"{path}: torchkn does not write {foreign} files; write .arpa, and give that to "
            f"{_UNWRITTEN[foreign]}"
        )
    elif Path(path).suffix.lower() in COMPRESSED:
        raise TorchknError(
            f"{path}: a checkpoint is not compressed; use .safetensors, or for ARPA, .arpa.gz or "
            "--format arpa"
        )
    if path != "-":
        files.check_writable(path)


def check_replaceable(path: PathLike) -> None:
    """Refuse a file that neither its name nor its bytes show to be a model: `--out *.txt`."""
    named = is_arpa(path) or files.plain_suffix(path) == ".safetensors"
    if os.path.isfile(path) and not named and not files.is_stream(path) and not stored_format(path):
        with open_bytes(path) as file:
            head = file.read(len(KENLM_START))
        if head and not head.lstrip().startswith((b"\\data\\", KENLM_START)):  # a damaged model
            raise TorchknError(
                f"{path}: this is not a model, and would be lost; give another name, or remove it"
            )


def write_model(
    path: PathLike, checkpoint: Checkpoint, nemo: bool = False, format: str | None = None
) -> None:
    """Write a model in this format, or in the destination's. `nemo` is NeMo's form of ARPA."""
    format, bits = format_and_bits(path, format, bits_of(checkpoint))
    check_destination(path, nemo=nemo, format=format)
    if format != "safetensors":
        need_spellings(checkpoint.encoder.vocab, f"{path}: cannot write {FORMATS[format]}")
    checkpoint = portable(checkpoint)
    check_destination(path, kind_named(checkpoint.kind), nemo, format)
    if format == "safetensors":
        write_checkpoint(path, checkpoint)
    elif format == "arpa":
        from torchkn.formats.arpa.write import write_arpa

        write_arpa(path, checkpoint, nemo)
    else:
        from torchkn.formats.kenlm.write import write_kenlm

        trie = format == "trie"
        write_kenlm(path, checkpoint, trie, bits if trie else None)
