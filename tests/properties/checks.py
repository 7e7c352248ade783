"""The properties of a solve. Each takes a `Case`, and fails by an assertion or an error."""

import gc
from dataclasses import replace

import numpy as np
from cases import BOUNDS, FORMS, Field, Units
from posing import WORLD, Judge, Posed, domain_of, plain_mesh

import dolfinx_nonlocal as nl

TOL = 1e-5  # the default assembly_tol


def is_named(error):
    """Whether the package itself raised it, with more than a few words."""
    trace = error.__traceback__
    while trace.tb_next:
        trace = trace.tb_next
    is_own = trace.tb_frame.f_globals["__name__"].startswith("dolfinx_nonlocal")
    return is_own and len(str(error)) > 60


def is_idle(case):
    """Whether u = 0 solves it, so that only the guess gives u a scale."""
    x, (lower, _) = (
        plain_mesh(case.dim, case.cells, case.graded, case.collar)[0],
        BOUNDS[case.bounds],
    )
    return not (case.f.size or case.g.size or (lower and lower(x.T).max() > 0))


def assert_solves(case, values):
    """The residual must be small beside the data. Beside u, that of a runaway is small too."""
    judge = Judge(case)
    (lower, upper), has_equation = judge.limits(), judge.has_equation()
    size = abs(values[:, judge.in_omega]).max()
    assert np.isfinite(values).all()
    if is_idle(case) and size <= 1e-7 * abs(case.guess.size):
        return
    margin = 1e-12 * size
    assert ((lower - margin <= values) & (values <= upper + margin))[has_equation].all()

    residual = judge.parts(values).sum(axis=0)
    is_blocked = np.where(residual > 0, values <= lower + margin, values >= upper - margin)
    excess = abs(residual) * (has_equation & ~is_blocked)
    # For p < 2 the least slope has a large flux, and so has the least jump of a graph. A solve
    # rounds both kinks, within the tolerance.
    blur = TOL * size * (1 < case.model.degree < 2)
    if case.model.degree == 1 and case.boundary == "jump":
        blur = 3 * TOL * 2 / case.cells * (np.isclose(abs(judge.points).max(axis=0), 1))
    if np.any(blur):
        excess = np.maximum(excess - blur * judge.stiffness(values), 0)
    at_rest = np.clip(0, lower, upper)
    data = abs(judge.parts(at_rest) * has_equation).sum()
    local = FORMS[case.F]
    if local.sine or (local.cubic and local.reaction < 0):  # these hold u up without any data
        data += min(size, 1)
    assert excess.sum() <= 100 * TOL * data, f"residual {excess.sum():.3g}, data {data:.3g}"


def assert_same(case, values, expected, *guesses):
    """The first components must agree as well as quadrature allows."""
    tol = 30 * TOL / min(case.model.degree - 1 or 1, 1)
    # snes_stol is 1e-8 of the range of u, and g belongs to that range.
    allowed = tol * abs(expected[0]).max() + 3e-8 * abs(case.g.size)
    if is_idle(case):
        allowed += 1e-7 * max(map(abs, (case.guess.size, *guesses)))
    distance = abs(values[0] - expected[0]).max()
    assert distance <= allowed, f"off by {distance:.3g} of {abs(expected[0]).max():.3g}"


def fresh(case):
    """The plainest way to the same solution."""
    return Posed(replace(case, solver="problem", storage="auto", guess=Field(), units=Units()))


def solves_or_refuses(case):
    """Returns what happened. A well-posed problem may not be refused."""
    posed = Posed(case)
    try:
        posed.solve()
    except (nl.ConvergenceError, ValueError) as error:
        if case.is_well_posed or not is_named(error):
            raise
        return f"refused with {type(error).__name__}"
    assert_solves(case, posed.values())
    return "well posed and solved" if case.is_well_posed else "solved"


def is_invariant(case, shift=0):
    """Units, solver, storage and guess change nothing. `shift` counts in heights of u."""
    expected = fresh(case).solve()
    if not (case.floats or case.model.is_integral):
        case = replace(case, units=replace(case.units, offset=shift * abs(expected).max()))
    assert_same(case, Posed(case).solve(), expected)


def has_no_memory(case, changed, path):
    """Each further solve equals a fresh one. `changed` is the case with other data."""
    posed = Posed(case)
    first = posed.solve()
    assert_same(case, posed.solve(), first)

    posed.change(changed)
    expected, before = fresh(changed).solve(), abs(first).max()
    assert_same(changed, posed.solve(), expected, before)

    nl.io.save(path, posed.solver)
    loaded = Posed(changed, loaded=nl.io.load(WORLD, path))
    assert np.array_equal(loaded.values(), posed.values())
    assert_same(changed, loaded.solve(), expected, before)


def estimate_is_honest(case, tol=1e-2):
    """In 1D. Returns the estimate over the distance from a much finer solution."""
    gc.collect()  # earlier cases still hold their meshes, and MPI has room for only so many
    result = nl.solve_adaptively(lambda x: Posed(case, x).solver, domain_of(case), tol=tol)
    last = Posed(case, result.domain)
    last.u.x.array[:] = result.u.x.array
    finer = fresh(replace(case, cells=600, graded=True))
    x = finer.points[0, finer.in_omega]

    def on_finer_mesh(points):
        return np.interp(points, last.points[0], last.values()[0])

    finer.set_values(on_finer_mesh(finer.points[0])[None])  # which saves steps
    (expected,) = finer.solve()
    distance = np.trapezoid(abs(on_finer_mesh(x) - expected), x)
    error = distance and distance / np.trapezoid(abs(expected), x)
    assert result.error <= tol
    assert error <= 3 * result.error, f"estimate {result.error:.2g}, true error {error:.2g}"
    # Far below tol, an estimate is mostly its allowance for quadrature.
    return result.error / max(error, tol / 10)
