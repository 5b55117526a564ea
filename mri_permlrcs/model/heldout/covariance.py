"""What the model learns from a scan. Samples covary as (B^H B)[frames] x (the transform of maps x power)[distance]."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from .readouts import power_of

_RANK = 8
_PRIOR_OVERLAP = 0.02  # of a frame's energy: frames that share less of k-space are mostly taken to be alike
_RIDGE = 0.03  # of the power: what no filter is expected to predict
_LINES_PER_COEFFICIENT = 16  # a filter's error is then a few percent of what it leaves


def temporal_covariance(values: np.ndarray, cells: np.ndarray, *, alike: bool) -> np.ndarray:
    """B^H B as (frames, frames), with a unit diagonal, from the cells of k-space that frames have in common.

    `values` are (slots, frames, rows, ...), and `cells` gives the cell of each row.
    With `alike`, B is one row of phases.
    """
    frames, count = cells.shape[1], int(cells.max()) + 1
    if frames == 1:
        return np.ones((1, 1), np.complex64)
    target = (np.arange(frames)[:, None] * count + cells).ravel()
    weights = np.bincount(target)[target] ** np.float32(-0.5)
    sums = csr_array((weights.astype(np.float32), (target, np.arange(cells.size))), (frames * count, cells.size))
    grid = (sums @ values.reshape(cells.size, -1).view(np.float32)).view(np.complex64).reshape(frames, count, -1)
    energy = power_of(grid)
    shared = energy @ (energy > 0).T.astype(np.float32)
    prior = _PRIOR_OVERLAP * energy.sum() / frames + 1e-20
    flat = grid.reshape(frames, -1)
    likeness = (flat @ flat.conj().T + prior * (shared < prior)) / (np.sqrt(shared * shared.T) + prior)
    # A frame's likeness to itself holds its noise, so its best match stands in for it.
    np.fill_diagonal(likeness, 0)
    np.fill_diagonal(likeness, np.abs(likeness).max(axis=1))
    sizes, courses = (part[..., -_RANK:] for part in np.linalg.eigh(likeness))
    if alike:
        sizes, courses = np.ones(1), np.exp(1j * np.angle(courses[:, -1:]))
    covariance = (courses * sizes.clip(0)) @ courses.conj().T
    covariance /= covariance.diagonal().real.max() + 1e-20
    np.fill_diagonal(covariance, 1)
    # Fine detail changes faster than the centre of k-space, which is what most frames have in common.
    lag = np.abs(np.arange(frames) - np.arange(frames)[:, None])
    return np.asarray(covariance * (0.85 + 0.45 / (3 + lag)), np.complex64)


def line_filters(table: np.ndarray, lines: np.ndarray, stencils: np.ndarray) -> np.ndarray:
    """For each stencil, the best linear prediction of a Cartesian line from the lines at those distances.

    The covariance of the lines is the transform of the coil maps times the image's power. Each column's is taken from
    the columns round it and never from itself, so it cannot learn the noise of the order that it is to judge.

    Args:
        table: (lines, columns, channels), in hybrid space.
        lines: (lines, axes), the phase encodes.
        stencils: (stencils, taps, axes). A distance of zero marks a tap that is not used.

    Returns:
        (stencils, columns, taps x channels, channels).
    """
    (count, taps, axes), (_, columns, channels) = stencils.shape, table.shape
    points = np.concatenate([np.zeros((count, 1, axes), int), stencils], axis=1)
    lags, lag_of = np.unique((points[:, None] - points[:, :, None]).reshape(-1, axes), axis=0, return_inverse=True)
    covariance = _lagged_products(table, lines, lags)

    width = np.clip(_LINES_PER_COEFFICIENT * taps * channels / len(lines) / 2, 1.5, max(columns / 12, 1.5))
    apart = np.arange(columns) - np.arange(columns)[:, None]
    smooth = (np.exp(-0.5 * (apart / width) ** 2) * (apart != 0) * (np.abs(apart) < 4 * width)).astype(np.float32)
    covariance = (smooth @ covariance.reshape(columns, -1).view(np.float32)).view(np.complex64)
    covariance = covariance.reshape(columns, len(lags), channels, channels)

    power = np.einsum("xii->x", covariance[:, lag_of.flat[0]]).real / channels
    ridge = (_RIDGE * (power + power.mean()) + 1e-12)[:, None, None] * np.eye(taps * channels, dtype=np.float32)
    filters = np.empty((count, columns, taps * channels, channels), np.complex64)
    for stencil, index, out in zip(stencils, lag_of.reshape(count, taps + 1, taps + 1), filters, strict=True):
        used = stencil.any(axis=1).repeat(channels)
        gram = covariance[:, index[1:]].swapaxes(2, 3).reshape(columns, taps * channels, -1) * used[:, None]
        out[...] = np.linalg.solve(gram[..., channels:] * used + ridge, gram[..., :channels])
    return filters


def _lagged_products(table: np.ndarray, lines: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """(columns, lags, channels, channels): the sums of line[k]^H line[k + lag]. `lags` are sorted and symmetric."""
    tree = KDTree(lines)
    # Where lines are missing the image is aliased, so the part of k-space without gaps counts for most.
    density = tree.query_ball_point(lines, 2.5, return_length=True)
    weighted = table * ((density / density.max()) ** 2).astype(np.float32)[:, None, None]
    weighted = np.concatenate([weighted, np.zeros_like(table[:1])]).swapaxes(0, 1)
    adjoint = np.ascontiguousarray(weighted[:, :-1].conj().swapaxes(1, 2))
    partners = tree.query(lines + lags[len(lags) // 2 :, None], distance_upper_bound=0.5)[1]
    products = np.stack([adjoint @ weighted[:, partner] for partner in partners], axis=1)
    return np.concatenate([products[:, :0:-1].conj().swapaxes(2, 3), products], axis=1)
