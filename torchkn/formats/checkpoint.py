"""A saved model of any kind. docs/checkpoint-format.md is the specification."""

import json
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from torchkn.errors import TorchknError
from torchkn.formats.safetensors import read_container, write_container
from torchkn.formats.settings import checked_tensor, damaged, setting
from torchkn.formats.text_settings import TENSORS, get_encoder, put_encoder, version_needed
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import PathLike, crc32
from torchkn.tables.layout import BUCKET_WORDS, FLOAT_BITS, QUANTISED_BITS, Layout
from torchkn.tables.table import ORDER_LIMIT, Table, Tables
from torchkn.text.encoder import Encoder
from torchkn.text.vocabulary import spellings, unspelled_words

VERSION = 3
_KEY = "torchkn"
_SAMPLED = 4096


@dataclass
class Checkpoint:
    kind: str  # which model class reads `body` and `tensors`
    encoder: Encoder
    body: dict[str, Any]
    tensors: dict[str, Any]  # arrays; columns too, in one that is about to be written
    about: dict[str, Any] = field(default_factory=dict)  # how it was made; no score depends on it
    mapped: bool = False  # the tensors are a view of a file
    verified: bool = False  # its file has checksums, and they were checked

    @property
    def normalised(self) -> bool:
        """Whether its scores are probabilities, which stupid backoff's are not."""
        return self.about.get("normalised") is not False

    def tensor(self, name: str, dtype: DTypeLike, *shape: int | None) -> Array:
        """A tensor, checked for its type and shape. None stands for any length."""
        return checked_tensor(self.tensors, name, dtype, *shape)

    def fingerprint(self) -> int:
        """A checksum of the words and of a sample of each table, which tells models apart."""
        found = crc32(spellings(self.encoder.vocab)[0].tobytes())
        for _, tensor in sorted(self.tensors.items()):
            found = crc32(tensor.ravel()[:: tensor.size // _SAMPLED | 1].tobytes(), found)
        return found

    def flatten(self, prefix: str = "") -> tuple[dict[str, Any], dict[str, Any]]:
        """(settings, tensors), as they go in a file or inside another checkpoint."""
        text, tensors = put_encoder(self.encoder)
        tensors = self.tensors | tensors
        settings = {"kind": self.kind, "text": text, "body": self.body, "about": self.about}
        return settings, {prefix + name: tensor for name, tensor in tensors.items()}


def bits_of(checkpoint: Checkpoint) -> int | None:
    """The bits of each value, if the model or the trie that it was read from is quantised."""
    bits = checkpoint.about.get("quantised", checkpoint.about.get("source_bits"))
    if type(bits) is not int:
        return None
    return min((each for each in QUANTISED_BITS if each >= bits), default=None)


def unflatten(settings: object, tensors: dict[str, Any], prefix: str = "") -> Checkpoint:
    own = {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}
    encoder = get_encoder(setting(settings, "text", dict), own)
    for name in TENSORS:
        own.pop(name, None)
    kind, body = setting(settings, "kind", str), setting(settings, "body", dict)
    return Checkpoint(kind, encoder, body, own, setting(settings, "about", dict))


def _version(settings: dict[str, Any]) -> int:
    """A file gets the oldest version that can hold it, so that older releases open it too."""
    inner = map(_version, settings["body"].get("models", []))
    return max(version_needed(settings["text"]), settings["body"].get("version", 1), *inner)


def write_checkpoint(path: PathLike, checkpoint: Checkpoint) -> None:
    settings, tensors = checkpoint.flatten()
    version = max(_version(settings), 2 if unspelled_words(checkpoint.encoder.vocab) else 1)
    text = json.dumps({"version": version, **settings}, sort_keys=True, allow_nan=False)
    write_container(path, tensors, {_KEY: text})


def read_checkpoint(path: PathLike, mmap: bool = True, verify: bool = False) -> Checkpoint:
    """The checksums are checked with `verify`, and whenever the file is read into memory."""
    tensors, metadata, verified = read_container(path, mmap, verify or not mmap)
    if _KEY not in metadata:
        raise TorchknError("this is a safetensors file, but not a torchkn model")
    try:
        settings = json.loads(metadata[_KEY])
    except (ValueError, RecursionError):
        raise damaged("the settings text") from None
    if (version := setting(settings, "version", int, range(1, 2**63))) > VERSION:
        raise TorchknError(
            f"the model has format version {version}, newer than this torchkn reads "
            f"({VERSION}); upgrade torchkn"
        )
    return replace(unflatten(settings, tensors), mapped=mmap, verified=verified)


def put_table(checkpoint: Checkpoint, name: str, table: Table[Any]) -> None:
    checkpoint.body[name] = table.layout._asdict()
    checkpoint.tensors[name] = table.data
    if table.codes is not None:
        checkpoint.tensors[f"{name}.codes"] = table.codes
    if len(table.fillers):
        checkpoint.tensors[f"{name}.fillers"] = table.fillers


def get_table(checkpoint: Checkpoint, name: str, universe: int) -> Table[Array]:
    """A table of keys below `universe`, checked so that no search can leave it."""
    described = setting(checkpoint.body, name, dict)
    layout = Layout(*(setting(described, each, int) for each in Layout._fields))
    if not layout.sound() or universe > 2**layout.bits:
        raise damaged(f"the layout of {name!r}")
    data = checkpoint.tensor(name, np.int64, layout.buckets * BUCKET_WORDS)
    codes, fillers = None, np.empty(0, np.int64)
    if layout.value_bits != FLOAT_BITS:
        codes = checkpoint.tensor(f"{name}.codes", np.float32, layout.values << layout.value_bits)
    if f"{name}.fillers" in checkpoint.tensors:
        fillers = checkpoint.tensor(f"{name}.fillers", np.int64, None)
        if len(fillers) > layout.count or ((fillers < 0) | (fillers >= layout.slots)).any():
            raise damaged(f"the tensor '{name}.fillers'")
    return Table(layout, data, codes, fillers)


def backoff_checkpoint(encoder: Encoder, tables: Tables[Any], about: dict[str, Any]) -> Checkpoint:
    tensors = {"order1": tables.unigrams}
    checkpoint = Checkpoint("backoff", encoder, {"order": tables.order}, tensors, about)
    for n, table in enumerate(tables.higher, 2):
        put_table(checkpoint, f"order{n}", table)
    return checkpoint


def backoff_tables(checkpoint: Checkpoint) -> Tables[Array]:
    words = len(checkpoint.encoder.vocab)
    order = setting(checkpoint.body, "order", int, range(1, ORDER_LIMIT + 1))
    higher: list[Table[Array]] = []
    for n in range(2, order + 1):
        contexts = higher[-1].layout.slots if higher else words
        universe = 0 if checkpoint.kind == "approximate" else contexts * words
        higher.append(get_table(checkpoint, f"order{n}", universe))
    return Tables(words, checkpoint.tensor("order1", np.float32, 2 * words), tuple(higher))
