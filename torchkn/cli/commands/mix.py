"""The command `mix`."""

from argparse import Namespace

from torchkn.cli import flags
from torchkn.cli.output import print_json, say, visible

SUMMARY = "interpolate several models"
EXAMPLE = "torchkn mix news.arpa talks.arpa --valid valid.txt --out mixed.safetensors"


def add_flags(add: flags.Add) -> None:
    add("models", nargs="+", metavar="MODEL", help=f"each is {flags.MODEL_FORMATS}")
    add(
        "--out",
        required=True,
        metavar="MODEL",
        help="the file to write: .safetensors, .arpa or .arpa.gz; every format but the first "
        "merges the models",
    )
    flags.options(add, "format", "quantize")
    add(
        "--valid",
        metavar="FILE",
        help="fit the weights on this text (no default: give this or --weights)",
    )
    add(
        "--weights",
        type=float,
        nargs="+",
        metavar="X",
        help="the weight of each model, and last that of the cache (no default)",
    )
    add(
        "--by-context",
        action="store_true",
        help="let the fitted weights depend on the previous word",
    )
    add(
        "--cache",
        type=flags.positive,
        default=0,
        metavar="M",
        help="also mix in the distribution of the last M tokens (default: no cache)",
    )
    add(
        "--merge",
        action="store_true",
        help="write one backoff model, which approximates the mixture; the only MODEL may be a "
        "saved mixture",
    )
    flags.model_reading(add)
    flags.encoding(add)
    flags.json(add)


def run(arguments: Namespace) -> None:
    from torchkn.cli.model_output import check_out, report_written
    from torchkn.models.backoff.shrink import quantised
    from torchkn.models.files.model_file import write_model
    from torchkn.models.mixture.make import mix_models
    from torchkn.runtime.files import check_not_input, is_standard_output
    from torchkn.tables.file_formats import check_bits_for, format_of

    check_bits_for(format := format_of(arguments.out, arguments.format), arguments.quantize)
    check_out(arguments.out, [*arguments.models, arguments.valid], format=arguments.format)
    check_not_input("-", filter(None, [arguments.valid]))
    files = [flags.model_file(arguments, path, verify=True) for path in arguments.models]
    model = mix_models(
        [file.read() for file in files],
        arguments.weights,
        arguments.valid,
        by_context=arguments.by_context,
        cache=arguments.cache,
        merge=arguments.merge or format != "safetensors" or arguments.quantize is not None,
        encoding=arguments.encoding,
    )
    if arguments.quantize is not None:
        model = quantised(model, arguments.quantize)
    write_model(arguments.out, model, format=format)
    names = [*arguments.models, *["cache"] * bool(arguments.cache)]
    weights = model.about["weights"]
    if len(names) == 1:  # a saved mixture, which keeps no names
        names = [f"{names[0]}, model {number}" for number in range(1, len(weights) + 1)]
    rows = [f"{weight:.6f}\t{visible(name)}" for weight, name in zip(weights, names, strict=True)]
    if is_standard_output(arguments.out):  # the model is there, and nothing may follow it
        say("weights: " + ", ".join(rows).replace("\t", " "))
    elif arguments.json:
        print_json({"models": names, "weights": weights})
    else:
        print("\n".join(rows))
    report_written(arguments.out, model, arguments.format)
