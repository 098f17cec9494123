"""The flags that several commands share. This imports nothing heavy, so `--help` is instant."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torchkn._options import USUAL_ORDER, TrainingOptions, public_name

if TYPE_CHECKING:
    from torchkn.models.files.model_file import ModelFile

Add = Callable[..., Any]  # a parser's `add_argument`
MODEL_FORMATS = "a checkpoint, an ARPA file, a KenLM binary, or hf://OWNER/NAME/PATH"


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
    options(add, "unk")
    add(
        "--no-mmap",
        action="store_true",
        help="read the model into memory, so that its file may be overwritten meanwhile "
        "(default: map it from the disk)",
    )


def model(add: Add, otherwise: str = "") -> None:
    """`otherwise` says what may take the model's place."""
    said = f" (no default: give this or {otherwise})" * bool(otherwise)
    add("-m", "--model", required=not otherwise, help=f"the model: {MODEL_FORMATS}{said}")
    model_reading(add)


def model_file(arguments: argparse.Namespace, path: str, **more: Any) -> "ModelFile":
    from torchkn.models.files.model_file import ModelFile
    from torchkn.runtime.files import check_not_input

    check_not_input("-", filter(None, [path, arguments.tokenizer]))
    more |= {"tokenizer": arguments.tokenizer, "unk": arguments.unk}
    return ModelFile(path, mmap=not arguments.no_mmap, **more)


def device(add: Add) -> None:
    add("--device", default="auto", help="where to compute: auto, cpu, cuda, cuda:N or mps")


def json(add: Add) -> None:
    add("--json", action="store_true", help="print the result as JSON")


def ignore(add: Add, default: str) -> None:
    add(
        "--ignore",
        choices=("nothing", "case", "punctuation", "both"),
        help=f"what does not count as an error in measuring and tuning (default: {default})",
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
        "a file whose name or first line shows that it holds records)",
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


class Default(str):
    """A flag's default, which can be told from the same value given."""


_TYPES: dict[Any, dict[str, Any]] = {
    bool: {"action": "store_true"},
    bool | None: {"action": argparse.BooleanOptionalAction},
    int: {"type": int},
    int | None: {"type": int},
    float | None: {"type": float},
}
# What argparse needs to know of some of training's options, beyond their types.
_PARSING: dict[str, dict[str, Any]] = {
    "order": {"default": Default(USUAL_ORDER)},
    "counts": {"nargs": "+", "default": None},
    "prune": {"nargs": "+"},
    "text_recipe": {"choices": ("ccnet", "datatrove")},
    "format": {"choices": ("safetensors", "arpa", "probing", "trie")},
    "ngrams": {"type": amount},
    "threads": {"type": positive},
    "workers": {"type": positive},
}


def options(add: Add, *names: str) -> None:
    """The flags for some of training's options."""
    for name in names:
        option = TrainingOptions.__dataclass_fields__[name]
        settings = {"dest": name, "default": option.default, **_TYPES.get(option.type, {})}
        settings["help"] = option.metadata["help"].replace("%", "%%")
        if metavar := option.metadata["metavar"]:
            settings["metavar"] = metavar
        if metavar == "SIZE":
            settings["help"] = settings["help"].replace(" (def", "; M is MiB and G is GiB (def")
        flag = f"--{public_name(option).replace('_', '-')}"
        add(*["-o"] * (name == "order"), flag, **settings | _PARSING.get(name, {}))


def encoding(add: Add) -> None:
    options(add, "encoding")


def in_and_out(add: Add) -> None:
    add("model", metavar="IN", help=f"the model to read: {MODEL_FORMATS}")
    add("out", metavar="OUT", help="the file to write: .safetensors, .arpa or .arpa.gz")
    options(add, "format", "quantize")
    add(
        "--vocab",
        metavar="FILE",
        help="the words of a KenLM binary that was built without its spellings, one on each "
        "line (default: the binary's own)",
    )
    model_reading(add)
    encoding(add)


def keep_bits(arguments: argparse.Namespace) -> None:
    """A command that writes over a quantised trie gets that trie's `--quantize`."""
    if "quantize" in arguments and getattr(arguments, "size", None) is None:
        from torchkn.tables.file_formats import format_and_bits

        arguments.quantize = format_and_bits(arguments.out, arguments.format, arguments.quantize)[1]


def every_command(add: Add) -> None:
    options(add, "threads")
    add("--no-progress", action="store_true", help="show no progress bars on the terminal")
