"""The safetensors container: written as a stream, and read by memory map.

The library validates a file, but its writer needs every tensor in memory and its reader copies
them, so the bytes are placed and mapped here.
"""

import json
import mmap
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import safetensors

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import CACHE_LINE, Array
from torchkn.runtime.columns.column import Column
from torchkn.runtime.files import PathLike, replacing

_TYPES = {"U8": "u1", "I16": "<i2", "I32": "<i4", "I64": "<i8", "F32": "<f4", "F64": "<f8"}
_HEADER_LIMIT = 16 << 20
_WRITE_BYTES = 8 << 20


def write_container(
    path: PathLike, tensors: Mapping[str, Array | Column], metadata: dict[str, str]
) -> None:
    """Tensors go in falling order of alignment, so that each table starts on a cache line."""
    names = {np.dtype(kind): name for name, kind in _TYPES.items()}
    ordered = sorted(
        tensors.items(),
        key=lambda item: (item[1].nbytes % CACHE_LINE != 0, -item[1].dtype.itemsize, item[0]),
    )
    header: dict[str, Any] = {"__metadata__": metadata}
    end = 0
    for name, tensor in ordered:
        shape = [len(tensor)] if isinstance(tensor, Column) else list(tensor.shape)
        span = [end, end := end + tensor.nbytes]
        header[name] = {"dtype": names[tensor.dtype], "shape": shape, "data_offsets": span}
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-(8 + len(text)) % CACHE_LINE)
    columns = [Column.of(np.frombuffer(len(text).to_bytes(8, "little") + text, np.uint8))]
    columns += [t if isinstance(t, Column) else Column.of(t.ravel()) for _, t in ordered]
    # Whole, aligned writes let Linux cache the file in huge pages, which speeds up scoring.
    buffer, filled = np.empty(_WRITE_BYTES, np.uint8), 0
    with replacing(path) as file:
        for column in columns:
            done = 0
            while len(
                block := column[done : done + (_WRITE_BYTES - filled) // column.dtype.itemsize]
            ):
                block.read(buffer[filled : filled + block.nbytes].view(block.dtype))
                done, filled = done + len(block), filled + block.nbytes
                if filled == _WRITE_BYTES:
                    file.write(buffer.data)
                    filled = 0
        file.write(buffer[:filled].data)


def is_container(head: bytes) -> bool:
    """From a file's first bytes: a header's length, then the start of its JSON."""
    return head[8:9] == b"{" and head[4:8] == bytes(4)


def read_container(path: PathLike) -> tuple[dict[str, Array], dict[str, str]]:
    """(tensors, metadata). The map is copy-on-write: processes share it, and none can harm it."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        start = 8 + int.from_bytes(file.read(8), "little")
        if start > size:
            raise TorchknError(f"the file is cut short: {size:,} bytes, inside its header")
        try:
            header = json.loads(file.read(min(start - 8, _HEADER_LIMIT)))
            metadata = header.pop("__metadata__", None) or {}
            whole = start + max((each["data_offsets"][1] for each in header.values()), default=0)
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
            raise TorchknError("the safetensors header is damaged") from None
        if size < whole:
            raise TorchknError(f"the file is cut short: {size:,} bytes of {whole:,}")
        try:
            with safetensors.safe_open(os.fspath(path), "numpy"):
                pass
        except safetensors.SafetensorError as error:
            raise TorchknError(f"the safetensors file is damaged ({error})") from None
        try:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        except OSError:  # a file larger than memory can be mapped only for reading
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    with suppress(AttributeError, OSError):  # Linux only: fewer TLB misses on random probes
        mapped.madvise(mmap.MADV_HUGEPAGE)
    data = np.frombuffer(mapped, np.uint8)[start:]
    tensors = {}
    for name, each in header.items():
        if each["dtype"] in _TYPES:
            tensor = data[slice(*each["data_offsets"])].view(_TYPES[each["dtype"]])
            with suppress(ValueError):  # an absurd shape: the tensor is then reported missing
                tensors[name] = np.require(tensor, requirements="A").reshape(each["shape"])
    return tensors, metadata
