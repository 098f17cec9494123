"""Work that numba does for every function, and that these kernels can go without.

numba optimises each function three times and makes machine code of it, even if it will only be
copied into its callers. These classes override private methods of numba's. If a release renames
them, the overrides are never called, and compiling is only slower.
"""

from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler, registry, types


class _KernelLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout  # the final passes do all the rest

    def _optimize_final_module(self) -> None:
        counts = any(function.name == "NRT_incref" for function in self._final_module.functions)
        make = getattr(self._codegen, "_module_pass_manager", None)
        manager = make() if make and not counts else None
        if isinstance(manager, tuple):  # as it is from numba 0.62
            passes, builder = manager
            passes.run(self._final_module, builder)
        else:
            super()._optimize_final_module()  # its first round prunes the counting of references


class _HelperLibrary(_KernelLibrary):
    """LLVM code that is only ever linked into other functions."""

    _unbuilt = False

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self._unbuilt else self._codegen

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = self._unbuilt = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class Pipeline(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        kind = _HelperLibrary if self.state.flags.no_cpython_wrapper else _KernelLibrary
        self.state.library = kind(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class Helper(registry.CPUDispatcher):
    """A function that only compiled code calls, compiled once whatever constants it is given."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)
