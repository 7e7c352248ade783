"""How well Gauss rules integrate a function over boxes, judged by its Legendre coefficients.

A *spectrum* holds the sizes of the coefficients along one axis in three bands: degrees 1–2, 3–4
and 5–6. Each band has an odd and an even degree, since either may vanish by symmetry.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.data.cubature.boxes import (
    LOBATTO,
    LOBATTO_SIZE,
    TO_LEGENDRE,
    BoxRule,
    box_rule,
    find_jumps,
)
from dolfinx_nonlocal.support.calibration import data as fitted

MOST_NODES = 6  # of a Gauss rule along one axis
ROUNDING = 1e-13  # of a function's values
TINY = 1e-300  # in place of a zero divisor
_BANDS, _MIDDLE, _HIGH = 3, 1, 2


class Target(NamedTuple):
    """A user's function on a set of tiles, and the integrals that it must be resolved for.

    Attributes:
        place: From tiles (m,) and parameters (m, n, dim) to points like those and Jacobians (m, n).
        read: From points (..., dim) to the function's values (...).
        integrands: From points and values (m, n) to (m, integrals, n); smooth where the values are.
    """

    place: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    read: Callable[[np.ndarray], np.ndarray]
    integrands: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def at(self, tiles: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The function, of tiles and parameters."""
        return self.read(self.place(tiles, t)[0])


def estimate(boxes: np.ndarray, target: Target) -> np.ndarray:
    """Set `is_cut` and `axes` of the boxes that a jump cuts, and return a record for each box.

    - `range` (2,): the least and the greatest value at its nodes.
    - `longest`, `length`: the axis along which it is longest in space, and how long.
    - `mass` (integrals,): the integral of each integrand's absolute value.
    - `spectrum` (integrals, dim, 3 bands): of each integrand along each of the box's `axes`.
    """
    count, dim = boxes["axes"].shape
    rules, grid = [LOBATTO] * dim, (count, *[LOBATTO_SIZE] * dim)
    x, values, terms = _evaluate(boxes, box_rule(boxes, rules), target)
    integrals = terms.shape[1]
    sizes = [("mass", float, (integrals,)), ("spectrum", float, (integrals, dim, _BANDS))]
    records = np.zeros(count, [("range", float, (2,)), ("longest", int), ("length", float), *sizes])
    records["range"] = np.column_stack([values.min(axis=1), values.max(axis=1)])
    records["mass"], records["spectrum"] = np.abs(terms).sum(axis=2), _spectra(terms, dim)

    lengths, roughness = np.empty((2, count, dim))
    for axis in range(dim):
        edges = np.diff(np.take(x.reshape(*grid, dim), [0, -1], axis + 1), axis=axis + 1)
        lengths[:, axis] = np.abs(edges).reshape(count, -1).max(axis=1)
        lines = np.moveaxis(values.reshape(grid), axis + 1, -1).reshape(-1, LOBATTO_SIZE)
        roughness[:, axis] = np.abs(lines @ TO_LEGENDRE[-2:].T).reshape(count, -1).mean(axis=1)
    records["longest"], records["length"] = lengths.argmax(axis=1), lengths.max(axis=1)

    smooth = fitted.ROUGH_BOX * np.ptp(values, axis=1) + ROUNDING * np.abs(values).max(axis=1)
    rough = np.flatnonzero(roughness.max(axis=1) > smooth)
    if not len(rough):
        return records
    turned = boxes[rough]  # so that their rays run along the roughest axis, across the jump
    turned["axes"], turned["is_cut"] = np.argsort(roughness[rough], kind="stable"), True
    jumps = find_jumps(turned, rules, target.at)
    ray_jumps = jumps[..., 0] < 1  # (rough boxes, rays)
    if (found := ray_jumps.any(axis=1)).any():
        boxes[rough[found]] = cut = turned[found]
        spectra = _spectra(_evaluate(cut, box_rule(cut, rules, jumps[found]), target)[2], dim)
        # Where only some rays meet the jump, the rays' integrals have a kink.
        across, has_kink = spectra[:, :, :-1], ~ray_jumps[found].all(axis=1)[:, None, None]
        least = fitted.KINK_DECAY * has_kink * across[..., _MIDDLE]
        across[..., _HIGH] = np.maximum(across[..., _HIGH], least)
        records["spectrum"][rough[found]] = spectra
    return records


def _evaluate(boxes: np.ndarray, rule: BoxRule, target: Target) -> tuple[np.ndarray, ...]:
    """Points (boxes, n, dim), values (boxes, n), and weighted integrands (boxes, integrals, n)."""
    x, jacobians = target.place(boxes["tile"], rule[0])
    values = target.read(x)
    return x, values, target.integrands(x, values) * (jacobians * rule[1])[:, None]


def _spectra(terms: np.ndarray, dim: int) -> np.ndarray:
    """Shape (boxes, integrals, dim, 3 bands), from the weighted integrands.

    Along the rays they are those of the integrand. Across the rays they are those of the rays'
    integrals, which are smooth even where the integrand jumps.
    """
    head, transform = terms.shape[:2], (TO_LEGENDRE[1:] / LOBATTO[1]).T
    ray_integrals = terms.reshape(*head, *[LOBATTO_SIZE] * (dim - 1), -1).sum(axis=-1)
    spectra = []
    for lines in *(np.moveaxis(ray_integrals, 2 + axis, -1) for axis in range(dim - 1)), terms:
        sizes = np.abs(lines.reshape(-1, LOBATTO_SIZE) @ transform)
        spectra.append(sizes.reshape(*head, -1, _BANDS, 2).sum(axis=2).sum(axis=-1))
    return np.stack(spectra, axis=2)


def gauss_errors(spectra: np.ndarray, nodes: int) -> np.ndarray:
    """The likely errors (...) of the Gauss rule with this many nodes, for spectra (..., 3).

    The rule first misses the degree 2·nodes, the higher one in band number `nodes`. Bands beyond
    the third are extrapolated, each smaller than the last by the factor `decay`.
    """
    ratio = np.minimum(1, spectra[..., _HIGH] / np.maximum(spectra[..., _MIDDLE], TINY))
    decay = np.clip((fitted.SMOOTH_DECAY * ratio) ** 2, ratio, 1)
    missed = spectra[..., min(nodes, _BANDS) - 1 :].max(axis=-1) * np.sqrt(decay)
    return fitted.GAUSS_ERROR * missed * decay ** max(nodes - _BANDS, 0)
