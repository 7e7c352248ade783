"""Where an iteration starts."""

from petsc4py import PETSc

from dolfinx_nonlocal.linalg.krylov import linear_solver
from dolfinx_nonlocal.solvers.equations.equations import Equations
from dolfinx_nonlocal.solvers.equations.term import LINEAR, STAND_IN_TOL, NonlinearTerm


def starting_point(equations: Equations) -> PETSc.Vec:
    """The unknowns of u, unless they are all zero or something else is known to be better."""
    components, values = equations.space.component_of_row, equations.guess()
    has_guess = equations.largest(values) > 0
    is_convex = not (equations.local.sees_u or equations.limits)
    # One linear solve gains little from a guess, and a bad one would cost it digits.
    is_plain = is_convex and (equations.is_linear or equations.rests_at_baseline())
    if is_plain:
        has_guess[list(equations.holders)] = False
    x = equations.rows.vector((values - equations.baseline_of_row()) * has_guess[components])
    kinked = [term for term in equations.nonlinear if term.traits.kinked]
    if is_plain or not kinked or not x.size:
        return x

    is_flat = ~has_guess | (equations.ranges(x) == 0)
    if flat := [term for term in kinked if is_flat[term.component]]:
        return _power_law_start(equations, x, flat)
    if equations.local.sees_u or len(equations.active) > 1:
        return x  # as in time stepping, where it is the last step

    def potential(x: PETSc.Vec) -> float:
        work = x.dot(equations.rows.vector(equations.drive)) / kinked[0].factor
        return kinked[0].finite_energy(equations.unknowns_of(kinked[0], x)) - work

    return min(x, _power_law_start(equations, equations.rows.vector(), kinked), key=potential)


def _power_law_start(equations: Equations, x: PETSc.Vec, terms: list[NonlinearTerm]) -> PETSc.Vec:
    """One step with fractional Laplacians in the place of these p-Laplacians, and then rescaled.

    At a constant the Jacobian is zero or infinite, and u scales like f^(1/(p−1)), so a start must
    have the right size. The fractional Laplacian's solution also has the right boundary layer.
    """
    space, at = equations.space, equations.evaluate(x, dict.fromkeys(terms, LINEAR))
    jacobian = equations.linearise(at)
    solver = linear_solver(space, equations.traits, jacobian, STAND_IN_TOL**2)
    load = equations.oriented(equations.drive_at(at))
    from_load, from_g = (solver.solve(equations.balanced(b)) for b in (load, -at.residual - load))
    if from_load is None or from_g is None:
        return x
    steps, loads = space.spread(from_load), space.spread(equations.drive_at(at))
    for term in terms:
        step, p = steps[term.component], term.traits.degree or 2
        shape = term.take(step)
        level = shape.sum() / shape.size if term.space.is_enclosed else 0.0  # which costs nothing
        if not (height := (shape - level).norm(PETSc.NormType.INFINITY)) > 1e-5 * abs(level):
            continue
        shape = (shape - level) / height
        heights = term.space.subdomain.values(shape)
        energy = term.assembler.evaluate_once(heights, term.assembler.zero_exterior()).energy
        # The work of the load along this shape: the part that the term has borne, and all of it.
        borne = height * shape.dot(term.space.unknowns.vector(term.matrix.product(shape.array_r)))
        work = borne
        if equations.local.sees_u:
            work = max(borne, shape.dot(term.take(loads[term.equation])) / term.factor)
        scale = (work / (p * energy)) ** (1 / (p - 1)) / height
        if work > borne:
            scale = min(scale, work / (work - borne))
        step[:] = level + (step - level) * scale
    return equations.rows.vector(x.array_r + from_g + space.at_rows(steps))
