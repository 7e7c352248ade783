"""Gagliardo seminorms and the fractional perimeter, as energies of private operators."""

from dataclasses import dataclass, replace
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt

from dolfinx_nonlocal.assembly.compiled.assembler import PairAssembler
from dolfinx_nonlocal.assembly.form import read_function
from dolfinx_nonlocal.meshes.arrays import part_of
from dolfinx_nonlocal.operators.base import Operator, Traits
from dolfinx_nonlocal.operators.integrand import Integrand
from dolfinx_nonlocal.operators.powers import power_integrand
from dolfinx_nonlocal.spaces.domain import Domain, check_domain
from dolfinx_nonlocal.spaces.numbering import Marker
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.checks import real_in
from dolfinx_nonlocal.support.parallel import range_over_ranks


@dataclass(frozen=True)
class _Gagliardo(Operator):
    """Φ(ρ) = |ρ|^p and β = (1 − t)p."""

    t: float
    p: float
    regional: bool

    @property
    def traits(self) -> Traits:
        return Traits(order=2 * self.t, degree=self.p, regional=self.regional)

    def integrand(self, dim: int, tol: float, softening: float) -> Integrand:
        return power_integrand(self.p, self.p, (1 - self.t) * self.p, dim, softening)


def seminorm(
    u: dolfinx.fem.Function,
    domain: Domain,
    t: float,
    *,
    p: float = 2,
    exterior: bool = False,
    g: Any = None,
    boundary: str = "fixed",
    assembly_tol: float = 1e-5,
) -> float:
    """The W^(t,p) seminorm (∬ |u(x) − u(y)|^p |x − y|^(−d−tp) dx dy)^(1/p), over Ω×Ω.

    Args:
        u: A P1 function.
        domain: Its domain.
        t: Between 0 and 1.
        p: At least 1.
        exterior: Whether to add the pairs with one point outside Ω, where `u` continues beyond
            the mesh by its boundary value. If `u` vanishes there, this is the seminorm on ℝ^d.
        g: With `exterior`, as for `NonlocalForm`.
        boundary: With `exterior`, as for `NonlocalForm`.
        assembly_tol: As for `NonlocalForm`.
    """
    operator = _Gagliardo(real_in("t", t, 0, 1), real_in("p", p, 1, closed="["), not exterior)
    assembler = PairAssembler(
        operator, Space(domain, boundary if exterior else "fixed"), assembly_tol, "auto"
    )
    values, beyond = read_function(assembler, u, g if exterior else None)
    if not (scale := range_over_ranks(domain.comm, np.r_[values, beyond.heights[:1]])):
        return 0.0
    # So that no power overflows.
    beyond = replace(
        beyond, facet_values=beyond.facet_values / scale, heights=beyond.heights / scale
    )
    energy = assembler.evaluate_once(values / scale, beyond).energy
    return scale * max(energy, 0.0) ** (1 / operator.p)


def perimeter(
    domain: Domain,
    s: float,
    *,
    cells: npt.ArrayLike | Marker | None = None,
    assembly_tol: float = 1e-5,
) -> float:
    """The fractional perimeter of a set A: the integral of |x − y|^(−d−2s) over A × (ℝ^d ∖ A).

    Args:
        domain: The mesh, and by default the set: Ω.
        s: Between 0 and ½.
        cells: Another set, as local cell indices or as a marker function of midpoints.
        assembly_tol: As for `NonlocalForm`.
    """
    check_domain(domain)
    operator = _Gagliardo(real_in("s", s, 0, 0.5), 2, False)
    # Cells that touch a facet carry far more of this integral than of an operator's energy.
    tol = max(real_in("assembly_tol", assembly_tol, 0, 0.1, closed="]") / 10, 1e-12)
    chosen = domain.geometry.in_omega
    if cells is not None:
        chosen = domain.numbering.gather_cells(domain.numbering.select_cells(cells, "cells"))
    if not chosen.any():
        return 0.0
    # The squared seminorm of the set's indicator counts each pair twice.
    space = Space(part_of(domain, chosen), "jump")
    assembler, indicator = PairAssembler(operator, space, tol, "auto"), space.unknowns.vector(1.0)
    values = space.subdomain.values(indicator)
    return assembler.evaluate_once(values, assembler.zero_exterior()).energy / 2
