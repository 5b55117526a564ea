"""Iterative linear algebra on arrays of any shape."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

Map = Callable[[np.ndarray], np.ndarray]


def solve_normal(normal: Map, rhs: np.ndarray, *, steps: int, precondition: Map = np.copy) -> np.ndarray:
    """At most `steps` of preconditioned conjugate gradients from zero."""

    def flat(function: Map) -> LinearOperator:
        return LinearOperator((rhs.size, rhs.size), lambda x: function(x.reshape(rhs.shape)).ravel(), dtype=rhs.dtype)

    size = float(np.abs(rhs).max()) or 1.0  # squares of the entries must stay within single precision
    with np.errstate(divide="ignore", invalid="ignore"):  # a direction that no sample sees has no curvature
        solution, _ = cg(flat(normal), rhs.ravel() / size, rtol=1e-3, maxiter=steps, M=flat(precondition))
    return size * solution.reshape(rhs.shape) if np.isfinite(solution).all() else np.zeros_like(rhs)


def largest_eigenvalue(normal: Map, shape: tuple[int, ...], steps: int) -> float:
    """Of a positive map, from below, by the Lanczos method."""
    vector = np.random.default_rng(0).standard_normal(shape).astype(np.complex64)
    vector /= np.linalg.norm(vector)
    previous, matrix, link = np.zeros_like(vector), np.zeros((steps + 1, steps + 1)), 0.0
    for i in range(steps):
        image = normal(vector)
        matrix[i, i] = along = float(np.vdot(vector, image).real)
        image = image - along * vector - link * previous
        matrix[i + 1, i] = link = float(np.linalg.norm(image))
        if link <= 1e-4 * along:
            break
        previous, vector = vector, image / link
    return float(np.linalg.eigvalsh(matrix[:steps, :steps])[-1])
