"""Reading what a list, a tokenizer, a file or a folder states about its labels."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchkn.errors import TorchknError
from torchkn.runtime.extras import require
from torchkn.runtime.hub import local_path, on_hub
from torchkn.tasks.decode.labels.boundaries import BYTE_SPACE, Boundary
from torchkn.tasks.decode.labels.description import LABEL_LIMIT, Evidence, Listing
from torchkn.tasks.decode.labels.lines import listing_of_lines
from torchkn.text.reader import read_text
from torchkn.text.subwords import load_tokenizer
from torchkn.text.tokenizer import ROLES, Adapter, is_tokenizer, names_in_order, plain_settings

_FILES = (
    "tokenizer.json", "vocab.json", "alphabet.json", "tokens.txt", "tokens.json", "units.txt",
    "alphabet.txt", "syms.txt", "dict.ltr.txt", "label_encoder.txt", "labels.json", "labels.txt",
)  # fmt: skip
_SUFFIXES = (".json", ".txt", ".model", ".vocab", ".yaml", ".yml")
_LIST_KEYS = ("labels", "vocabulary", "token_list", "char_list", "tokens", "vocab")


def _with_settings(listing: Listing, named: Mapping[str, str]) -> Listing:
    """With what a tokenizer's settings say."""
    names, padding = listing.names, named.get("pad_token")
    listing = replace(
        listing,
        padding=names.index(padding) if padding in names else None,
        delimiter=named.get("word_delimiter_token"),
        special=listing.special | {named[role] for role in ROLES if role in named},
    )
    if "Phoneme" not in named.get("tokenizer_class", ""):
        return listing
    evidence = Evidence(listing.evidence.blank, "the tokenizer is for phonemes")
    return replace(listing, boundary=Boundary("each"), evidence=evidence)


def listing_of_tokenizer(adapter: Adapter) -> Listing:
    special = frozenset(map(str, getattr(adapter.tokenizer, "all_special_tokens", ())))
    language = getattr(adapter.tokenizer, "target_lang", None)
    added = special.union(getattr(adapter.tokenizer, "added_tokens_encoder", ()))
    listing = Listing(adapter.names(), "", language, special=special, added=added)
    if adapter.writes(BYTE_SPACE, " ") or adapter.writes("\xc3\xa9", "é"):
        why = Evidence(boundary="the tokenizer decodes them so")
        listing = replace(listing, boundary=Boundary("bytes"), evidence=why)
    return _with_settings(listing, adapter.settings)


def _from_mapping(
    found: Mapping[Any, Any], language: str | None, added: Mapping[str, Any]
) -> Listing:
    """Labels to ids, ids to labels, or one of those for each language. `added` takes free ids."""
    if found and all(isinstance(each, Mapping) for each in found.values()):
        language = str(next(iter(found))) if language is None and len(found) == 1 else language
        if language not in found:
            codes = sorted(map(str, found), key=lambda c: (c[:2] != (language or "")[:2], c))
            raise TorchknError(
                f"there are labels for {len(found):,} languages"
                + f", but not for {language!r}" * (language is not None)
                + f"; choose one with --language, such as {' or '.join(codes[:3])}"
            )
        return replace(_from_mapping(found[language], None, added), language=language)
    if all(isinstance(v, str) and str(k).isdecimal() for k, v in found.items()):
        return Listing(names_in_order({int(str(k)[:20]): name for k, name in found.items()}))
    names: dict[int, str] = {}
    for name, index in found.items():
        if type(index) is not int or index < 0:
            raise TorchknError(
                f"each label's id must be a whole number, and that of {name!r} is not"
            )
        if names.setdefault(index, name) != name:
            raise TorchknError(f"the labels {names[index]!r} and {name!r} have the same id")
    free = {k: name for name, k in added.items() if type(k) is int and name not in found}
    return Listing(names_in_order(free | names), added=frozenset(free.values()))


def _from_object(source: Any, language: str | None, added: Mapping[str, Any]) -> Listing:
    source = getattr(source, "tokenizer", source)  # a processor holds one
    if isinstance(source, Listing):
        listing = source
    elif isinstance(source, Mapping):
        listing = _from_mapping(source, language, added)
    elif is_tokenizer(source):
        listing = listing_of_tokenizer(Adapter(source))
    else:
        listing = Listing(list(source) if hasattr(source, "__iter__") else [])
    names = listing.names
    if not 1 <= len(names) <= LABEL_LIMIT or not all(isinstance(name, str) for name in names):
        raise TorchknError(f"the labels must be 1 to {LABEL_LIMIT:,} strings")
    return listing


