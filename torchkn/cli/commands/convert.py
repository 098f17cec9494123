"""The command `convert`."""

from argparse import Namespace

from torchkn.cli import flags
from torchkn.errors import TorchknError

SUMMARY = "convert a model to another format, or quantise it"
EXAMPLE = "torchkn convert model.arpa model.safetensors"


def add_flags(add: flags.Add) -> None:
    flags.in_and_out(add)
    add(
        "--quantize",
        type=int,
        metavar="BITS",
        help="store each value in 4 to 8, or 16, bits (default: as 32-bit floats)",
    )
    add(
        "--nemo",
        action="store_true",
        help="write ARPA as NeMo's decoders read it, with token i spelled as chr(i + 100)",
    )


def run(arguments: Namespace) -> None:
    from torchkn.cli.model_output import read_input, report_written
    from torchkn.models.backoff.shrink import quantised
    from torchkn.models.contract.kinds import portable, summarise
    from torchkn.models.files.model_file import is_arpa, naming, write_model
    from torchkn.text.vocabulary import need_spellings

    if arguments.quantize is not None and is_arpa(arguments.out):
        raise TorchknError(f"{arguments.out}: ARPA is text, so --quantize would save nothing")
    checkpoint = read_input(arguments, arguments.nemo)
    with naming(arguments.model):
        summarise(checkpoint)  # which checks it
        if is_arpa(arguments.out):
            need_spellings(checkpoint.encoder.vocab, "cannot write ARPA")
        checkpoint = portable(checkpoint)
        if arguments.quantize is not None:
            checkpoint = quantised(checkpoint, arguments.quantize)
    write_model(arguments.out, checkpoint, arguments.nemo)
    report_written(arguments.out, checkpoint)
