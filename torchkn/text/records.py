"""Lines of JSON."""

import json
import math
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


def finite(value: Any) -> Any:
    """Values as strict JSON can hold them: null for NaN and infinities."""
    if isinstance(value, dict):
        return {key: finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
