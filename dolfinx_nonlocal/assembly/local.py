"""A user's UFL form: checked against the unknowns, compiled and assembled by DOLFINx."""

from collections import defaultdict

import basix
import dolfinx
import numpy as np
import ufl
from scipy import sparse
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_nonlocal.linalg.csr import own_rows
from dolfinx_nonlocal.linalg.matrix import Sparse
from dolfinx_nonlocal.spaces.components import components_in
from dolfinx_nonlocal.spaces.domain import Domain
from dolfinx_nonlocal.spaces.rows import Rows
from dolfinx_nonlocal.spaces.space import Space
from dolfinx_nonlocal.support.checks import warn
from dolfinx_nonlocal.support.parallel import on_any_rank

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}


class LocalForm:
    """A compiled form, whose measures may carry different tags."""

    def __init__(self, form: ufl.Form) -> None:
        self._parts = [dolfinx.fem.form(part) for part in _split_by_tags(form)]

    def vector(self) -> np.ndarray:
        """A linear form's values, of which those at this rank's owned dofs are complete."""
        vector = dolfinx.fem.assemble_vector(self._parts[0])
        for part in self._parts[1:]:
            dolfinx.fem.assemble_vector(vector.array, part)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return vector.array

    def rows(self, unknowns: Rows, tested: np.ndarray | None = None) -> sparse.csr_array:
        """This rank's rows of a bilinear form's matrix, cut down as by `Rows.restrict`."""
        # Not at import: it loads PETSc's HDF5 for the whole process, and a later h5py binds to it.
        from dolfinx.fem.petsc import assemble_matrix

        parts = []
        for form in self._parts:
            restricted = unknowns.restrict(whole := assemble_matrix(form), tested)
            parts.append(own_rows(restricted))
            # Nothing may stay behind on the mesh's own communicator.
            whole.destroy()
            restricted.destroy()
        return sum(parts[1:], parts[0])

    def matrix(self, unknowns: Rows) -> Sparse:
        """The same, of all ranks."""
        return Sparse.of(unknowns, self.rows(unknowns))


def _split_by_tags(form: ufl.Form) -> list[ufl.Form]:
    """DOLFINx takes one set of tags for each kind of measure in a form.

    As there, a measure without tags of its own uses the first set of its kind.
    """
    known = defaultdict[str, dict[int, object]](dict)  # for each kind its sets of tags, by `id`
    for integral in form.integrals():
        if (tags := integral.subdomain_data()) is not None:
            known[integral.integral_type()][id(tags)] = tags
    parts = defaultdict[int, list[ufl.Integral]](list)
    for integral in form.integrals():
        of_kind, tags = known[integral.integral_type()], integral.subdomain_data()
        if tags is None:
            parts[0].append(integral.reconstruct(subdomain_data=next(iter(of_kind.values()), None)))
        else:
            parts[list(of_kind).index(id(tags))].append(integral)
    return [ufl.Form(integrals) for integrals in parts.values()]


def check_integrals(F: ufl.Form, space: Space, is_tested: np.ndarray) -> None:
    """Refuse an integral that DOLFINx would get wrong, and warn of one that has no effect.

    Args:
        F: A form whose first argument is a P1 test function.
        space: That of the unknown.
        is_tested: Where each component of the test function gives an equation, as own values.
    """
    domain, numbering = space.domain, space.domain.numbering
    has_equations = on_any_rank(space.comm, is_tested.any())
    is_tested = numbering.ghosts.read(is_tested.T).T > 0  # at the local vertices
    if any(mesh != domain.mesh.ufl_domain() for mesh in F.ufl_domains()):
        raise ValueError("F lives on another mesh than the domain.")
    test, idle = F.arguments()[0], set()
    for integral in (each for part in _split_by_tags(F) for each in part.integrals()):
        if (kind := integral.integral_type()) not in _MEASURES:
            continue
        components = components_in(ufl.Form([integral]), test)
        if not components:  # UFL has simplified the integrand to 0
            continue
        vertices = np.searchsorted(numbering.local_vertices, _vertices_under(integral, domain))
        if not on_any_rank(domain.comm, is_tested[components][:, vertices].any()):
            tag = integral.subdomain_id()
            idle.add(_MEASURES[kind] + ("" if tag == "everywhere" else f"({tag})"))
    if idle and has_equations:
        remedy = "Check its tags, and that the measure was given them as subdomain_data."
        has_ds = any(name.startswith("ds") for name in idle)
        if has_ds and space.is_enclosed:
            remedy = (
                "ds is the boundary of the whole mesh, collar included. Where a collar covers ∂Ω, "
                "its facets are inner ones, which dS integrates over. Otherwise check the tags."
            )
        elif has_ds:
            remedy = (
                "ds is the boundary of the whole mesh, where u is given. For a flux or a Robin "
                'condition, use boundary="neumann"; with tags, check that they mark such facets.'
            )
        warn(
            f"The integral over {' and '.join(sorted(idle))} in F meets no unknown, so it has no "
            f"effect. {remedy}"
        )


