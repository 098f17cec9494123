"""The safetensors container: written as a stream, and read by memory map.

The library validates a file, but its writer needs every tensor in memory and its reader copies
them, so the bytes are placed and mapped here.
"""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import CACHE_LINE, Array
from torchkn.runtime.columns.column import Column
from torchkn.runtime.files import PathLike, crc32, replacing
from torchkn.runtime.mapped import file_bytes
from torchkn.runtime.progress import progress
from torchkn.runtime.threads import in_background

_TYPES = {"U8": "u1", "I16": "<i2", "I32": "<i4", "I64": "<i8", "F32": "<f4", "F64": "<f8"}
_HEADER_LIMIT = 16 << 20
_WRITE_BYTES = 8 << 20
_CHECKSUM = "crc32"  # the last tensor: the CRC-32 of every byte of the file before it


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
    header[_CHECKSUM] = {"dtype": "U8", "shape": [4], "data_offsets": [end, end + 4]}
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-(8 + len(text)) % CACHE_LINE)
    columns = [Column.of(np.frombuffer(len(text).to_bytes(8, "little") + text, np.uint8))]
    columns += [t if isinstance(t, Column) else Column.of(t.ravel()) for _, t in ordered]
    # Whole, aligned writes let Linux cache the file in huge pages, which speeds up scoring.
    buffer, filled, checksum = np.empty(_WRITE_BYTES, np.uint8), 0, 0
    with replacing(path) as file, progress("writing", columns[0].nbytes + end) as advance:
        for column in columns:
            done, item = 0, column.dtype.itemsize
            while len(block := column[done : done + (_WRITE_BYTES - filled) // item]):
                block.read(buffer[filled : filled + block.nbytes].view(block.dtype))
                done, filled = done + len(block), filled + block.nbytes
                if filled == _WRITE_BYTES:
                    summing = in_background(crc32, buffer.data, checksum)
                    file.write(buffer.data)
                    filled, checksum = 0, summing.result()
                    advance(_WRITE_BYTES)
        file.write(buffer[:filled].data)
        advance(filled)
        file.write(crc32(buffer[:filled].data, checksum).to_bytes(4, "little"))


def is_container(head: bytes) -> bool:
    """From a file's first bytes: a header's length, then the start of its JSON."""
    return head[8:9] == b"{" and head[4:8] == bytes(4)


def read_container(
    path: PathLike, mmap: bool = True, verify: bool = False
) -> tuple[dict[str, Array], dict[str, str], bool]:
    """(tensors, metadata, whether a checksum was checked)."""
    import safetensors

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
        whole_file = file_bytes(file, mmap)
    # A damaged name must not make the checksum look absent, so its shape identifies it too.
    last = max(header, key=lambda name: header[name]["data_offsets"][::-1], default="")
    described = [header.get(last, {}).get(key) for key in ("dtype", "shape")]
    summed = last == _CHECKSUM or (described == ["U8", [4]] and "." not in last)
    stored = int.from_bytes(whole_file[-4:].tobytes(), "little")
    if verify and summed and crc32(whole_file[:-4].data) != stored:
        raise TorchknError("the file is damaged: its checksum is wrong; copy or train it again")
    header.pop(_CHECKSUM, None)
    data, tensors = whole_file[start:], {}
    for name, each in header.items():
        if each["dtype"] in _TYPES:
            tensor = data[slice(*each["data_offsets"])].view(_TYPES[each["dtype"]])
            with suppress(ValueError):  # an absurd shape: the tensor is then reported missing
                tensors[name] = np.require(tensor, requirements="A").reshape(each["shape"])
    return tensors, metadata, verify and summed
