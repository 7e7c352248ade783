"""What the data do between the vertices, which the two meshes of a level may miss alike.

The problem is posed once more, on a far finer *probe* mesh, but not solved. That mesh reads
f, F, g, `bcs` and the bounds almost exactly, whether they are formulas or interpolated functions.
What it reads differently is a load on the solved mesh, whose response is the error.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from numbers import Real

import dolfinx
import numpy as np
from scipy import sparse

from dolfinx_nonlocal.meshes.arrays import Arrays, build
from dolfinx_nonlocal.meshes.refinement import halved_geometry
from dolfinx_nonlocal.solvers.adaptivity.causes import fading
from dolfinx_nonlocal.solvers.adaptivity.pair import prolongation
from dolfinx_nonlocal.solvers.adaptivity.snapshot import Snapshot, at_vertices, l1_norm, response
from dolfinx_nonlocal.solvers.equations.bounds import Bounds
from dolfinx_nonlocal.solvers.solver import Solver
from dolfinx_nonlocal.spaces.components import scalar_parts
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.geometry import Geometry
from dolfinx_nonlocal.support.calibration.adaptivity import PROBE_CELLS
from dolfinx_nonlocal.support.checks import warn_inaccurate

_ROUNDING = 1e-12


def unseen_errors(
    pose: Callable[[Domain], Solver], problem: Solver, solved: list[Snapshot]
) -> np.ndarray:
    """For each component, the L¹(Ω) error that is due to the data around each vertex."""
    geometry = problem.domain.geometry
    errors = np.zeros((len(solved), len(geometry.points)))
    if not (problem.num_unknowns and _has_varying_data(problem)):
        return errors
    with warnings.catch_warnings(action="ignore"):  # the solved mesh has given those that count
        probe = _Probe(pose, problem, solved)
        errors += probe.short_waves() + probe.barriers()
        for change, blame in (*probe.loads(), *probe.bounds(), *probe.exterior()):
            errors += np.outer([l1_norm(geometry, x) for x in change], blame / (blame.sum() or 1))
    if not probe.halvings:
        warn_inaccurate("There is no memory to check the data between the vertices of this mesh.")
    return errors


def _has_varying_data(problem: Solver) -> bool:
    equations, has_collar = problem.equations, not problem.domain.geometry.in_omega.all()
    data = [getattr(problem, "f", None), *(problem.bounds or ())]
    # Without a collar, a g that acts beyond ∂Ω is constant.
    data += [term.spec.g for term in equations.terms if has_collar or term.traits.regional]
    is_constant = all(isinstance(x, Real | dolfinx.fem.Constant | None) for x in data)
    return not is_constant or getattr(problem, "F", None) is not None


class _Probe:
    """Compares a solved problem with the same one on the probe mesh.

    `loads`, `bounds` and `exterior` yield how u would change, and each vertex's share of the blame.

    Attributes:
        halvings: The prolongations that lead from the solved mesh to the probe mesh.
    """

    def __init__(
        self, pose: Callable[[Domain], Solver], problem: Solver, solved: list[Snapshot]
    ) -> None:
        self._problem, self._solved, self._mesh = problem, solved, problem.domain.geometry
        meshes, self.halvings = [self._mesh], []
        while len(meshes) < 2 or len(meshes[-1].cells) < PROBE_CELLS[self._mesh.dim - 1]:
            mesh, origins = halved_geometry(problem.domain, meshes[-1])
            self.halvings.append(prolongation(meshes[-1], origins))
            meshes.append(mesh)
        self._fine = _posed(pose, problem.domain, meshes)
        del self.halvings[len(meshes) - 1 :]
        self._children = meshes[-1].cells.reshape(len(self._mesh.cells), -1)
        identity = sparse.eye_array(len(self._mesh.points), format="csr")
        self._carry = reduce(lambda product, step: step @ product, self.halvings, identity)
        space, equations = self._fine.space, self._fine.equations
        equations.read_given()
        self._is_unknown = at_vertices(space, np.ones(space.unknowns.own_count)) > 0
        self._load = self._fine.load()
        self._given = at_vertices(space, np.zeros(space.unknowns.own_count), equations.given.values)
        self._u = np.where(self._is_unknown, [self._carry @ x.inside for x in solved], self._given)

    def _residual(self, u: np.ndarray) -> np.ndarray:
        """Of F and f on the probe mesh."""
        fine = self._fine
        for values, part in zip(u, scalar_parts(fine.u)):
            fine.domain.numbering.scatter(values, part)
        residual = fine.equations.local.residual() - self._load
        return at_vertices(fine.space, np.nan_to_num(residual, posinf=0, neginf=0))

    def loads(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The solved mesh integrates F and f inexactly, or has interpolated what is in them."""
        space, equations = self._problem.space, self._problem.equations
        own = at_vertices(space, equations.local.residual() - equations.load)
        missed = own - self._residual(self._u) @ self._carry
        blame = np.abs([x * u.influence / (u.size or 1) for x, u in zip(missed, self._solved)])
        if blame.any():
            yield response(self._problem, missed), blame.sum(axis=0)

    def short_waves(self) -> np.ndarray:
        """The errors from the part of a load that no P1 function on the solved mesh follows."""
        loads = self._residual(self._fine.equations.given.baselines[:, None] + 0 * self._u)
        errors = np.zeros((len(loads), len(self._mesh.points)))
        hats = _mass_matrix(self._fine.domain.geometry) @ self._carry
        for k in np.flatnonzero(loads.any(axis=1)):
            u, waves, lost = self._solved[k], _misfit(hats, loads[k], self._is_unknown[k]), 0.0
            # What cancels on the way to the next coarser mesh meets 2^order times its stiffness.
            for step in reversed(self.halvings):
                gross, waves = (lost + np.abs(waves)) @ step, waves @ step
                lost = (gross - np.abs(waves)) / 2**u.traits.order
            np.divide(lost * hats.sum(axis=0), u.stiffness, errors[k], where=u.stiffness > 0)
        return errors

    def barriers(self) -> np.ndarray:
        """The errors from a coefficient κ of ∇u·∇v that varies within a cell.

        A flux across its layers meets the mean of 1/κ, but P1 takes 1 over the mean of κ.
        """
        mesh, space, equations = self._mesh, self._fine.space, self._problem.equations
        errors = np.zeros((space.block_size, len(mesh.points)))
        if not equations.local.differentiates:
            return errors
        self._residual(self._u)  # which sets u
        matrix = self._fine.equations.local.jacobian(np.ones(space.block_size))
        local = at_vertices(space, np.abs(matrix.diagonal(space.unknowns.own.start)))
        local /= _laplacian_diagonal(space.domain.geometry)
        others = (equations.weights - equations.local_weights).sum(axis=1)
        others = at_vertices(self._problem.space, others) / _laplacian_diagonal(mesh)
        is_within = np.diff(self._carry.indptr) == mesh.dim + 1  # and not on a facet
        for k, u in enumerate(self._solved):
            kappa = local[k, self._children] + others[k, mesh.cells].max(axis=1, keepdims=True)
            counted = (is_within & self._is_unknown[k])[self._children] & (kappa > 0)
            shares = counted / np.maximum(counted.sum(axis=1, keepdims=True), 1)
            mean, inverse = np.vecdot(shares, kappa), np.vecdot(shares, 1 / (kappa + ~counted))
            slopes = [mesh.gradients(x[mesh.cells]) for x in (u.inside, u.influence)]
            gaps = np.abs(np.vecdot(*slopes) * mean * (mean * inverse - 1)) * mesh.volumes
            np.add.at(errors[k], mesh.cells, gaps[:, None] / (mesh.dim + 1))
        return errors

    def bounds(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Where u passes through a bound, the whole cell has to give way."""
        space, carry = self._fine.space, self._carry.tocoo()
        limits = Bounds(self._fine.bounds, space, np.zeros(space.block_size)).limits
        lower, upper = (at_vertices(space, x) for x in limits)
        depths = np.abs(np.clip(self._u, lower, upper) - self._u) * self._is_unknown
        lifts = np.zeros((len(depths), len(self._mesh.points)))
        for lift, depth, u in zip(lifts, depths, self._solved):
            np.maximum.at(lift, carry.col, depth[carry.row] * (u.stiffness[carry.col] > 0))
        if lifts.any():
            held = (lifts > 0) | np.array([u.in_contact for u in self._solved])
            change = response(self._problem, lifts, held=held)
            blame = [x * np.abs(u.influence) * u.stiffness / (u.size or 1)
                     for x, u in zip(lifts, self._solved)]  # fmt: skip
            yield change, np.sum(blame, axis=0)

    def exterior(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The vertices hold g inexactly. Two passes tell what the mean difference does to u."""
        problem, equations, fine = self._problem, self._problem.equations, self._fine
        x = equations.rows.vector(equations.guess() - equations.baseline_of_row())
        for term, twin in zip(equations.terms, fine.equations.terms):
            if term not in equations.active or term.traits.is_compact:
                continue
            mesh, data, u = fine.domain.geometry, term.exterior, self._solved[term.component or 0]
            weights = mesh.patch_volumes * ~mesh.is_interior
            weights *= mesh.touches_omega | (term.assembler.reach > 0)
            missed = (weights * (twin.g - self._carry @ term.g)) @ self._carry
            missed[self._mesh.is_interior] = 0
            if data.sampled_cells is not None:  # where g itself is integrated
                missed[self._mesh.cells[data.sampled_cells]] = 0
            means = np.divide(
                missed, weights @ self._carry, np.zeros_like(missed), where=missed != 0
            )
            if np.abs(means).max() <= _ROUNDING * np.abs(term.g).max():
                continue
            unknowns, residuals = equations.unknowns_of(term, x), []
            for values in data.vertex_values, data.vertex_values + means:
                heights = term.space.subdomain.values(unknowns, values)
                found = term.assembler.evaluate_once(heights, replace(data, vertex_values=values))
                residuals.append(term.factor * term.placed(found.residual.array_r))
            load = at_vertices(problem.space, residuals[0] - residuals[1])
            yield response(problem, load), np.abs(missed) * fading(self._mesh, u.traits)


def _posed(pose: Callable[[Domain], Solver], coarse: Domain, meshes: list[Geometry]) -> Solver:
    """On the last of these refinements, after dropping those for which there is no memory."""
    mesh = meshes[-1]
    try:
        domain = build(
            coarse.comm, lambda: Arrays(mesh.points[:, : mesh.dim], mesh.cells, mesh.in_omega)
        )
        domain.coarser, domain.curves = coarse, coarse.curves
        return pose(domain)
    except MemoryError:  # as with storage="dense"
        if len(meshes) == 1:
            raise
    meshes.pop()
    return _posed(pose, coarse, meshes)


def _laplacian_diagonal(geometry: Geometry) -> np.ndarray:
    others = geometry.inverse_edges
    squares = np.c_[(others.sum(axis=2) ** 2).sum(axis=1), (others**2).sum(axis=1)]
    return np.bincount(geometry.cells.ravel(), (squares * geometry.volumes[:, None]).ravel())


def _mass_matrix(geometry: Geometry) -> sparse.csr_array:
    """Over Ω."""
    cells, size = geometry.cells[geometry.in_omega], geometry.dim + 1
    entries = np.outer(geometry.volumes[geometry.in_omega], 1 + np.eye(size)) / (size * (size + 1))
    places = np.repeat(cells, size, axis=1).ravel(), np.tile(cells, size).ravel()
    return sparse.csr_array((entries.ravel(), places), (len(geometry.points),) * 2)


def _misfit(hats: sparse.csr_array, load: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """What is left of a load's known entries, less the nearest sum of the columns of `hats`."""
    roots = np.sqrt(hats.sum(axis=1))
    weights = np.divide(is_known, roots, np.zeros(len(load)), where=roots > 0)
    matrix = sparse.diags_array(weights) @ hats
    norms = sparse.linalg.norm(matrix, axis=0)
    matrix = matrix @ sparse.diags_array(1 / np.where(norms > 0, norms, 1))
    right = weights * load / (scale := np.abs(weights * load).max() or 1)
    fit = sparse.linalg.lsqr(matrix, right, atol=_ROUNDING, btol=_ROUNDING)[0]
    return (right - matrix @ fit) * roots * scale
