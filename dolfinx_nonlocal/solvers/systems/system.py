"""Equations that mix nonlocal terms and UFL forms."""

import functools
import logging
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt
import ufl
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.setup import make_assembler
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.solvers.history import ConvergenceError, Step
from dolfinx_nonlocal.solvers.systems import setup
from dolfinx_nonlocal.solvers.systems.equations import Equations
from dolfinx_nonlocal.solvers.systems.linear import takes_entries
from dolfinx_nonlocal.solvers.systems.newton import Newton
from dolfinx_nonlocal.solvers.systems.terms import Residual
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.numbering import Marker
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.checks import one_of, real_in
from dolfinx_nonlocal.support.parallel import raising_together
from dolfinx_nonlocal.support.progress import progress
from dolfinx_nonlocal.support.threads import blas_within_rank

logger = logging.getLogger("dolfinx_nonlocal")

_RUNAWAY = 1e6  # a graph's height over the diameter of Ω
_FIXED_ARGUMENTS = {
    "F", "u", "domain", "bcs", "boundary", "dirichlet", "assembly_tol", "storage", "preconditioner",
    "petsc_options", "petsc_options_prefix",
}  # fmt: skip


class System:
    """Find the u for which F vanishes, where F is a sum of nonlocal terms and UFL forms.

    Constants, known functions, each term's g and the values of `bcs` are read at each solve. The
    matrix of a linear operator is assembled once.

    Args:
        F: The residual, such as `term(operator, u, v) - f * v * dx`.
        u: The initial guess and the result, on a scalar, vector or mixed space of P1 elements.
        domain: The mesh and Ω.
        bcs: `DirichletBC`s on the space of u or its sub-spaces.
        boundary: As for `NonlocalProblem`. It gives the unknowns of each component on which an
            operator with exterior data acts. Any other component has all its dofs, less `bcs`.
        dirichlet: As for `NonlocalProblem`.
        assembly_tol: As for `NonlocalProblem`.
        storage: As for `NonlocalProblem`, for each operator.
        preconditioner: The local terms are always factored. With them go multigrid's levels of
            each nonlocal matrix in a BPX sum ("auto", "multigrid" or "bpx"), or its diagonal
            ("jacobi").
        petsc_options: `snes_*`, `ksp_*` and `pc_*` options, for this system alone.
        petsc_options_prefix: The prefix of this system's options on the command line.

    Attributes:
        F, u, domain, bcs, boundary, assembly_tol: As given.
        storage: That of the first term's operator, never "auto".
        preconditioner: Never "auto".
        history: One `Step` for each step of the last solve. Its energy is the nonlocal terms'.
    """

    def __init__(
        self,
        F: Residual | ufl.Form,
        u: dolfinx.fem.Function,
        domain: Domain,
        *,
        bcs: Iterable[dolfinx.fem.DirichletBC] = (),
        boundary: str = "fixed",
        dirichlet: npt.ArrayLike | Marker | None = None,
        assembly_tol: float = 1e-5,
        storage: str = "auto",
        preconditioner: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        if not isinstance(F, Residual | ufl.Form):
            raise TypeError(f"F must be a sum of terms and UFL forms, not {type(F).__name__}.")
        space = Space(domain, boundary, dirichlet)
        self.F, self.u, self.domain, self.boundary = F, u, domain, boundary
        self.bcs = tuple(bcs) if isinstance(bcs, Iterable) else () if bcs is None else (bcs,)
        self.assembly_tol = real_in("assembly_tol", assembly_tol, 1e-12, 0.1, closed="[]")
        one_of("storage", storage, ("auto", "dense", "sparse", "hierarchical"))
        one_of("preconditioner", preconditioner, ("auto", "jacobi", "bpx", "multigrid"))
        self.preconditioner = "multigrid" if preconditioner == "auto" else preconditioner
        self._options = Options(petsc_options, petsc_options_prefix)
        assembler_for = functools.partial(
            make_assembler, domain=domain, boundary=boundary, dirichlet=dirichlet, tol=assembly_tol,
            storage=storage, needs_entries=takes_entries(self._options),
        )  # fmt: skip

        residual = F if isinstance(F, Residual) else Residual((), F)
        setup.check_unknown(u, domain, self.bcs)
        form = setup.local_form(residual, u)
        parts = setup.make_parts(residual.terms, u, domain, assembler_for)
        self.storage = parts[0].assembler.storage if parts else "sparse"
        self._layout = setup.make_layout(u, space, parts, form, self.bcs)
        self._equations = Equations(self._layout, parts, form)
        self.history: list[Step] = []
        self._newton = Newton(self._equations, self.preconditioner, self._options)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED_ARGUMENTS and hasattr(self, "_newton"):
            raise AttributeError(
                f"{name} cannot be changed after construction. Change the values of the Constants "
                f"and Functions in it, or make a new System with {name}=..."
            )
        super().__setattr__(name, value)

    @property
    def solver(self) -> PETSc.SNES:
        """The PETSc solver."""
        return self._newton.snes

    @property
    def free_dofs(self) -> np.ndarray:
        """This rank's entries of `u.x.array` that are unknowns, one component after another."""
        return self._layout.dofs

    @property
    def num_unknowns(self) -> int:
        """The number of unknowns on all ranks together."""
        return self._layout.count

    def restrict[T: (PETSc.Mat, PETSc.Vec)](self, A: T) -> T:
        """Cut a matrix or vector on the space of `u` down to the unknowns, as a copy."""
        return self._layout.restrict(A)

    def solve(
        self, *, callback: Callable[["System"], object] | None = None
    ) -> dolfinx.fem.Function:
        """Solve, and return `u`.

        Args:
            callback: Called with this system on every rank after each step.

        Raises:
            ValueError: If nothing fixes a constant and the load does not balance. u then stays.
            ConvergenceError: If the iteration fails.
        """
        equations, layout, newton, comm = (
            self._equations,
            self._layout,
            self._newton,
            self.domain.comm,
        )
        self.history, guess = [], layout.read()
        if not self.num_unknowns:
            warnings.warn(
                "This system has no unknowns, so u is just its data. Refine the mesh, or use "
                'boundary="jump".',
                stacklevel=2,
            )

        def report(step: Step) -> None:
            self.history.append(step)
            if comm.rank == 0:
                logger.info("Newton step %d: %s", len(self.history), step)
            advance()
            if callback is not None:
                with raising_together(comm):
                    callback(self)

        with blas_within_rank(), progress(comm, "Newton steps", None) as advance:
            failure = newton.solve(equations.read_data(), report)
        last = newton.iterate
        values = equations.completed(last.x)
        layout.write(values if np.isfinite(values).all() else guess)
        if self.history:
            self._options.warn_of_unused()
        if failure:
            raise ConvergenceError(
                f"Newton's method stopped with {failure} after {len(self.history)} steps, at a "
                f"residual of {last.residual.norm():.3g}. {_remedy(failure, equations)}",
                self.u,
                self.history,
            )
        if (imbalance := equations.imbalance(last)) > 10 * self.assembly_tol:
            layout.write(guess)
            raise ValueError(
                "Nothing fixes the constant in u, so the loads and fluxes must balance, but they "
                f"are off by {imbalance:.2g} of the equation's size. Subtract their mean, or hold "
                "u with dirichlet= or bcs=."
            )
        return self.u


def _remedy(failure: str, equations: Equations) -> str:
    for part, component in equations.nonlinear_parts.items():
        height = np.ptp(equations.layout.read()[component]) / part.space.domain.geometry.diameter
        if part.traits.degree is None and height > _RUNAWAY:
            return f"u runs away, so the load is probably more than {part.term.operator} can bear."
    if failure.startswith("KSP"):
        return (
            "The Jacobian may be singular: check that each component has an equation and enough "
            'conditions. Otherwise try the options ksp_type="preonly" and pc_type="lu".'
        )
    if failure != "SNES_DIVERGED_MAX_IT":
        return "Check that F and g are finite near the solution, or start closer to it."
    return (
        "Start closer to the solution, shorten the time step, or raise the data in stages. A "
        "nearly singular equation needs a smaller assembly_tol."
    )
