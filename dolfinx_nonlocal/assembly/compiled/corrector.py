"""Rough quadrature in every step of an iteration, and the full tolerance only once.

An iteration first nearly converges with the cheapest rules. There a better pass, without a matrix,
measures the error of the rough residual. Added to all later rough residuals, this *correction*
leaves only the change of that error, which is proportional to the distance moved since. The
correction is renewed with ever smaller tolerances, after ever shorter moves, down to the full one.
The last step is mostly so small that the matrix gives its residual, without a pass.

This is defect correction. It serves graphs in 2D and 3D: a kink's error is not smooth enough, a
linear operator needs one pass in any case, and in 1D accuracy is cheap.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_nonlocal.assembly.assembler import Evaluation, Relaxation
from dolfinx_nonlocal.assembly.compiled.assembler import PairAssembler
from dolfinx_nonlocal.assembly.compiled.planner import Planner
from dolfinx_nonlocal.assembly.storage.base import Storage
from dolfinx_nonlocal.data.exterior.reading import ExteriorData
from dolfinx_nonlocal.support.calibration import iteration as fitted
from dolfinx_nonlocal.support.parallel import largest_over_ranks


class _Pass(NamedTuple):
    values: np.ndarray
    exterior: ExteriorData
    relaxation: Relaxation
    evaluation: Evaluation


class Corrector:
    """Evaluates like a `Planner`: at the full tolerance, except between `enter` and `leave`."""

    _rough: Planner | None
    _last: _Pass  # with the rough rules
    _correction: Evaluation | None
    _corrected_at: np.ndarray  # the local values at which it was measured,
    _correction_tol: float  # and with which tolerance

    def __init__(self, assembler: PairAssembler) -> None:
        self._assembler, self._accurate = assembler, Planner(assembler)
        self.leave()

    def enter(self) -> None:
        """Begin an iteration with rough rules, if they serve this operator."""
        assembler = self._assembler
        self.leave()
        is_graph, dim = assembler.traits.degree is None, assembler.space.dim
        is_large = len(assembler.space.cell_nodes) >= fitted.ROUGH_FROM[dim - 1]
        if is_graph and is_large and assembler.tol <= fitted.ROUGH_UP_TO[dim - 1]:
            self._rough = Planner(assembler.rougher(fitted.ROUGH_TOL))
            renewals = int(
                math.log(fitted.FIRST_CORRECTION / assembler.tol, fitted.CORRECTION_RATIO)
            )
            self._tolerances = [
                assembler.tol * fitted.CORRECTION_RATIO**k for k in range(renewals, 0, -1)
            ]
            self._tolerances += [assembler.tol] * (1 + fitted.SPARE_CORRECTIONS)
            self.tol = fitted.ROUGH_ERROR

    def leave(self) -> None:
        """Return to the full tolerance."""
        self._rough = self._correction = None
        self._is_just_renewed = False
        self.tol = self._assembler.tol  # about the error of evaluations

    @property
    def is_rough(self) -> bool:
        return self._rough is not None

    @property
    def is_accurate(self) -> bool:
        """Whether the last evaluation was good to the full tolerance."""
        return self.tol <= self._assembler.tol

    def evaluate(
        self, values: np.ndarray, exterior: ExteriorData, storage: Storage | None,
        relaxation: Relaxation, *, settled: bool = False,
    ) -> Evaluation:  # fmt: skip
        """As `Planner.evaluate`."""
        planner, correction = self._rough, self._correction
        subdomain = self._assembler.space.subdomain
        if planner is None:
            return self._accurate.evaluate(values, exterior, storage, relaxation, settled=settled)
        distance = math.inf
        if correction is not None:
            moved = values - self._corrected_at
            (distance,) = largest_over_ranks(subdomain.comm, np.abs(moved))
            distance /= subdomain.height_range(values) or 1
        plan, holds = planner.plan, distance <= fitted.ROUGH_RULES_HOLD
        if self._is_just_renewed and not distance:  # the last pass and its matrix serve
            rough = self._last.evaluation
        elif storage is not None and self._is_negligible(planner, values):
            rough = self._extrapolated(values, storage)
        else:
            rough = planner.evaluate(values, exterior, storage, relaxation, settled=holds)
            self._last = _Pass(values, exterior, relaxation, rough)
        self._is_just_renewed = False
        if correction is None or planner.plan is not plan:  # other rules have other errors
            self._correction, self.tol = None, fitted.ROUGH_ERROR
            return rough

        # A move beyond the expected error shows that this equation magnifies errors.
        self.tol = max(self._correction_tol, max(fitted.ROUGH_ERROR, distance) * distance)
        work = correction.residual.dot(subdomain.unknowns_of(moved))
        energy = rough.energy + correction.energy + work
        return Evaluation(energy, rough.residual + correction.residual)

    def _is_negligible(self, planner: Planner, values: np.ndarray) -> bool:
        """Whether the move since the last pass is so small that its matrix predicts the next."""
        if not self.is_accurate:
            return False
        relaxation, comm = self._last.relaxation, self._assembler.space.comm
        shares = np.append(relaxation.secant_share, relaxation.wall_share)
        is_jacobian = largest_over_ranks(comm, shares)[0] <= fitted.NEGLIGIBLE_SHARE
        return is_jacobian and planner.is_near(values, self._last.values, self.tol, settled=False)

    def _extrapolated(self, values: np.ndarray, storage: Storage) -> Evaluation:
        last = self._last.evaluation
        step = self._assembler.space.subdomain.unknowns_of(values - self._last.values)
        change = storage.unknowns.vector(storage.matrix.product(step.array_r))
        energy = last.energy + step.dot(last.residual) + step.dot(change) / 2
        return Evaluation(energy, last.residual + change)

    def renew(self, error: float) -> bool:
        """Renew the correction if an iterate with this estimated error is as good as it allows.

        Returns whether it has. The iterate, which must be the last function, then needs a new
        evaluation.
        """
        if self.is_accurate:
            return False
        is_interim = any(tol > self._assembler.tol for tol in self._tolerances)
        if error > self.tol * (fitted.INTERIM_SLACK if is_interim else 1):
            return False
        if not self._tolerances:
            self.leave()
            return True
        values, exterior, relaxation, rough = self._last
        tol, assembler = self._tolerances.pop(0), self._assembler
        planner = Planner(assembler.rougher(tol)) if tol > assembler.tol else self._accurate
        better = planner.evaluate(values, exterior, None, relaxation, settled=True)
        energy = better.energy - rough.energy if math.isfinite(better.energy) else 0.0
        self._correction = Evaluation(energy, better.residual - rough.residual)
        self._corrected_at, self._correction_tol, self._is_just_renewed = values, tol, True
        return True
