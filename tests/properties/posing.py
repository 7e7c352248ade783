"""From a `Case` to a solver, through the public interface alone.

Values come back in plain units, with the shape (components, vertices), and in an order that neither
the units nor the partition change.
"""

import functools
from dataclasses import replace

import numpy as np
import ufl
from cases import BOUNDS, FORMS, Field, Units
from dolfinx import fem, la
from mpi4py import MPI
from scipy.spatial import KDTree

import dolfinx_nonlocal as nl

WORLD = MPI.COMM_WORLD


@functools.cache
def plain_mesh(dim, cells, graded, collar):
    """Points, cells, and which of those are in Ω."""
    ticks = np.linspace(-1, 1, cells + 1)
    ticks = np.sin(np.pi / 2 * ticks) if graded else ticks
    outer = np.linspace(1, 1.5, 2 + cells // 8)[1:] if collar else np.zeros(0)
    ticks = np.r_[-outer[::-1], ticks, outer]
    points = np.stack(np.meshgrid(*[ticks] * dim), axis=-1).reshape(-1, dim)
    n = len(ticks)
    if dim == 1:
        simplices = np.arange(n - 1)[:, None] + [0, 1]
    else:
        corners = np.arange(n * n).reshape(n, n)[:-1, :-1].reshape(-1, 1)
        simplices = np.r_[corners + np.array([0, 1, n + 1]), corners + np.array([0, n, n + 1])]
    return points, simplices, (abs(points[simplices].mean(axis=1)) < 1).all(axis=1)


@functools.lru_cache(4)  # MPI has room for only so many meshes
def make_domain(length, *mesh):
    points, cells, in_omega = plain_mesh(*mesh)
    return nl.meshes.from_arrays(WORLD, length * points, cells, np.flatnonzero(in_omega))


def domain_of(case):
    return make_domain(case.units.length, case.dim, case.cells, case.graded, case.collar)


class Posed:
    """A case's `solver`. It may be posed on another `domain`, or on a `loaded` result."""

    def __init__(self, case, domain=None, loaded=None):
        self.case, length = case, case.units.length
        self.domain = domain = loaded.domain if loaded else domain or domain_of(case)
        own = domain.V.tabulate_dof_coordinates()[: domain.V.dofmap.index_map.size_local]
        points = self.plain(np.concatenate(WORLD.allgather(own))).T
        self.points = points[:, np.lexsort(points.round(14))]
        self.in_omega = (abs(self.points) <= 1 + 1e-14).all(axis=0)
        self.operator = case.model.make(abs(length), self.plain)
        self.count = 2 if case.solver in ("mixed", "twins") else 1
        self.acted_on = range(2 if case.solver == "twins" else 1)
        V = domain.V if self.count == 1 else fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
        self.u = loaded.u if loaded else fem.Function(V)
        self.heights = case.units.height * np.array([[1], [case.units.partner]])[: self.count]
        self.placing = {"boundary": case.boundary, "storage": case.storage}
        if case.dirichlet:
            self.placing["dirichlet"] = lambda x: self.plain(x)[0] < -1

        # Where F is not monotone, an iteration may wander through all its steps.
        may_wander = FORMS[case.F].reaction < 0 or FORMS[case.F].sine
        self._options = {"petsc_options": {"snes_max_it": 30}} if may_wander else {}
        self._load, self._f = fem.Function(domain.V), fem.Function(domain.V)
        self._levels = [fem.Constant(domain.mesh, 0.0) for _ in self.acted_on]
        self.form = self._local_form()
        self.solver = self._problem(loaded) if case.solver == "problem" else self._system()
        self.change(case)
        if case.guess.size and not loaded:
            self.set_values(case.guess(self.points))

    def plain(self, x):
        return x / self.case.units.length

    def _vertex_of_dof(self, V):
        return KDTree(self.points.T).query(self.plain(V.tabulate_dof_coordinates()))[1]

    def gathered(self, array, V):
        """A local array on V, at all vertices and as it is."""
        own = slice(V.dofmap.index_map.size_local)
        whole = np.zeros((self.points.shape[1], V.dofmap.bs))
        whole[self._vertex_of_dof(V)[own]] = array.reshape(-1, V.dofmap.bs)[own]
        return WORLD.allreduce(whole.T)

    def function(self, values, u=None):
        """The function with these values at all vertices, or `u` set to them."""
        u = fem.Function(self.domain.V) if u is None else u
        u.x.array[:] = values.T[self._vertex_of_dof(u.function_space)].ravel()
        return u

    def values(self):
        scaled = self.gathered(self.u.x.array, self.u.function_space)
        return scaled / self.heights - self.case.units.offset

    def set_values(self, values):
        self.function(self.heights * (values + self.case.units.offset), self.u)

    def solve(self):
        """The values in Ω."""
        self.solver.solve()
        return self.values()[:, self.in_omega]

    def change(self, case):
        """Take another f, size of g and strength of F, as a user does between two solves."""
        self.case, load = case, case.f(self.points)
        is_in_F = case.solver != "problem" or case.F == "load"
        self.function(load * is_in_F, self._load)
        self.function(load * (not is_in_F) * self._force(0), self._f)
        for level, (height,) in zip(self._levels, self.heights):
            level.value = height * (case.g.size + case.units.offset)
        for name, constant in self._constants.items():
            constant.value = getattr(FORMS[case.F], name)

    def g(self, k):
        """The keyword for component k."""

        def formula(x):  # constant beyond the mesh
            within = np.clip(self.plain(x), self.points.min(), self.points.max())
            return self.heights[k, 0] * (self.case.g(within) + self.case.units.offset)

        flat = self.case.g.shape == "flat"
        return {"g": self._levels[k] if flat else formula} if self.case.has_g else {}

    def limits(self):
        """Both bounds, like the values."""
        limits = np.array([-np.inf, np.inf])[:, None, None] + np.zeros(self.values().shape)
        for limit, bound in zip(limits, BOUNDS[self.case.bounds]):
            if bound is not None:
                limit[self.acted_on] = bound(self.points)
        return limits

    def _bounds(self):
        """The keyword."""
        if self.case.bounds == "none":
            return {}
        limits = self.heights * (self.limits() + self.case.units.offset)
        pair = [self.function(x, fem.Function(self.u.function_space)) for x in limits]
        return {"bounds": tuple(pair if self.case.units.height > 0 else pair[::-1])}

    def _force(self, k):
        """The unit of Lu for component k."""
        model, (height,) = self.case.model, self.heights[k]
        size = abs(height) ** (model.degree - 1) / abs(self.case.units.length) ** model.order
        return np.sign(height) * size

    def _constant(self, value):
        return fem.Constant(self.domain.mesh, float(value))

    def _local_form(self):
        """All numbers are Constants, so that few forms need compiling."""
        case, constant, local = self.case, self._constant, FORMS[self.case.F]
        u, v = self.u, ufl.TestFunction(self.u.function_space)
        self._parts = [(u, v)] if self.count == 1 else [(u[0], v[0]), (u[1], v[1])]
        offset, length = constant(case.units.offset), constant(case.units.length)
        plain = [u / constant(h) - offset for (u, _), (h,) in zip(self._parts, self.heights)]
        self._constants = k = {name: constant(0) for name in local._fields}
        self._factors = [constant(case.units.equation), constant(1)]

        def source(w):
            total = k["reaction"] * w - self._load if any(local) else -self._load
            if local.advection:
                total += k["advection"] * length * w.dx(0)
            if local.cubic or local.sine:
                total += k["cubic"] * w**3 + k["sine"] * ufl.sin(2 * np.pi * w)
            return total

        sources = [source(w) for w in plain]
        if case.solver == "mixed":
            sources = [sources[1], plain[1] - plain[0]]
        if case.solver == "twins":
            sources = [sources[0] + plain[0] - plain[1], sources[1] + plain[1] - plain[0]]
        forces = [constant(self._force(k)) for k in range(self.count)]
        rows = zip(self._factors, forces, sources, self._parts)
        return sum(a * force * source * v for a, force, source, (_, v) in rows) * self.domain.dx

    def _problem(self, loaded):
        arguments = {"operator": self.operator, "f": self._f, **self._bounds()}
        arguments |= {"F": None if self.case.F == "none" else self.form, **self.g(0)}
        if loaded:
            problem = loaded.problem(**{name: arguments[name] for name in loaded.missing})
        else:
            arguments |= self.placing | self._options
            problem = nl.NonlocalProblem(domain=self.domain, u=self.u, **arguments)
        self._factors[0].value = problem.c
        return problem

    def _system(self):
        F = self.form
        for k in self.acted_on:
            F = self._factors[k] * nl.term(self.operator, *self._parts[k], **self.g(k)) + F
        return nl.System(F, self.u, self.domain, **self._bounds() | self.placing | self._options)


class Judge(Posed):
    """A case in plain units, with `NonlocalForm`s in the place of a solver."""

    def __init__(self, case):
        solver = "system" if case.solver == "problem" else case.solver
        super().__init__(replace(case, solver=solver, units=Units(), guess=Field()))

    def _system(self):
        keywords = self.placing | self.g(0) | {"storage": "dense", "assembly_tol": 1e-7}
        self.nonlocal_form = nl.NonlocalForm(self.operator, self.domain, **keywords)

    def _at_vertices(self, at_unknowns):
        array = fem.Function(self.domain.V).x.array
        array[self.nonlocal_form.free_dofs] = at_unknowns
        return self.gathered(array, self.domain.V)[0]

    def has_equation(self):
        mask = np.array([self.in_omega] * self.count)
        mask[self.acted_on] = self._at_vertices(1) > 0
        return mask

    def parts(self, values):
        """The nonlocal and the local residual."""
        self.set_values(values)
        vector = fem.assemble_vector(fem.form(self.form))
        vector.scatter_reverse(la.InsertMode.add)
        form, pairs = self.nonlocal_form, np.zeros(values.shape)
        for k in self.acted_on:
            pairs[k] = self._at_vertices(form.residual(self.function(values[k])).array / form.c)
        return np.array([pairs, self.gathered(vector.array, self.u.function_space)])

    def stiffness(self, values):
        """The diagonal of the frozen matrix."""
        diagonals = np.zeros(values.shape)
        for k in self.acted_on:
            frozen = self.nonlocal_form.frozen(self.function(values[k]))
            diagonals[k] = self._at_vertices(frozen.getDiagonal().array)
        return diagonals
