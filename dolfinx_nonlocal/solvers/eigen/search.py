"""Which eigenvalues the options ask for, and how SLEPc finds them.

Krylov methods find the ends of a spectrum first. So the largest eigenvalues come from products
with M⁻¹K, and those near a shift σ from products with (K − σM)⁻¹M.
"""

import math
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.linalg.krylov import Krylov
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.solvers.eigen.pencil import Pencil, eigenvalue_count
from dolfinx_nonlocal.solvers.history import ConvergenceError
from dolfinx_nonlocal.support.calibration.linalg import FACTORED_UP_TO, TARGET_OFFSET

_KIND_OF_FLAG = {
    "eps_smallest_real": "smallest",
    "eps_largest_real": "largest",
    "eps_largest_magnitude": "largest in size",
    "eps_smallest_magnitude": "nearest",
    "eps_target_magnitude": "nearest",
    "eps_target_real": "nearest",
}
_IMAGINARY = ("eps_smallest_imaginary", "eps_largest_imaginary", "eps_target_imaginary")
_NOT_CONVERGED = 91  # PETSC_ERR_NOT_CONVERGED
_PRECONDITIONED = ("lobpcg", "rqcg", "gd", "jd")  # these apply the preconditioner, not an inverse


@dataclass(frozen=True)
class Wish:
    """The eigenvalues that are wanted.

    Attributes:
        kind: "smallest", "largest", "largest in size", or "nearest" to the `target`.
        radius: If given, all within this distance of the target are wanted.
    """

    kind: str
    target: float = 0.0
    radius: float | None = None

    def badness(self, values: np.ndarray) -> np.ndarray:
        """The lower, the more an eigenvalue is wanted."""
        by_kind = {"smallest": values, "largest": -values, "largest in size": -abs(values)}
        return by_kind.get(self.kind, abs(values - self.target))


def _numbers(options: Options, name: str, count: int) -> list[float]:
    """An option's value, which PETSc then does not see."""
    options.withhold(name)
    value = options.get(name)
    try:
        words = value if isinstance(value, list | tuple) else str(value).split(",")
        numbers = [float(word) for word in words]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) != count or not np.isfinite(numbers).all() or numbers != sorted(set(numbers)):
        wanted = "a finite number" if count == 1 else 'two finite, rising numbers, such as "1,5"'
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    return numbers


def read_wish(options: Options, default: str) -> Wish:
    """Take over the options that choose eigenvalues, since each choice needs its own method."""
    if flags := [flag for flag in _IMAGINARY if flag in options]:
        raise ValueError(f"The eigenvalues are real, so {flags[0]} chooses none. Leave it out.")
    kinds = set()
    for flag, kind in _KIND_OF_FLAG.items():
        options.withhold(flag)
        if str(options.get(flag, False)).lower() not in ("false", "0", "no", "off"):
            kinds.add(kind)
    if "eps_target" in options or "eps_interval" in options:
        kinds.add("nearest")
    if len(kinds) > 1:
        both = " and the ".join(sorted(kinds))
        raise ValueError(f"The eps_ options ask for the {both} eigenvalues. Keep one choice.")
    if "eps_interval" in options:
        options.withhold("eps_all")
        low, high = _numbers(options, "eps_interval", 2)
        return Wish("nearest", (low + high) / 2, (high - low) / 2)
    if "eps_all" in options:
        raise ValueError('eps_all needs an eps_interval, such as "1,5". Or raise count.')
    target = _numbers(options, "eps_target", 1)[0] if "eps_target" in options else 0.0
    return Wish(kinds.pop() if kinds else default, target)


