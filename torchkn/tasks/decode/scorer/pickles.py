"""Pickling decoders. A pickle holds only plain data, and names only `torchkn._restore_decoder`."""

import os
from dataclasses import fields
from multiprocessing.reduction import ForkingPickler
from pkgutil import resolve_name
from typing import Any, NamedTuple, SupportsIndex

from torchkn import _restore_decoder
from torchkn.errors import TorchknError
from torchkn.formats.checkpoint import Checkpoint
from torchkn.models.files.model_file import ModelFile
from torchkn.models.files.pickles import from_plain, to_plain
from torchkn.tasks.decode.labels.boundaries import Boundary
from torchkn.tasks.decode.labels.description import Evidence, Labels, Listing
from torchkn.tasks.decode.scorer.word_model import checkpoint_of

_WHOLE_MODEL, _MAPPED_MODEL = "model", "mapped model"
_NESTED = {"boundary": Boundary, "evidence": Evidence, "listing": Listing}


class HeldModel(NamedTuple):
    """A decoder's model. Its pickle holds the tables, because a file may be replaced."""

    checkpoint: Checkpoint
    file: ModelFile | None = None  # which it was read from
    identity: tuple[int, ...] = ()  # the file's, at that time

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return _restore_decoder, (_WHOLE_MODEL, *to_plain(self.checkpoint))

    def __deepcopy__(self, memo: Any) -> "HeldModel":
        return self  # nothing changes it


def hold(model: Any, action: str) -> HeldModel:
    """From a loaded model, a path or a `ModelFile`."""
    if isinstance(model, HeldModel):
        return model
    if isinstance(model, str | os.PathLike | ModelFile):
        identity = (file := ModelFile.of(model).absolute()).identity()
        return HeldModel(checkpoint_of(model), file, identity)
    return HeldModel(checkpoint_of(model, action), *getattr(model, "_origin", None) or ())


def _reduce_between_processes(model: HeldModel) -> Any:
    """Worker processes map the same file, and so share its memory."""
    checkpoint, file, identity = model
    if checkpoint.mapped and file is not None and file.identity() == identity:
        return _restore_decoder, (_MAPPED_MODEL, file, identity)
    return model.__reduce_ex__(0)


ForkingPickler.register(HeldModel, _reduce_between_processes)


def labels_to_plain(labels: Labels | Listing) -> dict[str, Any]:
    """Each field by its name, and likewise for the fields that have fields."""
    plain = {each.name: getattr(labels, each.name) for each in fields(labels)}
    for name in _NESTED:
        if (value := plain.get(name)) is not None:
            plain[name] = labels_to_plain(value) if name == "listing" else value._asdict()
    return plain


def labels_from_plain(plain: Any, kind: Any = Labels) -> Any:
    if not isinstance(plain, dict):  # None, or the object itself in an older pickle
        return plain
    nested = {} if kind is Evidence else _NESTED
    values = {k: labels_from_plain(v, nested[k]) if k in nested else v for k, v in plain.items()}
    return kind(**values)


class PlainPickle:
    """A public class that is pickled by its public name. Its `__getstate__` gives plain data."""

    _public_name: str

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if "_public_name" not in vars(type(self)):  # a user's subclass goes by its own name
            return super().__reduce_ex__(protocol)
        return _restore_decoder, (self._public_name,), self.__getstate__()


def restore(what: str, *data: Any) -> Any:
    """A model, or an empty object of a public class, which pickle then gives its state."""
    if what == _WHOLE_MODEL:
        return HeldModel(from_plain(*data))
    if what != _MAPPED_MODEL:
        return object.__new__(resolve_name(what))
    file, identity = data
    model = HeldModel(file.read(), file, identity)
    if file.identity() != identity:
        raise TorchknError(
            f"{file.path}: the file changed while its decoder was sent to another process"
        )
    return model
