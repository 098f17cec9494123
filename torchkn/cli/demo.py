"""What `scripts/score.py` does when it is given no model."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from torchkn.cli.main import build_parser, guarded, main
from torchkn.cli.output import say
from torchkn.errors import TorchknError

SENTENCES = (
    "The function returns a new object.",
    "Object new a returns function the.",
    "If the expression is true, the first suite is executed.",
    "My hovercraft is full of eels.",
)


def _manual() -> Iterator[str]:
    """The sentences of Python's language reference, which the standard library carries."""
    from pydoc_data.topics import topics

    for paragraph in dict.fromkeys("\n\n".join(topics.values()).split("\n\n")):
        yield from re.split(r"(?<=[.?!]) (?=[A-Z])", " ".join(paragraph.split()))


def _demo_model(folder: Path) -> Path:
    from torchkn.estimate.options import Options
    from torchkn.formats.checkpoint import read_checkpoint
    from torchkn.models.trainer import train_checkpoint
    from torchkn.runtime.files import check_writable

    path = folder / "demo.safetensors"
    with suppress(OSError, TorchknError):
        read_checkpoint(path)
        return path
    try:
        folder.mkdir(exist_ok=True)
        check_writable(path)
    except (OSError, TorchknError):  # a read-only checkout
        path = Path(tempfile.mkdtemp(prefix="torchkn-")) / path.name
    say(f"training a demo model on Python's own documentation, into {path}")
    train_checkpoint(_manual(), Options(lowercase=True, strip_punctuation=True, order=3, out=path))
    return path


def _show(path: Path, device: str) -> None:
    from torchkn.models.loader import open_engine
    from torchkn.runtime.arrays import LN10

    engine = open_engine(path, device)
    print("log10\ttokens\tOOV\tsentence")
    for sentence in SENTENCES:
        tokens = engine.score(*engine.encoder.encode_sentences(sentence)[:2])
        log10 = tokens.logprob.sum() / LN10
        print(f"{log10:.3f}\t{len(tokens.oov)}\t{int(tokens.oov.sum())}\t{sentence}")


def score_or_demo(argv: Sequence[str], folder: Path) -> int:
    """`torchkn score`, with the demo model if none is named, and its sentences if no file is."""
    if any(re.match(r"-m|--model(=|$)", word) for word in argv):
        return main(["score", *argv])
    arguments = build_parser().parse_args(["score", "-m", "demo", *argv])
    placing = re.compile(r"--(device|threads)(=.*)?|auto|cpu|cuda.*|\d+")
    alone = all(map(placing.fullmatch, argv))

    def demo() -> None:
        from torchkn.cli.commands.score import run
        from torchkn.runtime.devices import choose_device

        device = choose_device(arguments.device)
        arguments.model = _demo_model(folder)
        say(f"scoring with the demo model {arguments.model}; give -m MODEL FILE for your own")
        _show(arguments.model, device) if alone else run(arguments)

    return guarded(demo, arguments)
