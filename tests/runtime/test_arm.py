"""The kernels compile for ARM on Linux and macOS, and need only what those systems supply."""

import pytest
from cross_compile import read_elf, read_mach_o
from support import python

# Each target's reader, and the number by which its format names 64-bit ARM.
TARGETS = {
    "aarch64-unknown-linux-gnu": (read_elf, 183),
    "arm64-apple-darwin23": (read_mach_o, 0x0100000C),
}
C_LIBRARY = {"bzero", "memcpy", "memmove", "memset", "exp", "expm1", "log", "log1p", "pow"}


@pytest.mark.slow
def test_every_kernel_compiles_for_arm(tmp_path):
    done = python("tests/cross_compile.py", tmp_path, *TARGETS, timeout=1800)
    assert done.returncode == 0, done.stderr
    for triple, (read, arm) in TARGETS.items():
        files = [read(path.read_bytes()) for path in (tmp_path / triple).iterdir()]
        assert len(files) == len(list((tmp_path / "cache").iterdir())) > 50
        for processor, needed in files:
            assert processor == arm and "PyTuple_GetItem" in needed
            # LLVM ends the process if it cannot find a symbol, such as one of a compiler's helpers.
            others = {name.removesuffix("f") for name in needed if not name.startswith("Py")}
            assert others <= C_LIBRARY
