"""Run LLVM once for each kernel.

Numba optimises every function three times and emits its machine code, and then does the same to
its copy inside each caller. Here a routine stays as it was written until a kernel links it.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary


class _Library(JITCodeLibrary):
    """Numba calls a function's LLVM code, with all that it links, a library."""

    def _optimize_functions(self, module: Any) -> None:
        pass


class RoutineLibrary(_Library):
    """Of a function that only compiled code calls."""

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        module = self._final_module.clone()
        for library in dict.fromkeys(self._linking_libraries):
            module.link_in(library._get_module_for_linking(), preserve=True)  # noqa: SLF001
        for function in module.functions:
            if not function.is_declaration:
                function.linkage = "linkonce_odr"  # several routines may bring a copy of it
        return module


class KernelLibrary(_Library):
    """Of a function that becomes machine code."""

    def _optimize_final_module(self) -> None:
        # Numba's first round only serves to remove reference counts, and kernels have none.
        passes, builder = self.codegen._module_pass_manager()  # noqa: SLF001
        passes.run(self._final_module, builder)
