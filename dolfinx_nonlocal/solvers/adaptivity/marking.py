"""Which edges to split: the worst ones, until they hold a given share of the error."""

import numpy as np

from dolfinx_nonlocal.solvers.adaptivity.estimate import Estimate
from dolfinx_nonlocal.support.calibration.adaptivity import BULK, LAST_BULK, LEAST_BULK, MOST_BULK

_TIE = 1e-3  # indicators this close are marked alike, so that rounding decides nothing


def mark(estimate: Estimate, target: float) -> tuple[np.ndarray, float]:
    """A mask over the coarse edges, and the error to expect once they are split."""
    error, indicators = estimate.error, estimate.indicators
    gain = 1 - estimate.rate  # the share of an edge's error that splitting it removes
    # The bulk that reaches the target with this level, or else with the next.
    needed = [(1 - goal / error) / gain for goal in (target, target / (1 - LAST_BULK * gain))]
    bulk = max(next((share for share in needed if share <= MOST_BULK), BULK), LEAST_BULK)
    falling = np.sort(indicators)[::-1]
    threshold = falling[np.searchsorted(np.cumsum(falling), bulk * error)]
    return indicators >= threshold * (1 - _TIE), error * (1 - bulk * gain)
