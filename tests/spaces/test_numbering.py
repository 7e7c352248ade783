"""Functions are read by their own dofmaps, and only on the mesh that the Domain was made for."""

import basix.ufl
import numpy as np
import pytest
import ufl
from mpi4py import MPI

from dolfinx import fem, mesh  # isort: skip

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.data.exterior.reading import continuation, exterior_data
from dolfinx_nonlocal.data.fields import depends_on
from dolfinx_nonlocal.data.load import load_vector

COMM = MPI.COMM_WORLD


def square():
    return nl.Domain(mesh.create_unit_square(COMM, 5, 4), lambda x: x[0] < 0.6)


def plane(x):
    return 1 + 10 * x[0] - 3 * x[1]


def vector_and_mixed(domain):
    vector = basix.ufl.element("P", "triangle", 1, shape=(2,))
    parts = [basix.ufl.element("P", "triangle", 2), vector, domain.V.ufl_element()]
    elements = vector, basix.ufl.mixed_element(parts)
    return [fem.Function(fem.functionspace(domain.mesh, element)) for element in elements]


def boundary_values(domain, g):
    return exterior_data(domain, g, density=None, horizon=0, tol=1e-5).vertex_values


@pytest.mark.parallel
def test_components_are_read_and_written():
    domain = square()
    numbering, (w, z) = domain.numbering, vector_and_mixed(domain)
    expected, load = plane(domain.geometry.points.T), load_vector(domain, plane, 1e-5)
    collapsed = z.sub(2).collapse(), z.sub(1).collapse().sub(1)
    for u in w.sub(0), w.sub(1), z.sub(2), z.sub(1).sub(1), *collapsed:
        u.x.array[:] = 7
        u.interpolate(plane)
        assert numbering.gather(u) == pytest.approx(expected)
        assert load_vector(domain, u, 1e-5) == pytest.approx(load)
        assert boundary_values(domain, u) == pytest.approx(expected * ~domain.geometry.is_interior)

        interpolated, u.x.array[:] = u.x.array.copy(), 7
        numbering.scatter(expected, u)
        assert u.x.array == pytest.approx(interpolated)


def test_components_of_higher_degree_and_in_expressions_are_read():
    domain = square()
    z = vector_and_mixed(domain)[1]
    z.x.array[:] = 7
    z.sub(0).interpolate(plane)
    z.sub(1).sub(1).interpolate(plane)
    data = z.sub(0) + z.sub(1).sub(1) - ufl.split(z)[1][1]
    assert load_vector(domain, data, 1e-5) == pytest.approx(load_vector(domain, plane, 1e-5))
    expected = plane(domain.geometry.points.T) * ~domain.geometry.is_interior
    assert boundary_values(domain, data) == pytest.approx(expected)


def test_values_may_be_infinite_where_gather_refuses():
    domain = square()
    bound = np.where(domain.geometry.points[:, 0] > 0.5, np.inf, 0)
    u = domain.numbering.function(bound, "bound")
    np.testing.assert_array_equal(domain.numbering.values(u), bound)
    with pytest.raises(ValueError, match="u is NaN or infinite"):
        domain.numbering.gather(u)


@pytest.mark.parallel
def test_a_mesh_moved_on_one_rank_is_refused_on_all():
    domain = square()
    u, x = fem.Function(domain.V), domain.mesh.geometry.x
    shift = 0.1 * (COMM.rank == COMM.size - 1)
    x[0, 1] += shift
    for read in [
        lambda: domain.numbering.gather(u),
        lambda: load_vector(domain, 1.0, 1e-5),
        lambda: boundary_values(domain, 0.0),
        lambda: continuation(domain, np.zeros(len(domain.geometry.points)), horizon=np.inf),
    ]:
        with pytest.raises(ValueError, match=r"mesh was moved.*Make a new one"):
            read()
    x[0, 1] -= shift
    assert not domain.numbering.gather(u).any()
    x *= 2
    stretched = nl.Domain(domain.mesh, domain.omega_cells)
    assert load_vector(stretched, 1.0, 1e-5).sum() == pytest.approx(4 * 0.6)


def test_data_that_contain_the_unknown_are_recognised():
    domain = square()
    u, (w, z) = fem.Function(domain.V), vector_and_mixed(domain)
    alias, (first, middle, last) = fem.Function(domain.V, u.x), ufl.split(z)
    for data in u, 1 - u**3, ufl.gt(u, 0), alias.dx(0):
        assert depends_on(data, u)
    for data in 1.0, None, plane, u.copy(), 2 * w.sub(0), fem.Constant(domain.mesh, 1.0):
        assert not depends_on(data, u)
    for data in z.sub(1).sub(1), first * middle[1], ufl.div(middle), z.sub(1)[1], ufl.dot(z, z):
        assert depends_on(data, z.sub(1).sub(1))
    for data in z.sub(2), z.sub(1).sub(0), first * last + middle[0].dx(1), z.sub(1)[0]:
        assert not depends_on(data, z.sub(1).sub(1))
