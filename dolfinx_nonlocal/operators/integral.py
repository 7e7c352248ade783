"""A user's own kernel, integrated against u over Ω."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from dolfinx_nonlocal.operators.base import Operator, Traits
from dolfinx_nonlocal.operators.coefficients.function import check_pair_function
from dolfinx_nonlocal.operators.integrand import Integrand
from dolfinx_nonlocal.support.checks import real_in


@dataclass(frozen=True)
class IntegralOperator(Operator):
    """u ↦ ∫_Ω kernel(x, y) r^(−singularity) u(y) dy, with r = |x − y|.

    It has no exterior data, and its unknowns are all vertices of Ω, those on ∂Ω too.

    Args:
        kernel: A NumPy function of two arrays of points in Ω, each of shape (3, n), that returns n
            real numbers. It need not be symmetric. It may have a kink, a jump or a logarithm at
            x = y, where it is never called, and should be smooth elsewhere. A form or a problem
            integrates it once, and does not see later changes to its parameters.
        singularity: At least 0, and less than the dimension.

    Example:
        >>> covariance = IntegralOperator(lambda x, y: np.exp(-np.linalg.norm(x - y, axis=0)))
        >>> abel = IntegralOperator(lambda x, y: y[0] < x[0], singularity=0.5)
    """

    kernel: Callable[[np.ndarray, np.ndarray], npt.ArrayLike]
    singularity: float = 0

    def __post_init__(self) -> None:
        check_pair_function("kernel", self.kernel)
        singularity = real_in("singularity", self.singularity, 0, 3, closed="[")
        object.__setattr__(self, "singularity", singularity)

    @property
    def traits(self) -> Traits:
        return Traits(order=0, regional=True, is_compact=True)

    def integrand(self, dim: int, tol: float, softening: float) -> Integrand:
        raise TypeError(
            "This needs an energy of the differences u(x) − u(y), which an IntegralOperator does "
            "not have. NonlocalForm gives its matrix and its products."
        )
