"""Where the iteration for a system starts, how far each step goes, and how it is damped."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.compiled.assembler import JACOBIAN
from dolfinx_nonlocal.solvers.damping import Damping
from dolfinx_nonlocal.solvers.equation import State
from dolfinx_nonlocal.solvers.line_search import search_line
from dolfinx_nonlocal.solvers.systems.equations import Equations, Iterate
from dolfinx_nonlocal.solvers.systems.linear import LinearSolver
from dolfinx_nonlocal.solvers.systems.stopping import Progress

_MOST_HALVINGS = 30


def starting_point(equations: Equations, x: PETSc.Vec, linear: LinearSolver) -> PETSc.Vec:
    """x, unless a p-Laplacian acts on a component that is flat at its unknowns.

    Its Jacobian is zero or infinite there. So the start solves the system with a fractional
    Laplacian in its place, and is rescaled, since u grows like f^(1/(p−1)).
    """
    layout, values = equations.layout, equations.values(x)
    flat = {
        part: k
        for part, k in equations.nonlinear_parts.items()
        if part.traits.kinked and len(np.unique(values[k, layout.is_unknown[k]])) == 1
    }
    for part in equations.nonlinear_parts:
        part.relaxation, part.is_settled, part.acts_linearly = JACOBIAN, False, part in flat
    if not flat:
        return x
    start = equations.fix_constants(equations.evaluate(x))
    linear.update()
    linear.ksp.solve(-start.residual, step := layout.vector())
    steps = layout.values(step if linear.ksp.getConvergedReason() > 0 else layout.vector())
    scales = np.ones(len(values))
    for part, k in flat.items():
        part.acts_linearly, p = False, part.traits.degree
        assert p is not None
        if part.is_constant(part.take(values[k])) and (height := np.ptp(steps[k])):
            shape = part.unknowns.take(steps[k] / height)
            work = height * shape.dot(part.matrix.mat * shape)  # of the load that the term bears
            energy = part.assembler.evaluate_once(part.heights(shape), part.exterior).energy
            scales[k] = (work / (p * energy)) ** (1 / (p - 1)) / height
    return start.x + layout.take(scales[:, None] * steps)


class Steering:
    """One solve, from the unknowns x. `pc` is the preconditioner of each step."""

    def __init__(self, equations: Equations, x: PETSc.Vec, pc: PETSc.PC) -> None:
        self._equations, self._layout, self._x, self._pc = equations, equations.layout, x, pc
        values = equations.values(x)
        self._dampings = {
            part: (k, Damping(cast(Any, part), part.take(values[k])))
            for part, k in equations.nonlinear_parts.items()
        }

    def start(self) -> Iterate:
        """The first iterate."""
        for part, (_, damping) in self._dampings.items():
            part.relaxation = damping.relaxation
        self._last = self._equations.fix_constants(self._equations.evaluate(self._x))
        self._progress = Progress(self._equations, self._last)
        return self._last

    def _evaluate(self, x: PETSc.Vec) -> Iterate:
        for part, (_, damping) in self._dampings.items():
            part.relaxation = damping.relaxation
            part.is_settled = self._progress.is_settled(part.assembler.tol)
        self._last = self._equations.evaluate(x)
        return self._last

    def at(self, x: PETSc.Vec) -> Iterate:
        """Make this the last evaluation, unless it is already."""
        return self._last if x.equal(self._last.x) else self._evaluate(x.copy())

    def step_length(self, start: Iterate, direction: PETSc.Vec) -> float:
        """The share of the full step to take."""
        if self._equations.is_linear or self._progress.is_rounding(start):
            return 1.0
        steps = self._layout.values(direction)

        def trial(length: float) -> Iterate:
            for part, (k, damping) in self._dampings.items():
                damping.aim(part.take(start.values[k]), part.unknowns.take(steps[k]), length)
            return self.at(self._layout.vector(start.x.array_r + length * direction.array_r))

        if (weights := self._energy_weights()) is None:
            return self._backtrack(start, trial)

        def weighted(at: Iterate) -> State:
            return State(at.x, at.energy, at.residual * weights, weights)

        return search_line(weighted(start), direction, lambda t: weighted(trial(t)), None)[0]

    def _energy_weights(self) -> PETSc.Vec | None:
        """The factors on the rows that make the residual much like the gradient of an energy.

        A graph needs that view, since its residual may rise on the way to the minimum. There is
        none if the equations couple their components crosswise, as in Cahn–Hilliard.
        """
        equations, layout = self._equations, self._layout
        factors = np.zeros(len(layout.tests))
        for part in equations.parts:
            if part.component is not None and not part.shared.is_compact:
                if equations.equation_of(part) != part.component:
                    return None
                factors[part.component] += part.factor
        if not factors.any() or (len(factors) > 1 and not self._dampings):
            return None
        equations.jacobian.getDiagonal(None, diagonal := layout.vector())
        signs = np.where(layout.values(diagonal).sum(axis=1) < 0, -1.0, 1.0)
        return layout.vector(1 / np.where(factors, factors, signs)[layout.component_of_row])

    def _backtrack(self, start: Iterate, trial: Callable[[float], Iterate]) -> float:
        """Halve the step until the residual falls, measured by the change that it calls for."""

        def size(at: Iterate) -> float:
            if not np.isfinite(at.residual.norm()):
                return np.inf
            self._pc.apply(at.residual, change := self._layout.vector())
            return change.norm()

        before = size(start)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            at = trial(length)
            if size(at) <= (1 - length / 4) * before or self._progress.is_rounding(at):
                return float(length)
        trial(1.0)  # no step helps, so try a new place
        return 1.0

    def accept(self, before: Iterate, at: Iterate, step: PETSc.Vec) -> Iterate:
        """Take in a new iterate. Returns it, evaluated again if the damping has changed it."""
        if not np.isfinite(at.residual.norm()):
            return at
        steps = self._layout.values(step)
        changes = [
            damping.accept(part.take(at.values[k]), part.unknowns.take(steps[k]))
            for part, (k, damping) in self._dampings.items()
        ]
        self._progress.update(before, at, step, self._pc)
        if any(changes) and not self._has_faded(at):
            self._progress.restart()
            return self._evaluate(at.x)
        return at

    def _has_faded(self, at: Iterate) -> bool:
        """Whether all damped components are constant, and so have no kink left to round."""
        least = self._progress.least_ranges(at)
        return all(np.ptp(at.values[k]) <= 1e-6 * least[k] for k, _ in self._dampings.values())

    def has_converged(self, at: Iterate, rtol: float, stol: float) -> bool:
        is_final = all(damping.is_final for _, damping in self._dampings.values())
        is_close = self._progress.defect <= rtol and self._progress.error <= stol
        return is_close and (is_final or self._has_faded(at))
