"""Carrying Parquet's INT96 timestamps, which Spark and Hive write, through Arrow unchanged.

They hold any year to the nanosecond, and no Arrow type does: 9999-12-31 would become 1816. But
their pages are exactly those of strings of 12 bytes. So the file's footer is read as if it said
that, and the copy's footer is changed back.

A footer is in Thrift's compact protocol. The numbers of its fields are those of parquet.thrift.
"""

import io
import os
from typing import Any

_INT96, _FIXED_LENGTH, _WIDTH = 3, 7, 12
_SCHEMA, _ROW_GROUPS = 2, 4  # in FileMetaData
_TYPE, _TYPE_LENGTH = 1, 2  # in SchemaElement; ColumnMetaData has its type first too
_COLUMNS, _ABOUT, _STATISTICS = 1, 3, 12  # in RowGroup, ColumnChunk and ColumnMetaData
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)
_MAGIC = b"PAR1"
# A struct is {field: (kind, value)}, a list is (kind, values), and anything else is its bytes.
Struct = dict[int, tuple[int, Any]]


def _read_number(source: io.BytesIO) -> int:
    value = shift = 0
    while (byte := source.read(1)[0]) >= 128:
        value, shift = value | (byte & 127) << shift, shift + 7
    return value | byte << shift


def _number(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _number(value >> 7)


def _read(source: io.BytesIO, kind: int) -> Any:
    if kind == _STRUCT:
        fields, name = {}, 0
        while head := source.read(1)[0]:
            name = name + (head >> 4) if head >> 4 else _read_number(source) >> 1
            fields[name] = head & 15, b"" if head & 15 <= _FALSE else _read(source, head & 15)
        return fields
    if kind in (_LIST, _SET):
        size, kind = divmod(source.read(1)[0], 16)
        size = size if size < 15 else _read_number(source)
        return kind, [_read(source, kind) for _ in range(size)]
    if kind in (_I16, _I32, _I64):
        return _number(_read_number(source))
    if kind == _BINARY:
        return _number(size := _read_number(source)) + source.read(size)
    if kind == _MAP or kind > _STRUCT:
        raise OSError("its footer has a kind of value that Parquet does not use")
    return source.read(8 if kind == _DOUBLE else 1)


def _written(kind: int, value: Any) -> bytes:
    if kind == _STRUCT:
        parts, last = [], 0
        for name, (kind, each) in sorted(value.items()):
            near = 0 < name - last < 16
            head = bytes([(name - last) << 4 | kind]) if near else bytes([kind]) + _number(2 * name)
            parts.append(head + _written(kind, each))
            last = name
        return b"".join([*parts, b"\0"])
    if kind in (_LIST, _SET):
        kind, items = value
        head = bytes([min(len(items), 15) << 4 | kind]) + _number(len(items)) * (len(items) >= 15)
        return b"".join([head, *(_written(kind, each) for each in items)])
    return bytes(value)


def _retyped(footer: bytes, columns: list[int], physical: int) -> bytes:
    """The end of a file, from its footer on, with these columns given another physical type."""
    about: Struct = _read(io.BytesIO(footer), _STRUCT)
    leaves = [each for each in about[_SCHEMA][1][1][1:] if _TYPE in each]
    for column in columns:
        leaves[column][_TYPE] = _I32, _number(2 * physical)
        leaves[column][_TYPE_LENGTH] = _I32, _number(2 * _WIDTH)
        if physical == _INT96:
            del leaves[column][_TYPE_LENGTH]
        for group in about[_ROW_GROUPS][1][1]:
            chunk = group[_COLUMNS][1][1][column][_ABOUT][1]
            chunk[_TYPE] = leaves[column][_TYPE]
            chunk.pop(_STATISTICS, None)  # the two types sort differently
    footer = _written(_STRUCT, about)
    return footer + len(footer).to_bytes(4, "little") + _MAGIC


def find_columns(metadata: Any) -> list[int]:
    """The leaves of a file's schema that are INT96."""
    schema = metadata.schema
    return [k for k in range(len(schema)) if schema.column(k).physical_type == "INT96"]


def disguise(path: str, columns: list[int]) -> io.BytesIO:
    """A file of nothing but the footer, in which those columns are strings of 12 bytes."""
    with open(path, "rb") as file:
        file.seek(-8, os.SEEK_END)
        size = int.from_bytes(file.read(4), "little")
        file.seek(-8 - size, os.SEEK_END)
        return io.BytesIO(_MAGIC + _retyped(file.read(size), columns, _FIXED_LENGTH))


def restore(ending: bytes, columns: list[int]) -> bytes:
    """The last bytes of a file, with those columns made INT96 again."""
    start = len(ending) - 8 - int.from_bytes(ending[-8:-4], "little")
    return ending[:start] + _retyped(ending[start:-8], columns, _INT96)
