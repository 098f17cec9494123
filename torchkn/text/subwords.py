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
from torchkn.text.vocabulary import Vocabulary, vocabulary_of

KINDS = ("huggingface", "sentencepiece")
_USUAL_MARKERS = {
    "bos_token": ("<s>", "<|begin_of_text|>", "<bos>", "<|startoftext|>", "[BOS]", "[CLS]"),
    "eos_token": ("</s>", "<|end_of_text|>", "<eos>", "<|endoftext|>", "[EOS]", "[SEP]"),
    "unk_token": ("<unk>", "[UNK]", "<UNK>"),
    "pad_token": ("<pad>", "[PAD]"),
}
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


def _vocabulary(tokens: list[str], bos: int | None, eos: int | None, unk: int | None) -> Vocabulary:
    """One marker serves for both ends; a tokenizer with neither gets an id past its own."""
    eos = bos if eos is None else eos
    if eos is None:
        eos, tokens = len(tokens), [*tokens, "</s>"]
    bos = eos if bos is None else bos
    return vocabulary_of(tokens, bos, eos, None if unk in (bos, eos) else unk)


def _from_sentencepiece(data: bytes) -> tuple[Subwords, Vocabulary]:
    subwords = Subwords("sentencepiece", data)
    engine = subwords.engine
    markers = [None if i < 0 else i for i in (engine.bos_id(), engine.eos_id(), engine.unk_id())]
    return subwords, _vocabulary(engine.id_to_piece(list(range(len(engine)))), *markers)


def _from_backend(backend: Any, markers: dict[str, Any]) -> tuple[Subwords, Vocabulary]:
    """From a `tokenizers.Tokenizer`, and the spellings of its markers."""
    description = json.loads(backend.to_str())
    description.update(padding=None, truncation=None, post_processor=None)
    ids = backend.get_vocab()
    if not ids:
        raise TorchknError("the tokenizer has no tokens; train it first")
    prefix = " " if markers.get("whisper") or "<|startoftranscript|>" in ids else ""
    subwords = Subwords("huggingface", json.dumps(description).encode(), prefix)
    names = {index: token for token, index in ids.items()}
    tokens = [names.get(index, f"<unused {index}>") for index in range(max(names) + 1)]
    bos, eos, unk = (ids.get(markers.get(f"{role}_token")) for role in ("bos", "eos", "unk"))
    return subwords, _vocabulary(tokens, bos, eos, unk)


def _fast_twin(tokenizer: Any) -> Any:
    """The processors of transformers 4 hold a slow tokenizer, even where a fast one exists."""
    name = getattr(tokenizer, "name_or_path", "")
    if name and not hasattr(tokenizer, "backend_tokenizer"):
        with suppress(TorchknError):
            twin = load_tokenizer(name)
            if twin.get_vocab() == tokenizer.get_vocab():
                return twin
    return tokenizer


def _from_transformers(tokenizer: Any) -> tuple[Subwords, Vocabulary]:
    if not hasattr(tokenizer, "backend_tokenizer"):
        raise TorchknError(
            f"{type(tokenizer).__name__} has no tokenizer.json to keep in the model; "
            "use a fast tokenizer or a SentencePiece file, or train from id sequences"
        )
    markers = {
        "bos_token": tokenizer.bos_token or tokenizer.cls_token,
        "eos_token": tokenizer.eos_token or tokenizer.sep_token,
        "unk_token": tokenizer.unk_token,
        "whisper": "whisper" in type(tokenizer).__name__.lower(),
    }
    return _from_backend(tokenizer.backend_tokenizer, markers)


def _usual_markers(backend: Any) -> dict[str, Any]:
    """A tokenizer.json does not say which tokens are its markers, so they go by their names."""
    found = {
        role: next((name for name in names if backend.token_to_id(name) is not None), None)
        for role, names in _USUAL_MARKERS.items()
    }
    return found | {"unk_token": getattr(backend.model, "unk_token", None) or found["unk_token"]}


def _saved_markers(folder: Path) -> dict[str, Any]:
    """The markers that transformers saved beside a tokenizer.json."""
    saved: dict[str, Any] = {}
    for name in ("special_tokens_map.json", "tokenizer_config.json"):
        with suppress(OSError, ValueError, TypeError):
            saved |= json.loads((folder / name).read_bytes())
    names = {k: v.get("content") if isinstance(v, dict) else v for k, v in saved.items()}
    names = {key: name for key, name in names.items() if isinstance(name, str)}
    markers = {
        "bos_token": names.get("bos_token", names.get("cls_token")),
        "eos_token": names.get("eos_token", names.get("sep_token")),
        "unk_token": names.get("unk_token"),
        "pad_token": names.get("pad_token"),
    }
    if markers["bos_token"] is None and markers["eos_token"] is None:
        return {}
    return markers | {"whisper": "whisper" in str(names.get("tokenizer_class")).lower()}


def _read_file(path: Path) -> tuple[Any, dict[str, Any]]:
    """The tokenizer in a file, and its markers if it is a Hugging Face one."""
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    described = path.suffix == ".json" or data.startswith(b"{")
    try:
        engine = Subwords("huggingface" if described else "sentencepiece", data).engine
    except TorchknError as error:
        raise type(error)(f"{path}: {error}") from None
    if not described:
        return engine, {}
    engine.encode_special_tokens = False
    saved = _saved_markers(path.parent) if path.name == "tokenizer.json" else {}
    named = [name for role in _USUAL_MARKERS if (name := saved.get(role))]
    if named and all(engine.token_to_id(name) is not None for name in named):
        return engine, saved
    return engine, _usual_markers(engine)


def tokenizer_file(name: str | os.PathLike[str]) -> Path | None:
    """The file that holds the whole tokenizer, after any download. None for a folder or a name."""
    path = Path(local_path(name))
    if path.name in _FOLDER_PARTS or path.is_dir():
        return None
    return path if path.is_file() or path.suffix in _FILE_SUFFIXES else None


def load_tokenizer(name: str | os.PathLike[str]) -> Any:
    """From a Hugging Face name or folder, a tokenizer.json, or a SentencePiece file."""
    if (file := tokenizer_file(name)) is not None:
        engine, markers = _read_file(file)
        if not markers:
            return engine
        named = {role: markers[role] for role in _USUAL_MARKERS if markers[role]}
        wrap = require("transformers", "transformers").PreTrainedTokenizerFast
        return wrap(tokenizer_object=engine, **named)
    loader = require("transformers", "transformers").AutoTokenizer
    folder = Path(name).parent if os.path.isfile(name) else name
    return load_pretrained(loader, os.fspath(folder), "a tokenizer")


def open_tokenizer(source: Any) -> tuple[Subwords, Vocabulary]:
    """From what `load_tokenizer` takes or gives, or from a `tokenizers.Tokenizer`."""
    markers: dict[str, Any] = {}
    if isinstance(source, str | os.PathLike):
        file = tokenizer_file(source)
        source, markers = (load_tokenizer(source), {}) if file is None else _read_file(file)
    if hasattr(source, "serialized_model_proto"):
        return _from_sentencepiece(source.serialized_model_proto())
    if hasattr(source, "to_str"):
        return _from_backend(source, markers or _usual_markers(source))
    return _from_transformers(_fast_twin(source))
