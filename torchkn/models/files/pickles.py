"""A checkpoint as plain data for a pickle: a string of settings, and each tensor's bytes."""

import json
from typing import Any

import numpy as np

from torchkn.formats.checkpoint import Checkpoint, unflatten
from torchkn.runtime.arrays import aligned

Tensors = dict[str, tuple[str, tuple[int, ...], bytes]]  # the type, shape and contents of each


def to_plain(checkpoint: Checkpoint) -> tuple[str, Tensors]:
    settings, arrays = checkpoint.flatten()
    tensors = {name: (a.dtype.str, a.shape, a.tobytes()) for name, a in arrays.items()}
    return json.dumps(settings), tensors


def from_plain(settings: str, tensors: Tensors) -> Checkpoint:
    arrays: dict[str, Any] = {
        name: aligned(np.frombuffer(data, dtype).reshape(shape))
        for name, (dtype, shape, data) in tensors.items()
    }
    return unflatten(json.loads(settings), arrays)
