"""The command `decode`."""

from argparse import Namespace

from torchkn.cli import flags

SUMMARY = "transcribe speech, or decode saved logits, with a language model"
EXAMPLE = "torchkn decode -m model.safetensors logits.safetensors --labels vocab.json"


def add_flags(add: flags.Add) -> None:
    add("inputs", nargs="+", metavar="FILE", help="safetensors files of logits")
    add("-m", "--model", action=flags.OneModel, help="the language model (default: none)")
    add("--labels", required=True, metavar="FILE", help="the acoustic model's vocab.json")


def run(arguments: Namespace) -> None:
    from safetensors.numpy import load_file

    from torchkn.tasks.decode.decoder import CTCDecoder

    decoder = CTCDecoder(arguments.labels, arguments.model)
    for logits in map(load_file, arguments.inputs):
        for key, found in zip(logits, decoder(list(logits.values())), strict=True):
            print(key, found.text)
