"""Records: lines of JSON, and the text in their fields."""

import json
import math
from collections.abc import Mapping
from itertools import islice
from numbers import Real
from typing import Any

from torchkn.errors import TorchknError


def parse_record(line: str | bytes, where: str) -> dict[str, Any]:
    try:
        record = json.loads(line if isinstance(line, str) else line.decode())
    except UnicodeDecodeError as error:
        cause = f"byte 0x{error.object[error.start]:02x} is not UTF-8; name the file's --encoding"
    except json.JSONDecodeError as error:
        fault = f"{error.msg.removesuffix(' at')} at column {error.colno}"
        cause = f"not a JSON object on one line ({fault})"
    except (ValueError, RecursionError):
        cause = "the JSON is nested too deeply, or a number in it is too long"
    else:
        if isinstance(record, dict):
            return record
        cause = "not a JSON object; JSON Lines has one object on each line"
    raise TorchknError(f"{where}: {cause}")


def field_of(record: Mapping[str, Any], name: str, where: str, flag: str = "--text-field") -> Any:
    """A record's field. A name such as `meta.body` leads into nested records."""
    if name in record:
        return record[name]
    outer, _, inner = name.partition(".")
    if inner and isinstance(nested := record.get(outer, ()), Mapping | None):
        return None if nested is None else field_of(nested, inner, f"{where}: in {outer!r}", flag)
    names = ", ".join(map(repr, islice(record, 8)))
    raise TorchknError(f"{where}: there is no field {name!r} among {names}; name it with {flag}")


def is_missing(value: Any) -> bool:
    """None, or what a table has in its place: NaN, or pandas' NA or NaT."""
    if isinstance(value, Real):
        return bool(value != value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def checked_utf8(data: bytes, where: str, advice: str = "") -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        cause = f"byte 0x{data[error.start]:02x} is not UTF-8"
        raise TorchknError(f"{where}: {cause}{advice}") from None
    return data


def value_text(value: Any, name: str, where: str) -> bytes:
    """The value of the field `name` in UTF-8. A missing value is an empty document."""
    if isinstance(value, bytes):
        return checked_utf8(value, where)
    if isinstance(value, str):
        return value.encode("utf-8", "replace")
    if is_missing(value):
        return b""
    raise TorchknError(f"{where}: the field {name!r} is not a string")


def field_text(record: Mapping[str, Any], name: str, where: str) -> bytes:
    return value_text(field_of(record, name, where), name, where)


def finite(value: Any) -> Any:
    """Values as strict JSON can hold them: null for NaN and infinities."""
    if isinstance(value, dict):
        return {key: finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
