"""The programs of `compat/` on a PATH, and some texts for them."""

import os
import subprocess
import sys
import tomllib

from support import ROOT, make_text, write


def install(folder):
    """Write the scripts that pip would, and return an environment that finds them first."""
    scripts = tomllib.loads((ROOT / "compat/pyproject.toml").read_text())["project"]["scripts"]
    for name, entry in scripts.items():
        module, function = entry.split(":")
        start = f"import sys; sys.path += {[str(ROOT / 'compat')]}; import {module} as m"
        end = "assert not {'torch', 'kenlm'} & {*sys.modules}; sys.exit(status)"
        program = f"{start}; status = m.{function}(); {end}"
        (folder / name).write_text(f'#!/bin/sh\nexec "{sys.executable}" -c "{program}" "$@"\n')
        (folder / name).chmod(0o755)
    return os.environ | {
        "PATH": f"{folder}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT),
    }


def shell(command, folder, environment):
    return subprocess.run(
        ["bash", "-o", "pipefail", "-c", command],
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=600,
    )


def write_texts(folder):
    train = make_text(0, 1500, 2000)
    odd = ["## a comment", "", "<s> w1 w2 </s>", "<s> </s>", "w3 -pau- w1", "<UNK> w1 [unk] <unk>"]
    cased = [line.upper() if k % 3 else line for k, line in enumerate(train)]
    write(folder / "train", train)
    write(folder / "odd", [*odd, *cased[:700], *odd])
    write(folder / "news", make_text(1, 200, 2500))
    write(folder / "test", [*make_text(2, 12, 2500), *odd, *train[:6]])
    write(folder / "vocab", [*(f"w{k}" for k in range(0, 900) if k % 7 != 5), "unheard"])
    write(folder / "tiny", ["w0 w1", "w2 w3 w0"])
