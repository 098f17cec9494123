"""Files on the Hugging Face hub, named as `hf://OWNER/NAME/PATH`."""

import os
import re
from collections.abc import Callable
from typing import Any, TypeVar
from urllib.parse import unquote

from torchkn.errors import TorchknError
from torchkn.runtime.extras import require

Given = TypeVar("Given")

_NAME = re.compile(r"hf://?([^/@]+/[^/@]+)(?:@([^/]+))?/(.+)")  # `pathlib` leaves one slash
_copies: dict[str, str] = {}  # so that the hub is asked once, and a name keeps to one revision


def _download(name: str) -> str:
    if not (match := _NAME.fullmatch(name)):
        raise TorchknError(f"{name}: a file on the hub is named hf://OWNER/NAME[@REVISION]/PATH")
    revision = match[2] and unquote(match[2])
    return from_hub(name, lambda hub: hub.hf_hub_download(match[1], match[3], revision=revision))


def from_hub(name: str, download: Callable[[Any], Any]) -> str:
    """The path that `download` gets through `huggingface_hub`."""
    hub = require("huggingface_hub", "hub")
    try:
        return str(download(hub))
    except Exception as error:  # the hub, the network and the cache each have their own errors
        cause = next((line for line in str(error).splitlines() if line), type(error).__name__)
        raise TorchknError(f"{name}: cannot get this from the hub ({cause})") from None


def on_hub(path: object) -> bool:
    return isinstance(path, str | os.PathLike) and str(path).startswith("hf:/")


def local_path(path: Given) -> Given | str:
    """The path itself; or, for a file on the hub, its copy in the hub's cache."""
    if not on_hub(path):
        return path
    if not os.path.exists(_copies.get(name := str(path), "")):
        _copies[name] = _download(name)
    return _copies[name]
