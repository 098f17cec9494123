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
        "(no default: give this, --ngrams, --size, --words or --low-probs)",
    )
    add(
        "--words",
        metavar="FILE",
        help="first drop the words that are not in this list, which may be Kaldi's words.txt, and "
        "normalise again (default: keep every word)",
    )
    add("--low-probs", action="store_true", help="last, drop n-grams less likely than backing off")
    flags.options(add, "ngrams", "size", "learn_discounts")
    add(
        "--valid",
        metavar="FILE",
        help="learn the discounts on this text (default: on some of the model's own counts)",
    )
    flags.options(add, "memory", "temp_dir")


def run(arguments: Namespace) -> None:
    from torchkn.cli.model_output import options_of, read_input, report_written
    from torchkn.models.backoff.restrict import with_words, without_low_probs
    from torchkn.models.backoff.shrink import quantised
    from torchkn.models.files.model_file import naming, write_model
    from torchkn.models.trainer import pruned
    from torchkn.runtime.files import check_not_input

    options = options_of(arguments, vocab=None, tokenizer=None, unk=None)
    check_not_input(arguments.out, filter(None, [arguments.words]))
    checkpoint = read_input(arguments, valid=arguments.valid)
    if arguments.words is not None:
        checkpoint = with_words(checkpoint, arguments.words, arguments.encoding)
    with naming(arguments.model):
        others = arguments.words is not None or arguments.low_probs
        if shrinks := not others or arguments.entropy is not None or options.budget:
            checkpoint = pruned(checkpoint, arguments.entropy, options)
        if arguments.low_probs:
            checkpoint = without_low_probs(checkpoint)
        if not shrinks and arguments.quantize is not None:
            checkpoint = quantised(checkpoint, arguments.quantize)
    write_model(arguments.out, checkpoint, format=arguments.format)
    report_written(arguments.out, checkpoint, arguments.format)
