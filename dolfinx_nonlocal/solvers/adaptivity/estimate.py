"""The error of a solution, from its distance to the solution on a mesh twice as coarse.

Let halving all edges shrink the error by a factor q, the *rate*. It lies between ¼, where u is
smooth, and about ½, where a layer at ∂Ω spoils all of Ω. The distance has two parts:

- A *drift* keeps its sign over several cells, and goes on in the same direction on finer meshes.
  The geometric series q + q² + … = q/(1 − q) says how much of it is still to come.
- A *ripple* has no mean against the coarse hat functions. Those of successive meshes are nearly
  orthogonal, so their squares add, and q/√(1 − q²) is still to come.

The ripple is the error of interpolation. The drift is shared out among the other `causes`.
What both meshes miss is added: data between their vertices, and a horizon below their cells' size.
"""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_nonlocal.solvers.adaptivity import causes
from dolfinx_nonlocal.solvers.adaptivity.pair import Pair
from dolfinx_nonlocal.solvers.adaptivity.snapshot import l1_norm
from dolfinx_nonlocal.support.calibration.adaptivity import FASTEST_RATE, UNSEEN_RATE


@dataclass(frozen=True)
class Estimate:
    """The relative L¹(Ω) error that the fine mesh causes, in the component where it is largest.

    Attributes:
        indicators: How much of it is due to each edge of the coarse mesh.
        rate: The factor by which it shrinks if all edges are halved.
    """

    indicators: np.ndarray
    rate: float

    @property
    def error(self) -> float:
        return float(self.indicators.sum())


def estimate(pairs: list[Pair], unseen: np.ndarray) -> Estimate:
    """From each component on both meshes, and its `unseen_errors` on the fine one."""
    # What moves one component may move all, so their causes are pooled.
    drifting = [
        causes.Cause(sizes / pair.fine.size, rate)
        for pair in pairs
        if pair.fine.size
        for sizes, rate in (
            *causes.pollution(pair), causes.contact(pair), causes.polygon(pair), causes.collar(pair)
        )
    ]  # fmt: skip
    each = [_of_component(pair, drifting, errors) for pair, errors in zip(pairs, unseen)]
    worst = max(each, key=lambda found: found.error)
    indicators = np.max([found.indicators for found in each], axis=0)
    return Estimate(indicators * _scale(worst.error, indicators.sum()), worst.rate)


def _of_component(pair: Pair, drifting: list[causes.Cause], unseen: np.ndarray) -> Estimate:
    fine = pair.fine
    change = fine.inside - pair.carried(pair.coarse.inside)
    drift = float(np.abs(pair.moments(change, pair.new.in_omega)).sum())
    ripple = max(l1_norm(pair.new, change) - drift, 0.0)

    # What each cause leaves on the fine mesh, with its rate.
    sizes, rate = causes.interpolation(pair)
    left = [(sizes * _scale(ripple, sizes.sum()) * rate / math.sqrt(1 - rate**2), rate)]
    every_cell = np.ones(len(pair.old.cells), bool)
    left += [(pair.spread(pair.restricted(unseen), every_cell), UNSEEN_RATE), causes.horizon(pair)]
    # The coarse mesh has missed more of the data than the fine one, which explains some drift.
    scale = _scale(max(drift - unseen.sum(), 0), sum(cause.sizes.sum() for cause in drifting))
    # Between the polygon and the curve u is g, and so is wrong by the whole jump.
    gaps = pair.slivers * np.abs(fine.outside - fine.inside)[pair.middles]
    for sizes, rate in [*((scale * x.sizes, x.rate) for x in drifting), (gaps, FASTEST_RATE)]:
        left.append((sizes * rate / (1 - rate), rate))

    indicators = np.sum([sizes for sizes, _ in left], axis=0)
    rate = _scale(sum(sizes.sum() * rate for sizes, rate in left), indicators.sum())
    return Estimate(indicators * _scale(1, max(fine.size, unseen.sum())), rate)


def _scale(wanted: float, found: float) -> float:
    return float(wanted / found) if found else 0.0
