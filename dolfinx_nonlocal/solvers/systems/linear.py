"""The linear solves of a system."""

from petsc4py import PETSc

from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.solvers.systems.equations import Equations
from dolfinx_nonlocal.solvers.systems.preconditioner import Preconditioner


def takes_entries(options: Options) -> bool:
    """Whether the preconditioner gets the whole Jacobian. The package's `gamg` serves no system."""
    return options.need_entries or options.pc_type == "gamg"


class LinearSolver:
    """Configures a KSP, unless the user's options name another.

    Attributes:
        mat: The Jacobian: a shell, or an AIJ matrix if the options need its entries.
    """

    def __init__(
        self, ksp: PETSc.KSP, equations: Equations, preconditioner: str, options: Options
    ) -> None:
        self.ksp, self._equations, layout = ksp, equations, equations.layout
        self._has_entries, sizes = takes_entries(options), ((len(layout.dofs), layout.count),) * 2
        if self._has_entries:
            self.mat = PETSc.Mat().createAIJ(sizes, nnz=0, comm=layout.comm)
        else:
            self.mat = PETSc.Mat().createPython(sizes, equations.jacobian, comm=layout.comm)
            self.mat.setUp()
        ksp.setOperators(self.mat)
        ksp.setType(PETSc.KSP.Type.GMRES)
        ksp.setGMRESRestart(200)
        rtol = 1e-10 if equations.is_linear else 1e-6
        ksp.setTolerances(rtol=rtol, atol=0, divtol=1e30, max_it=10_000)
        if "pc_type" not in options:
            has_levels = preconditioner != "jacobi"
            ksp.getPC().setType(PETSc.PC.Type.PYTHON)
            ksp.getPC().setPythonContext(Preconditioner(equations.jacobian, has_levels))

    def name_splits(self) -> None:
        """If the options have chosen a field split, give it the components, named by number."""
        if (pc := self.ksp.getPC()).getType() == PETSc.PC.Type.FIELDSPLIT:
            splits = self._equations.layout.splits()
            pc.setFieldSplitIS(*((str(k), rows) for k, rows in enumerate(splits)))

    def update(self) -> None:
        """Linearise at the last evaluation. An unchanged Jacobian keeps its factors."""
        if not self._equations.linearise():
            return
        if self._has_entries:
            rows = self._equations.jacobian.entries()
            indices = (array.astype(PETSc.IntType) for array in (rows.indptr, rows.indices))
            self.mat.setPreallocationCSR((*indices, rows.data))
        self.mat.assemble()
