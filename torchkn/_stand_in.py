"""Giving torchkn's stand-ins the names of the packages that they replace."""

import sys
from importlib import import_module

from torchkn.errors import TorchknError, warn

# Each package's stand-in, and the submodules that other programs import from it.
_PACKAGES = {
    "kenlm": ("torchkn.kenlm", ()),
    "pyctcdecode": ("torchkn.ctc", ("alphabet", "constants", "decoder", "language_model")),
}


def stand_in(*packages: str) -> None:
    """Make `import kenlm` and `import pyctcdecode` give torchkn's stand-ins, in this process.

    Call it before you import a package that uses them. It holds even if the real packages are
    installed. It does not reach a worker process that is spawned, so call it there too, or
    install `torchkn-compat`.

    Args:
        *packages: `"kenlm"`, `"pyctcdecode"` or both. The default is both.

    Raises:
        TorchknError: If torchkn has no stand-in for a package.

    Example:
        ```python
        torchkn.stand_in()
        import kenlm

        model = kenlm.Model("model.safetensors")
        ```
    """
    for name in set(packages) - _PACKAGES.keys():
        raise TorchknError(f"torchkn stands in for {' and '.join(_PACKAGES)}, not for {name!r}")
    for name in packages or _PACKAGES:
        home, parts = _PACKAGES[name]
        module, before = import_module(home), sys.modules.get(name)
        if before is not module and hasattr(before, "LanguageModel"):  # both packages have one
            warn(f"{name} is already imported, and the modules that imported it will keep it")
        sys.modules[name] = module
        sys.modules.update({f"{name}.{part}": import_module(f"{home}.{part}") for part in parts})
