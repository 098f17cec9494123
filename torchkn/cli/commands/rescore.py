"""The command `rescore`."""

import sys
from argparse import ArgumentTypeError, Namespace
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torchkn.cli import flags
from torchkn.cli.output import print_json
from torchkn.errors import TorchknError

SUMMARY = "rerank n-best lists"
EXAMPLE = "torchkn rescore test.jsonl -m model.safetensors --out best.txt"
_PASSED_ON = (
    "reference", "tune", "tune_reference", "metric", "neural", "device", "format", "encoding",
    "seed", "beam_size", "recombine", "recordings", "feature", "discriminative",
)  # fmt: skip


def _named_weight(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    with suppress(ValueError):
        if name:
            return name, float(value)
    raise ArgumentTypeError(f"{text!r} is not NAME=X, as in prior=-0.3")


def add_flags(add: flags.Add) -> None:
    add_file = partial(add, metavar="FILE")
    add_weight = partial(add, type=float, metavar="X")
    add(
        "nbest",
        metavar="NBEST",
        help="the file or folder of the list, in any of the formats under --format",
    )
    add(
        "-m",
        "--model",
        action="append",
        default=[],
        help="an n-gram model; give this again for each further one (default: none)",
    )
    flags.model_reading(add)
    add(
        "--neural",
        metavar="NAME",
        help="also score with this causal Hugging Face model (default: none)",
    )
    add(
        "--recombine",
        action="store_true",
        help="add up to 60 hypotheses to each list, made from the parts of its own",
    )
    add_file(
        "--recordings",
        help="lines of 'utterance recording' for both lists; words that the same recording has "
        "elsewhere are favoured (default: none)",
    )
    add_file("--hotwords", help="phrases to favour, as in decode (default: none)")
    add(
        "--feature",
        action="append",
        default=[],
        metavar="NAME",
        help="a numeric field of the list, which gets a weight of its own; give this again for "
        "each further one (default: none)",
    )
    add_file(
        "--out",
        help="where to write the lines of 'id text' (default: standard output, unless measuring)",
    )
    add("--full", action="store_true", help="write the whole list reranked, in its own format")
    add_file("--reference", help="measure against these transcripts (default: no measuring)")
    add(
        "--tune",
        metavar="NBEST",
        help="fit the weights that are not given on this development list (default: no tuning)",
    )
    add_file("--tune-reference", help="the transcripts of the development list (no default)")
    add(
        "--discriminative",
        action="store_true",
        help="have tuning also fit a weight for each word and each pair of words",
    )
    flags.ignore(add, "nothing")
    add(
        "--metric",
        default="wer",
        metavar="NAME",
        help="what to measure and tune: wer, cer, cer_nospace (which ignores spaces) or bleu",
    )
    add_file("--weights", help="use the weights in this file (default: those of the flags below)")
    add_file("--save-weights", help="write the weights to this file (default: do not save them)")
    add_weight(
        "--lm-weight",
        action="append",
        help="a model's weight; give this once for each model (default: 0.3, shared equally)",
    )
    add_weight("--neural-weight", help="the neural model's weight (default: 0.3)")
    add_weight("--word-bonus", help="what is added for each word (default: 0)")
    add_weight("--oov-penalty", help="what is taken off for each OOV word (default: 0)")
    add_weight(
        "--acoustic-scale",
        help="the weight of the acoustic scores in Kaldi's and SRILM's lists (default: 1)",
    )
    add(
        "--fix",
        action="append",
        default=[],
        type=_named_weight,
        metavar="NAME=X",
        help="the weight of any column, such as prior, recording or a --feature; give this again "
        "for each further one (default: none)",
    )
    add(
        "--format",
        metavar="NAME",
        help="espnet, kaldi, nemo, srilm, moses, marian, sockeye, fairseq, vosk, jsonl, csv or tsv "
        "(default: detect it)",
    )
    add(
        "--beam-size",
        type=int,
        metavar="N",
        help="how many lines each utterance has in NeMo's lists, which have no ids "
        "(default: work it out from the references or the scores)",
    )
    add("--seed", type=int, default=0, help="the random seed for the interval")
    flags.device(add)
    flags.encoding(add)
    flags.json(add)


def _weights(arguments: Namespace) -> tuple[Any, dict[str, float]]:
    """(the weights, those that are fixed). Tuning keeps all that flags give but the scale."""
    from torchkn.tasks.rescore.weights import Weights

    given = {"lm": arguments.lm_weight, "neural": arguments.neural_weight}
    given |= {"word_bonus": arguments.word_bonus, "oov_penalty": arguments.oov_penalty}
    given, fixed = {name: value for name, value in given.items() if value is not None}, {}
    if arguments.tune:
        if arguments.weights:
            raise TorchknError("--tune fits the weights; do not also give them in a file")
        fixed, given = {f"lm{k}": each for k, each in enumerate(given.pop("lm", ()))} | given, {}
    if arguments.acoustic_scale is not None:
        given["acoustic_scale"] = arguments.acoustic_scale
    saved = Weights.load(arguments.weights) if arguments.weights else Weights()
    return replace(saved, **given), fixed | dict(arguments.fix)


def run(arguments: Namespace) -> None:
    from torchkn.runtime.files import check_not_input, check_writable
    from torchkn.tasks.rescore.formats.detect import files_of
    from torchkn.tasks.rescore.rescorer import rescore
    from torchkn.tasks.rescore.weights import as_record

    out = arguments.out or (None if arguments.reference or arguments.json else "-")
    if out == "-" and arguments.json:
        raise TorchknError("--json takes standard output; give --out a file")
    if arguments.full and out is None:
        raise TorchknError("--full needs --out")
    lists = filter(None, (arguments.nbest, arguments.tune))
    inputs = [path for each in lists for path in files_of(each)]
    inputs += [arguments.reference, arguments.tune_reference, *arguments.model]
    inputs += [arguments.recordings, arguments.hotwords]
    check_not_input("-", filter(None, [*inputs, arguments.weights]))
    if out is not None and out == arguments.save_weights:
        raise TorchknError("--out and --save-weights name the same file")
    for path, others in ((out, [arguments.weights]), (arguments.save_weights, [])):
        if path not in (None, "-"):
            check_not_input(path, filter(None, inputs + others))
            if not (arguments.full and path == out):
                check_writable(path)
    weights, fixed = _weights(arguments)
    result = rescore(
        arguments.nbest,
        [flags.model_file(arguments, path) for path in arguments.model],
        weights,
        fix=fixed,
        hotwords=arguments.hotwords and Path(arguments.hotwords),
        ignore=arguments.ignore or "nothing",
        **{name: getattr(arguments, name) for name in _PASSED_ON},
    )
    if arguments.save_weights:
        result.weights.save(arguments.save_weights)
    if out is not None:
        result.write(out, arguments.full)
    if arguments.json:
        print_json(result.report | {"weights": as_record(result.weights)})
    else:
        print(result, file=sys.stderr if out == "-" else sys.stdout)
