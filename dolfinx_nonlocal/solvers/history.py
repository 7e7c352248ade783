"""The record of a solve, and the errors that carry it."""

from dataclasses import dataclass

import dolfinx


@dataclass(frozen=True)
class Step:
    """The state after one step of Newton's method or of the gradient flow.

    Attributes:
        residual_norm: The Euclidean norm of the residual.
        energy: E[u] − c∫fu, without any local term.
        step_length: The share of the full step that was taken.
        linear_iterations: The Krylov iterations for this step.
    """

    residual_norm: float
    energy: float
    step_length: float
    linear_iterations: int

    def __str__(self) -> str:
        return (
            f"residual {self.residual_norm:.2e}, energy {self.energy:.8g}, "
            f"step length {self.step_length:.3g}, {self.linear_iterations} linear iterations"
        )


def state_of(history: list[Step], converged: bool | None) -> str:
    """For a `repr`."""
    steps = f" in {len(history)} step{'s' * (len(history) > 1)}" if history else ""
    return {True: f"solved{steps}", False: "not solved", None: "not known to be solved"}[converged]


class NoSolutionError(ValueError):
    """Data that admit no solution, and that only the Jacobian shows. u is left as it was."""


class ConvergenceError(RuntimeError):
    """A solve failed.

    Attributes:
        u: The last iterate.
        history: The steps up to it.
    """

    def __init__(self, message: str, u: dolfinx.fem.Function, history: list[Step]) -> None:
        super().__init__(message)
        self.u, self.history = u, list(history)


class IncompatibleDataError(ConvergenceError):
    """No graph has the prescribed curvature, because f is too large.

    Attributes:
        witness: A function v, zero outside Ω, along which the energy falls without bound.
        ratio: c∫fv over K∬|v(x) − v(y)| r^(−d−2s). A solution needs this below 1 for every v.
    """

    def __init__(
        self,
        u: dolfinx.fem.Function,
        history: list[Step],
        witness: dolfinx.fem.Function,
        ratio: float,
    ) -> None:
        super().__init__(
            f"No solution exists: f is too large. On the function in `witness`, the load is "
            f"{ratio:.4g} times what any graph can bear, so the energy has no minimum. "
            f"Scale f by less than {1 / ratio:.4g}.",
            u,
            history,
        )
        self.witness, self.ratio = witness, ratio
