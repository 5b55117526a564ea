"""A smooth phase for coil maps.

The data fix only the direction of the coils' sensitivity vector at each pixel. A phase taken from any one reference
winds round that reference's nulls, and no smooth map can follow it there. Carrying the phase from each point to the
next needs no reference.
"""

import numpy as np
import scipy.fft


def smooth_gauge(vectors: np.ndarray) -> np.ndarray:
    """Unit vectors (*grid, coils), each turned in phase so that they differ little from their neighbours."""
    vectors, ndim = vectors.copy(), vectors.ndim - 1
    for axis in range(ndim):  # along a line, then across a plane, then through the volume
        corner = (slice(None),) * (axis + 1) + (slice(1),) * (ndim - axis - 1)
        path = np.moveaxis(vectors[corner], axis, 0)
        path[1:] *= np.exp(-1j * _phase_steps(path).cumsum(0))[..., None]
    return vectors * np.exp(-1j * _best_potential(vectors))[..., None].astype(vectors.dtype)


def _phase_steps(vectors: np.ndarray) -> np.ndarray:
    return np.angle(np.vecdot(vectors[:-1], vectors[1:]))


def _best_potential(vectors: np.ndarray) -> np.ndarray:
    """The phase whose differences best match the steps that are left across the path: Poisson's equation, by DCT."""
    grid = vectors.shape[:-1]
    divergence, laplacian = np.zeros(grid), np.zeros(grid)
    for axis, n in enumerate(grid):
        steps = _phase_steps(np.moveaxis(vectors, axis, 0))
        for later in range(axis + 1, len(grid)):  # they start at zero, and may grow beyond pi
            steps = np.unwrap(steps, axis=later)
        np.moveaxis(divergence, axis, 0)[...] += np.diff(steps, axis=0, prepend=0, append=0)
        np.moveaxis(laplacian, axis, -1)[...] += 2 * np.cos(np.pi * np.arange(n) / n) - 2
    laplacian.flat[0] = np.inf
    return np.asarray(scipy.fft.idctn(scipy.fft.dctn(divergence) / laplacian))
