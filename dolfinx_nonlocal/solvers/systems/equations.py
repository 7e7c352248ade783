"""The discrete equations of a system: all nonlocal terms and the local form together."""

from dataclasses import dataclass

import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse

from dolfinx_nonlocal.solvers.local_form import LocalForm, derivative_of
from dolfinx_nonlocal.solvers.systems import singular
from dolfinx_nonlocal.solvers.systems.data import known_values, read_data, warn_of_forgotten_g
from dolfinx_nonlocal.solvers.systems.jacobian import Block, Jacobian
from dolfinx_nonlocal.solvers.systems.layout import Layout
from dolfinx_nonlocal.solvers.systems.parts import NonlinearPart, Part
from dolfinx_nonlocal.support.garbage import collect_garbage
from dolfinx_nonlocal.support.parallel import raising_together, sum_over_ranks


@dataclass(frozen=True)
class Iterate:
    """The equations at the unknowns `x`.

    Attributes:
        values: The whole function, shape (components, vertices).
        energy: That of the nonlocal terms on the unknowns, each with its factor.
        traffic: This rank's sum of the sizes of all terms in the residual.
    """

    x: PETSc.Vec
    values: np.ndarray
    energy: float
    residual: PETSc.Vec
    traffic: float


class Equations:
    """Evaluates the residual, and on request the Jacobian at the same point.

    Where nothing fixes a constant, the residual gains a uniform load times the mean of u. The
    equations then have one solution, at which that mean measures how far the load is off balance.

    Attributes:
        nonlinear_parts: Those that act on an unknown, and have a factor other than 0.
        is_linear: Whether the Jacobian is the same for all values.
    """

    def __init__(self, layout: Layout, parts: list[Part], form: ufl.Form | None) -> None:
        self.layout, self.parts, w = layout, parts, layout.w
        derivative = None
        if form is not None:
            derivative = derivative_of(form, w, ufl.TrialFunction(w.function_space))
        self._form, self._derivative = (
            None if each is None else LocalForm(each) for each in (form, derivative)
        )
        self._on_unknowns = {p: p.component for p in parts if p.component is not None}
        self.is_linear = all(part.traits.linear for part in self._on_unknowns) and (
            derivative is None or w not in derivative.coefficients()
        )
        self._rows = {p: layout.overlap(self.equation_of(p), p.unknowns) for p in parts}
        self._columns = {p: layout.overlap(k, p.unknowns) for p, k in self._on_unknowns.items()}
        self.jacobian = Jacobian(layout)
        self.nonlinear_parts: dict[NonlinearPart, int] = {}

    def equation_of(self, part: Part) -> int:
        """The component in whose rows a part stands."""
        return self.layout.tests.index(part.term.v_index)

    def read_data(self) -> PETSc.Vec:
        """Read all that may change between solves. Returns the unknowns to start from."""
        layout = self.layout
        self._data = read_data(self.parts, layout)
        self._active = {part: k for part, k in self._on_unknowns.items() if part.factor}
        self.nonlinear_parts = {
            part: k for part, k in self._active.items() if isinstance(part, NonlinearPart)
        }
        self._known = np.zeros(len(layout.dofs))
        for part in self.parts:
            if part.component is None and part.factor:
                warn_of_forgotten_g(part, self.parts)
                self._add(part, known_values(part), self._known)
        self._in_empty_rows = self._local_residual = np.zeros(len(layout.dofs))
        self._pinned = np.zeros(0, int)  # this rank's unknowns that no equation involves
        self._first_anchors: tuple[np.ndarray, np.ndarray] | None = None
        self._constants = np.zeros((0, len(layout.tests)))
        self._left = self._right = np.zeros((0, len(layout.dofs)))
        return layout.take(self._data)

    def _add(self, part: Part, at_vertices: np.ndarray, residual: np.ndarray) -> float:
        """Add a part to this rank's rows of a residual, and return its energy."""
        evaluation, rows = part.evaluate(part.take(at_vertices)), self._rows[part]
        residual[rows.in_system] += part.factor * evaluation.residual.array_r[rows.in_operator]
        return part.factor * evaluation.energy

    def values(self, x: PETSc.Vec) -> np.ndarray:
        """The function with these unknowns, shape (components, vertices)."""
        return self.layout.values(x, self._data)

    def evaluate(self, x: PETSc.Vec) -> Iterate:
        """It leaves w at x. The iterate keeps x."""
        layout, values = self.layout, self.values(x)
        collect_garbage(layout.comm)
        if not np.isfinite(values).all():
            return Iterate(x, values, np.inf, layout.vector(np.inf), np.inf)
        layout.write(values)
        residual = self._known.copy()
        energy = sum(self._add(part, values[k], residual) for part, k in self._active.items())
        traffic = np.abs(residual).sum()
        if self._form is not None:
            self._local_residual = layout.assemble_vector(self._form)
            residual += self._local_residual
            traffic += np.abs(self._local_residual).sum()
        if len(self._left):
            residual += self._means(x) @ self._left
        return Iterate(x, values, float(energy), layout.vector(residual), traffic)

    def _blocks(self) -> list[Block]:
        return [
            Block(
                part.factor, part.matrix, self._rows[part], self._columns[part], part.space,
                part.matrix.mat.getDiagonal().array_r.copy(), part.shared.is_compact,
                part.traits.linear,
            )
            for part in self._active
        ]  # fmt: skip

    def linearise(self) -> bool:
        """Update `jacobian` to the last evaluation. Returns whether it has changed."""
        local, blocks = self.layout.assemble_matrix(self._derivative), self._blocks()
        pins = singular.pins(self.layout, local, blocks)
        self._pinned = pins.indices - self.layout.start
        self._refuse_unborne_load(pins.sum(axis=1) * self._local_residual)
        anchors, self._first_anchors = self._first_anchors or (self._left, self._right), None
        return self.jacobian.update(local + pins, blocks, *anchors)

    def _refuse_unborne_load(self, in_empty_rows: np.ndarray) -> None:
        """A row may be empty by chance, as that of u³ at 0. If a step leaves it so, it is not."""
        layout, before, self._in_empty_rows = self.layout, self._in_empty_rows, in_empty_rows
        with raising_together(layout.comm):
            for row in np.flatnonzero((in_empty_rows != 0) & (in_empty_rows == before))[:1]:
                where = layout.domain.geometry.points[
                    layout.vertex_of_row[row], : layout.domain.dim
                ]
                raise ValueError(
                    f"At x = {where}, F has a load but does not depend on u, so there is no "
                    "solution. Put loads on domain.dx, which leaves out the collar."
                )

    def fix_constants(self, at: Iterate) -> Iterate:
        """Find the constants that nothing fixes. Takes and returns the last evaluation."""
        layout = self.layout
        candidates = layout.is_unknown.all(axis=1)
        for part, component in self._active.items():
            candidates[component] &= not part.shared.is_compact and part.space.is_enclosed
        if not candidates.any():
            return at
        matrices = [layout.assemble_matrix(self._derivative)]
        if not len(constants := singular.free_constants(layout, matrices, candidates)):
            return at
        blocks = self._blocks()
        if not self.is_linear:
            # u³ fixes a constant, though not at u = 0. Then the first Jacobian alone needs help.
            self._first_anchors = self._anchors(constants, matrices[0], blocks)
            matrices.append(self._local_matrix_near(at.values))
            if not len(constants := singular.free_constants(layout, matrices, candidates)):
                return at
        self._constants = constants
        self._left, self._right = self._anchors(constants, matrices[0], blocks)
        self._pinned = singular.pins(layout, matrices[0], blocks).indices - layout.start
        return self.evaluate(self._centred(at.x))

    def _anchors(
        self, constants: np.ndarray, local: sparse.csr_array, blocks: list[Block]
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each constant, this rank's rows of a uniform load and of the weights of the mean.

        Any load will do that the equations cannot balance, and any size. This one stands in the
        rows of the component's own term, and is as stiff as those rows.
        """
        layout, weights = self.layout, singular.mean_weights(self.layout)
        loads = np.eye(len(layout.tests))
        for part, component in self._active.items():
            other = int(np.abs(loads[:, self.equation_of(part)]).argmax())
            loads[[component, other]] = loads[[other, component]]
            loads[component] = np.sign(part.factor) * np.abs(loads[component])
        stiffness = abs(local).sum() + sum(abs(b.factor * b.diagonal).sum() for b in blocks)
        loads *= layout.comm.allreduce(float(stiffness))
        components = layout.component_of_row
        return (constants @ loads)[:, components] * weights, constants[:, components] * weights

    def _local_matrix_near(self, values: np.ndarray) -> sparse.csr_array:
        noise = np.random.default_rng(0).uniform(-1, 1, values.shape)
        self.layout.write(values + noise * (1 + np.abs(values).max(axis=1, keepdims=True)))
        matrix = self.layout.assemble_matrix(self._derivative)
        self.layout.write(values)
        return matrix

    def _means(self, x: PETSc.Vec) -> np.ndarray:
        return sum_over_ranks(self.layout.comm, self._right @ x.array_r)

    def _centred(self, x: PETSc.Vec) -> PETSc.Vec:
        """x, with the free constants chosen so that the means over Ω are zero."""
        if not len(self._constants):
            return x
        layout = self.layout
        shift = (self._means(x) @ self._constants)[layout.component_of_row]
        shift[self._pinned] = 0
        return layout.vector(x.array_r - shift)

    def completed(self, x: PETSc.Vec) -> np.ndarray:
        """The function of a solution: centred, and continued to where no horizon reaches."""
        values, is_pinned = self.values(self._centred(x)), self.layout.vector()
        is_pinned.array[self._pinned] = 1
        is_unreached = self.layout.values(is_pinned) > 0
        for k in {k for part, k in self._active.items() if part.space.is_enclosed}:
            singular.continue_to(is_unreached[k], values[k], self.layout.domain.geometry)
        return values

    def imbalance(self, solution: Iterate) -> float:
        """The uniform load that the solution needs, relative to the size of the other terms."""
        added = np.abs(self._means(solution.x) @ self._left).sum()
        noise = 1e-10 * self.jacobian.row_sizes(np.abs(solution.values).max(axis=1)).sum()
        added, size = sum_over_ranks(self.layout.comm, np.array([added, solution.traffic + noise]))
        return float(added / size) if added else 0.0
