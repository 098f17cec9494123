"""Putting a model's file in a decoder's folder, in a form that pyctcdecode itself can use."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

from torchkn import kenlm
from torchkn.errors import TorchknError, warn
from torchkn.formats.checkpoint import Checkpoint
from torchkn.formats.safetensors import is_container
from torchkn.models.contract.kinds import portable
from torchkn.models.files.model_file import ModelFile, write_model
from torchkn.runtime.files import replacing
from torchkn.tables.file_formats import is_arpa
from torchkn.tasks.decode.recognise.folder import ATTRS, UNIGRAMS, visible_files
from torchkn.text.normaliser import Normaliser
from torchkn.text.vocabulary import unspelled_words, vocabulary_of

_AS_WRITTEN = Normaliser(nfc=False)


def _only_folds(checkpoint: Checkpoint) -> bool:
    """Whether its normalising does no more than a decoder does anyway."""
    return replace(checkpoint.encoder.normaliser, nfc=False, lowercase=False) == _AS_WRITTEN


def _renamed(checkpoint: Checkpoint, names: dict[str, str]) -> Checkpoint:
    encoder = (checkpoint := portable(checkpoint)).encoder
    vocab = vocabulary_of(names.get(word, word) for word in encoder.vocab)
    normaliser = _AS_WRITTEN if _only_folds(checkpoint) else encoder.normaliser
    return replace(checkpoint, encoder=replace(encoder, vocab=vocab, normaliser=normaliser))


def _copy(model: kenlm.Model, source: Path, copy: Path) -> None:
    if ModelFile(source).identity() != model._identity:
        raise TorchknError(
            f"{source}: the file has changed or gone since the model was read from it, so it "
            "cannot be saved; open the model again"
        )
    if not (copy.exists() and copy.samefile(source)):
        with open(source, "rb") as original, replacing(copy) as file:
            shutil.copyfileobj(original, file, 1 << 23)


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with open(path, "rb") as file:
        return file.read(9)


def save_model(
    model: kenlm.Model, folder: Path, names: dict[str, str], binary: bool
) -> dict[str, str]:
    """Write the model with new `names` for its words, and return those that it did get.

    With `binary` it becomes a KenLM binary. Otherwise only a checkpoint does, if one can hold it.
    """
    source, checkpoint = Path(os.fsdecode(model.path)), model._checkpoint
    head, target = _first_bytes(source), folder / source.name
    is_kenlm = head.startswith(b"mmap lm")
    if names and unspelled_words(checkpoint.encoder.vocab):
        warn(f"{source}: it lacks its words' spellings, so they cannot be put in the labels' case")
        names = {}
    if binary:
        target, convert = folder / f"{model.order}gram.bin", not is_kenlm
    elif is_container(head):
        convert = model.order > 1 and _only_folds(checkpoint) and not target.exists()
        target, names = (target.with_suffix(".bin"), names) if convert else (target, {})
    else:
        convert = False
    folder.mkdir(parents=True, exist_ok=True)
    for other in set(visible_files(folder)) - {ATTRS, UNIGRAMS, target.name}:
        raise TorchknError(f"{folder / other}: the folder holds one model; save to another")
    if names or convert:
        format = "trie" if is_kenlm and checkpoint.kind == "backoff" else "probing"
        write_model(target, _renamed(checkpoint, names), format=None if is_arpa(target) else format)
    else:
        _copy(model, source, target)
    return names
