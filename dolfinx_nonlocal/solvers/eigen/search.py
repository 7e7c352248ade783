"""Which eigenvalues the options ask for, and how SLEPc finds them.

Krylov methods find the ends of a spectrum first. So the largest eigenvalues come from products
with M⁻¹K, and those near a shift σ from products with (K − σM)⁻¹M.
"""

import contextlib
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
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.calibration.linalg import (
    FACTORED_UP_TO,
    POWER_STEPS,
    SMALL_EIGENVALUE,
    TARGET_OFFSET,
    USUAL_MASSES,
)
from dolfinx_nonlocal.support.garbage import Cleanup
from dolfinx_nonlocal.support.interrupts import interrupts_deferred
from dolfinx_nonlocal.support.memory import require_memory

_KIND_OF_FLAG = {
    "eps_smallest_real": "smallest",
    "eps_largest_real": "largest",
    "eps_largest_magnitude": "largest in size",
    "eps_smallest_magnitude": "nearest",
    "eps_target_magnitude": "nearest",
    "eps_target_real": "nearest",
}
_IMAGINARY = ("eps_smallest_imaginary", "eps_largest_imaginary", "eps_target_imaginary")
_DEFAULT_TOL = 1e-8  # SLEPc's, which it tells only after its set-up
_NOT_CONVERGED = 91  # PETSC_ERR_NOT_CONVERGED
# These apply the preconditioner, not an inverse. Their residuals go with this power of the mass.
_PRECONDITIONED = {"lobpcg": 0.5, "rqcg": 0.5, "gd": 1, "jd": 1}


@dataclass(frozen=True)
class Wish:
    """The eigenvalues that are wanted.

    Attributes:
        kind: "smallest", "largest", "largest in size", or "nearest" to the `target`.
        interval: If given, all in it are wanted, and the search ends when it has passed them.
    """

    kind: str
    target: float = 0.0
    interval: tuple[float, float] | None = None

    def badness(self, values: np.ndarray) -> np.ndarray:
        """The lower, the more an eigenvalue is wanted."""
        by_kind = {"smallest": values, "largest": -values, "largest in size": -abs(values)}
        return by_kind.get(self.kind, abs(values - self.target))

    def aimed(self, pencil: Pencil, crowds_at_zero: bool, options: Options) -> "Wish":
        """The same eigenvalues, from a start that tells them apart. From afar all look alike."""
        top = _bound_on_size(pencil)
        bottom = -top if pencil.is_compact else pencil.floor
        if self.interval is None:
            return Wish("nearest", min(max(self.target, bottom), top))
        # Beyond these bounds an interval has nothing more to offer.
        low, high = max(self.interval[0], bottom), min(self.interval[1], top)
        if low > high:
            return Wish("nearest", min(low, top), (min(low, top), min(low, top)))
        is_wide = high - low > min(abs(low), abs(high))
        if crowds_at_zero and is_wide and "st_type" not in options:
            return Wish("largest" if high > -low else "smallest", interval=(low, high))
        starts_low = not pencil.is_compact and high - low > 3 * (low - bottom)
        return Wish("nearest", bottom if starts_low else (low + high) / 2, (low, high))


def _bound_on_size(pencil: Pencil) -> float:
    """No eigenvalue is larger in size. From powers of K over M's diagonal, which is below 2M."""
    rows, masses = pencil.space.unknowns, pencil.mass.diagonal()
    scaling = np.divide(1, np.sqrt(masses), out=np.zeros_like(masses), where=masses > 0)
    x, size = rows.vector(np.random.default_rng(0).standard_normal(rows.count)[rows.own]), 0.0
    for _ in range(POWER_STEPS):
        x = rows.vector(scaling * pencil.stiffness.product(scaling * x.array_r))
        size = x.normalize()
    return 4 * size or pencil.scale


