"""The low-rank stage: Perm-AltGDMin on the MRI operator, started from the mean image."""

import math

import numpy as np
import scipy.ndimage

from ..scan import Scan
from ..solver.altgdmin import PermAltGDMin
from ..threads import thread_map
from .calibration import frame_gains
from .density import sample_counts
from .encoding import Encoding
from .fourier import filtered
from .linear import Map, solve_normal

_MOST_RANK = 8
_MOST_FRAMES = 256  # drawn for the start, whose cost grows with the cube of their number
_CLEAR = 2  # times the median energy
_ENERGY_SHARE = 0.98
_START_BLUR = 1 / 80  # of the field of view
_RARELY_SAMPLED = 0.2  # of the frames


def low_rank_alg(scan: Scan, encoding: Encoding, data: np.ndarray, start: np.ndarray, *, steps: int) -> PermAltGDMin:
    """The U and B updates for the `encoding` and `data` of `scan`, which is in order, from the basis `start` (n, r)."""
    y, precondition = data.reshape(len(data), -1), _density_preconditioner(scan)
    return PermAltGDMin(encoding, y, start, block_size=1, width=y.shape[1], max_iter=steps, precondition=precondition)


def fit_basis(scan: Scan, encoding: Encoding, data: np.ndarray, B: np.ndarray, steps: int) -> np.ndarray:
    """Basis images (r, sets, *img_shape) whose series with the coefficients B (r, q) comes near to `data`."""
    orthonormal, triangle = np.linalg.qr(B.conj().T.astype(np.complex64))

    def gather(residual: np.ndarray) -> np.ndarray:
        return encoding.adjoint(residual).reshape(len(data), -1).T @ orthonormal

    def normal(U: np.ndarray) -> np.ndarray:
        return gather(encoding.forward((orthonormal.conj() @ U.T).reshape(len(data), *encoding.frame_shape)))

    U = solve_normal(normal, gather(data), steps=steps, precondition=_density_preconditioner(scan))
    return (U @ np.linalg.pinv(triangle.conj().T, 1e-5)).T.reshape(len(B), *encoding.frame_shape)


def spectral_start(encoding: Encoding, data: np.ndarray, mean: np.ndarray, rank: int | None) -> np.ndarray:
    """The first basis (n, r): the mean, then the leading singular vectors of what it leaves, taken back to images.

    Without a `rank`, the basis takes most of the energy that stands clear of the aliasing, whose spectrum is flat.
    """
    chosen = np.sort(np.random.default_rng(0).permutation(len(data))[:_MOST_FRAMES])
    frames, weights = len(chosen), encoding.weights()
    static = encoding.project(mean.reshape(-1, 1)).reshape(data.shape)
    gains = frame_gains(static, data)
    images = np.stack(
        thread_map(lambda k: encoding.adjoint_frame(k, (data[k] - gains[k] * static[k]) * weights[k]), chosen)
    )
    blur = [0, 0, *(n * _START_BLUR for n in encoding.img_shape)]
    images = scipy.ndimage.gaussian_filter(images, blur).reshape(frames, -1)
    energies, temporal = np.linalg.eigh(images @ images.conj().T)
    if rank is None:
        excess = np.maximum(energies[::-1] - _CLEAR * np.median(energies), 0).cumsum()
        clear = np.searchsorted(excess, _ENERGY_SHARE * excess[-1]) + (excess[-1] > 0)
        rank = min(1 + int(clear), _MOST_RANK, max(frames // 2, 1), math.isqrt(encoding.shape[1]))
    return np.vstack([mean.ravel(), temporal[:, ::-1][:, : rank - 1].conj().T @ images]).T


def _density_preconditioner(scan: Scan) -> Map:
    """Divides the spectrum of basis images (n, r) by the sampling density, short of amplifying what few frames saw."""
    counts = scipy.ndimage.gaussian_filter(sample_counts(scan.coord, scan.present, scan.img_shape), 0.7, mode="wrap")
    inverse = 1 / (counts / scan.frames + _RARELY_SAMPLED)
    return lambda U: filtered(U.T.reshape(-1, *scan.img_shape), inverse).reshape(U.shape[1], -1).T
