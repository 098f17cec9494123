"""The public functions and classes, found from the package so that no test has to list them."""

import functools
import inspect

import torchkn
import torchkn.ctc
import torchkn.kenlm

HOOKS = ("extra_repr",)  # only PyTorch calls these


def public_names():
    """Each public function and class, by its full name."""
    found = {}
    for module in (torchkn, torchkn.kenlm, torchkn.ctc):
        own = [k for k, v in vars(module).items() if getattr(v, "__module__", 0) == module.__name__]
        for name in getattr(module, "__all__", [each for each in own if each[0] != "_"]):
            if callable(thing := getattr(module, name)):
                found[f"{module.__name__}.{name}"] = thing
    return found


def public_members():
    """`public_names`, with the methods and properties that this package gives those classes."""
    found = public_names()
    for owner, thing in list(found.items()):
        bases = thing.__mro__ if inspect.isclass(thing) else ()
        for base in (each for each in bases if each.__module__.startswith("torchkn")):
            for name, member in vars(base).items():
                public = name == "__call__" or not (name[0] == "_" or name in HOOKS)
                if public and (
                    inspect.isfunction(getattr(member, "__func__", member))
                    or isinstance(member, property | functools.cached_property)
                ):
                    found.setdefault(f"{owner}.{name}", member)
    return found


def docstring(thing):
    """What its author wrote, and not the signature that a dataclass or named tuple gets."""
    text = (thing.__doc__ or "").strip()
    return "" if inspect.isclass(thing) and text.startswith(f"{thing.__name__}(") else text
