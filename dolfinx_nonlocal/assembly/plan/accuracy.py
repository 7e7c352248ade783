"""From `assembly_tol` to the parameters of quadrature and compression."""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_nonlocal.assembly.kernels.interactions import CRITERIA
from dolfinx_nonlocal.assembly.kernels.records import SETTINGS
from dolfinx_nonlocal.assembly.rules.table import clearances, rule_table, rules_for_power
from dolfinx_nonlocal.operators.base import Traits
from dolfinx_nonlocal.support.calibration import quadrature as fitted
from dolfinx_nonlocal.support.simd.compiler import Record, new_record
from dolfinx_nonlocal.support.simd.singles import set_power

_FROM_TRAITS = "linear", "kinked", "needs_points", "horizon", "smooth_length", "jump_exponent"


@dataclass(frozen=True)
class Accuracy:
    """The accuracy of one plan.

    Attributes:
        steepness: The range of the unknowns over the diameter of Ω, for a graph.
        is_grid: Whether the same few cells repeat throughout the mesh.
    """

    tol: float
    dim: int
    traits: Traits
    steepness: float = 0.0
    is_grid: bool = False

    @property
    def saturation(self) -> float:
        """By how much a tall graph's equation magnifies errors in its fluxes."""
        return min(1 + self.steepness**2, fitted.MOST_SATURATION)

    @property
    def _target(self) -> float:
        steepening = max((self.traits.degree or 2) - 1, 1) ** 2  # a high power varies fast
        tightening = self.saturation * steepening * self.traits.tightening
        if self.traits.horizon < math.inf:
            tightening *= self._pick(fitted.HORIZON_TIGHTENING)
        return max(self.tol / tightening / self._pick(fitted.TIGHTENING), 1e-13)

    @property
    def uses_power_law(self) -> bool:
        """Whether the rules in kernels/power_law replace the product rules."""
        return self.traits.is_power_law and self.dim == 3 and self._target >= fitted.SINGLES_FROM

    @property
    def rules(self) -> np.ndarray:
        return rules_for_power(self.traits.degree) if self.traits.kinked else rule_table()

    def _pick[T](self, by_dim: tuple[T, ...]) -> T:
        return by_dim[self.dim - 1]

    def _digits(self, factor: float) -> float:
        return math.log(factor / self._target)

    def settings(self) -> Record:
        """A SETTINGS record, in which the addresses and what is wanted are still to be set."""
        settings, traits = new_record(SETTINGS), self.traits
        for name in _FROM_TRAITS:
            settings[name] = getattr(traits, name)
        decay = traits.order or 1
        settings.clearances[:] = np.maximum(
            clearances(self._digits(self._pick(fitted.APART_FACTOR))),
            clearances(self._digits(fitted.SLOW_DECAY_FACTOR * decay), lost=2 - decay),
        )
        pair_factors = self._pick(fitted.PAIR_FACTORS)
        settings.pair_digits[: self.dim + 2] = [self._digits(factor) for factor in pair_factors]
        settings.clearance_bonus[: self.dim + 2] = self._pick(fitted.CLEARANCE_BONUS)
        settings.ridge_digits = self._digits(fitted.RIDGE_FACTOR)
        settings.jump_digits = self._digits(self._pick(fitted.JUMP_FACTOR))
        settings.wall_digits = math.log(self._pick(fitted.WALL_FACTOR))
        settings.least_foot_degree = 2 + 3 * traits.needs_points
        settings.rough_powers = self._target >= fitted.ROUGH_POWERS_FROM
        spare = fitted.SPARE_SHAPE_DIGITS[self.is_grid]
        settings.shape_digits = min(round(spare - math.log2(self._target)), 50)
        settings.most_bisections = fitted.MOST_BISECTIONS

        finer = fitted.DEFAULT_TOL / self.tol
        decades, shrinking = math.log10(finer), finer ** (1 / 3)
        degree, resolution = self._pick(fitted.CUT_ON_GRIDS if self.is_grid else fitted.CUT)
        settings.cut_degree = degree + max(0, round(decades))
        settings.cut_resolution = traits.horizon * resolution / shrinking
        singular = traits.kinked and (traits.degree or 2) < 2
        by_dim = fitted.SINGULAR_KINK if singular else fitted.KINK
        settings.kink_clearance, settings.kink_reach = np.multiply(self._pick(by_dim), shrinking)
        sweeps_all = self.dim < 3 or self.tol < fitted.KINK_SWEPT_BELOW
        settings.most_swept_vertices = 8 if sweeps_all else 5
        settings.kink_degree = min(10, max(4, round(fitted.KINK_DEGREE + 2 * decades)))
        settings.kink_rounding = fitted.KINK_ROUNDING * math.sqrt(self._target) * singular
        if self.uses_power_law:
            self._set_power_law(settings)
        return settings

    def _set_power_law(self, settings: Record) -> None:
        law, order = settings.power_law, self.traits.order
        set_power(law["kernel"], -(self.dim + order) / 2)
        caution = max(self._target / fitted.POWER_CAUTION_FROM, 1) ** 0.5
        for size, factor in fitted.POWER_APART_FACTORS.items():
            digits = self._digits(caution * factor * max(order, fitted.POWER_LEAST_ORDER))
            degrees = self.rules["degree"][size, : law["clearances"].shape[1]]
            law["clearances"][size] = clearances(digits, lost=2 - order)[degrees]
        law["vertex_gap"], law["slab_gap"] = fitted.POWER_GAP_SHARES
        law["spare_digits"] = fitted.POWER_SPARE_DIGITS
        settings.pair_digits[:] = [self._digits(caution * f) for f in fitted.POWER_PAIR_FACTORS]

    @property
    def skeleton_degree(self) -> int:
        """Of the rule on each cell of a far cluster."""
        degree = math.ceil(self._digits(fitted.SKELETON_FACTOR) / 2)
        return max(2, min(degree, self._pick(fitted.HIGHEST_SKELETON_DEGREE)))

    @property
    def skeleton_cells(self) -> int:
        """The most cells in a cluster of tier 0."""
        return self._pick(fitted.SKELETON_CELLS)

    @property
    def skeleton_threshold(self) -> float:
        return max(self._target * fitted.SKELETON_SLACK, fitted.LEAST_SKELETON_THRESHOLD)

    def criteria(self) -> Record:
        """A CRITERIA record."""
        criteria = new_record(CRITERIA)
        criteria.horizon = self.traits.horizon
        criteria.largest_cluster = self.traits.largest_cluster
        # Rounding limits the skeletons' threshold; distance supplies the accuracy beyond it.
        shortfall = self.skeleton_threshold / (self._target * fitted.SKELETON_SLACK)
        looseness = max(self._target / fitted.CLOSER_CLUSTERS_FROM, 1)
        factor = shortfall ** (1 / 7) / looseness**0.1
        criteria.cluster_clearance = fitted.CLUSTER_CLEARANCE * factor
        criteria.element_clearance = self.settings().clearances[self.skeleton_degree]
        return criteria
