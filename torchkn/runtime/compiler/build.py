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

from torchkn.runtime.compiler.llvm import FAR_PREFETCH, HAS_AVX2
from torchkn.runtime.compiler.loader import ENTRY
from torchkn.runtime.compiler.signature import TupleOf, example
from torchkn.runtime.compiler.targets import Target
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


def _tuned(code: str, target: Target) -> str:
    """The module, with the target's tuning, and with the constants of `llvm.py` settled."""
    tuning = binding.get_host_cpu_name() if target.tuning == "host" else target.tuning
    # Intel's second cache can wait for more lines than its first. AMD's first is 10% faster to use.
    facts = {
        FAR_PREFETCH: not tuning.startswith("znver"),
        HAS_AVX2: target.level[-2:] in ("v3", "v4"),
    }
    for name, fact in facts.items():
        code = re.sub(rf"(?m)^(@{name} =).*", rf"\1 internal constant i8 {fact:d}", code)
    attributes = f'"tune-cpu"="{tuning}" "prefer-vector-width"="512"'
    return re.sub(r"(?m)^(define .*) \{$", rf"\1 {attributes} {{", code)


def object_file(code: str, target: Target) -> bytes:
    """What `translate` gave, optimised for a target."""
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    system = binding.Target.from_triple(target.triple or binding.get_process_triple())
    relocation = "static" if system.name.startswith("x86") else "default"
    machine = system.create_target_machine(target.level, "", 2, relocation, jit=True)
    module = binding.parse_assembly(_tuned(code, target))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for each in (*module.functions, *module.global_variables):
        if not each.is_declaration and each.name != ENTRY:
            each.linkage = "internal"
    tuning = binding.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    builder = binding.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    for each in (*module.functions, *module.global_variables):
        if each.is_declaration and not _LINKABLE.fullmatch(each.name):
            raise NotImplementedError(f"the code needs {each.name}")
    return bytes(machine.emit_object(module))


def translate(dispatcher: Any, signature: TupleOf, nogil: bool) -> str:
    """The LLVM module of a function from `shortcuts.translator`, for these arguments."""
    with _no_collecting():
        types = tuple(numba.typeof(example(each)) for each in signature.items)
        dispatcher.compile(types)
        compiled, context = dispatcher.overloads[types], dispatcher.targetctx
        module = binding.parse_assembly(compiled.library.get_llvm_str())
        module.link_in(binding.parse_assembly(wrap(context, compiled, signature, nogil)))
        module.verify()
    return str(module)
