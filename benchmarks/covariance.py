"""Eigenpairs of covariances on large meshes, and the accuracy of an `IntegralOperator`."""

import time

import numpy as np
from _common import WORLD, header, in_child, peak_megabytes, row, run, square, timed
from scipy.special import roots_legendre

import dolfinx_nonlocal as nl

LENGTH = 0.4  # on (−1, 1)²


def distance(x, y):
    return np.linalg.norm(x - y, axis=0)


COVARIANCES = {
    "Gaussian": lambda x, y: np.exp(-np.sum((x - y) ** 2, axis=0) / LENGTH**2),
    "exponential": lambda x, y: np.exp(-distance(x, y) / LENGTH),
}


def eigenpairs(name, unknowns):
    nl.eigenpairs(nl.IntegralOperator(COVARIANCES[name]), square(100))  # loads the compiled tree
    domain, start = square(unknowns), time.process_time()
    seconds, (values, _) = timed(
        lambda: nl.eigenpairs(nl.IntegralOperator(COVARIANCES[name]), domain, 20)
    )
    used = WORLD.allreduce(np.array([time.process_time() - start, peak_megabytes() / 1024]))
    return len(domain.geometry.points), seconds, *used, values.tolist()


def gaussian_eigenvalues():
    """Products of those on the line, from Nyström's method."""
    x, weights = roots_legendre(60)
    on_line = np.linalg.eigvals(np.exp(-(np.subtract.outer(x, x) ** 2) / LENGTH**2) * weights).real
    return np.sort(np.outer(on_line, on_line), axis=None)[::-1][:20]


def table(unknowns, ranks):
    header("covariance", "unknowns", "ranks", "s", "CPU s", "GiB", "λ₁", "λ₂₀", "largest error")
    for name in COVARIANCES:
        count, *costs, values = in_child(eigenpairs, name, unknowns, ranks=ranks)
        error = np.abs(values / gaussian_eigenvalues() - 1).max() if name == "Gaussian" else ""
        row(name, count, ranks, *costs, f"{values[0]:.7f}", f"{values[-1]:.7f}", error)


def small():
    table(10_000, 1)


def large():
    table(100_000, 1)


def two_ranks():
    table(100_000, 2)


def accuracy():
    """The default tolerance against a far smaller one: the largest relative error of a row."""
    domains = (
        nl.meshes.interval(WORLD, 0, 1, h=1 / 200, grading=2),
        nl.meshes.disk(WORLD, 0.5, h=1 / 16),
        nl.meshes.ball(WORLD, 0.5, h=1 / 3),
    )
    kernels = {
        "exp(−5r)": (lambda x, y: np.exp(-5 * distance(x, y)), 0),
        "exp(−25r²)": (lambda x, y: np.exp(-25 * distance(x, y) ** 2), 0),
        "exp(−50r)": (lambda x, y: np.exp(-50 * distance(x, y)), 0),
        "cos 10r": (lambda x, y: np.cos(10 * distance(x, y)), 0),
        "log r": (lambda x, y: np.log(distance(x, y)), 0),
        "(1 + x₁)/√r": (lambda x, y: 1 + x[0], 0.5),
    }
    header("kernel", "1D", "2D", "3D")
    for name, arguments in kernels.items():
        errors = []
        for domain, least in zip(domains, (1e-10, 1e-8, 5e-7)):
            operator = nl.IntegralOperator(*arguments)
            forms = (nl.NonlocalForm(operator, domain, assembly_tol=tol) for tol in (1e-5, least))
            matrices = [form.jacobian() for form in forms]
            found, best = (matrix.getDenseArray() for matrix in matrices)
            errors.append((np.abs(found - best).sum(axis=1) / np.abs(best).sum(axis=1)).max())
        row(name, *errors)


if __name__ == "__main__":
    run(globals(), small, large, two_ranks, accuracy)
