"""What must hold for every drawn problem. `make test-properties` draws many more.

Each `@example` is a kind of case that is easy to get wrong, and rarely drawn.
"""

import os
from dataclasses import replace

import checks
import pytest
from cases import Case, Field, Units, cases, changes, coarse_cases, one_of
from hypothesis import HealthCheck, Phase, event, example, given, seed, settings
from posing import WORLD

# Such a warning excuses nothing here: the answer is checked all the same.
pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_nonlocal.AccuracyWarning")

EXAMPLES, SEED = (int(os.environ.get(f"PROPERTY_{name}", 0)) for name in ("EXAMPLES", "SEED"))


def drawing(count, *strategies):
    """The same examples in each run. Only a long run takes the time to shrink a failure."""
    chosen = settings(
        max_examples=EXAMPLES or count,
        database=None,
        deadline=None,
        phases=[Phase.explicit, Phase.generate] + [Phase.shrink] * bool(EXAMPLES),
        report_multiple_bugs=bool(EXAMPLES),
        suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
    )
    return lambda test: seed(SEED)(chosen(given(*strategies)(test)))


@drawing(80, cases())
@example(Case("saturating", f=Field(30)))
@example(Case("rank one", F="reaction", f=Field(1)))
@example(Case(boundary="neumann", F="periodic", guess=Field(0.7, "slope")))
@example(
    Case(
        "diffusion", graded=True, collar=True, boundary="neumann", bounds="positive", F="cubic",
        f=Field(-0.05, "bump"),
    )
)  # fmt: skip
@example(Case(cells=32, bounds="lid", f=Field(1)))
@example(Case(bounds="positive", g=Field(0.1), guess=Field(1e12)))
@example(Case(bounds="obstacle", guess=Field(1e12)))
@example(Case(boundary="neumann", F="cubic", bounds="box", f=Field(1)))
@example(
    Case(
        "short diffusion", cells=32, graded=True, collar=True, boundary="jump", solver="mixed",
        bounds="positive", F="cubic", f=Field(0.1, "odd"), g=Field(0.1, "odd"),
        units=Units(length=1e-3, height=1e-12, equation=1e6, partner=1e9),
    )
)  # fmt: skip
@example(
    Case(
        "fractional 0.9", cells=13, boundary="neumann", solver="mixed", bounds="obstacle",
        F="stiff", guess=Field(1e12), units=Units(1e-12, 1e-3, equation=-1e6, partner=1e-9),
    )
)  # fmt: skip
@example(
    Case(
        "p 3", cells=32, graded=True, collar=True, solver="mixed", F="reaction", g=Field(30),
        f=Field(30, "bump"), units=Units(1e-9, -1, equation=-1e-9, partner=1e-9),
    )
)  # fmt: skip
def test_a_solve_leaves_a_small_residual_or_is_refused_by_name(case):
    event(checks.solves_or_refuses(case))


@drawing(60, cases(well_posed=True), one_of(0, 1, -1e3, 1e6))
@example(Case(boundary="neumann", F="reaction", f=Field(1, "slope"), units=Units(height=1e12)), 0)
@example(Case("graph 0.25", boundary="neumann", F="cubic", f=Field(30)), 1e6)
@example(Case("p 3", F="cubic", g=Field(1e-3, "bump"), units=Units(1e3, 1e-3)), 1e6)
def test_units_shifts_reflection_solver_and_guess_change_nothing(case, shift):
    checks.is_invariant(case, shift)


SWEPT = Case("p 1.2", cells=32, solver="system", f=Field(1))
UNLIKE = Case(
    "diffusion", cells=13, collar=True, boundary="neumann", dirichlet=True, solver="mixed",
    F="stiff", f=Field(1e-3, "bump"), g=Field(0.1), units=Units(-1e6, -1e-12, 0, -1, 1e12),
)  # fmt: skip


@drawing(40, changes())
@example((SWEPT, replace(SWEPT, f=Field(1e-3))))
@example((UNLIKE, replace(UNLIKE, F="reaction", f=Field(-0.05), g=Field(-0.05))))
def test_later_solves_equal_fresh_ones(shared_path, pair):
    checks.has_no_memory(*pair, shared_path / "result.npz")


@drawing(8, coarse_cases())
@example(Case(cells=4, bounds="needle"))
@example(Case("short diffusion", cells=4, f=Field(1)))
def test_an_adaptive_estimate_is_near_the_true_error(case):
    is_pessimistic = checks.estimate_is_honest(case) > 3
    event(f"over 3 times the true error: {is_pessimistic}")
    if case.bounds == "none" and case.f.shape != "spike":  # for the others, see the next test
        assert not is_pessimistic


@pytest.mark.xfail(reason="what data between the vertices add is overestimated", strict=True)
def test_an_adaptive_estimate_is_sharp_beside_a_bound():
    case = Case(
        "graph 0.25", cells=7, boundary="jump", bounds="lid", f=Field(0.1, "bump"), g=Field(0.1)
    )
    assert checks.estimate_is_honest(case) <= 3


@pytest.mark.parallel
def test_on_all_ranks(shared_path):
    """Rank 0 draws for all, since nothing promises that Hypothesis acts alike in each process."""
    pairs = []

    @drawing(8, changes())
    def collect(pair):
        pairs.append(pair)

    if WORLD.rank == 0:
        collect()
    for case, changed in WORLD.bcast(pairs):
        print(case, changed)  # shown if it fails
        checks.solves_or_refuses(case)
        checks.has_no_memory(case, changed, shared_path / "result.npz")
