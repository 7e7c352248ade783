"""What makes Newton's method converge from afar, besides the line search.

The frozen matrix never overshoots, so some of it is blended into the Jacobian:

- around steep cells, where the Jacobian nearly vanishes and a step may overturn the cell;
- across a jump, whose flux has an infinite derivative at 0;
- for p < 2 everywhere, while steps need cutting. Its kink is also rounded, in shrinking stages.
"""

import dataclasses

import numpy as np
from petsc4py import PETSc

from dolfinx_nonlocal.assembly.assembler import Relaxation
from dolfinx_nonlocal.solvers.equations.term import Term
from dolfinx_nonlocal.solvers.newton.walls import Walls
from dolfinx_nonlocal.spaces import slopes
from dolfinx_nonlocal.support.calibration import iteration as fitted


def final_softening(term: Term) -> float:
    """As a share of the range of u. It moves the solution by less than quadrature does."""
    return term.assembler.tol / 10


def wall_width(term: Term) -> float:
    """As a share of a cell. Lower jumps would cost many steps, and change nothing that matters."""
    return fitted.WALL_WIDTH * term.assembler.tol


def _faded(share: float | np.ndarray, factor: float, length: float) -> np.ndarray:
    return share * np.minimum(factor, fitted.SQUARE_FADING * share) / length


class Damping:
    """Chooses the relaxation of each evaluation of a nonlinear term, whose unknowns are x.

    Attributes:
        relaxation: For the next one.
    """

    def __init__(self, term: Term, x: PETSc.Vec) -> None:
        self._term, degree = term, term.traits.degree
        singular = degree is not None and degree < 2
        from_afar = singular or (degree is None and not x.norm())
        self._final = final_softening(term)
        self._softening = max(fitted.FIRST_SOFTENING, self._final) if singular else self._final
        self._scale = term.height_range(x) if term.traits.kinked else 0.0
        width = wall_width(term)
        # From the exponent 1 on, a wall's flux has a finite derivative, and needs no help.
        has_roots = degree is None and 0 < term.traits.jump_exponent < 1
        self._walls = Walls(term.space.subdomain, term.traits, width) if has_roots else None
        wall_share = float(from_afar and term.space.jumps)
        self.relaxation = Relaxation(
            fitted.FIRST_SHARE * from_afar, wall_share, self._softening * self._scale, width
        )
        self._accepted = self.relaxation  # with which the step at hand was computed

    @property
    def is_final(self) -> bool:
        """Whether the equation is the true one."""
        return self._softening <= self._final

    def finish(self) -> None:
        """Skip the stages that are left."""
        self._softening = self._final
        softening = self._final * self._scale
        self._accepted = self.relaxation = dataclasses.replace(self.relaxation, softening=softening)

    def aim(self, x: PETSc.Vec, direction: PETSc.Vec, length: float) -> None:
        """Prepare for a trial with this step length, as if it will be accepted."""
        degree, used = self._term.traits.degree, self._accepted.secant_share
        wall_share = self._accepted.wall_share
        if degree is None:
            heights = self._term.heights(x)
            step = self._term.space.subdomain.values(direction)
            share = self._shares_on_steep_cells(heights, step, length)
            if self._walls and self._term.space.jumps:
                wall_share = self._walls.shares(heights, step, length, np.maximum(wall_share, used))
            else:
                wall_share = 0.0
        elif degree >= 2:
            return
        elif length < 1:
            share = np.maximum(used / length, fitted.SHARE_AFTER_CUT * (1 - length))
        else:
            share = _faded(used, fitted.KINK_FADING, length)
        share = np.where(share >= fitted.LEAST_SHARE, np.minimum(share, 1), 0)
        self.relaxation = dataclasses.replace(
            self.relaxation,
            secant_share=share if share.ndim else float(share),
            wall_share=wall_share,
        )

    def _shares_on_steep_cells(
        self, heights: np.ndarray, step: np.ndarray, length: float
    ) -> np.ndarray:
        """For each vertex: the stiffness at which a step like this would overturn no cell there."""
        space = self._term.space
        used = space.subdomain.on_cells(self._accepted.secant_share)
        squares, turn = slopes.turning(space, heights, step)
        stiffness = fitted.ON_SHARE_USED * used + fitted.ON_JACOBIAN / squares
        needed = np.where(squares > fitted.STEEP_FROM, stiffness * turn, 0)
        return space.subdomain.around(np.maximum(needed, _faded(used, fitted.GRAPH_FADING, length)))

    def accept(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Take in a new iterate and the full step to it. Returns whether the equation changes."""
        before = self.relaxation
        if self._term.traits.kinked:
            scale, share = self._term.height_range(x), before.secant_share
            if not 0.1 * self._scale <= scale <= 10 * self._scale:
                self._scale = scale
            elif (
                not self.is_final
                and step.norm(PETSc.NormType.INFINITY) <= 5 * self._softening * self._scale
            ):
                self._softening *= fitted.SOFTENING_STAGE
                if self._softening < 2 * self._final:
                    self._softening = self._final
                share = max(float(share), fitted.FIRST_SHARE)
            softening = self._softening * self._scale
            self.relaxation = dataclasses.replace(before, secant_share=share, softening=softening)
        self._accepted = self.relaxation
        return self.relaxation.softening != before.softening
