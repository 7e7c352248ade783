"""Damped Newton iteration through PETSc's SNES."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.linalg.krylov import Krylov
from dolfinx_nonlocal.linalg.options import Options
from dolfinx_nonlocal.solvers.equations.constants import warn_of_idle_data
from dolfinx_nonlocal.solvers.equations.equations import Equations, Iterate
from dolfinx_nonlocal.solvers.history import Step
from dolfinx_nonlocal.solvers.newton.balance import centred, rebalanced
from dolfinx_nonlocal.solvers.newton.callbacks import MOST_STEPS, Callbacks, reason_name
from dolfinx_nonlocal.solvers.newton.damping import Damping
from dolfinx_nonlocal.solvers.newton.line_search import backtrack, follow_energy, gradient_weights
from dolfinx_nonlocal.solvers.newton.stopping import Progress
from dolfinx_nonlocal.support.calibration import iteration as fitted
from dolfinx_nonlocal.support.compat import DIVERGED_NOT_FINITE
from dolfinx_nonlocal.support.parallel import on_any_rank

_Reason, _Type = PETSc.SNES.ConvergedReason, PETSc.SNES.Type
_NEWTON_TYPES = _Type.NEWTONLS, _Type.VINEWTONRSLS
_TINY = np.finfo(float).tiny
_MOST_ROUNDS = 8  # of iterating, and then shifting a free constant
LOST_DATA = "SNES_DIVERGED_LOCAL_MIN"  # how an iteration fails whose u has outgrown its data

# Takes a step, and by how much better quadrature has just moved the energy of its iterate.
type Report = Callable[[Step, float], None]


class Newton(Callbacks):
    """SNES drives the iteration, and asks for evaluations that the line search has already made.

    Args:
        tol: That of quadrature.

    Attributes:
        iterate: The last one.
        residual_norm: Of its residual, where no bound is active.
    """

    def __init__(self, equations: Equations, preconditioner: str, options: Options, tol: float):
        self._equations, self._options, self._tol = equations, options, tol
        space, is_bounded = equations.space, bool(equations.limits)
        super().__init__(equations.rows, _NEWTON_TYPES[is_bounded], options)
        snes, active_rows = self.snes, None
        if is_bounded:  # an active set may move by only one layer of cells in a step
            snes.setTolerances(max_it=MOST_STEPS + round(self._rows.count ** (1 / space.dim)))
            options.set_default("snes_vi_zero_tolerance", 0)  # PETSc's knows nothing of units
            active_rows = snes.getVIInactiveSet
        if space.block_size > 1:  # whose units may differ so much that the basis decays
            options.set_default("ksp_gmres_cgs_refinement_type", "refine_ifneeded")
        is_linear = all(
            term.traits.linear for term in equations.terms if term.component is not None
        )
        is_exact = equations.is_linear or (is_linear and equations.traits is not None)
        self.krylov = Krylov(
            snes.getKSP(), space, equations.traits, "jacobi" if is_bounded else preconditioner,
            options, 1e-10 if is_exact else 1e-6, active_rows,
        )  # fmt: skip
        if preconditioner == "auto" and equations.local.differentiates:
            self.krylov.generalise()
        options.configure(snes)
        if space.block_size > 1 and (pc := snes.ksp.getPC()).getType() == PETSc.PC.Type.FIELDSPLIT:
            for k in range(space.block_size):
                rows = self._rows.own.start + np.flatnonzero(space.component_of_row == k)
                split = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), space.comm)
                pc.setFieldSplitIS((str(k), split))
        self._report: Report | None = None

    def solve(self, x: PETSc.Vec, report: Report) -> tuple[PETSc.Vec, str]:
        """Iterate from `x`, reporting each step. Returns the last x, and why it failed if so."""
        equations, self._report = self._equations, report
        may_nudge = not equations.local.is_linear
        try:
            for _ in range(_MOST_ROUNDS):
                failure = self._solve_from(equations.bounds.clip(x.array_r))
                if failure.startswith("KSP") and may_nudge:
                    # The Jacobian may be singular by chance, as that of u·|u| is where u = 0.
                    nudge = fitted.NUDGE * equations.sizes(self.iterate.x)
                    x = self.iterate.x + self._rows.vector(nudge[equations.space.component_of_row])
                    may_nudge = False
                    continue
                if failure or not x.size:
                    return self.iterate.x, failure
                if self._progress.fading <= self.snes.getTolerances()[2]:
                    return equations.rows.vector(), failure  # what is left is only the guess
                if (shifted := rebalanced(equations, self.iterate, self._tol)) is None:
                    x = centred(equations, self.iterate)
                    # A large constant in the guess has cost digits.
                    lost = equations.largest((x - self.iterate.x).array_r)
                    if (lost <= 1e3 * equations.ranges(x)).all():
                        return x, failure
                x = x if shifted is None else shifted
            return x, LOST_DATA
        finally:
            self._report = None
            self.krylov.stop_economising()
            for term in equations.nonlinear:
                term.corrector.leave()

    def _solve_from(self, x: PETSc.Vec) -> str:
        equations, snes = self._equations, self.snes
        self._dampings = {t: Damping(t, equations.unknowns_of(t, x)) for t in equations.nonlinear}
        self._progress, self._last_step = Progress(equations, x, self._tol), math.inf
        # Rough steps are more steps, which a user's own limit or method may not allow for.
        if snes.getTolerances()[3] >= MOST_STEPS and snes.getType() in _NEWTON_TYPES:
            for term in self._dampings:
                term.corrector.enter()
        self.iterate, self.residual_norm = self._evaluate(x), math.inf
        if not x.size:
            return ""
        equations.linearise(self.iterate)
        self._check_data()
        with self._options.applied(), equations.jacobian.left_alone():
            self._iterate()
            broke_down = snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE
            may_be_indefinite = equations.local.sees_u or len(equations.active) > 1
            if broke_down and may_be_indefinite and self.krylov.generalise():
                self._iterate()
            # A user's own test may have passed on an equation that was still rough or softened.
            is_done = self._is_true() or self._progress.fading < 1e-6 or not self.residual_norm
            if snes.getType() in _NEWTON_TYPES and snes.getConvergedReason() > 0 and not is_done:
                for term, damping in self._dampings.items():
                    term.corrector.leave()
                    damping.finish()
                self.iterate = self._evaluate(self.iterate.x)
                self._iterate()
        if (reason := snes.getConvergedReason()) == _Reason.DIVERGED_LINEAR_SOLVE:
            return f"KSP_{reason_name(PETSc.KSP.ConvergedReason, snes.ksp.getConvergedReason())}"
        # PETSc takes a short step to an undefined residual for convergence, and asks no test.
        if reason > 0 and not np.isfinite(self._rows.vector(self._evaluated.residual).norm()):
            reason = DIVERGED_NOT_FINITE
        return "" if reason > 0 else f"SNES_{reason_name(_Reason, reason)}"

    def _check_data(self) -> None:
        """What the first Jacobian shows already."""
        equations, space = self._equations, self._equations.space
        if not equations.local.sees_u or (equations.limits and equations.local.is_linear):
            rebalanced(equations, self.iterate, self._tol)
        for term in (term for term in equations.active if term.space.is_enclosed):
            on_collar = ~space.touches_omega[space.own_nodes[space.dof_of_row]]
            is_linked = on_any_rank(space.comm, equations.local_weights[on_collar].any())
            warn_of_idle_data(term, is_linked)

    def _is_true(self) -> bool:
        """Whether the equations are neither softened nor rough."""
        is_sharp = all(damping.is_final for damping in self._dampings.values())
        is_accurate = all(term.corrector.is_accurate for term in self._dampings)
        return is_accurate and (is_sharp or self._progress.is_flat)

    def _iterate(self) -> None:
        self._length, self._advanced, self._misses = 1.0, -1, [math.inf]
        self._direction: PETSc.Vec | None = None
        self._show(self._at(self.iterate.x))
        if self._equations.limits:
            self.snes.setVariableBounds(*self._equations.bounds.for_petsc())
        self._run_snes(self.iterate.x)
        self._advance(self.snes, self.snes.getIterationNumber())  # "ksponly" tests nothing

    def _evaluate(self, x: PETSc.Vec) -> Iterate:
        if self._dampings:
            self.krylov.forget()
        relaxations = {term: damping.relaxation for term, damping in self._dampings.items()}
        self._evaluated = self._equations.evaluate(
            x, relaxations, settled=self._progress.is_settled
        )
        return self._evaluated

    def _at(self, x: PETSc.Vec) -> Iterate:
        """Make this the last evaluation, unless it is already."""
        return self._evaluated if x.equal(self._evaluated.x) else self._evaluate(x.copy())

    def _show(self, at: Iterate) -> None:
        mat = self.krylov.use(self._equations.linearise(at))
        self.snes.setJacobian(self._callback("_jacobian"), mat, mat)

    def _residual(self, _: Any, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        residual.array[:] = self._equations.balanced(self._at(x).residual)

    def _jacobian(self, _: Any, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._in_use = matrices  # PETSc still reads them after this call, even if they are replaced
        self._show(self._at(x))
        if x.size >= fitted.INEXACT_FROM and any(
            term.corrector.is_rough for term in self._dampings
        ):
            self.krylov.economise(self._last_step)

    def _search(self, x: PETSc.Vec, y: PETSc.Vec) -> bool:
        """Scale the step y, which PETSc is about to subtract from x."""
        equations, start, direction = self._equations, self.iterate, -y
        self._direction, self._length, self._in_use = direction, 1.0, ()
        is_rounding = self._progress.is_rounding
        is_exact = equations.is_linear and not (
            equations.limits and equations.jacobian.is_symmetric
        )
        if is_exact or is_rounding(self._remainder):
            return False
        steps = equations.space.spread(direction.array_r)

        def trial(length: float) -> Iterate:
            for term, damping in self._dampings.items():
                step = term.take(steps[term.component])
                damping.aim(equations.unknowns_of(term, start.x), step, length)
            return self._at(equations.bounds.clip(start.x.array_r + length * direction.array_r))

        if (weights := gradient_weights(equations)) is not None:
            tol = max((term.corrector.tol for term in self._dampings), default=self._tol)
            self._length = follow_energy(equations, weights, start, direction, trial, tol)
        # Coupled components may have no energy, and then following one only crawls.
        may_retry = equations.space.block_size > 1 and not equations.limits
        if weights is None or (may_retry and self._length < fitted.CRAWLING):
            self._length = backtrack(equations, self.snes.ksp, start, trial, is_rounding)
        y.scale(self._length)
        return True

    def _advance(self, snes: PETSc.SNES, iteration: int) -> None:
        """Take in the iterate that SNES has after this many steps, once."""
        if iteration <= self._advanced:
            return
        equations, progress = self._equations, self._progress
        at, self._advanced = self._at(snes.getSolution()), iteration
        if not np.isfinite(self._rows.vector(at.residual).norm()):
            self.residual_norm = math.inf
            return
        step = at.x - self.iterate.x if self._direction is None else self._direction
        changed = bool(iteration) and self._soften(at, step)
        if not changed:
            self._take(at, step if iteration else None)
            self._last_step = progress.step
            for corrector in (term.corrector for term in self._dampings):
                changed |= corrector.renew(progress.error_for_renewal(self._length, corrector.tol))
        revision = 0.0
        if changed:
            progress.restart()
            before, at = at.energy, self._evaluate(at.x)
            revision = at.energy - before if math.isfinite(before) else 0.0
            self._take(at, None)
        snes.getFunction()[0].array[:] = self._shown_residual(at)
        if iteration and self._report is not None:
            self.krylov.adapt(iterations := snes.ksp.getIterationNumber())
            energy = equations.loaded_energy(at)
            self._report(Step(self.residual_norm, energy, self._length, iterations), revision)

    def _shown_residual(self, at: Iterate) -> np.ndarray:
        """PETSc holds an unknown at its bound while this presses it there.

        Unless there is an energy, the residual may pull inward while the step leads outward, again
        and again. So an unknown that a bound has just stopped is held for one step.
        """
        equations, residual = self._equations, self._equations.balanced(at.residual)
        if equations.space.block_size > 1:
            residual = self._progress.without_rounding(residual)
        if not equations.limits or self._direction is None or equations.jacobian.is_symmetric:
            return residual
        outward = -np.sign(self._direction.array_r)
        is_stopped = equations.bounds.unblocked(at.x, outward) != outward
        return np.where(is_stopped, outward * (np.abs(residual) + _TINY), residual)

    def _soften(self, at: Iterate, step: PETSc.Vec) -> bool:
        """Let each damping take in the step. Returns whether that changes the equations."""
        equations, changed = self._equations, False
        steps = equations.space.spread(step.array_r)
        for term, damping in self._dampings.items():
            x = equations.unknowns_of(term, at.x)
            changed |= damping.accept(x, term.take(steps[term.component]))
        return changed and not self._progress.is_flat

    def _take(self, at: Iterate, step: PETSc.Vec | None) -> None:
        equations, self.iterate = self._equations, at
        equations.linearise(at)
        if self.krylov.face.is_shell:  # so that a user who looks at it finds it current
            self._show(at)
        self._remainder = equations.bounds.unblocked(at.x, equations.balanced(at.residual))
        self._progress.update(at, self._remainder, step)
        self.residual_norm = self._rows.vector(self._remainder).norm()

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        self._advance(snes, iteration)
        equations, progress = self._equations, self._progress
        rtol, atol, stol, most_steps = snes.getTolerances()
        if not np.isfinite(self.residual_norm):
            return DIVERGED_NOT_FINITE
        if self.residual_norm <= atol and (atol or not iteration):
            return _Reason.CONVERGED_FNORM_ABS
        if progress.fading <= stol:
            return _Reason.CONVERGED_SNORM_RELATIVE
        # Without a local form or bounds, a linear solve is all there is to do.
        is_solved = equations.is_linear and not (equations.local.sees_u or equations.limits)
        is_solved &= iteration > 0 and snes.ksp.reason == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        is_close = self._is_true() and progress.defect <= rtol and progress.error <= stol
        if is_solved or is_close or not self.residual_norm:
            share = progress.against_data(self.iterate, self._remainder)
            if share <= max(fitted.SHARE_OF_DATA, rtol, self._tol):
                return (
                    _Reason.CONVERGED_FNORM_RELATIVE
                    if is_solved
                    else _Reason.CONVERGED_SNORM_RELATIVE
                )
            self._misses = [*self._misses, share] if share > self._misses[0] / 2 else [share]
            if len(self._misses) > 2 or not self.residual_norm:
                return _Reason.DIVERGED_LOCAL_MIN
        return _Reason.DIVERGED_MAX_IT if iteration >= most_steps else _Reason.ITERATING
