"""Finding the examples in a Markdown page, running them, and comparing what they print."""

import math
import os
import re
import select
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from typing import NamedTuple

from support import ROOT

SECONDS = 600  # after which an example is taken to hang
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$\s*", re.DOTALL | re.MULTILINE)
TOKEN = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?|.")
MISSING = re.compile(
    r"this needs ([\w.]+) \(.*pip install"
    r"|ModuleNotFoundError: No module named '([\w.]+)'"
    r"|: ([\w-]+): command not found"
)

# Each interpreter reads a file's name, runs that file with its output in NAME.out, and answers
# with a line. It exits at the first example that fails.
SHELL = """
set -euo pipefail
torchkn() { "$PYTHON" -m torchkn "$@"; }
while read -r _example; do . "$_example" </dev/null >"$_example.out" 2>&1; echo; done
"""
PYTHON = """
def _serve():
    import os
    requests, answers = os.fdopen(os.dup(0)), os.dup(1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for name in map(str.strip, requests):
        with open(name + ".out", "wb") as output, open(name, "rb") as source:
            os.dup2(output.fileno(), 1)
            os.dup2(output.fileno(), 2)
            exec(compile(source.read(), name, "exec"), globals())
        os.write(answers, b"\\n")
_serve()
"""
INTERPRETERS = {"sh": ["bash", "-c", SHELL], "python": [sys.executable, "-c", PYTHON]}


class Example(NamedTuple):
    line: int
    language: str
    code: str
    shown: str | None  # the text block that directly follows it


def examples(markdown):
    fences = list(FENCE.finditer(markdown))
    texts = {fence.start(): fence[2] for fence in fences if fence[1] == "text"}
    return [
        Example(markdown.count("\n", 0, fence.start()) + 1, *fence.groups(), texts.get(fence.end()))
        for fence in fences
        if fence[1] in INTERPRETERS
    ]


class Session(ExitStack):
    """One shell and one Python process, each started on first use, in `folder`/work."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.processes = folder, {}
        (folder / "work").mkdir(exist_ok=True)

    def run(self, example):
        """(whether it succeeded, its standard output and error)."""
        if example.language not in self.processes:
            self.processes[example.language] = self._start(example.language)
        process = self.processes[example.language]
        source = self.folder / f"line-{example.line}.{example.language}"
        source.write_text(example.code, "utf-8")
        (output := source.with_name(f"{source.name}.out")).touch()
        process.stdin.write(os.fsencode(source) + b"\n")
        succeeded = False
        for _ in range(SECONDS):
            if select.select([process.stdout], [], [], 1)[0]:
                succeeded = process.stdout.read(1) == b"\n"
                break
            # A background job may keep the pipe open, or be awaited though it never started.
            if process.poll() is not None or b"command not found" in output.read_bytes():
                break
        if not succeeded:
            _stop(process, 2)
        return succeeded, output.read_text("utf-8", "replace")

    def _start(self, language):
        path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
        settings = {"PATH": path, "PYTHONPATH": str(ROOT), "PYTHON": sys.executable}
        process = subprocess.Popen(
            INTERPRETERS[language],
            cwd=self.folder / "work",
            env=os.environ | settings | {"PYTHONUNBUFFERED": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )
        self.enter_context(process)
        self.callback(_stop, process)
        return process


def _stop(process, patience=30):
    """Let an interpreter finish, then end what its examples left in the background."""
    if process.stdin.closed:
        return
    process.stdin.close()
    with suppress(subprocess.TimeoutExpired):
        process.wait(patience)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


def missing_package(printed):
    """The optional package for want of which an example failed, if any."""
    names = [found[found.lastindex].split(".")[0] for found in MISSING.finditer(printed)]
    return next((name for name in names if name != "torchkn"), None)


def agrees(shown, printed):
    """Whether `shown` describes `printed`.

    `...` stands for anything, and any run of white space for any other. Whole numbers must be
    equal. The others may differ by a thousandth of their size, or by one in their last digit.
    """
    found = _tokens(printed)
    first, *others = map(_tokens, shown.split("..."))

    def stands_at(part, start):
        window = found[start : start + len(part)]
        return len(window) == len(part) and all(map(_same, part, window))

    if not stands_at(first, 0):
        return False
    if not others:
        return len(first) == len(found)
    position = len(first)
    for part in others[:-1]:
        start = next((k for k in range(position, len(found) + 1) if stands_at(part, k)), None)
        if start is None:
            return False
        position = start + len(part)
    start = len(found) - len(others[-1])
    return start >= position and stands_at(others[-1], start)


def _tokens(text):
    return TOKEN.findall(" ".join(text.split()))


def _same(shown, printed):
    decimal = re.fullmatch(r"-?\d+\.(\d+)(?:e([-+]?\d+))?", shown)
    if not decimal or not printed[-1].isdecimal():
        return shown == printed
    last_digit = 10.0 ** (int(decimal[2] or 0) - len(decimal[1]))
    return math.isclose(float(shown), float(printed), rel_tol=1e-3, abs_tol=1.01 * last_digit)