class Search:
    """Sets SLEPc up for a wish, as far as the options leave that open, and runs it."""

    def __init__(self, pencil: Pencil, wish: Wish, preconditioner: str, options: Options) -> None:
        from slepc4py import SLEPc  # some installations of DOLFINx lack it

        self._pencil, self._wish, self._options = pencil, wish, options
        self._most = eigenvalue_count(pencil.space)
        self._least = int(_numbers(options, "eps_nev", 1)[0]) if "eps_nev" in options else 1
        solver = self._solver = SLEPc.EPS().create(pencil.space.comm)
        solver.setOptionsPrefix(options.prefix)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)

        method = options.get("eps_type")
        # The small eigenvalues of a compact operator crowd at 0, and its negative ones are an end.
        is_an_end = wish.kind != "nearest" and (wish.kind != "smallest" or pencil.is_compact)
        transform = "shift" if is_an_end or method == "lapack" else "sinvert"
        transform = options.get("st_type", "precond" if method in _PRECONDITIONED else transform)
        if self._most < pencil.space.unknowns.count and (is_an_end or transform != "sinvert"):
            raise ValueError(
                'With boundary="neumann" the collar has no mass, so eigenvalues can be found only '
                "near a shift. Ask for the smallest or use eps_target, with SLEPc's default method."
            )
        which = {
            "smallest": SLEPc.EPS.Which.SMALLEST_REAL,
            "largest": SLEPc.EPS.Which.LARGEST_REAL,
            "largest in size": SLEPc.EPS.Which.LARGEST_MAGNITUDE,
            "nearest": SLEPc.EPS.Which.TARGET_MAGNITUDE,
        }
        inverts = transform in ("sinvert", "cayley")
        if inverts and wish.kind.startswith("largest"):
            raise ValueError(
                f'st_type="{transform}" cannot find the largest eigenvalues. Leave it out.'
            )
        solver.setWhichEigenpairs(which["nearest" if inverts else wish.kind])
        if inverts or wish.kind == "nearest":
            solver.setTarget(wish.target if wish.kind == "nearest" else pencil.floor)
        # A last product with M⁻¹K would drown an eigenvector whose eigenvalue is nearly 0.
        solver.setPurify(inverts)
        with options.applied():
            solver.getST().setType(transform)
        if transform == "shift" or is_an_end:
            self._krylov = self._for_mass(solver.getST())
        else:
            self._krylov = self._for_shifted(solver.getST(), preconditioner, inverts)
        # The options may need entries only by now. SLEPc forms K − σM in the storage of K.
        solver.setOperators(self._krylov.face.show(pencil.stiffness), pencil.definite_mass())
        options.configure(solver)

    def _for_mass(self, transform: Any) -> Krylov:
        pencil, ksp = self._pencil, transform.getKSP()
        return Krylov(ksp, pencil.space, pencil.traits, "jacobi", self._options, 1e-12)

    def _for_shifted(self, transform: Any, preconditioner: str, inverts: bool) -> Krylov:
        pencil, options, space = self._pencil, self._options, self._pencil.space
        shift = floor = pencil.floor
        if "st_shift" in options:
            (shift,) = _numbers(options, "st_shift", 1)
        elif (target := self._wish.target) != floor and self._wish.kind == "nearest":
            shift = target - TARGET_OFFSET * (abs(target) + pencil.scale)
        transform.setShift(shift)
        may_be_indefinite = inverts and shift > floor
        if may_be_indefinite and preconditioner == "auto" and self._is_worth_factoring():
            options.set_default("st_pc_type", "lu")
        if not inverts:
            options.set_default(
                "st_ksp_type", "bcgsl" if options.get("eps_type") == "jd" else "preonly"
            )
            options.set_default("st_ksp_max_it", 10)
        if pencil.is_compact and preconditioner == "auto":
            preconditioner = "jacobi"
        krylov = Krylov(transform.getKSP(), space, pencil.traits, preconditioner, options, 1e-10)
        if not options.need_entries:
            options.set_default("st_matmode", "shell")
            # Reflected at the floor, a shift gives a definite matrix that is alike for rough modes.
            krylov.matrix = pencil.shifted(floor - abs(shift - floor))
            transform.setPreconditionerMat(krylov.matrix.petsc())
        if may_be_indefinite:
            krylov.leave_cg()
        return krylov

    def _is_worth_factoring(self) -> bool:
        """Krylov steps grow with the number of eigenvalues below the shift; a factor's cost not."""
        space, storage = self._pencil.space, self._pencil.storage
        is_small = space.unknowns.count <= FACTORED_UP_TO
        if space.comm.size > 1 and not PETSc.Sys.hasExternalPackage("mumps"):
            return False
        return storage == "sparse" or (is_small and (storage == "dense" or space.comm.size == 1))

    def find(self, count: int) -> tuple[np.ndarray, list[PETSc.Vec]]:
        """The eigenvalues, and their vectors with xᵀMx = 1."""
        wish = self._wish
        try:
            values, vectors = self._best(count)
            if wish.radius is None:
                return values, vectors
            while wish.badness(values).max() <= wish.radius and count < self._most:
                values, vectors = self._best(count := min(2 * count + 4, self._most))
        finally:
            self._solver.destroy()
        inside = [k for k in np.argsort(values) if wish.badness(values[k]) <= wish.radius]
        return values[inside], [vectors[k] for k in inside]

    def _best(self, count: int) -> tuple[np.ndarray, list[PETSc.Vec]]:
        """The `count` pairs that are wanted most, in that order."""
        badness, scale = self._wish.badness, self._pencil.scale
        values, vectors = self._solve(min(max(count, self._least), self._most))
        # A Krylov space holds just one vector of a multiple eigenvalue, until rounding brings in
        # more. So search the complement of those found, until it offers nothing better.
        while (
            count > 1 and len(values) < self._most - 1 and self._options.get("eps_type") != "lapack"
        ):
            self._solver.setDeflationSpace([x.copy() for x in vectors])
            # Not from the same start, whose share of each eigenspace has been found.
            rows, random = self._pencil.space.unknowns, np.random.default_rng(len(values))
            self._solver.setInitialSpace(rows.vector(random.standard_normal(rows.count)[rows.own]))
            (value,), (vector,) = self._solve(1)
            tie = 10 * self._solver.getTolerances()[0] * (scale + abs(value))
            if badness(value) >= np.sort(badness(values))[count - 1] - tie:
                break
            values, vectors = np.append(values, value), [*vectors, vector]
        best = np.argsort(badness(values), kind="stable")[:count]
        return values[best], [vectors[k] for k in best]

    def _solve(self, count: int) -> tuple[np.ndarray, list[PETSc.Vec]]:
        solver, pencil = self._solver, self._pencil
        # SLEPc chooses the size of its basis anew for each count, unless the user has fixed it.
        sizes = [
            PETSc.CURRENT if f"eps_{x}" in self._options else PETSc.DETERMINE
            for x in ("ncv", "mpd")
        ]
        solver.setDimensions(count, *sizes)
        with self._options.applied():
            try:
                solver.solve()
            except (PETSc.Error, SystemError) as error:  # the latter is slepc4py's wrapper of it
                if getattr(error.__cause__ or error, "ierr", None) != _NOT_CONVERGED:
                    raise
                raise self._failure("A linear solve for the eigenpairs failed.") from None
        if (found := solver.getConverged()) < count:
            raise self._failure(f"Only {found} of {count} eigenpairs converged.")
        vectors = [pencil.space.unknowns.vector() for _ in range(count)]
        values = np.array([solver.getEigenpair(k, x).real for k, x in enumerate(vectors)])
        # SLEPc trusts its linear solver, which the options may have made a mere preconditioner.
        slack = max(1e-4, 100 * solver.getTolerances()[0]) * (pencil.scale + abs(values).max())
        for value, x in zip(values, vectors):
            x.scale(1 / math.sqrt(x.dot(pencil.mass.mat * x)))
            if not abs(x.dot(pencil.stiffness.petsc() * x) - value) <= slack:
                raise self._failure(
                    "The eigenvalues do not fit their functions, so the linear solves were inexact."
                )
        return values, vectors

    def _failure(self, what: str) -> ConvergenceError:
        remedy = (
            "Leave out any st_ options, raise eps_max_it or eps_ncv, or use "
            'storage="dense" with the option st_pc_type="lu".'
        )
        return ConvergenceError(
            f"{what} {remedy}", dolfinx.fem.Function(self._pencil.space.domain.V), []
        )
