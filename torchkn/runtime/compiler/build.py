"""From a Python function to an object file: numba translates it, and LLVM optimises it once.

This uses parts of numba that may change. If any of them fails, `jit.py` turns to plain `njit`.
"""

import gc
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
from llvmlite import binding

from torchkn.runtime.compiler import loader
from torchkn.runtime.compiler.signature import TupleOf, example
from torchkn.runtime.compiler.wrapper import wrap

# What an object file may call: things that every Python process has.
_LINKABLE = re.compile(r"Py\w+|llvm\..+|mem(cpy|move|set)|(exp|expm1|log|log1p|pow)f?")


@contextmanager
def _no_collecting() -> Iterator[None]:
    """numba makes millions of objects, and searching them for garbage takes a fifth of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _optimised(module: Any, cpu: str, features: str) -> bytes:
    relocation = "static" if loader.target().name.startswith("x86") else "default"
    machine = loader.target().create_target_machine(cpu, features, 2, relocation, jit=True)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for each in (*module.functions, *module.global_variables):
        if not each.is_declaration and each.name != loader.ENTRY:
            each.linkage = "internal"
    tuning = binding.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    builder = binding.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    for each in (*module.functions, *module.global_variables):
        if each.is_declaration and not _LINKABLE.fullmatch(each.name):
            raise NotImplementedError(f"the code needs {each.name}")
    return bytes(machine.emit_object(module))


def build(dispatcher: Any, signature: TupleOf, nogil: bool) -> bytes:
    """The object file of a function from `shortcuts.translator`, for these arguments."""
    with _no_collecting():
        types = tuple(numba.typeof(example(each)) for each in signature.items)
        dispatcher.compile(types)
        compiled, context = dispatcher.overloads[types], dispatcher.targetctx
        module = binding.parse_assembly(compiled.library.get_llvm_str())
        module.link_in(binding.parse_assembly(wrap(context, compiled, signature, nogil)))
        module.verify()
    return _optimised(module, *context.codegen().magic_tuple()[1:])
