"""The command `perplexity`."""

from argparse import Namespace
from dataclasses import asdict

from torchkn.cli import flags
from torchkn.cli.output import print_json

SUMMARY = "measure the perplexity of a text"
EXAMPLE = "torchkn perplexity -m model.safetensors test.txt"


def add_flags(add: flags.Add) -> None:
    flags.model(add)
    flags.text_files(add)
    flags.device(add)
    flags.encoding(add)
    flags.json(add)


def run(arguments: Namespace) -> None:
    from torchkn.cli.text_input import open_text
    from torchkn.models.running.perplexity import measure
    from torchkn.text.reader import display_name

    result = measure(*open_text(arguments), ", ".join(map(display_name, arguments.files)))
    if arguments.json:
        print_json(asdict(result))
    else:
        print(result)
