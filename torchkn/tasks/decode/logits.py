"""Logits of any type and device, as the float32 arrays that the search reads."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.tasks.spelling.labels import Labels


class Frames(NamedTuple):
    values: Array  # float32 [..., T, K]: all the logits, or some log-probabilities
    ids: Array | None  # int32 [..., T, K]: the labels of those

    def row(self, index: int, length: int) -> "Frames":
        return Frames(
            self.values[index, :length], None if self.ids is None else self.ids[index, :length]
        )


def _is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def _check_width(width: int, labels: Labels) -> None:
    """A tokenizer may list control tokens past the acoustic model's last label."""
    size = len(labels.texts)
    if not labels.blank < width <= size or any(labels.texts[width:]):
        added = " with the blank that was added last" * (labels.names[-1] == "")
        raise TorchknError(
            f"the logits have {width:,} columns, but there are {size:,} labels{added}"
        )


def select_on_device(logits: Any, least_logprob: float) -> tuple[Any, Any]:
    """The labels that the search could try. No more than e ** -least_logprob can be that likely."""
    most = math.ceil(math.exp(min(-least_logprob, 20)))
    rows = logits.float().log_softmax(-1)
    best = rows.topk(min(max(most, 1), rows.shape[-1]), -1, sorted=False)
    ids, order = best.indices.sort(-1)
    return best.values.gather(-1, order), ids.int()


def to_frames(logits: Any, dimensions: int, labels: Labels, least_logprob: float) -> Frames:
    if not _is_tensor(logits):
        try:
            logits = np.asarray(logits)
        except ValueError:
            raise TorchknError("the frames of the logits are not all of one width") from None
    if logits.ndim != dimensions:
        shape = "[batch, frames, labels]" if dimensions == 3 else "[frames, labels]"
        raise TorchknError(f"the logits must have the shape {shape}, not {list(logits.shape)}")
    if not (logits.is_floating_point() if _is_tensor(logits) else logits.dtype.kind == "f"):
        raise TorchknError(f"the logits must be floats, not {logits.dtype}")
    _check_width(logits.shape[-1], labels)
    if not _is_tensor(logits):
        return Frames(np.require(logits, np.float32, ["C", "W"]), None)
    logits = logits.detach()
    if logits.device.type == "cpu" or math.log(logits.shape[-1] / 2) <= -least_logprob:
        return Frames(logits.cpu().float().contiguous().numpy(), None)
    values, ids = (
        each.cpu().contiguous().numpy() for each in select_on_device(logits, least_logprob)
    )
    return Frames(values, ids)


def to_utterances(logits: Any, lengths: Any, labels: Labels, least_logprob: float) -> list[Frames]:
    """From a padded batch, from one utterance, or from a list of utterances."""
    if isinstance(logits, list | tuple) and all(hasattr(each, "ndim") for each in logits):
        rows = [to_frames(each[None], 3, labels, least_logprob) for each in logits]
        places = [(each, 0) for each in rows]
    else:
        logits = logits if hasattr(logits, "ndim") else np.asarray(logits)
        whole = to_frames(logits[None] if logits.ndim == 2 else logits, 3, labels, least_logprob)
        places = [(whole, index) for index in range(len(whole.values))]
    most = [frames.values.shape[1] for frames, _ in places]
    if lengths is None:
        lengths = most
    lengths = np.atleast_1d(lengths.tolist() if hasattr(lengths, "tolist") else lengths)
    if lengths.shape != (len(most),) or (len(most) and lengths.dtype.kind not in "iu"):
        raise TorchknError(f"lengths must be {len(most):,} whole numbers, one for each utterance")
    if (wrong := (lengths < 0) | (lengths > most)).any():
        at = int(wrong.argmax())
        raise TorchknError(f"the length {lengths[at]:,} is outside 0 to {most[at]:,} frames")
    return [
        frames.row(at, size) for (frames, at), size in zip(places, lengths.tolist(), strict=True)
    ]
