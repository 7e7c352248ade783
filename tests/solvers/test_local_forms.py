"""The UFL form F of a problem is right, or says what is wrong with it."""

import dolfinx
import pytest
import ufl
from dolfinx import fem
from tools import WORLD, error

import dolfinx_nonlocal as nl

OPERATOR = nl.FractionalLaplacian(0.5)


def line(**keywords):
    domain = nl.meshes.interval(WORLD, -1, 1, h=1 / 8, **keywords)
    return domain, fem.Function(domain.V), ufl.TestFunction(domain.V)


def solved(domain, u, F):
    u.x.array[:] = 0
    return domain.numbering.gather(nl.NonlocalProblem(OPERATOR, domain, f=1, u=u, F=F).solve())


def right_half(domain, tag):
    cells = dolfinx.mesh.locate_entities(domain.mesh, 1, lambda x: x[0] > -1e-9)
    tags = dolfinx.mesh.meshtags(domain.mesh, 1, cells, tag)
    return ufl.Measure("dx", domain.mesh, subdomain_data=tags)


def test_measures_with_different_tags_add_up():
    domain, u, v = line(collar=0.5)
    both = solved(domain, u, u * v * domain.dx + u * v * right_half(domain, 1)(1))
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    assert error(both, solved(domain, u, ufl.conditional(x > 0, 2, 1) * u * v * domain.dx)) < 1e-9


def test_integral_that_meets_no_unknown_warns():
    domain, u, v = line()
    with pytest.warns(UserWarning, match='over ds in F meets no unknown.*boundary="neumann"'):
        nl.NonlocalProblem(OPERATOR, domain, u=u, F=v * ufl.ds)
    with pytest.warns(UserWarning, match=r"over dx\(1\) in F meets no unknown.*tags"):
        nl.NonlocalProblem(OPERATOR, domain, u=u, F=u * v * right_half(domain, 7)(1))
    nl.NonlocalProblem(OPERATOR, domain, u=u, F=v * ufl.ds, boundary="neumann")
    # The gradient of an inner vertex's basis function does reach the boundary.
    nl.NonlocalProblem(OPERATOR, domain, u=u, F=v.dx(0) * ufl.ds)


@pytest.mark.parallel
def test_interior_facets_are_right_or_refused():
    def solution(comm, ghosts):
        domain = nl.Domain(dolfinx.mesh.create_interval(comm, 16, [-1, 1], ghost_mode=ghosts))
        u, v = fem.Function(domain.V), ufl.TestFunction(domain.V)
        return solved(domain, u, ufl.jump(u.dx(0)) * ufl.jump(v.dx(0)) * ufl.dS)

    modes = dolfinx.mesh.GhostMode
    serial = solution(WORLD.Split(WORLD.rank), modes.none)
    assert error(solution(WORLD, modes.shared_facet), serial) < 1e-8
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="no ghost cells"):
            solution(WORLD, modes.none)
        square = dolfinx.mesh.create_unit_square(WORLD, 4, 4, ghost_mode=modes.none)
        bar = dolfinx.mesh.create_unit_interval(WORLD, 16, ghost_mode=modes.none)
        for mesh, measure in ((square, ufl.dS), (bar, ufl.ds)):
            domain = nl.Domain(mesh)
            with pytest.raises(ValueError, match="no ghost cells"):
                solved(domain, fem.Function(domain.V), ufl.TestFunction(domain.V)("+") * measure)


@pytest.mark.parallel
def test_component_as_the_unknown():
    domain, u, v = line()
    expected = solved(domain, u, u * v * domain.dx)
    w = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1, (2,))))
    part, collapsed = w.sub(1), w.function_space.sub(1).collapse()[0]
    for space in (domain.V, collapsed, part.function_space):
        F = part * ufl.TestFunction(space) * domain.dx
        assert error(solved(domain, part, F), expected) < 1e-9
    assert not w.x.array[::2].any()
    for alias in (w[1], w.sub(1)):
        with pytest.raises(ValueError, match="under another name"):
            nl.NonlocalProblem(OPERATOR, domain, u=part, F=alias * v * domain.dx)
