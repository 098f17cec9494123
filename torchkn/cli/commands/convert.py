"""The command `convert`."""

from argparse import Namespace

from torchkn.cli import flags
from torchkn.errors import TorchknError

SUMMARY = "convert a model to another format, lower its order, or quantise it"
EXAMPLE = "torchkn convert model.arpa model.safetensors"
_FINGERPRINT_VALUE_BITS = 6


def add_flags(add: flags.Add) -> None:
    flags.in_and_out(add)
    add(
        "-o",
        "--order",
        type=flags.positive,
        metavar="N",
        help="leave out the n-grams that are longer than this (default: keep every order)",
    )
    add(
        "--fingerprint",
        type=int,
        metavar="BITS",
        help="store short fingerprints in place of the n-grams, so that up to 1 search in 2^BITS, "
        "even for a stored one, is fooled; this implies --quantize 6 (default: store them exactly)",
    )
    flags.options(add, "nemo")


def run(arguments: Namespace) -> None:
    from torchkn.cli.model_output import read_input, report_written
    from torchkn.models.backoff.shrink import quantised
    from torchkn.models.contract.kinds import portable, summarise
    from torchkn.models.files.model_file import naming, write_model
    from torchkn.tables.file_formats import FORMATS, format_of
    from torchkn.text.vocabulary import need_spellings

    format, bits = format_of(arguments.out, arguments.format), arguments.quantize
    if arguments.fingerprint is not None:
        bits = _FINGERPRINT_VALUE_BITS if bits is None else bits
        if format != "safetensors":
            raise TorchknError(f"{arguments.out}: only a checkpoint can hold fingerprints")
    checkpoint = read_input(arguments, arguments.nemo)
    with naming(arguments.model):
        summarise(checkpoint)  # which checks it
        if format != "safetensors":
            need_spellings(checkpoint.encoder.vocab, f"cannot write {FORMATS[format]}")
        checkpoint = portable(checkpoint)
        if arguments.order is not None:
            from torchkn.models.backoff.restrict import with_order

            checkpoint = with_order(checkpoint, arguments.order)
        if bits is not None:
            checkpoint = quantised(checkpoint, bits, arguments.fingerprint)
    write_model(arguments.out, checkpoint, arguments.nemo, format)
    report_written(arguments.out, checkpoint, arguments.format)
