"""A saved model of any kind. docs/checkpoint-format.md is the specification."""

import json
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from torchkn.errors import TorchknError
from torchkn.formats.safetensors import read_container, write_container
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import PathLike
from torchkn.tables.layout import BUCKET_WORDS, FLOAT_BITS, Layout
from torchkn.tables.table import ORDER_LIMIT, Table, Tables
from torchkn.text.encoder import Encoder
from torchkn.text.lexicon import WORD_LIMIT
from torchkn.text.normaliser import Normaliser
from torchkn.text.subwords import KINDS, Subwords
from torchkn.text.vocabulary import Vocabulary

VERSION = 1
_KEY = "torchkn"
Value = TypeVar("Value")


def damaged(what: str) -> TorchknError:
    return TorchknError(f"the checkpoint is damaged: {what} is missing or wrong")


def setting(settings: object, name: str, kind: type[Value], allowed: Any = None) -> Value:
    """A value from a file's JSON, checked for its type and, if given, its allowed values."""
    value = settings.get(name) if isinstance(settings, dict) else None
    if type(value) is not kind or (allowed is not None and value not in allowed):
        raise damaged(f"the setting {name!r}")
    return value


@dataclass
class Checkpoint:
    kind: str  # which model class reads `body` and `tensors`
    encoder: Encoder
    body: dict[str, Any]
    tensors: dict[str, Any]  # arrays; columns too, in one that is about to be written
    about: dict[str, Any] = field(default_factory=dict)  # how it was made; no score depends on it
    mapped: bool = False  # the tensors are a view of a file

    def tensor(self, name: str, dtype: DTypeLike, *shape: int | None) -> Array:
        """A tensor, checked for its type and shape. None stands for any length."""
        return _tensor(self.tensors, name, dtype, *shape)

    def flatten(self, prefix: str = "") -> tuple[dict[str, Any], dict[str, Any]]:
        """(settings, tensors), as they go in a file or inside another checkpoint."""
        vocab, subwords = self.encoder.vocab, self.encoder.subwords
        text = asdict(self.encoder.normaliser) | {
            "closed_vocab": self.encoder.closed,
            "bos_id": vocab.bos_id,
            "eos_id": vocab.eos_id,
            "unk_id": vocab.unk_id,
            "tokenizer": subwords and {"kind": subwords.kind, "prefix": subwords.prefix},
        }
        tensors = self.tensors | {"vocab.bytes": vocab._spelling, "vocab.offsets": vocab._offsets}
        if subwords is not None:
            tensors["tokenizer"] = np.frombuffer(subwords.data, np.uint8)
        settings = {"kind": self.kind, "text": text, "body": self.body, "about": self.about}
        return settings, {prefix + name: tensor for name, tensor in tensors.items()}


def _tensor(tensors: dict[str, Any], name: str, dtype: DTypeLike, *shape: int | None) -> Array:
    tensor: Array | None = tensors.get(name)
    if (
        tensor is None
        or tensor.dtype != dtype
        or tensor.ndim != len(shape)
        or any(size not in (None, found) for size, found in zip(shape, tensor.shape, strict=True))
    ):
        raise damaged(f"the tensor {name!r}")
    return tensor


def _read_encoder(text: dict[str, Any], tensors: dict[str, Any]) -> Encoder:
    spelling = _tensor(tensors, "vocab.bytes", np.uint8, None)
    offsets = _tensor(tensors, "vocab.offsets", np.int64, None)
    if (
        not 2 <= len(offsets) <= WORD_LIMIT + 1
        or (offsets[0], offsets[-1]) != (0, len(spelling))
        or (offsets[1:] < offsets[:-1]).any()
    ):
        raise damaged("the vocabulary")
    ids = range(len(offsets) - 1)
    bos, eos = (setting(text, name, int, ids) for name in ("bos_id", "eos_id"))
    unk = None if text.get("unk_id") is None else setting(text, "unk_id", int, ids)
    subwords = None
    if (tokenizer := text.get("tokenizer")) is not None:
        data = _tensor(tensors, "tokenizer", np.uint8, None).tobytes()
        kind, prefix = setting(tokenizer, "kind", str, KINDS), setting(tokenizer, "prefix", str)
        subwords = Subwords(kind, data, prefix)
    normaliser = Normaliser(*(setting(text, each.name, bool) for each in fields(Normaliser)))
    vocab = Vocabulary(spelling, offsets, bos, eos, unk)
    return Encoder(vocab, normaliser, setting(text, "closed_vocab", bool), subwords)


def unflatten(settings: object, tensors: dict[str, Any], prefix: str = "") -> Checkpoint:
    own = {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}
    encoder = _read_encoder(setting(settings, "text", dict), own)
    for name in ("vocab.bytes", "vocab.offsets", "tokenizer"):
        own.pop(name, None)
    kind, body = setting(settings, "kind", str), setting(settings, "body", dict)
    return Checkpoint(kind, encoder, body, own, setting(settings, "about", dict))


def write_checkpoint(path: PathLike, checkpoint: Checkpoint) -> None:
    settings, tensors = checkpoint.flatten()
    text = json.dumps({"version": VERSION, **settings}, sort_keys=True, allow_nan=False)
    write_container(path, tensors, {_KEY: text})


def read_checkpoint(path: PathLike) -> Checkpoint:
    tensors, metadata = read_container(path)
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
    return replace(unflatten(settings, tensors), mapped=True)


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
        higher.append(get_table(checkpoint, f"order{n}", contexts * words))
    return Tables(words, checkpoint.tensor("order1", np.float32, 2 * words), tuple(higher))
