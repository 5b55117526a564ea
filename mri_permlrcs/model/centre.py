"""Smaller scans from a scan: the centre of its k-space, and the middle of an oversampled field of view."""

import math

import numpy as np
import scipy.fft

from ..scan import Geometry, Scan
from .encoding import LineEncoding
from .fourier import centred_fft, centred_ifft, crop

_RADIUS = 31  # cycles per field of view
_LEAST_SAMPLES = 16


def central_part(scan: Scan) -> Scan:
    """The samples of every readout that lie nearest to the centre of k-space, with the image size that they resolve."""
    points = scan.coord[scan.present]
    reach = np.abs(points).max(0)
    along_readout = (points[:, 0] != points[:, scan.samples // 2]).any(0)
    distance = reach[:, along_readout].max(1, initial=0)
    chosen = np.flatnonzero(distance <= max(_RADIUS + 0.01, np.sort(distance)[:_LEAST_SAMPLES][-1]))
    sides = 2 * np.ceil(reach[chosen].max(0) - 0.01).astype(int) + 1
    shape = tuple(min(scipy.fft.next_fast_len(int(n)), full) for n, full in zip(sides, scan.img_shape, strict=True))
    shrinkage = math.prod(shape) / math.prod(scan.img_shape)
    if shrinkage > 0.8 or len(chosen) < 0.5 * shrinkage * scan.samples:
        return scan
    mps = scan.mps
    if mps is not None:
        for axis, (n, full) in enumerate(zip(shape, scan.img_shape, strict=True), 1):
            mps = mps.take(np.rint((np.arange(n) - n // 2) * full / n + full // 2).astype(int), axis, mode="clip")
    return scan.replace(ksp=scan.ksp[..., chosen], coord=scan.coord[:, :, chosen], img_shape=shape, mps=mps)


def relative_extent(scan: Scan) -> np.ndarray:
    """The field of view along each axis, over the widest side of the image that is shown. Voxels may be cubes."""
    voxel = np.array((scan.geometry.voxel_size or (1, 1, 1))[: len(scan.img_shape)][::-1])
    return np.asarray(voxel * scan.img_shape / (voxel * (scan.geometry.matrix or scan.img_shape)).max())


def without_readout_oversampling(scan: Scan) -> Scan:
    """Cartesian lines are cropped to `geometry.matrix` along the readout, which is exact. Other scans cannot be."""
    width = (scan.geometry.matrix or scan.img_shape)[-1]
    if width >= scan.img_shape[-1] or not LineEncoding.fits(scan.coord, scan.img_shape, scan.present):
        return scan
    reference = scan.reference
    if reference is not None:
        narrow, rest = divmod(reference.img_shape[-1] * width, scan.img_shape[-1])
        matrix = (*reference.img_shape[:-1], narrow)
        reference = without_readout_oversampling(reference.replace(geometry=Geometry(matrix=matrix)))
        if rest or reference.img_shape != matrix:  # both must keep the same field of view
            return scan
    ksp = np.stack([centred_fft(crop(centred_ifft(frame, (-1,)), (width,)), (-1,)) for frame in scan.ksp])
    coord = np.moveaxis(crop(np.moveaxis(scan.coord, 2, -1), (width,)), -1, 2)
    mps = None if scan.mps is None else crop(scan.mps, (width,))
    return scan.replace(ksp=ksp, coord=coord, img_shape=(*scan.img_shape[:-1], width), mps=mps, reference=reference)
