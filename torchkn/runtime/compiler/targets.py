"""The processors that machine code is made for.

Code uses only the instructions of one level of an architecture, so it runs on every processor of
that level or above. Its tuning chooses among those instructions, and affects only the speed.
"""

import os
import sys
from functools import cache
from typing import NamedTuple

from numpy._core._multiarray_umath import __cpu_features__ as _FEATURES  # type: ignore[import-not-found,unused-ignore]

# What each level of x86-64 adds, by NumPy's names. Older releases of NumPy lack some of the names.
_X86_LEVELS = {
    "x86-64": "SSE2",
    "x86-64-v2": "SSSE3 SSE41 SSE42 POPCNT CX16 LAHF X86_V2",
    "x86-64-v3": "AVX AVX2 FMA3 F16C BMI BMI2 LZCNT MOVBE X86_V3",
    "x86-64-v4": "AVX512F AVX512CD AVX512BW AVX512DQ AVX512VL X86_V4",
}


class Target(NamedTuple):
    level: str  # LLVM's name for the instructions
    tuning: str = "generic"  # its name for a processor, or "host"
    triple: str = ""  # its name for another system than this one

    @property
    def folder(self) -> str:
        """It names all that the code depends on. The header of an object is the only part of
        Python's layout that it reads, so one build serves every version of Python."""
        system = self.triple or f"{sys.platform}-{_architecture()}"
        return f"{system}-{self.level.removeprefix('x86-64-')}-head{object.__basicsize__}"


def _architecture() -> str:
    if _FEATURES.get("SSE2"):
        return "x86_64"
    return "arm64" if sys.platform == "win32" else os.uname().machine


@cache
def runnable() -> list[Target]:
    """The levels that this processor and its system can run, the best first."""
    levels = list[Target]()
    for level, features in _X86_LEVELS.items():
        if not all(_FEATURES.get(name, name != "SSE2") for name in features.split()):
            break
        levels.insert(0, Target(level))
    return levels or [Target("generic")]


def host() -> Target:
    return runnable()[0]._replace(tuning="host")


def portable() -> list[Target]:
    """What a wheel for other machines carries."""
    if _architecture() != "x86_64":
        return [Target("generic")]
    return [Target(level) for level in list(_X86_LEVELS)[1:]]
