"""The flags that several commands share. This imports nothing heavy, so `--help` is instant."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchkn.models.files.model_file import ModelFile

Add = Callable[..., Any]  # a parser's `add_argument`
MODEL_FORMATS = "a checkpoint, an ARPA file, a KenLM binary, or hf://OWNER/NAME/PATH"


class OneModel(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        if namespace.model:
            parser.error(f"{flag} is given twice; `torchkn mix` combines models")
        namespace.model = value


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def model_reading(add: Add) -> None:
    """The flags that `model_file` reads."""
    add(
        "--tokenizer",
        metavar="NAME",
        help="the tokenizer whose pieces are the model's words: a SentencePiece file, a "
        "tokenizer.json, or a Hugging Face name (default: the model's own, if it has one)",
    )
    add(
        "--no-mmap",
        action="store_true",
        help="read the model into memory, so that its file may be overwritten meanwhile "
        "(default: map it from the disk)",
    )


def model(add: Add, otherwise: str = "") -> None:
    """`otherwise` says what may take the model's place."""
    said = f" (no default: give this or {otherwise})" * bool(otherwise)
    add(
        "-m",
        "--model",
        action=OneModel,
        required=not otherwise,
        help=f"the model: {MODEL_FORMATS}{said}",
    )
    model_reading(add)


def model_file(arguments: argparse.Namespace, path: str, **more: Any) -> "ModelFile":
    from torchkn.models.files.model_file import ModelFile
    from torchkn.runtime.files import check_not_input

    check_not_input("-", filter(None, [path, arguments.tokenizer]))
    return ModelFile(path, tokenizer=arguments.tokenizer, mmap=not arguments.no_mmap, **more)


def device(add: Add) -> None:
    add("--device", default="auto", help="where to compute: auto, cpu, cuda, cuda:N or mps")


def encoding(add: Add) -> None:
    add(
        "--encoding",
        metavar="NAME",
        help="the input's encoding, such as cp1252 (default: detect UTF-8 or UTF-16)",
    )


def json(add: Add) -> None:
    add("--json", action="store_true", help="print the result as JSON")


def cluster(add: Add) -> None:
    add(
        "--workers",
        type=positive,
        metavar="N",
        help="run on a local Dask cluster of N processes (default: run in this process)",
    )
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="run on the Dask cluster at this address (default: run in this process)",
    )


def text_files(add: Add) -> None:
    add(
        "files",
        nargs="*",
        default=["-"],
        metavar="FILE",
        help="text with one sentence on each line (default: standard input)",
    )
    add(
        "--text-field",
        metavar="NAME",
        help="the field of JSON Lines or Parquet that holds a document's text (default: text, for "
        "a file that is Parquet or is named .jsonl)",
    )
    recipe(add)


def recipe(add: Add) -> None:
    add(
        "--recipe",
        choices=("ccnet", "datatrove"),
        help="prepare and score each document exactly as that corpus filter does (default: the "
        "recipe that the model was trained with, if any)",
    )


def amount(text: str) -> int:
    """A whole number, which may end in K, M or B."""
    scale = {"K": 10**3, "M": 10**6, "B": 10**9, "G": 10**9}.get(text[-1:].upper())
    try:
        return positive(text if scale is None else str(round(float(text[:-1]) * scale)))
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 500 or 2M") from None


def model_format(add: Add) -> None:
    add(
        "--format",
        choices=("safetensors", "arpa", "probing", "trie"),
        help="the format to write; probing and trie are KenLM's binaries (default: as the file's "
        "name says)",
    )
    add(
        "--quantize",
        type=int,
        metavar="BITS",
        help="store each value of a checkpoint or a trie in 4 to 8, or 16, bits (default: as "
        "32-bit floats, or as a quantised model has them)",
    )


def budget(add: Add) -> None:
    add("--ngrams", type=amount, metavar="N", help="keep at most N n-grams (default: no limit)")
    add(
        "--size",
        metavar="SIZE",
        help="choose the n-grams and the bits that fit in a file of this size, such as 50M "
        "(default: no limit)",
    )
    add(
        "--learn-discounts",
        action=argparse.BooleanOptionalAction,
        help="adjust each n-gram's discount by what held-out text shows (default: on with "
        "--ngrams and --size)",
    )


def memory(add: Add) -> None:
    add(
        "--memory",
        metavar="SIZE",
        help="the most memory to use, such as 1G or 80%% (default: three quarters of what is free)",
    )
    add(
        "--temp-dir",
        metavar="FOLDER",
        help="where to put what does not fit in memory (default: the system's temporary folder)",
    )


def in_and_out(add: Add) -> None:
    add("model", metavar="IN", help=f"the model to read: {MODEL_FORMATS}")
    add("out", metavar="OUT", help="the file to write: .safetensors, .arpa or .arpa.gz")
    model_format(add)
    add(
        "--vocab",
        metavar="FILE",
        help="the words of a KenLM binary that was built without its spellings, one on each "
        "line (default: the binary's own)",
    )
    model_reading(add)
    encoding(add)


def every_command(add: Add) -> None:
    add("--threads", type=positive, metavar="N", help="CPU threads to use (default: all)")
    add("--no-progress", action="store_true", help="show no progress bars on the terminal")
