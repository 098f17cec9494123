"""Errors that also have the types which the replaced packages raise."""

from functools import cache

from torchkn.errors import TorchknError


@cache
def _both(kind: type) -> type[TorchknError]:
    members = {"__init__": Exception.__init__, "__reduce__": lambda e: (also, (kind, str(e)))}
    return type("TorchknError", (TorchknError, kind), members | {"__module__": "torchkn"})


def also(kind: type, message: str) -> TorchknError:
    """A `TorchknError` that `except kind` catches too."""
    return TorchknError(message) if issubclass(TorchknError, kind) else _both(kind)(message)
