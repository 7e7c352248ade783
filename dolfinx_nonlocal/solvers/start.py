"""Where an iteration starts."""

import dataclasses

import dolfinx
import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.compiled.assembler import Assembler
from dolfinx_nonlocal.operators import FractionalLaplacian
from dolfinx_nonlocal.solvers.equation import Equation, largest

_ROUGH = 1e-3
_HIGHEST_WITH_JUMPS = 0.45  # the s of the linear start; p < 2 allows jumps beyond ½


def starting_point(equation: Equation, u: dolfinx.fem.Function, *, bounded: bool) -> PETSc.Vec:
    """The unknowns of `u`, unless they are all zero or something else is known to be better."""
    zero, guess = equation.unknowns.vector(), equation.unknowns_of(u)
    has_guess = bool(largest(guess + equation.baseline))
    is_convex = equation.local is None and not bounded
    # One linear solve gains little from a guess, and a bad one would cost it digits.
    if not zero.size or (is_convex and (equation.traits.linear or equation.rests_at_baseline())):
        return zero
    if equation.traits.kinked:
        return _power_law_start(equation, guess if has_guess else None)
    return guess if has_guess else zero


def _power_law_start(equation: Equation, guess: PETSc.Vec | None) -> PETSc.Vec:
    """For a p-Laplacian: the linear solution, rescaled, unless the guess has less energy.

    At a constant the Jacobian is zero or infinite, and u scales like f^(1/(p−1)), so a start must
    have the right size. The fractional Laplacian's solution also has the right boundary layer.
    """
    if guess is not None and equation.height_range(guess) == 0:
        guess = None
    if guess is not None and equation.local is not None:
        return guess  # as in time stepping, where it is the last step
    assembler, p = equation.assembler, equation.traits.degree
    assert p is not None
    load = equation.load - equation.local_residual(equation.unknowns.vector())
    start, from_load = _linear_solutions(equation, load)
    if height := largest(from_load):
        from_load /= height
        heights = equation.space.subdomain.values(from_load)
        energy = assembler.evaluate_once(heights, assembler.zero_exterior()).energy
        start.axpy((load.dot(from_load) / (p * energy)) ** (1 / (p - 1)), from_load)
    if guess is None:
        return start

    def total_energy(x: PETSc.Vec) -> float:
        finite = dataclasses.replace(equation.exterior, infinite_energy=False)
        return assembler.evaluate_once(equation.heights(x), finite).energy - equation.load.dot(x)

    return min(guess, start, key=total_energy)


def _linear_solutions(equation: Equation, load: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
    """For g alone and for the load alone."""
    space, data = equation.space, equation.exterior
    # Data that the p-Laplacian bears may grow too fast for the linear operator.
    bounded = np.clip(data.heights, data.vertex_values.min(), data.vertex_values.max())
    s = equation.traits.order / 2
    operator = FractionalLaplacian(min(s, _HIGHEST_WITH_JUMPS) if space.jumps else s)
    flux = Assembler(operator, space, _ROUGH, "dense").evaluate_once(
        equation.heights(space.unknowns.vector()),
        dataclasses.replace(data, heights=bounded),
        equation.matrix,
    )
    solver = PETSc.KSP().create(space.comm)
    solver.setOperators(equation.matrix.mat)
    solver.setType(PETSc.KSP.Type.CG)
    solver.getPC().setType(PETSc.PC.Type.JACOBI)
    solver.setTolerances(rtol=_ROUGH**2, atol=0)
    solutions = space.unknowns.vector(), space.unknowns.vector()
    solver.solve(-flux.residual, solutions[0])
    solver.solve(load, solutions[1])
    solver.destroy()
    return solutions
