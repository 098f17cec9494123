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
from torchkn.runtime.arrays import Array
from torchkn.tables.table import Tables
from torchkn.text.encoder import Encoder
from torchkn.text.vocabulary import BOS, EOS, MARKERS, UNK, need_spellings

_VOCABULARY = ("vocab", "vocab_size", "min_count", "bos_id", "eos_id")
# Vocabularies with which an update cannot be sure to equal retraining.
_KEEPS = "so it keeps its words; --min-count 1 adds the new text's"
_DOUBTS = {
    "frequent": f"the model's rare words cannot be told apart again as in retraining, {_KEEPS}",
    "unclear": f"the model's text had <unk>, for words that cannot be told apart again, {_KEEPS}",
    "marked": "the model's text had its unknown word; any words that it stood for cannot be told "
    "apart again, and the new text's words are added",
}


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
    closes = options.closed_vocab and not model.encoder.closed
    for name in (*_VOCABULARY, *["closed_vocab"] * closes):
        if (value := getattr(options, name)) is not None and (name, value) != ("min_count", 1):
            raise TorchknError(f"--update keeps the model's words; drop --{name.replace('_', '-')}")
    own["text_recipe"] = own.pop("recipe")
    return replace(options, closed_vocab=False, **own)


def _vocabulary(model: Checkpoint, unigrams: Array, options: Options) -> str:
    """Whether its words are "open" to new ones, were "listed", or are the most "frequent".

    Files of other formats do not say, but a word that never occurred must have been listed. If
    `<unk>` did occur, some words were probably left out ("unclear"). Under another name, it was
    probably written in the text ("marked").
    """
    vocab, unseen = model.encoder.vocab, unigrams[1::2].view(np.int32) == 0
    if not model.encoder.over_words:
        return "open" if model.encoder.spelled else "listed"
    if options.min_count == 1 or "vocabulary" in model.about:
        return "open" if options.min_count == 1 else str(model.about["vocabulary"])
    if unseen[len(MARKERS) :].any():
        return "listed"
    return "open" if unseen[UNK] else "unclear" if vocab[UNK] == MARKERS[UNK] else "marked"


def _without_patch(tables: Tables[Array], encoder: Encoder) -> Tables[Array]:
    """A common recipe copies the 1-gram of `<s>` to `</s>`, which hides its real probability."""
    if not encoder.over_words or tables.unigrams[2 * EOS] != 0:
        return tables
    values = tables.unigrams.reshape(-1, 2).copy()
    others = np.exp(np.delete(values[:, 0], [BOS, EOS]), dtype=np.float64).sum()
    values[EOS] = np.log(max(1 - others, 1e-30)), 0
    return replace(tables, unigrams=values.ravel())


def open_earlier(options: Options, adds: bool) -> tuple[Options, Earlier, tuple[Encoder, bool]]:
    """(the options with the model's settings, the model, its encoder and whether that may grow).

    `adds` is whether there is any text or counts to add.
    """
    model = options.update
    if not isinstance(model, Checkpoint):
        file = replace(ModelFile.of(model), tokenizer=options.tokenizer, unk=options.unk)
        model = replace(file, verify=True).read()
    elif options.tokenizer is not None:
        model = replace(model, encoder=model.encoder.with_tokenizer(options.tokenizer))
    elif options.unk is not None:
        model = replace(model, encoder=model.encoder.with_unknown(options.unk))
    if why := kind_named(model.kind).why_no_tables:
        raise (NoCounts if "--merge" in why else _NoTables)(why.partition(";")[0])
    options = _text_settings(options, model)
    model = portable(model)
    tables = _without_patch(tables_for(model, "cannot update"), model.encoder)
    words = _vocabulary(model, tables.unigrams, options)
    check_recoverable(earlier := Earlier(tables, model.about | {"vocabulary": words}))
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
    if adds and words in _DOUBTS:
        warn(_DOUBTS[words])
    options = replace(options, closed_vocab=encoder.closed, min_count=None)
    return options, earlier, (encoder, words in ("open", "marked"))
