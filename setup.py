"""Compiles torchkn's kernels while the package is built. All else is in pyproject.toml.

The code is made for the building machine's processor. With TORCHKN_BUILD=portable it is made for
every usual processor of that architecture, as a wheel for other machines needs.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_py import build_py

ROOT = Path(__file__).parent.resolve()


class BuildWithKernels(build_py):
    def run(self) -> None:
        if (choice := os.environ.get("TORCHKN_BUILD") or "host") not in ("host", "portable"):
            sys.exit(f"TORCHKN_BUILD={choice} is neither host nor portable")
        if not self.editable_mode:  # an earlier build may have left old modules and code
            shutil.rmtree(Path(self.build_lib, "torchkn"), ignore_errors=True)
        super().run()
        folder = Path(ROOT if self.editable_mode else self.build_lib, "torchkn", "_compiled")
        command = [sys.executable, "-m", "torchkn.runtime.compiler.package", str(folder.resolve())]
        if subprocess.run(command + [choice] * (choice == "portable"), cwd=ROOT).returncode:
            if choice == "portable":
                sys.exit("a wheel for other machines must hold every kernel")
            self.warn("torchkn's kernels could not be compiled, so jobs will compile them")


class PlatformWheel(bdist_wheel):
    """The code serves one platform, and every version of Python on it."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


class PlatformDistribution(Distribution):
    def has_ext_modules(self) -> bool:
        return True


setup(
    distclass=PlatformDistribution,
    cmdclass={"build_py": BuildWithKernels, "bdist_wheel": PlatformWheel},
)
