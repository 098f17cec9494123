"""Neural models' tokenizers. Each is kept as data, so loading one runs no code."""

import codecs
import json
import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from torchkn.errors import TorchknError
from torchkn.runtime.extras import require
from torchkn.runtime.hub import load_pretrained, local_path
from torchkn.runtime.threads import thread_count
from torchkn.text.tokenizer import MARKER_NAMES, Adapter, plain_settings
from torchkn.text.vocabulary import Vocabulary, vocabulary_of

KINDS = ("huggingface", "sentencepiece")
# Files that are only one part of a tokenizer, and so stand for their folder.
_FOLDER_PARTS = ("tokenizer_config.json", "special_tokens_map.json", "config.json", "vocab.json")
_FILE_SUFFIXES = (".model", ".json", ".spm", ".txt", ".vocab")  # no repository is named so


def first_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


@dataclass(frozen=True)
class Subwords:
    kind: str  # one of KINDS
    data: bytes  # tokenizer.json, or a SentencePiece model
    prefix: str = ""  # put before every sentence; Whisper writes a space there

    def __reduce__(self) -> tuple[Any, ...]:
        return Subwords, (self.kind, self.data, self.prefix)

    @cached_property
    def engine(self) -> Any:
        spm = self.kind == "sentencepiece"
        library = require(*(("sentencepiece",) * 2 if spm else ("tokenizers", "transformers")))
        try:
            if spm:
                return library.SentencePieceProcessor(model_proto=self.data)
            engine = library.Tokenizer.from_str(self.data.decode())
        except Exception as error:  # both libraries raise bare exceptions
            raise TorchknError(f"not a {self.kind} tokenizer ({first_line(error)})") from None
        engine.encode_special_tokens = True  # "<|endoftext|>" in a user's text stays text
        return engine

    def prepare(self, lines: list[str]) -> list[str]:
        """Lines as the tokenizer gets them. One that has the prefix already gets no second."""
        prefix = self.prefix
        return [prefix + line.lstrip(prefix) if line.strip() else "" for line in lines]

    def encode(self, lines: list[str]) -> list[list[int]]:
        """The ids of each line, without markers. A blank line has none."""
        return self.encode_verbatim(self.prepare(lines))

    def encode_verbatim(self, texts: list[str]) -> list[list[int]]:
        if self.kind == "sentencepiece":
            return list(self.engine.encode(texts, num_threads=thread_count()))
        return [each.ids for each in self.engine.encode_batch_fast(texts, add_special_tokens=False)]

    def decode(self, ids: list[int]) -> str:
        return str(self.engine.decode(ids)).removeprefix(self.prefix)


def _vocabulary(adapter: Adapter) -> Vocabulary:
    """One marker serves for both ends; a tokenizer with neither gets an id past its own."""
    tokens, (bos, eos, unk) = adapter.names(), map(adapter.marker, ("bos", "eos", "unk"))
    eos = bos if eos is None else eos
    if eos is None:
        eos, tokens = len(tokens), [*tokens, "</s>"]
    bos = eos if bos is None else bos
    return vocabulary_of(tokens, bos, eos, None if unk in (bos, eos) else unk)


def _subwords(adapter: Adapter) -> Subwords:
    backend = getattr(adapter.tokenizer, "backend_tokenizer", adapter.tokenizer)
    if hasattr(backend, "serialized_model_proto"):
        return Subwords("sentencepiece", backend.serialized_model_proto())
    if not hasattr(backend, "to_str"):
        raise TorchknError(
            f"{type(backend).__name__} has no tokenizer.json to keep in the model; "
            "use a fast tokenizer or a SentencePiece file, or train from id sequences"
        )
    if not adapter.ids:
        raise TorchknError("the tokenizer has no tokens; train it first")
    description = json.loads(backend.to_str())
    description.update(padding=None, truncation=None, post_processor=None)
    whisper = "whisper" in adapter.settings.get("tokenizer_class", "").lower()
    prefix = " " if whisper or "<|startoftranscript|>" in adapter.ids else ""
    return Subwords("huggingface", json.dumps(description).encode(), prefix)


def _fast_twin(tokenizer: Any) -> Any:
    """The processors of transformers 4 hold a slow tokenizer, even where a fast one exists."""
    name = getattr(tokenizer, "name_or_path", "")
    if name and not hasattr(tokenizer, "backend_tokenizer"):
        with suppress(TorchknError):
            twin = load_tokenizer(name)
            if twin.get_vocab() == tokenizer.get_vocab():
                return twin
    return tokenizer


def _saved_settings(folder: Path) -> dict[str, str]:
    """What transformers saved beside a tokenizer.json, if that names a marker."""
    saved: dict[str, Any] = {}
    for name in ("special_tokens_map.json", "tokenizer_config.json"):
        with suppress(OSError, ValueError, TypeError):
            saved |= json.loads((folder / name).read_bytes())
    settings = plain_settings(saved)
    return settings if settings.keys() & {"bos_token", "eos_token"} else {}


def _read_file(path: Path) -> Adapter:
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    described = path.suffix == ".json" or data.startswith(b"{")
    try:
        engine = Subwords("huggingface" if described else "sentencepiece", data).engine
    except TorchknError as error:
        raise type(error)(f"{path}: {error}") from None
    adapter = Adapter(engine)
    if described:
        engine.encode_special_tokens = False
        saved = _saved_settings(path.parent) if path.name == "tokenizer.json" else {}
        named = [name for role in MARKER_NAMES if (name := saved.get(role))]
        if named and None not in map(engine.token_to_id, named):
            adapter.settings = saved
    return adapter


def tokenizer_file(name: str | os.PathLike[str]) -> Path | None:
    """The file that holds the whole tokenizer, after any download. None for a folder or a name."""
    path = Path(local_path(name))
    if path.name in _FOLDER_PARTS or path.is_dir():
        return None
    return path if path.is_file() or path.suffix in _FILE_SUFFIXES else None


def load_tokenizer(name: str | os.PathLike[str]) -> Any:
    """From a Hugging Face name or folder, a tokenizer.json, or a SentencePiece file."""
    if (file := tokenizer_file(name)) is not None:
        adapter = _read_file(file)
        if not hasattr(engine := adapter.tokenizer, "to_str"):
            return engine
        named = {role: token for role in MARKER_NAMES if (token := adapter.settings.get(role))}
        wrap = require("transformers", "transformers").PreTrainedTokenizerFast
        return wrap(tokenizer_object=engine, **named)
    loader = require("transformers", "transformers").AutoTokenizer
    folder = Path(name).parent if os.path.isfile(name) else name
    return load_pretrained(loader, os.fspath(folder), "a tokenizer")


def tokenizer_of(source: Any) -> Any:
    tokenizer = load_tokenizer(source) if isinstance(source, str | os.PathLike) else source
    return getattr(tokenizer, "tokenizer", tokenizer)  # a processor holds one


def open_tokenizer(source: Any) -> tuple[Subwords, Vocabulary]:
    """From what `load_tokenizer` takes or gives, or from a `tokenizers.Tokenizer`."""
    file = tokenizer_file(source) if isinstance(source, str | os.PathLike) else None
    adapter = Adapter(_fast_twin(tokenizer_of(source))) if file is None else _read_file(file)
    return _subwords(adapter), _vocabulary(adapter)
