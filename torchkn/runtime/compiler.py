"""numba itself: making a dispatcher, and loading and storing its machine code."""

import pickle
import sys
from contextlib import suppress
from functools import cache
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

from torchkn.runtime.code_cache import Entry
from torchkn.runtime.progress import is_watched, show_progress
from torchkn.runtime.shortcuts import Helper, Pipeline

_config: Any = numba.config  # its settings are made when it is imported
_COMPILING = "compiling for this processor, which takes some seconds and is done only once"
unsaved: list[str] = []  # the functions whose machine code no folder would take


@cache
def _announce() -> None:
    if is_watched():
        show_progress("")
        print(f"torchkn: {_COMPILING}", file=sys.stderr, flush=True)


def _type_name(kind: Any) -> str:
    """`str(kind)` leaves out the names of a named tuple's fields."""
    inner = getattr(kind, "types", ())
    return f"{kind}{getattr(kind, 'fields', '')}{''.join(map(_type_name, inner))}"


class _Cache(caching.NullCache):
    def __init__(self, name: str, entry: Entry, context: Any) -> None:
        self._name, self._entry, self._context = name, entry, context

    def _variant(self, signature: Any) -> str:
        versions = numba.__version__, llvmlite.__version__, np.__version__
        processor = self._context.codegen().magic_tuple()
        checked = _config.BOUNDSCHECK
        return repr((list(map(_type_name, signature)), versions, processor, checked))

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (data := self._entry.read(self._variant(signature))) is not None:
            with suppress(Exception):  # whatever is wrong with it, compiling again mends it
                rtsys.initialize(context)
                return compiler.CompileResult._rebuild(context, *pickle.loads(data))
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:
            return
        if not self._entry.write(self._variant(signature), serialize.dumps(result._reduce())):
            unsaved.append(self._name)


def make_dispatcher(function: Any, options: dict[str, Any], entry: Entry | None) -> Any:
    if options.get("no_cpython_wrapper") and not _config.DISABLE_JIT:
        return Helper(function, {}, options | {"nopython": True}, pipeline_class=Pipeline)
    dispatcher = numba.njit(function, pipeline_class=Pipeline, **options)
    if entry is not None and not _config.DISABLE_JIT:
        dispatcher._cache = _Cache(function.__name__, entry, dispatcher.targetctx)
    return dispatcher
