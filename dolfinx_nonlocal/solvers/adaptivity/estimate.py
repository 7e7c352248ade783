"""The error of a solution, from its distance to the solution on a mesh twice as coarse.

Let halving all edges shrink the error by a factor q, the *rate*. It lies between ¼, where u is
smooth, and about ½, where a layer at ∂Ω spoils all of Ω. The distance has two parts:

- A *drift* keeps its sign over several cells, and goes on in the same direction on finer meshes.
  The geometric series q + q² + … = q/(1 − q) says how much of it is still to come.
- A *ripple* has no mean against the coarse hat functions. Those of successive meshes are nearly
  orthogonal, so their squares add, and q/√(1 − q²) is still to come.

The ripple is the error of interpolation. The drift is shared out among the other `causes`.
"""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_nonlocal.solvers.adaptivity import causes
from dolfinx_nonlocal.solvers.adaptivity.pair import Pair
from dolfinx_nonlocal.solvers.problem import NonlocalProblem
from dolfinx_nonlocal.support.calibration.adaptivity import FASTEST_RATE


@dataclass(frozen=True)
class Estimate:
    """The relative L¹(Ω) error that the fine mesh causes.

    Attributes:
        indicators: How much of it is due to each edge of the coarse mesh.
        rate: The factor by which it shrinks if all edges are halved.
    """

    indicators: np.ndarray
    rate: float

    @property
    def error(self) -> float:
        return float(self.indicators.sum())


def estimate(problem: NonlocalProblem, pair: Pair) -> Estimate:
    """From the solutions on both meshes, and the problem on the fine one."""
    traits, fine = problem.operator.traits, pair.fine
    size, count = causes.l1_norm(pair.new, fine.inside), len(pair.middles)
    if not size:  # as on a mesh without unknowns, unless 0 is the solution
        return Estimate(np.full(count, (not problem.num_unknowns) / count), FASTEST_RATE)
    change = fine.inside - pair.carried(pair.coarse.inside)
    drift = float(np.abs(pair.moments(change, pair.new.in_omega)).sum())
    ripple = max(causes.l1_norm(pair.new, change) - drift, 0.0)

    # What each cause leaves on the fine mesh, with its rate.
    sizes, rate = causes.interpolation(pair)
    left = [(sizes * _scale(ripple, sizes.sum()) * rate / math.sqrt(1 - rate**2), rate)]
    drifting = causes.pollution(pair, traits)
    drifting += [causes.contact(pair), causes.polygon(pair, traits), causes.collar(pair, traits)]
    scale = _scale(drift, sum(cause.sizes.sum() for cause in drifting))
    # Between the polygon and the curve u is g, and so is wrong by the whole jump.
    gaps = pair.slivers * np.abs(fine.outside - fine.inside)[pair.middles]
    for sizes, rate in [*((scale * x.sizes, x.rate) for x in drifting), (gaps, FASTEST_RATE)]:
        left.append((sizes * rate / (1 - rate), rate))

    indicators = np.sum([sizes for sizes, _ in left], axis=0)
    rate = _scale(sum(sizes.sum() * rate for sizes, rate in left), indicators.sum())
    return Estimate(np.maximum(indicators, causes.unseen_load(problem, pair)) / size, rate)


def _scale(wanted: float, found: float) -> float:
    return float(wanted / found) if found else 0.0
