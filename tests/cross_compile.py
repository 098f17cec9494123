"""Compile every kernel for other systems too: `python tests/cross_compile.py OUT TRIPLE...`.

It writes each object file to the folder OUT/TRIPLE. The jobs of `torchkn warm` supply the kernels
and their arguments' types.
"""

import os
import struct
import sys
from itertools import count
from pathlib import Path
from unittest import mock


def _name(data, at):
    return data[at : data.index(0, at)].decode()


def read_elf(data):
    """The processor of an object file, and the symbols that it leaves to the loader."""
    (start,), (number,) = struct.unpack_from("<Q", data, 40), struct.unpack_from("<H", data, 60)
    sections = [struct.unpack_from("<4xI16xQQI", data, start + 64 * k) for k in range(number)]
    _, at, size, link = next(each for each in sections if each[0] == 2)
    symbols = struct.iter_unpack("<I2xH16x", data[at : at + size])
    needed = {_name(data, sections[link][1] + name) for name, home in symbols if name and not home}
    return struct.unpack_from("<H", data, 18)[0], needed


def read_mach_o(data):
    at = 32
    while (command := struct.unpack_from("<6I", data, at))[0] != 2:
        at += command[1]
    start, number, names = command[2:5]
    symbols = struct.iter_unpack("<IB11x", data[start : start + 16 * number])
    needed = {_name(data, names + name)[1:] for name, kind in symbols if kind == 1}
    return struct.unpack_from("<I", data, 4)[0], needed


def main(out, *triples):
    os.environ |= {"NUMBA_CPU_NAME": "generic", "TORCHKN_CACHE": os.path.join(out, "cache")}
    from llvmlite import binding

    from torchkn.cli.main import main as command
    from torchkn.runtime.compiler import build, loader

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    usual, numbers = build._optimised, count()

    def everywhere(module, *processor):
        name = f"{next(numbers)}.o"
        for triple in triples:
            with mock.patch.object(
                loader, "target", lambda t=triple: binding.Target.from_triple(t)
            ):
                (folder := Path(out, triple)).mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(usual(module.clone(), *processor))
        return usual(module, *processor)

    build._optimised = everywhere
    return command(["warm"])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
