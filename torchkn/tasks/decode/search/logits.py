"""Logits of any type and device, as the float32 arrays that the search reads."""

import math
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.labels.description import Labels
from torchkn.tasks.decode.labels.evidence import check_width

_TINY = 1e-30  # in place of a probability of 0
_SAMPLE = 200  # frames
_PADDING = -100.0  # transformers fills the end of a batch's shorter utterances with it


class Frames(NamedTuple):
    values: Array  # float32 [..., T, K]: all the logits, or some log-probabilities
    ids: Array | None  # int32 [..., T, K]: the labels of those

    def part(self, index: int | slice) -> "Frames":
        return Frames(self.values[index], None if self.ids is None else self.ids[index])


def _is_tensor(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def select_on_device(logits: Any, least_logprob: float) -> tuple[Any, Any]:
    """The labels that the search could try. No more than e ** -least_logprob can be that likely."""
    most = math.ceil(math.exp(min(-least_logprob, 20)))
    rows = logits.float()
    rows = (rows.clamp(min=_TINY).log() if _are_probabilities(rows) else rows).log_softmax(-1)
    best = rows.topk(min(max(most, 1), rows.shape[-1]), -1, sorted=False)
    ids, order = best.indices.sort(-1)
    return best.values.gather(-1, order), ids.int()


def _as_array(logits: Any) -> Any:
    if isinstance(logits, Mapping | str):
        raise TorchknError(
            f"the logits must be a tensor, an array or a list, not a {type(logits).__name__}"
            + "; give its .logits" * hasattr(logits, "logits")
        )
    try:
        return logits if _is_tensor(logits) else np.asarray(logits)
    except ValueError:
        raise TorchknError("the frames of the logits are not all of one width") from None


def _are_probabilities(logits: Any) -> bool:
    """Whether some utterance's first frame is a distribution, as logits never are."""
    first = logits[..., :1, :]
    if not (positive := (first >= 0).all(-1)).any():
        return False
    return bool((abs(first[positive].sum(-1) - 1) < 0.02).any())


def _is_padded(logits: Any) -> bool:
    """Whether some utterance may end in padding."""
    return _PADDING in logits[..., -1:, :1].reshape(-1).tolist()


def without_padding(logits: Any) -> Any:
    """One utterance's real frames."""
    if not _is_padded(logits):
        return logits
    return logits[: np.flatnonzero((logits != _PADDING).any(1).tolist()).max(initial=-1) + 1]


def sample_of(logits: Any) -> Array | None:
    """float32 [T, V]: the start of one utterance. None if these are not logits, or none."""
    if isinstance(logits, list | tuple) and all(getattr(x, "ndim", 0) == 2 for x in logits):
        logits = max(logits, key=len, default=[])
    if (logits := _as_array(logits)).ndim == 3 and len(logits):
        logits = logits[0]
    if logits.ndim != 2:
        return None
    if _is_tensor(logits := logits[:_SAMPLE]):
        logits = logits.detach().cpu().float().numpy()
    with np.errstate(over="ignore"):
        return logits.astype(np.float32) if logits.dtype.kind == "f" else None


def to_frames(logits: Any, dimensions: int, labels: Labels, least_logprob: float) -> Frames:
    if (logits := _as_array(logits)).ndim != dimensions:
        shape = "[batch, frames, labels]" if dimensions == 3 else "[frames, labels]"
        raise TorchknError(f"the logits must have the shape {shape}, not {list(logits.shape)}")
    if not (logits.is_floating_point() if _is_tensor(logits) else logits.dtype.kind == "f"):
        raise TorchknError(f"the logits must be floats, not {logits.dtype}")
    check_width(labels, logits.shape[-1])
    logits = without_padding(logits) if dimensions == 2 else logits
    if _is_tensor(logits):
        logits = logits.detach()
        if logits.device.type != "cpu" and math.log(logits.shape[-1] / 2) > -least_logprob:
            values, ids = select_on_device(logits, least_logprob)
            return Frames(values.cpu().contiguous().numpy(), ids.cpu().contiguous().numpy())
        logits = logits.cpu().float().numpy()
    with np.errstate(over="ignore"):  # a mask may be the lowest float64
        logits = np.require(logits, np.float32, ["C", "W", "A"])
    return Frames(np.log(logits.clip(_TINY, None)) if _are_probabilities(logits) else logits, None)


def to_utterances(logits: Any, lengths: Any, labels: Labels, least_logprob: float) -> list[Frames]:
    """From a padded batch, from one utterance, or from a list of utterances."""
    listed = isinstance(logits, list | tuple) and all(hasattr(each, "ndim") for each in logits)
    if not listed and (logits := _as_array(logits)).ndim == 2:
        listed, logits = True, [logits]
    if listed or (logits.ndim == 3 and _is_padded(logits)):
        rows = [to_frames(each, 2, labels, least_logprob) for each in logits]
    else:
        whole = to_frames(logits, 3, labels, least_logprob)
        rows = [whole.part(index) for index in range(len(logits))]
    if lengths is None:
        return rows
    sizes = checked_lengths(lengths, list(map(len, logits)))
    return [each.part(slice(size)) for each, size in zip(rows, sizes, strict=True)]


def checked_lengths(lengths: Any, most: list[int]) -> list[int]:
    lengths = np.atleast_1d(lengths.tolist() if hasattr(lengths, "tolist") else lengths)
    if lengths.shape != (len(most),) or (len(most) and lengths.dtype.kind not in "iu"):
        raise TorchknError(f"lengths must be {len(most):,} whole numbers, one for each utterance")
    if (wrong := (lengths < 0) | (lengths > most)).any():
        at = int(wrong.argmax())
        raise TorchknError(f"the length {lengths[at]:,} is outside 0 to {most[at]:,} frames")
    return list(lengths.tolist())
