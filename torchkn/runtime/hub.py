"""Files on the Hugging Face hub, named as `hf://OWNER/NAME/PATH`."""

import os
import re
from collections.abc import Callable
from typing import Any, TypeVar
from urllib.parse import unquote

from torchkn.errors import TorchknError
from torchkn.runtime.extras import require

Given = TypeVar("Given")

_NAME = re.compile(
    r"hf://?(?:(dataset|space|model)s/)?+"  # `pathlib` leaves one slash
    r"([^/@]+/[^/@]+)(?:@((?>refs/pr/\d+|refs/convert/[^/]+|[^/]+)))?/(.+)"
)
_LOG_IN = "log in with `hf auth login` or set HF_TOKEN"
# By the name of the hub's exception. A subclass comes before its base.
_CAUSES = {
    "GatedRepoError": f"the repository is gated; accept its terms on the hub, then {_LOG_IN}",
    "DisabledRepoError": "the repository has been disabled",
    "RepositoryNotFoundError": f"there is no such repository; check the name, or if it is private, "
    f"{_LOG_IN}",
    "RevisionNotFoundError": "the repository has no such branch, tag or commit",
    "LocalEntryNotFoundError": "it is not in the cache, and the hub is offline or out of reach",
    "EntryNotFoundError": "the repository has no such file",
}
_copies: dict[str, str] = {}  # so that the hub is asked once, and a name keeps to one revision


def _download(name: str) -> str:
    if not (match := _NAME.fullmatch(name)):
        raise TorchknError(
            f"{name}: a file on the hub is named hf://OWNER/NAME[@REVISION]/PATH, with datasets/ "
            "or spaces/ before OWNER for those repositories"
        )
    kind, repository, revision, path = match.groups()
    options = {"revision": revision and unquote(revision)} | ({"repo_type": kind} if kind else {})
    return from_hub(name, lambda hub: hub.hf_hub_download(repository, path, **options))


def describe_failure(error: BaseException) -> str:
    """One line for a failed download or load. Libraries wrap the hub's errors in vaguer ones."""
    chain = [error]
    while (inner := chain[-1].__cause__) is not None and inner not in chain:
        chain.append(inner)
    known = None
    for each in reversed(chain):
        names = {kind.__name__ for kind in type(each).__mro__}
        known = next((cause for name, cause in _CAUSES.items() if name in names), None)
        if known or "HfHubHTTPError" in names:  # a refused token, a rate limit or a server's fault
            error = each
            break
    lines = [line for line in map(str.strip, str(error).splitlines()) if line]
    said = getattr(error, "server_message", None)
    first = lines[0] if lines else type(error).__name__
    return known or (f"{first} {said.splitlines()[0]}" if said and said not in first else first)


def from_hub(name: str, download: Callable[[Any], Any]) -> str:
    """The path that `download` gets through `huggingface_hub`."""
    hub = require("huggingface_hub", "hub")
    try:
        return str(download(hub))
    except Exception as error:  # the hub, the network and the cache each have their own errors
        cause = describe_failure(error)
        raise TorchknError(f"{name}: cannot get this from the hub ({cause})") from None


def load_pretrained(loader: Any, name: str, what: str, **options: Any) -> Any:
    """What a class of transformers loads from a folder or a repository. It runs no remote code."""
    local = os.path.exists(name)
    if not local and not re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", name):
        raise TorchknError(f"{name}: cannot load {what} (there is no such file or folder)")
    try:
        return loader.from_pretrained(name, trust_remote_code=False, **options)
    except Exception as error:  # the hub, the disk and each model have their own errors
        place = "" if local else "there is no such file or folder; on the hub: "
        cause = place * isinstance(error, OSError) + describe_failure(error)
        raise TorchknError(f"{name}: cannot load {what} ({cause})") from None


def on_hub(path: object) -> bool:
    return isinstance(path, str | os.PathLike) and str(path).startswith("hf:/")


def local_path(path: Given) -> Given | str:
    """The path itself; or, for a file on the hub, its copy in the hub's cache."""
    if not on_hub(path):
        return path
    if not os.path.exists(_copies.get(name := str(path), "")):
        _copies[name] = _download(name)
    return _copies[name]
