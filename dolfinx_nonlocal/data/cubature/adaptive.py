"""Adaptive cubature with positive weights and a bounded cost, for functions that may jump."""

from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.data.cubature.boxes import (
    find_jumps,
    gauss,
    halve,
    nodes_of,
    parameters,
    scattered,
)
from dolfinx_nonlocal.data.cubature.estimates import (
    HIGHEST_ORDER,
    Target,
    estimate,
    gauss_errors,
    reader,
)

_BATCH = (4096, 2048, 256)  # boxes at once, by dimension
_ROUNDS = 80
_NARROWEST = 1e-11
_PESSIMISM = 8  # estimates add up errors of either sign
_FRESH_PROBES = 40  # in each new box


class Probes(NamedTuple):
    """Values known at scattered points, which reveal features that fall between a box's nodes."""

    boxes: np.ndarray
    parameters: np.ndarray
    values: np.ndarray

    def take(self, which: np.ndarray) -> "Probes":
        return Probes(*(array[which] for array in self))


class Cubature:
    """Halves boxes until each integral of the target is resolved, or the budget is spent.

    Args:
        target: What to integrate.
        boxes: The boxes to start from.
        tol: The error to reach, for all integrals or each, relative to that of the absolute value.
        budget: The number of boxes to add at most.
        probes: Known values in those boxes. A quarter are held out, to judge the result by.

    Attributes:
        shortfall: The estimate of the error that is left, in multiples of `tol`.
    """

    def __init__(
        self,
        target: Target,
        boxes: np.ndarray,
        tol: float | np.ndarray,
        budget: int,
        probes: Probes | None = None,
    ) -> None:
        self._target, self._tol, self._dim = target, tol, boxes["axes"].shape[1]
        self._boxes = boxes.copy()
        self._records = self._estimate(self._boxes)
        self._probes = self._fresh_probes(self._boxes) if probes is None else probes
        self._held_out = np.arange(len(self._probes.boxes)) % 4 == (-1 if probes is None else 0)
        self._hidden = self._overlooked(self._probes.take(~self._held_out))

        most = len(boxes) + budget
        for _ in range(_ROUNDS):
            errors = self._errors()
            axes, rows = errors.argmax(axis=1), np.arange(len(errors))
            gains = errors.sum(axis=1) * (self._boxes["width"][rows, axes] > _NARROWEST)
            if gains.sum() <= 1 or len(gains) >= most:
                break
            worst = np.argsort(-gains, kind="stable")
            count = np.searchsorted(np.cumsum(gains[worst]), 0.9 * gains.sum()) + 1
            chosen = worst[: min(count, most - len(gains))]
            self._split(chosen, axes[chosen])
        doubt = self._overlooked(self._probes.take(self._held_out)).sum(axis=0) / self._allowance()
        self.shortfall = float(self._errors().sum() / _PESSIMISM + doubt.max())

    def _estimate(self, boxes: np.ndarray) -> np.ndarray:
        step = _BATCH[self._dim - 1]
        return np.concatenate(
            [estimate(boxes[k : k + step], self._target) for k in range(0, len(boxes), step)]
        )

    def _fresh_probes(self, boxes: np.ndarray) -> Probes:
        t = parameters(boxes, scattered(_FRESH_PROBES, self._dim))
        values = reader(self._target)(boxes["tile"], t)
        owners = np.repeat(np.arange(len(boxes)), _FRESH_PROBES)
        return Probes(owners, t.reshape(-1, self._dim), values.ravel())

    def _overlooked(self, probes: Probes) -> np.ndarray:
        """For each box and integral, the mass of the probes far outside its nodes' range."""
        low, high = self._records["range"].T
        margin = (high - low) / 4 + 1e-13 * np.abs(high)
        expected = np.clip(
            probes.values, (low - margin)[probes.boxes], (high + margin)[probes.boxes]
        )
        surprises, masses = probes.values != expected, np.zeros(self._records["mass"].shape)
        if surprises.any():
            odd = probes.take(surprises)
            boxes = self._boxes[odd.boxes]
            x, jacobians = self._target.place(boxes["tile"], odd.parameters[:, None])
            change = self._target.integrands(x, odd.values[:, None])
            change = change - self._target.integrands(x, expected[surprises, None])
            shares = boxes["width"].prod(axis=1) / np.bincount(probes.boxes)[odd.boxes]
            np.add.at(masses, odd.boxes, np.abs(change[..., 0]) * jacobians * shares[:, None])
        return masses

    def _allowance(self) -> np.ndarray:
        return np.maximum(self._tol * (self._records["mass"] + self._hidden).sum(axis=0), 1e-300)

    def _errors(self) -> np.ndarray:
        """Errors in multiples of the tolerance, by box and axis."""
        allowance, rows = self._allowance(), np.arange(len(self._boxes))
        errors = np.empty((len(rows), self._dim))
        along = gauss_errors(self._records["spectrum"], HIGHEST_ORDER) / allowance[:, None]
        errors[rows[:, None], self._boxes["axes"]] = along.max(axis=1)
        errors[rows, self._records["longest"]] += (self._hidden / allowance).max(axis=1)
        return errors

    def _split(self, chosen: np.ndarray, axes: np.ndarray) -> None:
        """Lower halves take their parents' places, and upper ones go to the end."""
        halves, count = halve(self._boxes[chosen], axes), len(chosen)
        fresh, records = self._fresh_probes(halves), self._estimate(halves)
        places = np.r_[chosen, len(self._boxes) + np.arange(count)]
        rank = np.full(len(self._boxes), -1)
        rank[chosen] = np.arange(count)
        self._boxes = np.concatenate([self._boxes, halves[count:]])
        self._records = np.concatenate([self._records, records[count:]])
        self._boxes[chosen], self._records[chosen] = halves[:count], records[:count]

        probes = self._probes
        moving = np.flatnonzero(rank[probes.boxes] >= 0)
        parent = rank[probes.boxes[moving]]
        middles = halves["lower"][count + parent, axes[parent]]
        owners = probes.boxes.copy()
        owners[moving] = places[
            parent + count * (probes.parameters[moving, axes[parent]] > middles)
        ]
        added = len(owners) + np.arange(len(fresh.boxes))
        self._probes = Probes(
            np.r_[owners, places[fresh.boxes]],
            np.concatenate([probes.parameters, fresh.parameters]),
            np.r_[probes.values, fresh.values],
        )
        self._held_out = np.r_[self._held_out, np.zeros(len(added), bool)]
        hidden = self._overlooked(self._probes.take(np.r_[moving[~self._held_out[moving]], added]))
        self._hidden = np.concatenate([self._hidden, hidden[-count:]])
        self._hidden[chosen] = hidden[chosen]

    def rule(
        self, thrift: float = 1, extra_order: int = 0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The tiles, points and weights of the fewest Gauss nodes that err by `thrift` · `tol`."""
        allowed = max(thrift, self._errors().sum()) / len(self._boxes) * self._allowance()
        orders = np.full(self._boxes["axes"].shape, HIGHEST_ORDER)
        for order in reversed(range(1, HIGHEST_ORDER)):
            errors = gauss_errors(self._records["spectrum"], order)
            orders[(errors <= allowed[:, None]).all(axis=1)] = order
        matters = (self._records["mass"] > 1e-3 * allowed).any(axis=1)
        boxes = self._boxes[matters]
        kinds = np.column_stack([boxes["is_cut"], orders[matters] + extra_order])
        parts = [(np.zeros(0, int), np.zeros((0, self._dim)), np.zeros(0))]
        for kind in np.unique(kinds, axis=0):
            group, rules = boxes[(kinds == kind).all(axis=1)], [gauss(n) for n in kind[1:]]
            jumps = find_jumps(group, rules, reader(self._target)) if kind[0] else None
            nodes = nodes_of(group, rules, jumps)
            x, jacobians = self._target.place(group["tile"], nodes.parameters)
            weights = nodes.weights * jacobians
            used = weights > 0
            parts.append((group["tile"][used.nonzero()[0]], x[used], weights[used]))
        tiles, points, weights = map(np.concatenate, zip(*parts))
        return tiles, points, weights
