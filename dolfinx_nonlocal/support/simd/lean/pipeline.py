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

from numba.core import analysis, compiler, typed_passes, untyped_passes
from numba.core.ir_utils import build_definitions
from numba.core.ssa import reconstruct_ssa
from numba.core.targetconfig import ConfigStack
from numba.core.transforms import canonicalize_cfg

from dolfinx_nonlocal.support.progress import logger
from dolfinx_nonlocal.support.simd.lean.arrays import ArrayLowering
from dolfinx_nonlocal.support.simd.lean.inference import TYPING_CONTEXT, known_signatures
from dolfinx_nonlocal.support.simd.lean.linking import KernelLibrary, RoutineLibrary
from dolfinx_nonlocal.support.simd.lean.loops import LoopLowering


class _Lowering(ArrayLowering, LoopLowering):
    pass


class _LoweringPass(typed_passes.NativeLowering):
    lowering_class = _Lowering


def _run_passes(state: Any) -> None:
    """Numba's own passes also find where each variable dies, which only reference counts need."""
    untyped_passes.TranslateByteCode().run_pass(state)
    untyped_passes.FixupArgs().run_pass(state)
    code = state.func_ir
    code.blocks = canonicalize_cfg(code.blocks)
    analysis.rewrite_semantic_constants(code, state.args)
    analysis.dead_branch_prune(code, state.args)
    untyped_passes.GenericRewrites().run_pass(state)
    reconstruct_ssa(code)  # one variable for each assignment, so that each can have its own type
    code._definitions = build_definitions(code.blocks)  # noqa: SLF001

    typed_passes.NopythonTypeInference().run_pass(state)
    typed_passes.PreLowerStripPhis()._strip_phi_nodes(code)  # noqa: SLF001
    code._definitions = build_definitions(code.blocks)  # noqa: SLF001

    _LoweringPass().run_pass(state)
    typed_passes.NoPythonBackend().run_pass(state)


def _refuse_python(*_: Any, **__: Any) -> None:
    raise NotImplementedError("To reach Python, as `print` does, a routine needs machine code.")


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
        self._arguments, flags = arguments, self.state.flags
        self._is_routine = flags.no_cpython_wrapper and flags.no_cfunc_wrapper

    def compile_extra(self, function: Any) -> Any:
        with _collector_paused():
            try:
                if not self.state.flags.debuginfo:
                    return super().compile_extra(function)
            except Exception as error:
                logger.debug("Numba's own compiler takes %s: %r", function.__qualname__, error)
            finally:
                if not self._is_routine:  # before the next kernel, a user may teach Numba more
                    known_signatures.clear()
            return compiler.Compiler(*self._arguments).compile_extra(function)

    def _compile_core(self) -> Any:
        state = self.state
        library = RoutineLibrary if self._is_routine else KernelLibrary
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.typingctx = TYPING_CONTEXT
        if self._is_routine:
            # It has no machine code. Numba only needs some built-in function to know it by.
            state.targetctx = state.targetctx.subtarget(
                get_executable=lambda *_: [].copy, get_env_manager=_refuse_python
            )
        with ConfigStack().enter(state.flags.copy()):
            _run_passes(state)
        return state.cr
