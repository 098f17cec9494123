"""What commands print: results on standard output, remarks on standard error."""

import json
import sys
from typing import Any

from torchkn.runtime.progress import show_progress
from torchkn.text.records import finite


def visible(text: object) -> str:
    """With the control characters of users' text spelled out, so that it stays on one line."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def say(message: object) -> None:
    show_progress("")
    print(f"torchkn: {visible(message)}", file=sys.stderr)


def print_json(value: Any) -> None:
    show_progress("")
    print(json.dumps(finite(value), ensure_ascii=False))
