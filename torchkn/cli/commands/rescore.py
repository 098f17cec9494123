"""The command `rescore`."""

import sys
from argparse import Namespace
from dataclasses import asdict, replace

from torchkn.cli.output import print_json
from torchkn.errors import TorchknError
from torchkn.runtime.files import check_not_input, check_writable
from torchkn.tasks.rescore.formats.detect import files_of
from torchkn.tasks.rescore.rescorer import rescore
from torchkn.tasks.rescore.weights import Weights


def _weights(arguments: Namespace) -> Weights:
    flags = {"lm": arguments.lm_weight, "neural": arguments.neural_weight}
    flags |= {"word_bonus": arguments.word_bonus, "oov_penalty": arguments.oov_penalty}
    if arguments.tune and (arguments.weights or any(value is not None for value in flags.values())):
        raise TorchknError("--tune fits the weights; do not also give them")
    flags["acoustic_scale"] = arguments.acoustic_scale
    saved = Weights.load(arguments.weights) if arguments.weights else Weights()
    return replace(saved, **{name: value for name, value in flags.items() if value is not None})


def run_rescore(arguments: Namespace) -> None:
    out = arguments.out or (None if arguments.reference or arguments.json else "-")
    if out == "-" and arguments.json:
        raise TorchknError("--json takes standard output; give --out a file")
    if arguments.full and out is None:
        raise TorchknError("--full needs --out")
    inputs = [
        each for lists in (arguments.nbest, arguments.tune) if lists for each in files_of(lists)
    ]
    inputs += [arguments.reference, arguments.tune_reference, *arguments.model]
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
    )
    result = rescore(
        arguments.nbest,
        arguments.model,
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
