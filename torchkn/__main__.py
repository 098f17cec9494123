"""The start of the `torchkn` process."""

import os
import signal
import sys
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    # Before and after the command there is nothing to tidy, so Ctrl-C just ends the process.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from torchkn.cli import main as commands

    status = commands.main(argv)
    stopping = signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGINT)
    if status - 128 in stopping and "distributed" not in sys.modules:
        os._exit(status)  # the command has tidied up, and unloading PyTorch takes most of a second
    return status


if __name__ == "__main__":
    sys.exit(main())
