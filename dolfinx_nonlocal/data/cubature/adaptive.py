"""Refine boxes until their integrals are resolved, and make one rule of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.data.cubature import estimates
from dolfinx_nonlocal.data.cubature.boxes import (
    box_rule,
    find_jumps,
    gauss,
    halve,
    parameters,
    scattered,
)
from dolfinx_nonlocal.data.cubature.estimates import MOST_NODES, Target, gauss_errors
from dolfinx_nonlocal.support.calibration import data as fitted

_BATCH = (4096, 2048, 256)  # boxes at once, by dimension, which bounds the memory
_NARROWEST = 1e-11  # the nodes of a narrower box would suffer from rounding
_HOLD_OUT_EVERY = 4


class Probes(NamedTuple):
    """The function at scattered points: each one's box (n,), parameters (n, dim) and value (n,)."""

    boxes: np.ndarray
    parameters: np.ndarray
    values: np.ndarray

    def take(self, which: np.ndarray) -> "Probes":
        return Probes(*(array[which] for array in self))

    @staticmethod
    def join(parts: Sequence["Probes"]) -> "Probes":
        return Probes(*map(np.concatenate, zip(*parts)))


class Cubature:
    """Halves boxes until each integral of the target is resolved, or the budget is spent.

    Args:
        target: What to integrate.
        boxes: The boxes to start from.
        tol: The error to reach, for all integrals or each, relative to that of the absolute value.
        budget: The number of boxes to add at most.
        probes: Known values in those boxes. Every fourth is held out of the refinement, so that
            it can tell afterwards how much is still overlooked. `None` makes some, and holds
            none out.
        hints: Further values, at points where the function is known to have features.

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
        hints: Sequence[Probes] = (),
    ) -> None:
        self._target, self._tol, self._dim = target, tol, boxes["axes"].shape[1]
        self._boxes = boxes.copy()
        self._records = self._estimate(self._boxes)
        first = self._new_probes(self._boxes) if probes is None else probes
        self._probes = Probes.join([first, *hints])
        self._held_out = np.zeros(len(self._probes.boxes), bool)
        self._held_out[: len(first.boxes) : _HOLD_OUT_EVERY] = probes is not None
        self._overlooked = self._surprises(self._probes.take(~self._held_out))

        for _ in range(fitted.MOST_ROUNDS):
            errors, room = self._errors(), len(boxes) + budget - len(self._boxes)
            axes, rows = errors.argmax(axis=1), np.arange(len(errors))
            gains = errors.sum(axis=1) * (self._boxes["width"][rows, axes] > _NARROWEST)
            if gains.sum() <= 1 or room <= 0:
                break
            worst = np.argsort(-gains, kind="stable")
            count = np.searchsorted(gains[worst].cumsum(), fitted.SHARE_TO_HALVE * gains.sum()) + 1
            chosen = worst[: min(count, room)]
            self._halve(chosen, axes[chosen])
        doubt = self._surprises(self._probes.take(self._held_out)).sum(axis=0) / self._allowance()
        self.shortfall = float(self._errors().sum() / fitted.PESSIMISM + doubt.max())

    def _estimate(self, boxes: np.ndarray) -> np.ndarray:
        batches = np.split(boxes, range(0, len(boxes), _BATCH[self._dim - 1])[1:])
        return np.concatenate([estimates.estimate(batch, self._target) for batch in batches])

    def _new_probes(self, boxes: np.ndarray) -> Probes:
        t = parameters(boxes, scattered(fitted.PROBES_IN_NEW_BOX, self._dim))
        values = self._target.at(boxes["tile"], t)
        box_of_probe = np.repeat(np.arange(len(boxes)), t.shape[1])
        return Probes(box_of_probe, t.reshape(-1, self._dim), values.ravel())

    def _surprises(self, probes: Probes) -> np.ndarray:
        """Shape (boxes, integrals): the integral of what the probes see and the nodes do not."""
        low, high = self._records["range"][probes.boxes].T
        margin = fitted.SURPRISE_MARGIN * (high - low) + estimates.ROUNDING * np.abs(high)
        expected = np.clip(probes.values, low - margin, high + margin)
        is_odd, masses = probes.values != expected, np.zeros(self._records["mass"].shape)
        if is_odd.any():
            odd = probes.take(is_odd)
            boxes = self._boxes[odd.boxes]
            x, jacobians = self._target.place(boxes["tile"], odd.parameters[:, None])
            change = self._target.integrands(x, odd.values[:, None])
            change = change - self._target.integrands(x, expected[is_odd, None])
            # Each probe stands for an equal share of its box.
            shares = boxes["width"].prod(axis=1) / np.bincount(probes.boxes)[odd.boxes]
            np.add.at(masses, odd.boxes, np.abs(change[..., 0]) * jacobians * shares[:, None])
        return masses

    def _allowance(self) -> np.ndarray:
        """Shape (integrals,): the absolute error that the tolerance allows."""
        masses = (self._records["mass"] + self._overlooked).sum(axis=0)
        return np.maximum(self._tol * masses, estimates.TINY)

    def _errors(self) -> np.ndarray:
        """Shape (boxes, dim): the error along each parameter, as a share of the allowance."""
        allowance, rows = self._allowance(), np.arange(len(self._boxes))
        errors = np.empty((len(rows), self._dim))
        along = gauss_errors(self._records["spectrum"], MOST_NODES) / allowance[:, None]
        errors[rows[:, None], self._boxes["axes"]] = along.max(axis=1)
        # An overlooked feature has no known direction, so its box is made rounder.
        errors[rows, self._records["longest"]] += (self._overlooked / allowance).max(axis=1)
        return errors

    def _halve(self, chosen: np.ndarray, axes: np.ndarray) -> None:
        """Lower halves take their parents' places, and upper ones go to the end."""
        halves, count, before = halve(self._boxes[chosen], axes), len(chosen), len(self._boxes)
        new, records = self._new_probes(halves), self._estimate(halves)
        places = np.r_[chosen, before + np.arange(count)]
        self._boxes = np.concatenate([self._boxes, halves[count:]])
        self._records = np.concatenate([self._records, records[count:]])
        self._boxes[chosen], self._records[chosen] = halves[:count], records[:count]

        # Hand each probe of a parent to the half that it lies in, and add the new ones.
        old, index_in_chosen = self._probes, np.full(before, -1)
        index_in_chosen[chosen] = np.arange(count)
        handed = np.flatnonzero(index_in_chosen[old.boxes] >= 0)
        parent = index_in_chosen[old.boxes[handed]]
        middles = halves["lower"][count + parent, axes[parent]]
        is_upper = old.parameters[handed, axes[parent]] > middles
        self._probes = Probes.join([old, new._replace(boxes=places[new.boxes])])
        self._probes.boxes[handed] = places[parent + count * is_upper]
        self._held_out = np.r_[self._held_out, np.zeros(len(new.boxes), bool)]

        in_halves = np.r_[handed[~self._held_out[handed]], len(old.boxes) : len(self._held_out)]
        overlooked = self._surprises(self._probes.take(in_halves))
        self._overlooked = np.concatenate([self._overlooked, overlooked[before:]])
        self._overlooked[chosen] = overlooked[chosen]

    def shorten(self, length: float, budget: int) -> None:
        """Halve the longest boxes until none exceeds this length, or `budget` are added."""
        while budget > 0 and (count := np.count_nonzero(self._records["length"] > length)):
            chosen = np.argsort(-self._records["length"], kind="stable")[: min(count, budget)]
            self._halve(chosen, self._records["longest"][chosen])
            budget -= len(chosen)

    def rule(self, slack: float = 1, extra_nodes: int = 0) -> tuple[np.ndarray, ...]:
        """The rule with the fewest Gauss nodes whose error is `slack` times the tolerance.

        Returns:
            Each point's tile (n,), the points (n, dim), and their positive weights (n,).
        """
        allowed = max(slack, self._errors().sum()) / len(self._boxes) * self._allowance()
        nodes = np.full(self._boxes["axes"].shape, MOST_NODES)  # along each axis of each box
        for fewer in reversed(range(1, MOST_NODES)):
            errors = gauss_errors(self._records["spectrum"], fewer)
            nodes[(errors <= allowed[:, None]).all(axis=1)] = fewer
        matters = (self._records["mass"] > fitted.NEGLIGIBLE_BOX * allowed).any(axis=1)
        boxes = self._boxes[matters]
        # Boxes of one kind take the same rule, and are treated together.
        kinds = np.column_stack([boxes["is_cut"], nodes[matters] + extra_nodes])
        parts = [(np.zeros(0, int), np.zeros((0, self._dim)), np.zeros(0))]
        for kind in np.unique(kinds, axis=0):
            group, rules = boxes[(kinds == kind).all(axis=1)], [gauss(n) for n in kind[1:]]
            jumps = find_jumps(group, rules, self._target.at) if kind[0] else None
            t, weights = box_rule(group, rules, jumps)
            x, jacobians = self._target.place(group["tile"], t)
            used = (weights := weights * jacobians) > 0
            parts.append((group["tile"][used.nonzero()[0]], x[used], weights[used]))
        return tuple(map(np.concatenate, zip(*parts)))
