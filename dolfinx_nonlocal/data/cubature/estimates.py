"""How well Gauss rules integrate a function over boxes, judged by its Legendre coefficients."""

from typing import Protocol

import numpy as np

from dolfinx_nonlocal.data.cubature.boxes import CLOSED, TO_LEGENDRE, Reader, find_jumps, nodes_of

HIGHEST_ORDER = 6


class Target(Protocol):
    """A user's function on a set of tiles, and the integrals that it must be resolved for."""

    def place(self, tiles: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points and Jacobians at parameters of shape (tiles, n, dim)."""

    def read(self, x: np.ndarray) -> np.ndarray:
        """The function's values."""

    def integrands(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Shape (boxes, integrals, n); smooth in each box wherever the function is."""


def reader(target: Target) -> Reader:
    """The target's function, of tiles and parameters."""
    return lambda tiles, t: target.read(target.place(tiles, t)[0])


def estimate(boxes: np.ndarray, target: Target) -> np.ndarray:
    """Mark the boxes that a jump cuts, in place, and return a record for each box.

    A record has the `range` of the values seen, the `longest` axis in space, the `mass` ∫|·| of
    each integrand, and its `spectrum` along each of `axes`: degrees 1–2, 3–4 and 5–6.
    """
    dim = boxes["axes"].shape[1]
    rules, grid = [CLOSED] * dim, (len(boxes), *[len(CLOSED[0])] * dim)
    nodes = nodes_of(boxes, rules)
    x, jacobians = target.place(boxes["tile"], nodes.parameters)
    values = target.read(x)
    terms = target.integrands(x, values) * (jacobians * nodes.weights)[:, None]

    count = terms.shape[1]
    integrals = [("mass", float, (count,)), ("spectrum", float, (count, dim, 3))]
    records = np.zeros(len(boxes), [("range", float, (2,)), ("longest", int), *integrals])
    records["range"] = np.column_stack([values.min(axis=1), values.max(axis=1)])
    records["mass"], records["spectrum"] = np.abs(terms).sum(axis=2), _spectra(terms, dim)
    lengths, roughness = np.empty((2, len(boxes), dim))
    for axis in range(dim):
        sides = np.diff(np.take(x.reshape(*grid, dim), [0, -1], axis + 1), axis=axis + 1)
        lengths[:, axis] = np.abs(sides).reshape(len(boxes), -1).max(axis=1)
        highest = np.moveaxis(values.reshape(grid), axis + 1, -1).reshape(-1, grid[1])
        roughness[:, axis] = np.abs(highest @ TO_LEGENDRE[-2:].T).reshape(len(boxes), -1).mean(1)
    records["longest"] = lengths.argmax(axis=1)

    floor = 1e-4 * np.ptp(records["range"], axis=1) + 1e-13 * np.abs(records["range"]).max(axis=1)
    rough = np.flatnonzero(roughness.max(axis=1) > floor)
    if len(rough):
        turned = boxes[rough]
        turned["axes"], turned["is_cut"] = np.argsort(roughness[rough], kind="stable"), True
        jumps = find_jumps(turned, rules, reader(target))
        if (found := (jumps[..., 0] < 1).any(axis=1)).any():
            cut = rough[found]
            boxes[cut] = turned[found]
            nodes = nodes_of(boxes[cut], rules, jumps[found])
            x, jacobians = target.place(boxes["tile"][cut], nodes.parameters)
            terms = target.integrands(x, target.read(x)) * (jacobians * nodes.weights)[:, None]
            spectra = _spectra(terms, dim)
            # Where the jump leaves through a side there is a kink, whose highest coefficients
            # can be small by chance.
            across = spectra[:, :, :-1]
            leaves = (jumps[found, :, 0] == 1).any(axis=1)[:, None, None]
            across[..., 2] = np.maximum(across[..., 2], 0.4 * leaves * across[..., 1])
            records["spectrum"][cut] = spectra
    return records


def _spectra(terms: np.ndarray, dim: int) -> np.ndarray:
    """From weighted values, shape (boxes, integrals, rays · parts · nodes)."""
    size, head = len(CLOSED[0]), terms.shape[:2]
    transform = (TO_LEGENDRE[1:] / CLOSED[1]).T
    rays = terms.reshape(*head, *[size] * (dim - 1), -1).sum(axis=-1)
    lines = [np.moveaxis(rays, 2 + axis, -1) for axis in range(dim - 1)] + [terms]
    sizes = [np.abs(line.reshape(-1, size) @ transform).reshape(*head, -1, 6) for line in lines]
    return np.stack([s.sum(axis=2).reshape(*head, 3, 2).sum(axis=-1) for s in sizes], axis=2)


def gauss_errors(spectra: np.ndarray, order: int) -> np.ndarray:
    """The likely error of the Gauss rule with this many nodes, for spectra of shape (..., 3)."""
    ratio = np.minimum(1, spectra[..., 2] / np.maximum(spectra[..., 1], 1e-300))
    # Coefficients that fall slowly are a kink's or a jump's, and more nodes gain nothing.
    decay = np.clip((2.5 * ratio) ** 2, ratio, 1)
    # The rule first misses the degree 2·order, the higher of a pair.
    missed = spectra[..., min(order, 3) - 1 :].max(axis=-1) * np.sqrt(decay)
    return 0.2 * missed * decay ** max(order - 3, 0)
