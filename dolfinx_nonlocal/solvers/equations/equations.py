"""The discrete equations: all nonlocal terms, the local form and the load together.

Their unknowns `x` are the heights of each component above its baseline.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.assembly.assembler import JACOBIAN, Relaxation
from dolfinx_nonlocal.linalg.sums import Sum
from dolfinx_nonlocal.solvers.equations.bounds import Bounds
from dolfinx_nonlocal.solvers.equations.constants import ConstantSearch, FreeConstants
from dolfinx_nonlocal.solvers.equations.data import Given, Holders, known_values, read_given
from dolfinx_nonlocal.solvers.equations.empty_rows import continued, empty_rows
from dolfinx_nonlocal.solvers.equations.local_term import LocalTerm
from dolfinx_nonlocal.solvers.equations.term import NonlinearTerm, Term
from dolfinx_nonlocal.solvers.history import NoSolutionError
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.garbage import collect_garbage
from dolfinx_nonlocal.support.parallel import largest_over_ranks, on_any_rank, raising_together

_OVERFLOWING = 1e100  # a height from which the squares of slopes may


@dataclass(frozen=True)
class Iterate:
    """The equations at the unknowns `x`. Arrays hold this rank's rows.

    Attributes:
        energy: That of the nonlocal terms on the unknown, each with its factor.
        local: The local form's part of the residual.
    """

    x: PETSc.Vec
    energy: float
    residual: np.ndarray
    local: np.ndarray


class Equations:
    """Evaluates the residual, and on request the Jacobian at the same point. Collective throughout.

    Args:
        space: Its unknowns are those of u.
        u: The unknown function.
        terms: The nonlocal terms.
        holders: Those that give each component its exterior data.
        form: The local form, with the test function of the space.
        tests: For each component, the one of the test function whose equations fill its rows.
        bcs: Conditions on the values that are neither unknown nor exterior data.
        limits: A pair from `check_bounds`.

    Attributes:
        traits: Those of the leading operator, if all terms on the unknown have just its unknowns.
        is_linear: Whether the Jacobian is the same for all values.

    Attributes after `read_data`:
        active, nonlinear: The terms on the unknown whose factor is not 0, and the nonlinear ones.
        load: c∫fv, for a problem.
        drive: Minus all of the residual at x = 0 that does not come from the active terms.
        drive_sizes: The sum of the sizes of its parts.
        load_sizes: The same without a nonlinear form, whose size at x = 0 says nothing of that
            elsewhere.

    Attributes after `linearise`:
        jacobian: With springs where it would be singular.
        weights, local_weights: Shape (rows, components). About the sum of the sizes of a row's
            entries in each component's columns: in the Jacobian, and in the local form's matrix.
        constants: What may be added to u, if anything.
    """

    given: Given
    jacobian: Sum
    constants: FreeConstants | None = None
    load_factor = 1.0  # the c of a problem, by which its residual exceeds the units of f

    def __init__(
        self, space: Space, u: dolfinx.fem.Function, terms: list[Term], holders: Holders,
        form: ufl.Form | None, tests: Sequence[int] = (0,),
        bcs: Sequence[dolfinx.fem.DirichletBC] = (), limits: tuple[Any, Any] | None = None,
    ) -> None:  # fmt: skip
        self.space, self.rows, self.terms, self.holders = space, space.unknowns, terms, holders
        self.local, self._bcs, self.limits = LocalTerm(form, u, space, tests), bcs, limits
        for term in terms:
            term.place(space, tests.index(term.spec.v_index))
        implicit = [term for term in terms if term.component is not None]
        self.is_linear = self.local.is_linear and all(term.traits.linear for term in implicit)
        self.traits = None
        if implicit and not any(term.rows for term in implicit):
            self.traits = max((term.traits for term in implicit), key=lambda each: each.order)
        self._search = ConstantSearch(space)
        self._made_of: tuple[sparse.csr_array, object] | None = None
        self._linearised: Iterate | None = None
        self.bind(u)

    def bind(self, u: dolfinx.fem.Function) -> None:
        """Work on this function from now on. `entries` are its places in `u.x.array`."""
        self.u, self.entries = u, self.space.entries(u.function_space)

    def read_given(self) -> None:
        self.space.domain.numbering.check_unmoved()
        self.given = read_given(self.space, self.u, self.terms, self.holders, self._bcs)

    def read_data(self, load: np.ndarray | float = 0.0, *, in_time: bool = False) -> None:
        """Read all that may change between solves. Steps `in_time` keep the mean themselves."""
        space, kept = self.space, self.u.x.array[self.entries]
        with raising_together(space.comm):
            for term in self.terms:
                term.factor = term.spec.factor() / term.operator.load_factor(space.dim)
            for dof in np.nonzero(~np.isfinite(kept[:, : len(space.own_nodes)]))[1][:1]:
                raise ValueError(f"u is NaN or infinite at x = {space.point_of(dof)}.")
        self.read_given()
        self.bounds = Bounds(self.limits, space, self.given.baselines)
        self.active = [term for term in self.terms if term.component is not None and term.factor]
        self.nonlinear = [term for term in self.active if isinstance(term, NonlinearTerm)]
        # An inequality needs the sign with which a residual falls as its unknown does.
        self._signs = np.where(bool(self.limits) & (self.own_factors() < 0), -1.0, 1.0)

        self.load = np.full(self.rows.own_count, load)
        parts = [self.load]
        for term in self.terms:
            if term.component is None and term.factor:
                x = term.space.take(known_values(term, self.terms) - term.baseline)
                parts.append(-term.factor * term.placed(term.evaluate(x).residual.array_r))
        self._unchanging = -sum(parts)
        self._local_at_zero = self._assemble_local(self.rows.vector())
        self.u.x.array[self.entries] = kept
        parts.append(-np.nan_to_num(self._local_at_zero, posinf=0, neginf=0))
        self.drive, self.drive_sizes = np.sum(parts, axis=0), np.abs(parts).sum(axis=0)
        self.load_sizes = np.abs(parts if self.local.is_linear else parts[:-1]).sum(axis=0)
        self._in_time, self._linearised, self._unborne = in_time, None, np.zeros(len(self.load))
        self.local.read_anew()

    def own_factors(self) -> np.ndarray:
        """For each component, the sum of the factors of its differential terms in its own rows."""
        factors = np.zeros(self.space.block_size)
        for term in self.active:
            if term.equation == term.component and not term.traits.is_compact:
                factors[term.equation] += term.factor
        return factors

    def rests_at_baseline(self) -> bool:
        """Whether x = 0 solves the equations, since there is nothing that would move u."""
        sees_baseline = any(term.traits.is_compact for term in self.active)
        if self.given.sizes.any() or (sees_baseline and self.given.baselines.any()):
            return False
        return not on_any_rank(self.space.comm, (self._unchanging + self._local_at_zero).any())

    def guess(self) -> np.ndarray:
        """The values that u has at the unknowns."""
        return self.u.x.array[self.space.at_rows(self.entries)]

    def baseline_of_row(self) -> np.ndarray:
        return self.given.baselines[self.space.component_of_row]

    def heights(self, x: PETSc.Vec) -> np.ndarray:
        """As own values."""
        return self.space.spread(x.array_r, self.given.heights)

    def unknowns_of(self, term: Term, x: PETSc.Vec) -> PETSc.Vec:
        """The x of a term on the unknown."""
        k = term.component or 0
        return term.take(self.heights(x)[k] + (self.given.baselines[k] - term.baseline))

    def largest(self, at_rows: np.ndarray) -> np.ndarray:
        """For each component, the largest size among these values in its rows."""
        sizes = np.abs(self.space.spread(at_rows))
        return np.maximum(largest_over_ranks(self.space.comm, *sizes), 0)

    def sizes(self, x: PETSc.Vec) -> np.ndarray:
        """For each component, the largest height that the last Jacobian involves."""
        return self.largest(np.where(self._is_open, 0, x.array_r))

    def ranges(self, x: PETSc.Vec) -> np.ndarray:
        """Of each component, on the closure of Ω."""
        heights = self.heights(x)[:, self.space.touches_omega[self.space.own_nodes]]
        parts = [np.append(*pair) for pair in zip(heights, self.given.rim_heights)]
        extremes = largest_over_ranks(self.space.comm, *parts, *(-part for part in parts))
        return extremes.reshape(2, -1).sum(axis=0)

    def store(self, x: PETSc.Vec, *, is_final: bool = False) -> None:
        """Set u. A final one is continued to where no horizon reaches."""
        space, numbering = self.space, self.space.domain.numbering
        unknowns = x.array_r + self.baseline_of_row()
        values = space.spread(np.clip(unknowns, *self.bounds.limits), self.given.values)
        if is_final and self._linearised is not None:
            is_open = space.spread(self._is_open)
            for k in {term.component or 0 for term in self.active if term.space.is_enclosed}:
                values[k] = continued(space, values[k], is_open[k])
        for entries, own in zip(self.entries, values):
            self.u.x.array[entries] = numbering.ghosts.read(own)[numbering.local_vertex_of_dof]

    def _assemble_local(self, x: PETSc.Vec) -> np.ndarray:
        if self.local.sees_u:
            self.store(x)
        return self.local.residual()

    def local_residual(self, x: PETSc.Vec) -> np.ndarray:
        """If the form depends on u, that is left at x."""
        return self._assemble_local(x) if self.local.sees_u else self._local_at_zero

    def evaluate(
        self, x: PETSc.Vec, relaxations: Mapping[Any, Relaxation] = {}, *, settled: bool = False
    ) -> Iterate:
        """Each term with its relaxation, as in `Planner.evaluate`. The iterate keeps x."""
        has_slopes = any(term.traits.degree is None for term in self.nonlinear)
        if not x.norm(PETSc.NormType.INFINITY) < (_OVERFLOWING if has_slopes else np.inf):
            return Iterate(x, np.inf, undefined := np.full(len(self.load), np.inf), undefined)
        if self.nonlinear:  # before its successor takes as much memory again
            self.jacobian, self._made_of = Sum.of(self.rows), None
        collect_garbage(self.space.comm)
        energy, local = 0.0, self.local_residual(x)
        residual = self._unchanging + local
        for term in self.active:
            relaxation = relaxations.get(term, JACOBIAN)
            evaluation = term.evaluate(self.unknowns_of(term, x), relaxation, settled=settled)
            residual += term.factor * term.placed(evaluation.residual.array_r)
            energy += term.factor * evaluation.energy
        return Iterate(x, energy, self.oriented(residual), local)

    def loaded_energy(self, at: Iterate) -> float:
        """E[u] − c∫fu, as a `Step` reports it."""
        work = self.load @ (at.x.array_r + self.baseline_of_row())
        return at.energy - self.space.comm.allreduce(float(work))

    def oriented(self, residual: np.ndarray) -> np.ndarray:
        """With the signs that bounds need."""
        return self._signs[self.space.component_of_row] * residual

    def drive_at(self, at: Iterate) -> np.ndarray:
        """Like `drive`, at another x."""
        return -self._unchanging - at.local

    def balanced(self, residual: np.ndarray) -> np.ndarray:
        """The part of a residual that a step can remove."""
        if self.constants is None or self.limits:  # a bound may take up an imbalance
            return residual
        return self.constants.balanced(residual)

    def linearise(self, at: Iterate) -> Sum:
        """At the last evaluation. A Jacobian that has not changed stays the same object."""
        if at is self._linearised or (self.is_linear and self._linearised is not None):
            return self.jacobian
        local = self.local.jacobian(self._signs)
        # Linear terms keep their matrices, and the local form keeps its own while it is the same.
        made_of = [(term, term.factor) for term in self.active], self._in_time
        if self._made_of is None or local is not self._made_of[0] or made_of != self._made_of[1]:
            self._made_of = None
            self._regularise(local)
        self._linearised, self._made_of = at, (local, made_of)
        self._refuse_unborne_load(at)
        return self.jacobian

    def _regularise(self, local: sparse.csr_array) -> None:
        """Sum the Jacobian, and add the springs."""
        space, terms = self.space, self.active
        summands = tuple(term.summand(self._signs[term.equation]) for term in terms)
        self.local_weights = self.local.weights(local)
        self.weights = weights = self.local_weights.copy()
        for term in terms:
            weights[:, term.component] += np.abs(term.factor * term.placed(term.matrix.diagonal()))
        typical = space.comm.allreduce(weights.sum()) / self.rows.count or 1.0
        rows, columns = empty_rows(space, local, terms)
        self._empty, self._is_open = rows, np.bincount(columns, minlength=len(weights)) > 0
        weights[rows, space.component_of_row[columns]] = typical
        if len(rows):
            local = local + self.rows.sparse_rows(rows, columns, np.full(len(rows), typical))
        self.jacobian, self.constants = Sum(self.rows, summands, local), None

        shifts, masks = self._search.find(self.jacobian, terms, weights, columns)
        if masks:
            held = self._search.held(self.jacobian, terms, shifts, masks, weights.sum(axis=1))
            if not self._in_time:
                self.jacobian, self.constants = held
            elif self.local.is_linear and self.jacobian.is_symmetric:
                self.constants = held[1]

    def _refuse_unborne_load(self, at: Iterate) -> None:
        """A row may be empty by chance, as that of u³ at 0. If a step leaves it so, it is not."""
        before, self._unborne = self._unborne, np.zeros(len(at.local))
        self._unborne[self._empty] = at.local[self._empty]
        stays = self.local.is_linear | (self._unborne == before)
        with raising_together(self.space.comm):
            for row in np.flatnonzero((self._unborne != 0) & stays)[:1]:
                raise NoSolutionError(
                    f"At x = {self.space.point_of(self.space.dof_of_row[row])}, F has a load but "
                    "does not depend on u, and no pair reaches that point, so there is no "
                    "solution. Put loads on domain.dx, which leaves out the collar."
                )