def _differentiates_test_function(integral: ufl.Integral) -> bool:
    return any(
        isinstance(node, ufl.classes.Derivative) and ufl.algorithms.extract_arguments(node)
        for node in unique_pre_traversal(integral.integrand())
    )


def _vertices_under(integral: ufl.Integral, domain: Domain) -> np.ndarray:
    """On this rank, the vertices whose test functions may contribute to the integral."""
    corners, entities = _corners(domain), _entities(integral, domain)
    if integral.integral_type() == "cell":
        return corners[entities].ravel()
    cells, facets = entities.reshape(-1, 2).T
    if _differentiates_test_function(integral):
        return corners[cells].ravel()
    on_facet = np.array(basix.topology(domain.mesh.basix_cell())[domain.dim - 1])
    return corners[cells[:, None], on_facet[facets]].ravel()


def _corners(domain: Domain) -> np.ndarray:
    """The vertices of this rank's cells in DOLFINx's order, shape (cells, dim + 1)."""
    return domain.numbering.vertex_of_dof[domain.V.dofmap.list]


def _entities(integral: ufl.Integral, domain: Domain) -> np.ndarray:
    """As DOLFINx lists them: cells, or each facet's cell and its place in that cell in turn."""
    kind, tags, ids = integral.integral_type(), integral.subdomain_data(), integral.subdomain_id()
    topology, ids = domain.mesh.topology, ids if isinstance(ids, tuple) else (ids,)
    if isinstance(tags, list) and "everywhere" not in ids:
        return np.array([k for tag, listed in tags if tag in ids for k in np.ravel(listed)], int)
    dim = topology.dim - (kind != "cell")
    topology.create_connectivity(dim, topology.dim)
    topology.create_connectivity(topology.dim, dim)
    entities = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    if "everywhere" not in ids:
        tagged = [] if tags is None else tags.indices[np.isin(tags.values, ids)]
        entities = entities[np.isin(entities, tagged)]
    if kind != "cell":
        entities = _facets_of_kind(kind, entities, domain)
    return dolfinx.fem.compute_integration_domains(
        dolfinx.fem.IntegralType[kind], topology, entities
    )


def _facets_of_kind(kind: str, facets: np.ndarray, domain: Domain) -> np.ndarray:
    """The exterior or the interior ones among these. Refuses those that a partition has spoilt."""
    topology, is_ds = domain.mesh.topology, kind == "exterior_facet"
    cell_counts = np.diff(topology.connectivity(domain.dim - 1, domain.dim).offsets)[facets]
    exterior = np.intersect1d(facets, dolfinx.mesh.exterior_facet_indices(topology))
    is_spoilt = not is_ds and int(np.count_nonzero(cell_counts == 1)) > len(exterior)
    if domain.dim == 1:  # where DOLFINx takes a vertex between ranks for an end of the mesh
        listed = dolfinx.fem.compute_integration_domains(
            dolfinx.fem.IntegralType.exterior_facet, topology, exterior
        )
        ends = _corners(domain)[listed[::2], listed[1::2]]
        is_spoilt |= not np.isin(ends, domain.geometry.boundary.facets).all()
    if on_any_rank(domain.comm, is_spoilt):
        raise ValueError(
            f"F has an integral over {_MEASURES[kind]}, but the mesh has no ghost cells, so "
            "DOLFINx would get it wrong on the facets between ranks. Create the mesh with "
            "ghost_mode=dolfinx.mesh.GhostMode.shared_facet."
        )
    return exterior if is_ds else facets[cell_counts == 2]
