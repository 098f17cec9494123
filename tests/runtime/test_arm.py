"""The kernels compile for ARM on Linux and macOS, and need only what those systems supply."""

import pytest
from object_files import read_elf, read_mach_o

from torchkn.runtime.compiler import store
from torchkn.runtime.compiler.package import compile_kernels, every_kernel
from torchkn.runtime.compiler.targets import Target

# Each target's reader, and the number by which its format names 64-bit ARM.
TARGETS = {
    "aarch64-unknown-linux-gnu": (read_elf, 183),
    "arm64-apple-darwin23": (read_mach_o, 0x0100000C),
}
C_LIBRARY = {"bzero", "memcpy", "memmove", "memset", "exp", "expm1", "log", "log1p", "pow"}


@pytest.mark.slow
def test_every_kernel_compiles_for_arm(tmp_path):
    wanted, names = [Target("generic", triple=triple) for triple in TARGETS], list(every_kernel())
    compile_kernels(names, wanted, tmp_path, lambda _: None)
    for target, (read, arm) in zip(wanted, TARGETS.values(), strict=True):
        for name in names:
            processor, needed = read(store.read(tmp_path, target, name))
            assert processor == arm and "PyTuple_GetItem" in needed
            # LLVM ends the process if it cannot find a symbol, such as one of a compiler's helpers.
            others = {each.removesuffix("f") for each in needed if not each.startswith("Py")}
            assert others <= C_LIBRARY
