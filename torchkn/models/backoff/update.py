"""Training that starts from a model: to add text to it, to list its counts, or to prune it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from shlex import quote

import numpy as np

from torchkn._options import USUAL_ORDER
from torchkn.errors import TorchknError, warn
from torchkn.estimate.options import Options
from torchkn.estimate.recover import Earlier, NoCounts, check_recoverable
from torchkn.formats.checkpoint import Checkpoint
from torchkn.models.contract.kinds import kind_named, portable, tables_for
from torchkn.models.files.model_file import ModelFile
from torchkn.text.encoder import Encoder
from torchkn.text.vocabulary import need_spellings

_VOCABULARY = ("vocab", "vocab_size", "min_count", "bos_id", "eos_id")


class _NoTables(NoCounts):
    """A model that can be mixed, but not merged."""


@contextmanager
def advising(options: Options) -> Iterator[None]:
    """Turn the reason why a model does not hold its counts into a whole message."""
    try:
        yield
    except NoCounts as reason:
        model = options.update.path if isinstance(options.update, ModelFile) else options.update
        name = "" if isinstance(model, Checkpoint) else str(model)
        merge = "" if isinstance(reason, _NoTables) else "--merge "
        raise NoCounts(
            f"{name + ': ' * bool(name)}the model does not hold its counts: {reason}. To add text, "
            f"train NEW on that, and run: torchkn mix {quote(name or 'MODEL')} NEW --weights 0.9 "
            f"0.1 {merge}--out OUT"
        ) from None


def _text_settings(options: Options, model: Checkpoint) -> Options:
    """Another program's model records none, so they may be given for it."""
    own, asked = asdict(model.encoder.normaliser), asdict(options.normaliser) | {"nfc": options.nfc}
    if model.about.get("smoothing") == "imported":
        own = {name: asked[name] or value for name, value in own.items()}
    for name, value in asked.items():
        if value != own[name] and (value or (name == "nfc" and value is False)):
            flag = ("no-" * (not value) + name).replace("_", "-")
            raise TorchknError(f"--update keeps the model's text settings; drop --{flag}")
    for name in (
        *_VOCABULARY,
        *["closed_vocab"] * (options.closed_vocab and not model.encoder.closed),
    ):
        if getattr(options, name) is not None:
            raise TorchknError(f"--update keeps the model's words; drop --{name.replace('_', '-')}")
    own["text_recipe"] = own.pop("recipe")
    return replace(options, closed_vocab=False, **own)


def _grows(encoder: Encoder, unigrams: np.ndarray, adds: bool) -> bool:
    """Whether the model's words were those of its text, and not a list that was fixed before."""
    vocab, unseen = encoder.vocab, unigrams[1::2].view(np.int32) == 0
    if not encoder.over_words:
        return encoder.spelled
    unseen[vocab.eos_id], counted = False, not unseen[vocab.unk_id or 0]
    if unseen.sum() > (not counted):
        return False
    if counted and adds:
        warn("the model's text had <unk>; the words that it stood for cannot be told apart again")
    return True


def open_earlier(options: Options, adds: bool) -> tuple[Options, Earlier, tuple[Encoder, bool]]:
    """(the options with the model's settings, the model, its encoder and whether that may grow).

    `adds` is whether there is any text or counts to add.
    """
    model = options.update
    if not isinstance(model, Checkpoint):
        model = replace(ModelFile.of(model), tokenizer=options.tokenizer, verify=True).read()
    elif options.tokenizer is not None:
        model = replace(model, encoder=model.encoder.with_tokenizer(options.tokenizer))
    if why := kind_named(model.kind).why_no_tables:
        raise (NoCounts if "--merge" in why else _NoTables)(why.partition(";")[0])
    options = _text_settings(options, model)
    model = portable(model)
    check_recoverable(earlier := Earlier(tables_for(model, "cannot update"), model.about))
    about, encoder = model.about, replace(model.encoder, normaliser=options.normaliser)
    if options.order is USUAL_ORDER:
        options = replace(options, order=earlier.tables.order)
    if options.recipe == Options().recipe and about.get("smoothing") in ("mkn", "kn"):
        own = len(about["discounts"][0]) if about["smoothing"] == "mkn" else None
        backoff = about.get("form") == "backoff" and not (options.budget or options.learns)
        options = replace(options, smoothing=about["smoothing"], backoff=backoff, discounts=own)
        first, *others = about["discounts"]  # all the same only if given, or all fell back to 0.5
        fixed = first != [0.5] and others == [first] * len(others) and not about.get("tuned")
        if fixed and own is None and options.valid is None:
            options = replace(options, discount=first[0])
    if options.budget is None:
        need_spellings(encoder.vocab, "cannot get the counts")
    grows = _grows(encoder, earlier.tables.unigrams, adds)
    return replace(options, closed_vocab=encoder.closed), earlier, (encoder, grows)
