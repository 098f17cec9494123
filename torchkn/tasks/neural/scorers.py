"""Whatever `rescore` takes as `neural`, as functions from texts to natural-log scores."""

import os
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array, segment_sums
from torchkn.text.normaliser import Normaliser

Scorer = Callable[[list[str]], Any]


def _is_a(given: Any, module: str, name: str) -> bool:
    """`isinstance` without an import: no object of the class exists before its module does."""
    return module in sys.modules and isinstance(given, getattr(sys.modules[module], name))


def _is_tokenizer(given: Any) -> bool:
    return hasattr(given, "get_vocab") or hasattr(given, "id_to_piece")


def _is_pair(given: Any) -> bool:
    """Whether this is (model, tokenizer). Two names are two models."""
    if not isinstance(given, list | tuple) or len(given) != 2:
        return False
    named = isinstance(given, tuple) and isinstance(given[1], str | os.PathLike)
    return _is_tokenizer(given[1]) or (named and _is_a(given[0], "torch.nn", "Module"))


def _network_scores(neural: Any, texts: list[str]) -> Array:
    """A list without a small letter is read in lower case, which neural models know better.

    Space around a text, such as Whisper's leading one, would change its tokens, and is dropped.
    """
    texts = [text.strip() for text in texts]
    different = {text: index for index, text in enumerate(dict.fromkeys(texts))}
    encoder = replace(neural.encoder, normaliser=Normaliser("".join(different).isupper()))
    ids, offsets, _ = encoder.encode_sentences(list(different))
    return segment_sums(neural.score(ids, offsets), offsets)[[different[text] for text in texts]]


def _scorer(given: Any, device: Any) -> Scorer:
    if _is_a(given, "torchkn.tasks.neural.fused_model", "FusedModel"):
        return lambda texts: given.score([text.strip() for text in texts]).numpy()
    if _is_a(given, "torchkn.models.module.language_model", "LanguageModel"):
        raise TorchknError("give an n-gram model as the second argument, and not as neural")
    model, tokenizer = given if _is_pair(given) else (given, None)
    if isinstance(model, str | os.PathLike) or _is_a(model, "torch.nn", "Module"):
        from torchkn.tasks.neural.network import Neural

        return partial(_network_scores, Neural(model, tokenizer, device))
    if not callable(given) or _is_tokenizer(given):
        raise TorchknError(
            "neural must be a model's name, a (module, tokenizer) pair, a FusedModel, a function "
            f"from texts to scores, or a list of these, not {type(model).__name__}"
        )
    return given


def text_scorers(given: Any, device: Any) -> list[Scorer]:
    """One scorer for each model. A name is loaded onto `device`, and None gives no scorer."""
    if isinstance(given, list | tuple) and not _is_pair(given):
        return [_scorer(each, device) for each in given]
    return [] if given is None else [_scorer(given, device)]