def require_room(space: Space, count: int, options: Options) -> None:
    """Raise unless SLEPc's basis and the functions fit, on every rank."""
    unknowns, most_own = space.unknowns.count, int(np.diff(space.unknowns.starts).max())
    columns = min(count + min(count + 15, 500), unknowns)  # about SLEPc's own choice
    if options.get("eps_type") == "lapack":
        columns = unknowns
    what = f"Finding {count:,} eigenpairs on {unknowns:,} unknowns"
    remedy = "Ask for fewer, perhaps in several narrow eps_interval, or use a coarser mesh."
    # One array holds the basis and the vectors that are set aside, and another their products.
    entries = max(most_own * (columns + count), columns**2)
    if entries > np.iinfo(PETSc.IntType).max:
        raise ValueError(f"{what} needs more entries than PETSc's integers can count. {remedy}")
    require_memory(
        space.comm, 8 * (most_own * (columns + 3 * count) + 4 * columns**2), what, remedy
    )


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
        return Wish("nearest", interval=(low, high))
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
        options.set_default("st_pc_factor_zeropivot", 0)  # PETSc's own does not follow the units
        # A last product with M⁻¹K would drown an eigenvector whose eigenvalue is nearly 0.
        solver.setPurify(inverts)
        with options.applied():
            solver.getST().setType(transform)
        if transform == "shift" or is_an_end:
            self._krylov = self._for_mass(solver.getST())
        else:
            self._krylov = self._for_shifted(solver.getST(), preconditioner, inverts)
        self._small, lift = SMALL_EIGENVALUE * pencil.scale, 0.0
        if transform == "shift" and wish.kind != "nearest" and method != "lapack":
            lift = -self._small if wish.kind == "smallest" else self._small
        elif transform == "precond" and wish.kind == "smallest":
            lift = -pencil.floor
        self._set_matrices(lift)  # only by now may the options need entries
        options.configure(solver)
        given = solver.getTolerances()[0]
        self._tol = given if given > 0 else _DEFAULT_TOL
        if method in _PRECONDITIONED:
            mass = pencil.mass.mat.getDiagonal().sum() / self._most
            excess = mass / np.clip(mass, *USUAL_MASSES)
            solver.setTolerances(self._tol * excess ** _PRECONDITIONED[method])

    def _set_matrices(self, lift: float) -> None:
        """K + lift·M and M, since an eigenvalue 0 never meets SLEPc's relative tolerance."""
        pencil, self._lift = self._pencil, lift
        # SLEPc forms K − σM in the storage of K.
        stiffness = self._krylov.face.show(pencil.shifted(-lift) if lift else pencil.stiffness)
        self._solver.setOperators(stiffness, pencil.definite_mass())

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
        with Cleanup() as cleanup, interrupts_deferred(self._solver):
            cleanup.callback(self._destroy)
            values, vectors = self._best(count)
            if wish.interval is None:
                return values, vectors
            (low, high), worst = wish.interval, wish.badness(np.array(wish.interval)).max()
            while (
                wish.badness(values[-1]) <= worst + self._doubt(values[-1], vectors[-1])
                and count < self._most
            ):
                values, vectors = self._best(count := min(2 * count + 4, self._most))
            doubts = np.array([self._doubt(*pair) for pair in zip(values, vectors)])
        is_inside = (low - doubts <= values) & (values <= high + doubts)
        inside = [k for k in np.argsort(values) if is_inside[k]]
        return values[inside], [vectors[k] for k in inside]

    def _destroy(self) -> None:
        # After a failed linear solve SLEPc cannot, and its error would hide that one.
        with contextlib.suppress(PETSc.Error, SystemError):
            self._solver.destroy()

    def _doubt(self, value: float, x: PETSc.Vec) -> float:
        """How far the tolerance and rounding in the terms of xᵀKx may have moved an eigenvalue."""
        pencil = self._pencil
        terms = pencil.space.comm.allreduce(abs(pencil.stiffness.diagonal()) @ x.array_r**2)
        return self._tol * (abs(value) + self._small) + 100 * np.finfo(float).eps * terms

    def _best(self, count: int) -> tuple[np.ndarray, list[PETSc.Vec]]:
        """The `count` pairs that are wanted most, in that order."""
        badness = self._wish.badness
        values, vectors = self._solve(min(max(count, self._least), self._most))
        if self._wish.kind == "largest in size" and self._lift:
            self._set_matrices(-self._lift)  # it has favoured one sign, so now favour the other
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
            tie = 10 * self._doubt(value, vector)
            if badness(value) >= np.sort(badness(values))[count - 1] - tie:
                break
            values, vectors = np.append(values, value), [*vectors, vector]
        best = np.argsort(badness(values), kind="stable")[:count]
        return values[best], [vectors[k] for k in best]

    def _solve(self, count: int) -> tuple[np.ndarray, list[PETSc.Vec]]:
        solver, pencil = self._solver, self._pencil
        require_room(pencil.space, count, self._options)
        # SLEPc chooses the size of its basis anew for each count, unless the user has fixed it.
        sizes = [
            PETSc.CURRENT if f"eps_{x}" in self._options else PETSc.DETERMINE
            for x in ("ncv", "mpd")
        ]
        solver.setDimensions(count, *sizes)
        with self._options.applied():
            try:
                solver.setUp()
                # In small units, that takes the vectors that are set aside for a null space.
                matrix = self._krylov.ksp.getOperators()[0]
                matrix.setNullSpace(PETSc.NullSpace())
                matrix.setTransposeNullSpace(PETSc.NullSpace())
                with interrupts_deferred(self._solver):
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
        slack = max(1e-4, 100 * self._tol) * (pencil.scale + abs(values).max())
        for x in vectors:
            x.scale(1 / math.sqrt(x.dot(pencil.mass.mat * x)))
        quotients = np.array([x.dot(pencil.stiffness.petsc() * x) for x in vectors])
        if not (abs(quotients + self._lift - values) <= slack).all():
            raise self._failure(
                "The eigenvalues do not fit their functions, so the linear solves were inexact."
            )
        return quotients, vectors  # their error is the square of the vectors'

    def _failure(self, what: str) -> ConvergenceError:
        remedy = (
            "Leave out any st_ options, raise eps_max_it or eps_ncv, or use "
            'storage="dense" with the option st_pc_type="lu".'
        )
        return ConvergenceError(
            f"{what} {remedy}", dolfinx.fem.Function(self._pencil.space.domain.V), []
        )
