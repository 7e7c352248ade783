"""Small problems as plain records, and the strategies that draw them.

A case is written for Ω = (−1, 1)^d and data near 1. Its `Units` then restate it at another scale,
which must not change the answer. A new feature joins with an entry in one of the tables, or with a
field of `Case` that `cases` draws and `posing.py` passes on.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st

import dolfinx_nonlocal as nl


class Model(NamedTuple):
    """An operator, of which Lu scales like height^(degree − 1) / length^order."""

    make: Callable  # from the length, and the map that takes points back to plain units
    order: float
    degree: float = 2  # 1 for an energy of slopes, whose height must scale like the length
    storages: tuple = ("dense", "hierarchical")
    may_jump: bool = False
    bears: float = math.inf  # a size of f for which it surely has a solution
    is_integral: bool = False  # then its order is that in 1D
    is_monotone: bool = True


def graph(s):
    return Model(lambda *_: nl.MeanCurvature(s), 2 * s, 1, may_jump=True, bears=0.1)


def fractional(s):
    return Model(lambda *_: nl.FractionalLaplacian(s), 2 * s, may_jump=s < 0.5)


def p_laplacian(s, p):
    return Model(lambda *_: nl.PLaplacian(s, p), s * p, p, ("dense",), s * p < 1)


def diffusion(horizon, kernel):
    def make(length, _):
        return nl.NonlocalDiffusion(horizon * length, kernel)

    return Model(make, 2, storages=("dense", "sparse"), may_jump=True)


def convex(phi, beta, **traits):
    return Model(lambda *_: nl.ConvexEnergy(phi, beta), 1 - beta, 1, **traits)


def integral(kernel, singularity=0, **traits):
    def make(_, plain):
        return nl.IntegralOperator(lambda x, y: kernel(plain(x), plain(y)), singularity)

    return Model(make, singularity - 1, is_integral=True, **traits)


def truncated(length, _):
    return nl.FractionalLaplacian(0.4, horizon=0.7 * length)


def with_coefficient(_, plain):
    return nl.FractionalLaplacian(0.5, coefficient=lambda x, y: 2 + np.tanh(plain(x + y)[0]))


OPERATORS = {
    "fractional 0.5": fractional(0.5),
    "fractional 0.1": fractional(0.1),
    "fractional 0.9": fractional(0.9),
    "truncated": Model(truncated, 0.8, storages=("dense", "sparse"), may_jump=True),
    "coefficient": Model(with_coefficient, 1),
    "regional": Model(lambda *_: nl.RegionalLaplacian(0.75), 1.5),
    "diffusion": diffusion(0.3, "constant"),
    "short diffusion": diffusion(0.05, "gaussian"),
    "graph 0.25": graph(0.25),
    "graph 0.1": graph(0.1),
    "graph 0.45": graph(0.45),
    "p 3": p_laplacian(0.5, 3),
    "p 1.5": p_laplacian(0.4, 1.5),
    "p 1.2": p_laplacian(0.5, 1.2),
    "quartic": convex(lambda r: r**2 / 2 + r**4 / 4, 1.0),
    "saturating": convex(lambda r: r**2 / (1 + np.hypot(1, r)), 0.5, may_jump=True, bears=0.1),
    "covariance": integral(lambda x, y: np.exp(-np.linalg.norm(x - y, axis=0))),
    "abel": integral(lambda x, y: y[0] < x[0], 0.5),
    "rank one": integral(lambda x, y: -0.5 + 0 * x[0], is_monotone=False),  # eigenvalue −1
}
IN_2D = ["fractional 0.5", "fractional 0.1", "regional", "graph 0.25"]  # those that are fast there
ADAPTIVE = [
    name
    for name, model in OPERATORS.items()
    if (model.degree == 2 and not model.is_integral) or name.startswith("graph")
]

# None exceeds 1 in size. "odd" has the mean zero, which a free body needs of its load.
SHAPES = {
    "flat": lambda x: 1 + 0 * x[0],
    "odd": lambda x: np.tanh(2 * x[0]),
    "bump": lambda x: np.exp(-20 * (x[0] - 0.3) ** 2 - 5 * x[1] ** 2),
    "spike": lambda x: np.exp(-2000 * (x[0] - 0.37) ** 2),
    "slope": lambda x: (1 + 2 * np.tanh(x[0] + x[1] / 2)) / 3,
    "rough": lambda x: np.sin(1000 * x[0] + 700 * x[1] + 1),
}

BOUNDS = {
    "none": (None, None),
    "positive": (lambda x: 0 * x[0], None),
    "obstacle": (lambda x: 0.5 - 4 * (x[0] - 0.2) ** 2, None),
    "needle": (lambda x: 0.5 - 100 * (x[0] - 0.37) ** 2, None),
    "lid": (None, lambda x: np.exp(-50 * x[0] ** 2)),
    "box": (lambda x: -0.1 + 0 * x[0], lambda x: 0.2 + 0.1 * x[0]),
}


class Local(NamedTuple):
    """F = (reaction·u + advection·∂u/∂x + cubic·u³ + sine·sin 2πu)·v."""

    reaction: float = 0
    advection: float = 0
    cubic: float = 0
    sine: float = 0


FORMS = {
    "none": Local(),
    "load": Local(),  # f is passed in F
    "reaction": Local(reaction=1),
    "stiff": Local(reaction=1e6),
    "indefinite": Local(reaction=-3),
    "advection": Local(advection=1),
    "transport": Local(reaction=1, advection=-10),
    "cubic": Local(cubic=1),
    "bistable": Local(reaction=-1, cubic=1),
    "periodic": Local(sine=0.5),
}

# "mixed" has a second component m = u, in which F is written. "twins" has two copies of the
# equation, which pull at each other. So where the solution is unique, all four have the same.
SOLVERS = ["problem", "system", "mixed", "twins"]


@dataclass(frozen=True)
class Field:
    size: float = 0
    shape: str = "flat"

    def __call__(self, x):
        return self.size * SHAPES[self.shape](x)

    def __repr__(self):
        return f"Field({self.size:g}, {self.shape!r})"


class Record:
    def __repr__(self):
        """Without the defaults, so that a failing case can be pasted into an `@example`."""
        pairs = ((x.name, getattr(self, x.name), x.default) for x in fields(self))
        changed = (f"{name}={value!r}" for name, value, default in pairs if value != default)
        return f"{type(self).__name__}({', '.join(changed)})"


@dataclass(frozen=True, repr=False)
class Units(Record):
    """The unknown is height·(offset + u(x/length)). A negative factor reflects."""

    length: float = 1
    height: float = 1
    offset: float = 0
    equation: float = 1  # a factor on a System's first equation
    partner: float = 1  # the height of its second component, over that of the first


@dataclass(frozen=True, repr=False)
class Case(Record):
    operator: str = "fractional 0.5"
    dim: int = 1
    cells: int = 8  # across Ω
    graded: bool = False
    collar: bool = False
    boundary: str = "fixed"
    dirichlet: bool = False  # on the left collar
    storage: str = "auto"
    solver: str = "problem"
    bounds: str = "none"
    F: str = "none"
    f: Field = Field()
    g: Field = Field()
    guess: Field = Field()
    units: Units = Units()

    @property
    def model(self):
        return OPERATORS[self.operator]

    @property
    def has_g(self):
        return not self.model.is_integral and (self.boundary != "neumann" or self.dirichlet)

    @property
    def floats(self):
        """Whether a constant may be added to u."""
        return not (self.has_g or self.model.is_integral or any(FORMS[self.F][::2]))

    @property
    def is_well_posed(self):
        """Whether theory gives it exactly one solution: it is strictly monotone and coercive."""
        local, model = FORMS[self.F], self.model
        is_skew = self.boundary == "fixed" and not model.is_integral
        if not model.is_monotone or local.reaction < 0 or local.sine:
            return False
        if local.advection and not is_skew:
            return False
        if local.reaction or (local.cubic and not model.is_integral):
            return True
        if model.is_integral or abs(self.f.size) > model.bears:
            return False
        is_balanced = self.f.shape == "odd" or not self.f.size
        return self.has_g or (is_balanced and self.bounds == "none")  # with the mean zero


def one_of(*values):
    """A failing case shrinks toward the first."""
    return st.sampled_from(values)


SCALES = one_of(1, 1e-12, 1e12, *(10.0**k for k in (-9, -6, -3, 3, 6, 9)))
SIZES = one_of(0, 1, -1, 0.1, -0.05, 1e-3, 30)
SMOOTH = one_of("flat", "odd", "bump", "slope")
LOADS = st.builds(Field, SIZES, SMOOTH)
GUESSES = st.builds(Field, one_of(0, 1, -0.3, 1e-12, 1e-3, 1e3, 1e12), one_of(*SHAPES))


@st.composite
def units_for(draw, case):
    length, height = (draw(SCALES) * draw(one_of(1, -1)) for _ in range(2))
    equation = draw(SCALES) * draw(one_of(1, -1)) if case.solver != "problem" else 1
    partner = draw(SCALES) if case.solver in ("mixed", "twins") else 1
    if case.model.degree == 1:
        height, partner = math.copysign(length, height), 1 if case.solver == "twins" else partner
    if case.model.is_integral and case.bounds != "none":  # only its sign orients the inequality
        equation = abs(equation)
    return Units(length, height, 0, equation, partner)


@st.composite
def cases(draw, *, well_posed=False):
    dim = draw(one_of(*[1] * 11, 2))
    operator = draw(one_of(*(OPERATORS if dim == 1 else IN_2D)))
    model, collar = OPERATORS[operator], draw(st.booleans())
    boundary = "fixed"
    if not model.is_integral:
        boundary = draw(one_of("fixed", "neumann", *["jump"] * model.may_jump))
    # Each kind of form is compiled for each solver and dimension, so 2D has few.
    case = Case(
        operator=operator,
        dim=dim,
        cells=draw(one_of(8, 13, 32)) if dim == 1 else 4,
        graded=dim == 1 and draw(st.booleans()),
        collar=collar,
        boundary=boundary,
        dirichlet=boundary == "neumann" and collar and draw(st.booleans()),
        storage=draw(one_of("auto", *model.storages)),
        solver=draw(one_of("problem", *SOLVERS[: 4 if dim == 1 else 2])),
        bounds=draw(one_of(*["none"] * 4, *BOUNDS)),
        F=draw(one_of("none", *(FORMS if dim == 1 else ["load", "reaction"]))),
        f=draw(LOADS),
        guess=draw(st.just(Field()) | GUESSES),
    )
    if case.has_g:
        case = replace(case, g=draw(LOADS if dim == 1 else SIZES.map(Field)))
    if well_posed and not case.is_well_posed:
        case = replace(case, F="reaction", operator=operator if model.is_monotone else "abel")
    return replace(case, units=draw(units_for(case)))


@st.composite
def changes(draw):
    """A well-posed case, and another that differs from it in the values of its data."""
    case = draw(cases(well_posed=True))
    swaps = {"reaction": "stiff", "stiff": "reaction", "advection": "transport"}
    changed = replace(
        case,
        f=draw(LOADS),
        g=replace(case.g, size=draw(SIZES) * case.has_g),
        F=draw(one_of(case.F, swaps.get(case.F, case.F))),
    )
    return case, changed if changed.is_well_posed else replace(changed, f=Field(0.01, "odd"))


@st.composite
def coarse_cases(draw):
    """What `solve_adaptively` accepts, on a mesh that misses a needle, a spike and a horizon."""
    operator = draw(one_of(*ADAPTIVE))
    bears = OPERATORS[operator].bears
    case = Case(
        operator=operator,
        cells=draw(one_of(4, 7)),
        collar=draw(st.booleans()),
        boundary=draw(one_of("fixed", *["jump"] * OPERATORS[operator].may_jump)),
        solver=draw(one_of("problem", "problem", "system", "mixed")),
        bounds=draw(one_of("none", "none", *BOUNDS)),
        F=draw(one_of("none", "load", "reaction", "cubic")),
        f=Field(min(bears, 1) * draw(one_of(1, -1)), draw(SMOOTH | one_of("spike"))),
        g=Field(draw(one_of(0, 0.1, -1)), draw(SMOOTH)),
    )
    return replace(case, units=draw(units_for(case)))
