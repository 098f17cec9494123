"""Making a mixture: its vocabulary and its weights. Only fitting them needs PyTorch."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.estimate.batches import Source, read_held_out
from torchkn.formats.arpa.write import COMPOSED
from torchkn.formats.checkpoint import Checkpoint
from torchkn.models.contract.kinds import kind_named
from torchkn.models.mixture import CACHE_LIMIT
from torchkn.models.mixture.merge import last_logprobs, merged
from torchkn.runtime.arrays import Array
from torchkn.text.encoder import Encoder
from torchkn.text.normaliser import Normaliser
from torchkn.text.vocabulary import UNK, joined, match_words, need_spellings

_LIKELIER = 10  # an unknown word may become this many times as likely without a warning


def _joint_normaliser(normalisers: Sequence[Normaliser]) -> Normaliser:
    recipes = {each.recipe for each in normalisers} - {None}
    if len(recipes) > 1:
        raise TorchknError(
            "the models were trained with different recipes, so they cannot be mixed"
        )
    if len({replace(each, nfc=False) for each in normalisers}) > 1:
        warn(
            "the models differ in --lowercase, --strip-punctuation, --characters or --recipe; "
            "the mixture applies them to all"
        )
    names = "lowercase", "strip_punctuation", "nfc", "characters"
    changes = {name: any(getattr(each, name) for each in normalisers) for name in names}
    return Normaliser(**changes, recipe=next(iter(recipes), None))


def _joint_encoder(encoders: Sequence[Encoder]) -> Encoder:
    normaliser = _joint_normaliser([each.normaliser for each in encoders])
    first, closed = encoders[0], all(each.closed for each in encoders)
    same_tokenizer = all(each.subwords == first.subwords for each in encoders)
    if same_tokenizer and all(each.vocab == first.vocab for each in encoders):
        return replace(first, normaliser=normaliser, closed=closed)
    attached = same_tokenizer and all(
        each.token_ids is not None and each.spelled == first.spelled for each in encoders
    )
    bare = (replace(each, subwords=None) if attached else each for each in encoders)
    if not all(each.over_words for each in bare):
        raise TorchknError("models over a tokenizer's ids mix only with models over the same ids")
    for each in encoders:
        need_spellings(each.vocab, "cannot mix")
    vocab = joined([each.vocab for each in encoders])
    if not attached:
        return Encoder(vocab, normaliser, closed)
    # <unk> has the lowest id, so a token is known if any model knows it.
    token_ids = np.max([match_words(each.vocab, vocab)[each.token_ids] for each in encoders], 0)
    return Encoder(vocab, normaliser, closed, first.subwords, token_ids, first.spelled)


def _make_mixture(
    models: Sequence[Checkpoint],
    weights: Sequence[float] | None,
    valid: Source | None,
    by_context: bool,
    cache: int,
    encoding: str | None,
) -> Checkpoint:
    size = len(models) + (cache > 0)
    if not 0 <= cache <= CACHE_LIMIT:
        raise TorchknError(f"--cache must be from 1 to {CACHE_LIMIT:,} tokens")
    if not models or size < 2:
        raise TorchknError("mixing needs two models, or one and --cache")
    if (weights is None) == (valid is None) or (by_context and valid is None):
        raise TorchknError(
            "give either --weights, or --valid to fit them on (--by-context needs it)"
        )
    given = np.array([1.0] * size if weights is None else weights, np.float64)
    usable = given.shape == (size,) and (np.isfinite(given) & (given >= 0)).all()
    if not (usable and given[: len(models)].any()):
        raise TorchknError(
            f"--weights needs {size} numbers of 0 or more{', the last for the cache' * (cache > 0)}"
        )
    if any(model.body.get("cache") for model in models):
        raise TorchknError("a mixture with a cache cannot be mixed again; add --cache last")
    if any(not model.normalised for model in models):
        raise TorchknError("stupid backoff gives scores, not probabilities, so it cannot be mixed")
    flat = [model.flatten(f"model{i}.") for i, model in enumerate(models)]
    encoder = _joint_encoder([model.encoder for model in models])

    def build(constant: Array, table: Array) -> Checkpoint:
        tensors = {name: tensor for _, own in flat for name, tensor in own.items()}
        body = {"models": [settings for settings, _ in flat], "cache": cache}
        rounded = constant.round(6).tolist()
        about = {"smoothing": "mixture", "weights": rounded, "by_context": by_context}
        tensors["weights"] = table.astype(np.float32)
        return Checkpoint("mixture", encoder, body, tensors, about)

    mixture = build(given / given.sum(), given[None] / given.sum())
    if valid is None:
        return mixture
    from torchkn.models.mixture.fit import fit_weights

    return build(*fit_weights(mixture, read_held_out(encoder, valid, encoding), by_context))


def _check_unknown(mixture: Checkpoint, models: Sequence[Checkpoint]) -> None:
    """A small model expects many new words, and hands that on even at a low weight."""
    if not mixture.encoder.over_words or not all(kind_named(m.kind).host_kernel(m) for m in models):
        return
    weights = np.array(mixture.about["weights"][: len(models)])
    own = np.exp([last_logprobs(each, np.array([[UNK]], np.int32))[0] for each in models])
    if (main := own[weights.argmax()]) > 1e-30 and (ratio := weights @ own / main) > _LIKELIER:
        warn(
            f"an unknown word is {ratio:,.0f} times as likely in the mixture as in its main model, "
            "which shifts a filter's thresholds and a decoder's weights; to avoid that, train the "
            "smaller model with --closed-vocab"
        )


def mix_models(
    models: Sequence[Checkpoint],
    weights: Sequence[float] | None,
    valid: Source | None,
    *,
    by_context: bool,
    cache: int,
    merge: bool,
    encoding: str | None,
) -> Checkpoint:
    """As `torchkn.mix` describes."""
    unchanged = weights is None and valid is None and not (cache or by_context)
    if merge and unchanged and len(models) == 1 and models[0].kind == "mixture":
        return merged(models[0])
    mixture = _make_mixture(models, weights, valid, by_context, cache, encoding)
    if any(each.about.get(COMPOSED) for each in models):
        mixture.about[COMPOSED] = True
    _check_unknown(mixture, models)
    return merged(mixture) if merge else mixture
