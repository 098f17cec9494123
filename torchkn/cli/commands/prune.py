"""The command `prune`."""

from argparse import Namespace

from torchkn.cli import flags

SUMMARY = "shrink a model by dropping the n-grams that matter least"
EXAMPLE = "torchkn prune model.safetensors small.safetensors --size 50M"


def add_flags(add: flags.Add) -> None:
    flags.in_and_out(add)
    add(
        "--entropy",
        type=float,
        metavar="X",
        help="drop the n-grams whose loss raises perplexity by less than this share, such as 1e-7 "
        "(no default: give this, --ngrams or --size)",
    )
    flags.options(add, "ngrams", "size", "learn_discounts")
    add(
        "--valid",
        metavar="FILE",
        help="learn the discounts on this text (default: on some of the model's own counts)",
    )
    flags.options(add, "memory", "temp_dir")


def run(arguments: Namespace) -> None:
    from torchkn.cli.model_output import options_of, read_input, report_written
    from torchkn.models.files.model_file import naming, write_model
    from torchkn.models.trainer import pruned

    options = options_of(arguments, vocab=None, tokenizer=None)
    checkpoint = read_input(arguments, valid=arguments.valid)
    with naming(arguments.model):
        checkpoint = pruned(checkpoint, arguments.entropy, options)
    write_model(arguments.out, checkpoint, format=arguments.format)
    report_written(arguments.out, checkpoint, arguments.format)
