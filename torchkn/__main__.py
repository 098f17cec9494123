"""The start of the `torchkn` process."""

import signal
import sys
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    # Before and after the command there is nothing to tidy, so Ctrl-C just ends the process.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from torchkn.cli import main as commands

    return commands.main(argv)


if __name__ == "__main__":
    sys.exit(main())
