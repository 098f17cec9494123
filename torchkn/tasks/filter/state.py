"""The records that let a later run skip work. A damaged one counts as absent."""

import json
from pathlib import Path
from typing import Any

from torchkn.runtime.files import crc32, write_lines


def file_checksum(path: Path) -> int:
    found = 0
    with open(path, "rb") as file:
        while block := file.read(1 << 24):
            found = crc32(block, found)
    return found


def write_record(path: Path, record: Any) -> None:
    """A line of JSON, and a line with its checksum."""
    write_lines(path, [text := json.dumps(record), str(crc32(text.encode()))])


def read_record(path: Path) -> Any:
    """None if the record is absent or damaged. Older releases wrote no checksum."""
    try:
        text, _, checksum = path.read_bytes().strip().partition(b"\n")
        return json.loads(text) if checksum in (b"", b"%d" % crc32(text)) else None
    except (FileNotFoundError, ValueError, RecursionError):
        return None
