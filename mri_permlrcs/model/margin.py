"""A slightly finer image grid for Cartesian lines, and the way back from it.

Coil maps mix each line with its neighbours. On the scan's own grid the outermost line would have the opposite edge of
k-space as its neighbour, and unfolding amplifies that error into ringing. A margin of unmeasured lines parts them.
"""

import numpy as np
import scipy.fft

from ..scan import Geometry, Scan
from ..threads import thread_map
from .encoding import LineEncoding
from .fourier import resample
from .smooth import along_axes

_MARGIN = 12  # lines in all; maps hold next to nothing beyond half as many cycles


def with_margin(scan: Scan) -> Scan:
    """Given maps fix the grid, and a single coil mixes nothing."""
    if scan.mps is not None or scan.coils == 1 or not LineEncoding.fits(scan.coord, scan.img_shape, scan.present):
        return scan
    # Across a few partitions a margin would cost much.
    sides = (scipy.fft.next_fast_len(n + _MARGIN) if n >= 4 * _MARGIN else n for n in scan.img_shape[:-1])
    shape = (*sides, scan.img_shape[-1])
    finer = np.divide(shape, scan.img_shape)
    x, y, z = np.divide(scan.geometry.voxel_size or (1, 1, 1), [*finer[::-1], 1][:3])
    matrix = tuple(np.rint(finer * (scan.geometry.matrix or scan.img_shape)).astype(int))
    return scan.replace(img_shape=shape, geometry=Geometry(voxel_size=(x, y, z), matrix=matrix))


def without_margin(series: np.ndarray, mps: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The series and the maps on the grid `shape`. Maps are not periodic, so they are interpolated linearly."""
    if series.shape[2:] == shape:
        return series, mps
    coarse = np.empty((*series.shape[:2], *shape), np.complex64)
    thread_map(lambda k: np.copyto(coarse[k], resample(series[k], shape)), range(len(series)))
    matrices = []
    for fine, n in zip(series.shape[2:], shape, strict=True):
        places = np.clip((np.arange(n) - n // 2) * fine / n + fine // 2, 0, fine - 1)
        matrices.append(np.maximum(1 - np.abs(np.arange(fine)[:, None] - places), 0).astype(np.float32))
    return coarse, along_axes(matrices, mps)
