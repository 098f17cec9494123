"""Files on the Hugging Face hub, named as `hf://OWNER/NAME/PATH`."""

import re
from functools import cache

from torchkn.errors import TorchknError
from torchkn.runtime.extras import require
from torchkn.runtime.files import PathLike

_NAME = re.compile(r"hf://([^/@]+/[^/@]+)(?:@([^/]+))?/(.+)")


@cache
def _download(name: str) -> str:
    if not (match := _NAME.fullmatch(name)):
        raise TorchknError(f"{name}: a file on the hub is named hf://OWNER/NAME[@REVISION]/PATH")
    hub = require("huggingface_hub", "hub")
    try:
        return str(hub.hf_hub_download(match[1], match[3], revision=match[2]))
    except Exception as error:  # the hub, the network and the cache each have their own errors
        cause = next((line for line in str(error).splitlines() if line), type(error).__name__)
        raise TorchknError(f"{name}: cannot get this from the hub ({cause})") from None


def on_hub(path: object) -> bool:
    return isinstance(path, str) and path.startswith("hf://")


def local_path(path: PathLike) -> PathLike:
    """The path itself; or, for a file on the hub, its copy in the hub's cache."""
    return _download(str(path)) if on_hub(path) else path
