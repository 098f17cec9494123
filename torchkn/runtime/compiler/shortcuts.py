"""Making numba stop once it has translated a function to LLVM code.

numba would optimise each function three times and make machine code of it, even if it is only
copied into its callers. These classes override private methods of numba's to skip all that.
"""

from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler, registry, types

# Passes for parts of Python that torchkn's compiled code does without.
_UNUSED = (
    "WithLifting", "InlineClosureLikes", "RewriteSemanticConstants", "DeadBranchPrune",
    "RewriteDynamicRaises", "MakeFunctionToJitFunction", "InlineInlinables", "FindLiterallyCalls",
    "LiteralUnroll", "LiteralPropagationSubPipelinePass", "InlineOverloads", "NopythonRewrites",
    "NoPythonSupportedFeatureValidation",
)  # fmt: skip


class _Library(codegen.JITCodeLibrary):
    _unbuilt = False

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self._unbuilt else self._codegen

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = self._unbuilt = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _Pipeline(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _UNUSED]
        pipeline.finalize()
        return [pipeline]


class _Translator(registry.CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Translate once, whatever constants the callers give."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


def translator(function: Any, options: dict[str, Any]) -> Any:
    """A dispatcher that only compiled code can call. It counts no references to arrays."""
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return _Translator(function, {}, options | bare | {"nopython": True}, pipeline_class=_Pipeline)
