"""The noise level of a scan, from the edge of its k-space."""

import math

import numpy as np

from ..scan import Scan
from .coils import covariance_of
from .fourier import GridFourier, is_cartesian

_EDGE_SHARE = 0.1
_MOST_FRAMES = 32
_LEAST_PAIRS = 100


def noise_level(scan: Scan, gains: np.ndarray) -> float:
    """The root mean square of a sample's noise. Signal at the edge counts as noise unless it repeats over frames."""
    frames = np.unique(np.linspace(0, scan.frames - 1, _MOST_FRAMES).astype(int)) if scan.present.all() else slice(None)
    ksp, coord = scan.ksp[frames], scan.coord[frames]
    measured = np.asarray(ksp.any(axis=1))  # absent readouts and zero filling hold no noise
    radius = np.square(coord / np.array(scan.img_shape, np.float32)).sum(-1)
    edge = measured & (radius >= np.quantile(radius[measured], 1 - _EDGE_SHARE))
    samples = ksp.swapaxes(0, 1)[:, edge]
    level = _robust_level(samples)
    if is_cartesian(coord[edge]):
        places = GridFourier(coord[edge], scan.img_shape).index
        order = np.argsort(places, kind="stable")
        repeats = np.flatnonzero(np.diff(places[order]) == 0)
        if len(repeats) >= _LEAST_PAIRS:
            gain = gains[frames][np.nonzero(edge)[0]]
            first, second = order[repeats], order[repeats + 1]
            difference = samples[:, first] * gain[second] - samples[:, second] * gain[first]
            spread = np.hypot(np.abs(gain[first]), np.abs(gain[second]))
            level = min(level, _robust_level(difference / np.maximum(spread, 1e-10)))
    return level


def _robust_level(samples: np.ndarray) -> float:
    """Of (coils, n). Weak virtual coils hold little signal, and the median of |noise|^2 is ln 2 of its mean."""
    energies, vectors = np.linalg.eigh(covariance_of(samples))
    live = energies >= 1e-5 * energies[-1]  # a dead or repeated coil adds a channel without noise
    channels = vectors[:, live].conj().T @ samples
    return float(np.quantile(np.median(np.abs(channels), axis=1), 0.25)) / math.sqrt(math.log(2))
