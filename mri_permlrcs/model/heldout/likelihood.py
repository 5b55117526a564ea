"""The model's own likelihood for parallel lines. It is smooth in their phases, and so can steer them.

If each vector is Gaussian with a covariance that is learned, the negative log-likelihood of N of them is N times the
log-determinant of that covariance. A wrong phase raises its rank.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .readouts import power_of

_WINDOW = 16  # lines times channels
_FLOOR = 1e-4  # of the power: what no covariance is expected to predict


def spatial_misfit(lines: np.ndarray) -> tuple[float, np.ndarray]:
    """Of a few neighbouring lines, within each column. `lines` are (frames, lines, columns, channels).

    Returns the nats, and their slope with the phase of each (frame, line).
    """
    frames, count, columns, channels = lines.shape
    taps = min(int(np.clip(_WINDOW // channels, 3, 8)), count // 2)
    windows = sliding_window_view(lines, taps, axis=1)
    level = sliding_window_view(power_of(lines).mean(axis=2), taps, axis=1).sum(axis=-1)
    # Halfway to even power: the centre alone would be too few lines, and the noisy edges would hide its relations.
    windows = windows.transpose(2, 0, 1, 4, 3) / ((level + 1e-20) ** 0.25)[..., None, None]
    nats, slopes = _log_determinant(windows.reshape(columns, -1, taps * channels))
    slopes, slope = slopes.reshape(frames, -1, taps, channels).sum(axis=-1), np.zeros((frames, count))
    for tap in range(taps):
        slope[:, tap : tap + slopes.shape[1]] += slopes[:, :, tap]
    return nats / taps, slope / taps  # each line is in so many windows


def temporal_misfit(lines: np.ndarray) -> tuple[float, np.ndarray]:
    """The same for the course of each value over the frames."""
    level = power_of(lines).mean(axis=(0, 2))
    nats, slopes = _log_determinant((lines / np.sqrt(level + 1e-20)[:, None, None]).reshape(len(lines), -1).T[None])
    return nats, slopes.reshape(lines.shape[1], -1, len(lines)).sum(axis=1).T


def _log_determinant(vectors: np.ndarray) -> tuple[float, np.ndarray]:
    """For (groups, count, size), with a covariance for each group. The slopes (count, size) are summed over groups."""
    count, size = vectors.shape[1:]
    gram = (vectors.conj().mT @ vectors).astype(complex)
    power = np.einsum("gii->g", gram).real / size
    # With few vectors the smallest eigenvalues are chance, and would be fitted.
    gram += ((_FLOOR + 0.1 * (size / count) ** 2) * (power + power.mean()) + 1e-20)[:, None, None] * np.eye(size)
    whitened = vectors @ np.linalg.inv(gram).astype(np.complex64)
    slopes = (whitened * vectors.conj()).imag.sum(axis=0)
    return count * float(np.linalg.slogdet(gram)[1].sum()), 2 * count * slopes
