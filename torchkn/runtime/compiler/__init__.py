"""Turning Python functions into machine code, keeping that code, and deciding when it pays.

    jit.py ----> signature.py    what the arguments are
       |-------> build.py        numba and LLVM make an object file, with `wrapper.py` as its entry
       |-------> cache.py        the object file is kept on the disk
       |-------> loader.py       llvmlite loads it, without numba
       '-------> background.py   a child process builds while NumPy does the work

Importing numba and starting it takes longer than most jobs, so only `build.py` imports it.
"""
