"""Puts the .pth file beside the modules, which pyproject.toml cannot ask for."""

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithPth(build_py):
    def run(self) -> None:
        super().run()
        self.copy_file("torchkn_compat.pth", self.build_lib)


setup(cmdclass={"build_py": BuildWithPth})
