"""The types of public arguments that take several kinds of value. It imports nothing heavy."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Union

if TYPE_CHECKING:
    import numpy as np
    import torch

    from torchkn.models.files.model_file import ModelFile
    from torchkn.models.module.language_model import LanguageModel
    from torchkn.tasks.decode.labels.description import Labels as Described
    from torchkn.tasks.decode.scorer.hotwords import Hotwords as Prepared


class _HuggingFaceTokenizer(Protocol):
    def get_vocab(self) -> dict[str, int]: ...


class _SentencePiece(Protocol):
    def id_to_piece(self, ids: Any, /) -> Any: ...


class _Processor(Protocol):
    tokenizer: Any


Path = str | os.PathLike[str]
Device = Union[str, int, "torch.device"]
Model = Union["LanguageModel", Path, "ModelFile"]
NeuralModel = Union["torch.nn.Module", Path]
Tokenizer = _HuggingFaceTokenizer | _SentencePiece | _Processor | Path
Labels = Union[Sequence[str], Mapping[str, int], Tokenizer, "Described"]
Phrases = Iterable[str | tuple[str, float]] | Mapping[str, float] | os.PathLike[str]
Hotwords = Union[Phrases, "Prepared"]
Numbers = Union["torch.Tensor", "np.ndarray[Any, Any]", Sequence[Any]]  # of any shape
_Hypotheses = Sequence[tuple[str, float]]
NBest = Mapping[Any, _Hypotheses] | Sequence[_Hypotheses] | Path
References = Mapping[Any, str] | Sequence[str] | Path
