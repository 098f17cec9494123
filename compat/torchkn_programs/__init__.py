"""Stand-ins for the programs of SRILM and KenLM, which translate their flags to torchkn's calls.

Nothing here is public but the programs. Each one is a module with a `run`.
"""

import gc
import os
import signal
import sys
import warnings
from functools import partial
from importlib import import_module
from types import SimpleNamespace


class UsageError(Exception):
    """The flags are wrong, whatever the files hold."""


def main(program: str, misuse: int = 2) -> int:
    """Run a program, and return its exit status, which is `misuse` for wrong flags."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Recipes call these many times on small files, where starting and ending take the longest.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()
    from torchkn.cli.main import guarded
    from torchkn.cli.output import visible

    module = import_module(f"{__name__}.{program.replace('-', '_')}")
    gc.freeze()
    gc.enable()

    def work() -> None:
        warnings.filterwarnings("ignore", ".*the model has the word <UNK>")  # here it is a word
        module.run(sys.argv[1:])

    try:
        return guarded(work, SimpleNamespace(threads=None, command=program))
    except UsageError as error:
        print(f"{program}: {visible(error)}", file=sys.stderr)
        return misuse


run_ngram_count = partial(main, "ngram-count")
run_ngram = partial(main, "ngram")
run_compute_best_mix = partial(main, "compute-best-mix")
run_change_lm_vocab = partial(main, "change-lm-vocab")
run_lmplz = partial(main, "lmplz", 1)
run_build_binary = partial(main, "build_binary", 1)
