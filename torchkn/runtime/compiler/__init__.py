"""Turning Python functions into machine code when the package is built, and loading that code.

    package.py     compiles every kernel; the build and `torchkn warm` run it
    jit.py         the decorators; a kernel's first call loads its code
    signature.py   the types that a kernel declares
    targets.py     the processors that code is made for, and which of them this one is
    build.py       numba and LLVM make an object file, with `wrapper.py` as its entry
    store.py       where the object files are
    loader.py      makes a Python function of one

Importing numba takes longer than most jobs, so it is imported only to compile.
"""
