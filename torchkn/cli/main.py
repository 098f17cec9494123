"""The entry point: one place turns every failure into a line and an exit status."""

import argparse
import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn

from torchkn import __version__
from torchkn.cli import flags
from torchkn.cli.output import (
    STANDARD_OUTPUT,
    abandon_standard_output,
    prepare_standard_output,
    say,
)
from torchkn.cli.signals import interruptible, tidy_up
from torchkn.cli.values import checked
from torchkn.errors import TorchknError, TorchknWarning
from torchkn.runtime.progress import allow_progress, show_progress
from torchkn.runtime.threads import set_thread_count

# Each is a file in `commands/` with SUMMARY, EXAMPLE, `add_flags` and `run`. Only `run` imports
# the library, so that `--help` is instant.
COMMANDS = (
    "train", "count", "score", "perplexity", "info", "next", "sample", "decode", "rescore",
    "filter", "convert", "prune", "mix", "compare", "warm",
)  # fmt: skip
_YOUNG_OBJECTS = 200_000  # importing makes many objects, and none of them is garbage


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **settings: Any) -> None:
        settings |= {"allow_abbrev": False, "formatter_class": argparse.RawDescriptionHelpFormatter}
        super().__init__(*arguments, **settings)

    def error(self, message: str) -> NoReturn:
        if "--limit_vocab_file" in message:
            message += "; --vocab is like it, but counts the other words as <unk>"
        self.exit(2, f"{self.prog}: {message}; see --help\n")


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def _with_default(add: flags.Add) -> flags.Add:
    """`add_argument`, which also puts an option's default in its help unless that states it."""

    def adding(*names: str, **settings: Any) -> None:
        default = settings.get("default", "off" if settings.get("action") == "store_true" else None)
        if default is not None and "default" not in settings["help"]:
            shown = " ".join(map(str, default)) if isinstance(default, list) else default
            settings["help"] += f" (default: {shown})"
        add(*names, **checked(settings))

    return adding


def build_parser(names: Sequence[str] = COMMANDS) -> argparse.ArgumentParser:
    parser = _Parser(
        "torchkn",
        description="N-gram language models as PyTorch tensors.",
        epilog="example:\n  torchkn train corpus.txt --out model.safetensors",
    )
    parser.add_argument("--version", action="version", version=f"torchkn {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in names:
        module = import_module(f"torchkn.cli.commands.{name}")
        summary, example = module.SUMMARY, f"example:\n  {module.EXAMPLE}"
        sentence = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, help=summary, description=sentence, epilog=example)
        module.add_flags(add := _with_default(command.add_argument))
        flags.every_command(add)
        command.set_defaults(run=module.run)
    return parser


def guarded(work: Callable[[], None], arguments: Any) -> int:
    """Run a command, and return its exit status."""
    gc.set_threshold(_YOUNG_OBJECTS)
    allow_progress(not getattr(arguments, "no_progress", False))
    if arguments.threads is not None:
        set_thread_count(arguments.threads)
    prepare_standard_output()
    logger = logging.getLogger("torchkn")
    logger.handlers, logger.propagate = [_Notices()], False
    logger.setLevel(logging.INFO)
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    cluster = getattr(arguments, "workers", None) or getattr(arguments, "scheduler", None)
    try:
        with interruptible(patient=bool(cluster)), warnings.catch_warnings():
            warnings.simplefilter("always", TorchknWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            work()
            sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`
        abandon_standard_output()
        return 141
    except KeyboardInterrupt as stop:
        sys.last_value = stop  # its frames keep alive the arrays that other threads may still read
        tidy_up()
        with suppress(OSError):  # after SIGHUP there is no terminal to write to
            say("interrupted")
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)
    except TorchknError as error:
        say(error)
    except OSError as error:
        say(f"{error.filename}: {error.strerror}" if error.filename else error.strerror or error)
        if error.filename == STANDARD_OUTPUT:
            abandon_standard_output()
    except MemoryError:
        advice = "; give --memory a limit that this machine has" * (arguments.command == "train")
        say(f"out of memory{advice}")
    except Exception as error:
        from torchkn.runtime.devices import describe_fault

        if (fault := describe_fault(error)) is None:
            raise
        say(fault)
    else:
        show_progress("")
        return 0
    return 1


def main(argv: Sequence[str] | None = None) -> int:
    given = sys.argv[1:] if argv is None else list(argv)
    named = [name for name in given[:1] if name in COMMANDS]  # the others would only slow the start
    arguments = build_parser(named or COMMANDS).parse_args(given)

    def work() -> None:
        flags.keep_bits(arguments)
        arguments.run(arguments)

    return guarded(work, arguments)
