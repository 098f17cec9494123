"""The command `rescore`."""

import sys
from argparse import Namespace
from dataclasses import asdict, replace
from typing import Any

from torchkn.cli import flags
from torchkn.cli.output import print_json
from torchkn.errors import TorchknError

SUMMARY = "rerank n-best lists"
EXAMPLE = "torchkn rescore test.jsonl -m model.safetensors --out best.txt"


def add_flags(add: flags.Add) -> None:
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
        "--out",
        metavar="FILE",
        help="where to write the lines of 'id text' (default: standard output, unless measuring)",
    )
    add("--full", action="store_true", help="write the whole list reranked, in its own format")
    add(
        "--reference",
        metavar="FILE",
        help="measure against these transcripts (default: no measuring)",
    )
    add(
        "--tune",
        metavar="NBEST",
        help="fit the weights on this development list (default: no tuning)",
    )
    add(
        "--tune-reference",
        metavar="FILE",
        help="the transcripts of the development list (no default)",
    )
    add(
        "--metric",
        default="wer",
        metavar="NAME",
        help="what to measure and tune: wer, cer, cer_nospace (which ignores spaces) or bleu",
    )
    add(
        "--weights",
        metavar="FILE",
        help="use the weights in this file (default: those of the flags below)",
    )
    add(
        "--save-weights",
        metavar="FILE",
        help="write the weights to this file (default: do not save them)",
    )
    add(
        "--lm-weight",
        type=float,
        action="append",
        metavar="X",
        help="a model's weight; give this once for each model (default: 0.3, shared equally)",
    )
    add("--neural-weight", type=float, metavar="X", help="the neural model's weight (default: 0.3)")
    add("--word-bonus", type=float, metavar="X", help="what is added for each word (default: 0)")
    add(
        "--oov-penalty",
        type=float,
        metavar="X",
        help="what is taken off for each OOV word (default: 0)",
    )
    add(
        "--acoustic-scale",
        type=float,
        metavar="X",
        help="the weight of the acoustic scores in Kaldi's and SRILM's lists (default: 1)",
    )
    add(
        "--format",
        metavar="NAME",
        help="espnet, kaldi, nemo, srilm, moses, marian, sockeye, fairseq, jsonl, csv or tsv "
        "(default: detect it)",
    )
    add(
        "--beam-size",
        type=int,
        metavar="N",
        help="how many lines each utterance has in NeMo's lists, which have no ids "
        "(default: work it out from the references or the scores)",
    )
    add("--seed", type=int, default=0, help="the random seed for tuning and for the interval")
    flags.device(add)
    flags.encoding(add)
    flags.json(add)


def _weights(arguments: Namespace) -> Any:
    from torchkn.tasks.rescore.weights import Weights

    given = {"lm": arguments.lm_weight, "neural": arguments.neural_weight}
    given |= {"word_bonus": arguments.word_bonus, "oov_penalty": arguments.oov_penalty}
    if arguments.tune and (arguments.weights or any(value is not None for value in given.values())):
        raise TorchknError("--tune fits the weights; do not also give them")
    given["acoustic_scale"] = arguments.acoustic_scale
    saved = Weights.load(arguments.weights) if arguments.weights else Weights()
    return replace(saved, **{name: value for name, value in given.items() if value is not None})


def run(arguments: Namespace) -> None:
    from torchkn.runtime.files import check_not_input, check_writable
    from torchkn.tasks.rescore.formats.detect import files_of
    from torchkn.tasks.rescore.rescorer import rescore

    out = arguments.out or (None if arguments.reference or arguments.json else "-")
    if out == "-" and arguments.json:
        raise TorchknError("--json takes standard output; give --out a file")
    if arguments.full and out is None:
        raise TorchknError("--full needs --out")
    inputs = [
        each for lists in (arguments.nbest, arguments.tune) if lists for each in files_of(lists)
    ]
    inputs += [arguments.reference, arguments.tune_reference, *arguments.model]
    check_not_input("-", filter(None, [*inputs, arguments.weights]))
    if out is not None and out == arguments.save_weights:
        raise TorchknError("--out and --save-weights name the same file")
    for path, others in ((out, [arguments.weights]), (arguments.save_weights, [])):
        if path not in (None, "-"):
            check_not_input(path, filter(None, inputs + others))
            if not (arguments.full and path == out):
                check_writable(path)
    names = (
        "reference",
        "tune",
        "tune_reference",
        "metric",
        "neural",
        "device",
        "format",
        "encoding",
        "seed",
        "beam_size",
    )
    result = rescore(
        arguments.nbest,
        [flags.model_file(arguments, path) for path in arguments.model],
        _weights(arguments),
        **{name: getattr(arguments, name) for name in names},
    )
    if arguments.save_weights:
        result.weights.save(arguments.save_weights)
    if out is not None:
        result.write(out, arguments.full)
    if arguments.json:
        print_json(result.report | {"weights": asdict(result.weights)})
    else:
        print(result, file=sys.stderr if out == "-" else sys.stdout)