def _parse_json(name: str, text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise TorchknError(f"{name}:{getattr(error, 'lineno', 1)}: this is not JSON") from None


def _parse_yaml(name: str, text: str) -> Any:
    yaml = require("yaml", "hub")
    try:
        return yaml.load(text, yaml.BaseLoader)  # which builds only strings, lists and mappings
    except (yaml.YAMLError, RecursionError) as error:
        line = getattr(getattr(error, "problem_mark", None), "line", 0) + 1
        raise TorchknError(f"{name}:{line}: this is not YAML") from None


def _listed_in(found: Any, depth: int = 2) -> Any:
    """The labels in a model's configuration, such as NeMo's or ESPnet's; or None."""
    if not isinstance(found, dict) or depth < 0:
        return None
    inner = [_listed_in(found.get(key), depth - 1) for key in ("decoder", "model")]
    own = [*inner, *map(found.get, _LIST_KEYS)]
    return next((each for each in own if each and isinstance(each, list | dict)), None)


def _is_sentencepiece(path: Path) -> bool:
    """WeNet and SpeechBrain give such models other suffixes, so the first piece is looked for."""
    if path.suffix == ".model" or not path.is_file():
        return path.suffix == ".model"
    with open(path, "rb") as file:
        return bool(re.match(rb"\n.\n.[^\n]+\x15", file.read(64), re.DOTALL))


def _parse_file(name: str, path: Path, encoding: str | None) -> Any:
    """Something that `_from_object` takes."""
    if _is_sentencepiece(path):
        return load_tokenizer(path)
    text = read_text(path, encoding)
    if path.suffix in (".yaml", ".yml"):
        if (listed := _listed_in(_parse_yaml(name, text))) is None:
            raise TorchknError(f"{name}: there is no list named any of {', '.join(_LIST_KEYS)}")
        return listed
    if path.suffix != ".json" and not re.match(r'\s*[{\[]\s*"(?!\s*\n)', text):
        return listing_of_lines(name, text)
    found = _parse_json(name, text)
    model = found.get("model") if isinstance(found, dict) else None
    if isinstance(model, dict) and "vocab" in model:
        return load_tokenizer(path)
    return _listed_in(found) or found


def _beside(name: str, other: str) -> dict[str, Any]:
    """The contents of a JSON file in the same folder, if there is one."""
    other = f"{name[: -len(Path(name).name)]}{other}"
    try:
        path = local_path(other)
    except TorchknError:
        return {}
    found = _parse_json(other, read_text(path)) if os.path.isfile(path) else {}
    return found if isinstance(found, dict) else {}


def _from_file(name: str, language: str | None, encoding: str | None) -> Listing:
    path, settings, added = Path(local_path(name)), dict[str, Any](), dict[str, Any]()
    is_file = (path.exists() and not path.is_dir()) or path.suffix in _SUFFIXES
    found = _parse_file(name, path, encoding) if is_file else load_tokenizer(name)
    if Path(name).name == "vocab.json":
        settings = _beside(name, "special_tokens_map.json") | _beside(name, "tokenizer_config.json")
        added = _beside(name, "added_tokens.json")
        listed = settings.get("added_tokens_decoder")
        for index, token in listed.items() if isinstance(listed, dict) else ():
            if index.isdecimal() and isinstance(token, dict):
                added[str(token.get("content"))] = int(index[:20])
    try:
        named = plain_settings(settings)
        listing = _from_object(found, language or named.get("target_lang"), added)
        return replace(_with_settings(listing, named) if named else listing, source=name)
    except TorchknError as error:
        raise TorchknError(f"{name}: {error}") from None


def read_listing(source: Any, language: str | None = None, encoding: str | None = None) -> Listing:
    """From a list, a mapping to ids, a tokenizer, or the file, folder or hub name of one."""
    if not isinstance(source, str | os.PathLike):
        return _from_object(source, language, {})
    name = os.fspath(source)
    if os.path.isdir(name):
        files = (os.path.join(name, each) for each in _FILES)
        file = next(filter(os.path.isfile, files), name)
        name = name if file.endswith("tokenizer.json") else file
    elif language and not (os.path.exists(name) or on_hub(name) or name.endswith(_SUFFIXES)):
        name = f"hf://{name}/vocab.json"
    return _from_file(name, language, encoding)
