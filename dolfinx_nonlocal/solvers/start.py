"""Where an iteration starts."""

import dataclasses

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.assembler import Assembler
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.operators import FractionalLaplacian
from dolfinx_nonlocal.solvers.equation import Equation

_ROUGH = 1e-3


def power_law_start(equation: Equation, guess: np.ndarray | None) -> np.ndarray:
    """For a p-Laplacian: the linear solution, rescaled, unless the guess has less energy.

    At a constant the Jacobian is zero or infinite, and u scales like f^(1/(p−1)), so a start must
    have the right size. The fractional Laplacian's solution also has the right boundary layer.
    """
    if guess is not None and equation.height_range(guess) == 0:
        guess = None
    load = equation.load
    if equation.local is not None:
        if guess is not None:  # as in time stepping, where it is the last step
            return guess
        equation.domain.numbering.scatter(equation.values(np.zeros_like(load)), equation.local.u)
        load = load - equation.local.residual()
    from_data, from_load = _linear_solutions(equation, load)
    p, data = equation.traits.degree, equation.exterior
    assert p is not None
    if from_load.any():
        from_load /= np.abs(from_load).max()
        rest = ExteriorData(np.zeros_like(data.vertex_values), np.zeros_like(data.facet_values))
        heights = rest.vertex_values.copy()
        heights[equation.domain.interior.vertices] = from_load
        energy = equation.assembler.evaluate(heights, rest).energy
        from_load *= (load @ from_load / (p * energy)) ** (1 / (p - 1))
    start = from_data + from_load
    if guess is None:
        return start

    def total_energy(x: np.ndarray) -> float:
        finite = dataclasses.replace(data, infinite_energy=False)
        return equation.assembler.evaluate(equation.heights(x), finite).energy - equation.load @ x

    return min(guess, start, key=total_energy)


def _linear_solutions(equation: Equation, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For g alone and for the load alone."""
    domain, data = equation.domain, equation.exterior
    # Data that the p-Laplacian bears may grow too fast for the linear operator.
    bounded = np.clip(data.heights, data.vertex_values.min(), data.vertex_values.max())
    linear = Assembler(FractionalLaplacian(equation.traits.order / 2), domain, _ROUGH, "dense")
    flux = linear.evaluate(
        data.vertex_values, dataclasses.replace(data, heights=bounded), equation.matrix
    ).residual
    solver = PETSc.KSP().create(domain.comm)
    solver.setOperators(equation.matrix.mat)
    solver.setType(PETSc.KSP.Type.CG)
    solver.getPC().setType(PETSc.PC.Type.JACOBI)
    solver.setTolerances(rtol=_ROUGH**2, atol=0)

    def solve(right: np.ndarray) -> np.ndarray:
        solution = domain.interior.vector()
        solver.solve(domain.interior.vector(right[domain.interior.own]), solution)
        return equation.gather(solution)

    solutions = solve(-flux), solve(load)
    solver.destroy()
    return solutions
