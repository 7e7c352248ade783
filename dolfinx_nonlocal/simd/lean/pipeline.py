"""The stages from a Python function to machine code, and what each of them is spared.

1. Numba's passes over the function, without those for features that kernels do not use.
2. Type inference, which remembers its answers: `inference.py`.
3. Lowering to LLVM code, with short code for the commonest statements: `scalars.py`, `arrays.py`
   and `loops.py`. Each shortcut means the same as Numba's own code, which does all the rest.
4. LLVM's optimiser and its machine code, only for whole kernels: `linking.py`.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import register_pass

from dolfinx_nonlocal.simd.lean.arrays import ArrayLowering
from dolfinx_nonlocal.simd.lean.inference import TYPING_CONTEXT, known_signatures
from dolfinx_nonlocal.simd.lean.linking import KernelLibrary, RoutineLibrary
from dolfinx_nonlocal.simd.lean.loops import LoopLowering
from dolfinx_nonlocal.support.progress import logger


class _Lowering(ArrayLowering, LoopLowering):
    pass


@register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(typed_passes.NativeLowering):
    _name = "dolfinx_nonlocal_lowering"
    lowering_class = _Lowering


_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.RewriteSemanticConstants,
    untyped_passes.DeadBranchPrune,
    untyped_passes.GenericRewrites,
    untyped_passes.DeadBranchPrune,
    untyped_passes.ReconstructSSA,
    untyped_passes.DeadBranchPrune,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.AnnotateTypes,
    _LoweringPass,
    typed_passes.NoPythonBackend,
)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes millions of objects, which Python would search for cycles again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class LeanCompiler(compiler.CompilerBase):
    """For the `pipeline_class` of Numba's decorators.

    A function that it fails on, such as one with a closure or a mistake, goes to Numba's own
    compiler, which builds it or explains the error.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._arguments = arguments

    def compile_extra(self, function: Any) -> Any:
        flags = self.state.flags
        self._is_routine = flags.no_cpython_wrapper and flags.no_cfunc_wrapper
        with _collector_paused():
            try:
                if not flags.debuginfo:
                    return super().compile_extra(function)
            except Exception as error:
                logger.debug("Numba's own compiler takes %s: %r", function.__qualname__, error)
            finally:
                if not self._is_routine:  # before the next kernel, a user may teach Numba more
                    known_signatures.clear()
            return compiler.Compiler(*self._arguments).compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        state = self.state
        library = RoutineLibrary if self._is_routine else KernelLibrary
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.typingctx = TYPING_CONTEXT
        if self._is_routine:
            # It has no machine code. Numba only needs some built-in function to know it by.
            state.targetctx = state.targetctx.subtarget(get_executable=lambda *_: [].copy)
        manager = compiler.PassManager("lean")
        for step in _PASSES:
            manager.add_pass(step)
        manager.finalize()
        return [manager]
