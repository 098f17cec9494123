"""The base of the logits processors, which can be imported without transformers."""

from importlib import import_module
from typing import Any

try:
    Processor: Any = import_module("transformers").LogitsProcessor
except ImportError:  # `generate` only calls a processor, so another decoding loop can use it too
    Processor = object
