"""Smaller scans from a scan: the centre of its k-space, and the middle of an oversampled field of view."""

import math

import numpy as np
import scipy.fft

from ..scan import Geometry, Scan
from .encoding import LineEncoding
from .fourier import centred_fft, centred_ifft, crop, is_cartesian

_RADIUS = 31  # cycles per field of view
_LEAST_SAMPLES = 16
_LINE_RADIUS, _LINES = 47, 108  # across lines, and the grid that holds them with a margin against wrapping
_LEAST_LINES = 8  # in a frame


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
    mps = _coarser_maps(scan, shape)
    return scan.replace(ksp=scan.ksp[..., chosen], coord=scan.coord[:, :, chosen], img_shape=shape, mps=mps)


def central_lines(scan: Scan) -> Scan:
    """Of Cartesian lines, those near the centre of k-space, on a grid with a margin. Any other scan stays whole."""
    points = scan.coord[:, :, 0, :-1]
    if not is_cartesian(scan.coord[scan.present]) or (points != scan.coord[:, :, -1, :-1]).any():
        return scan
    shape = (*(_LINES if n > 1.25 * _LINES else n for n in scan.img_shape[:-1]), scan.img_shape[-1])
    reach = np.where(np.less(shape, scan.img_shape)[:-1], _LINE_RADIUS + 0.01, np.inf)
    near = scan.present & (np.abs(points) <= reach).all(-1)
    if shape == scan.img_shape or (near.sum(1) < np.minimum(scan.present.sum(1), _LEAST_LINES)).any():
        return scan
    frames, rows = np.arange(scan.frames)[:, None], np.argsort(~near, 1, kind="stable")[:, : near.sum(1).max()]
    present = near[frames, rows]
    ksp = (scan.ksp[frames, :, rows] * present[..., None, None]).swapaxes(1, 2)
    coord = scan.coord[frames, rows]
    coord[~present] = coord[present][0]
    return scan.replace(ksp=ksp, coord=coord, present=present, img_shape=shape, mps=_coarser_maps(scan, shape))


def resolved_shape(centre: Scan, scan: Scan) -> tuple[int, ...]:
    """The grid of a `centre` of `scan`, less the margin that it has no samples for."""
    sides = 2 * np.ceil(np.abs(centre.coord[centre.present]).max((0, 1)) - 0.01).astype(int) + 1
    cut = np.less(centre.img_shape, scan.img_shape)
    return tuple(np.where(cut, np.minimum(sides, centre.img_shape), centre.img_shape).tolist())


def _coarser_maps(scan: Scan, shape: tuple[int, ...]) -> np.ndarray | None:
    mps = scan.mps
    if mps is not None:
        for axis, (n, full) in enumerate(zip(shape, scan.img_shape, strict=True), 1):
            mps = mps.take(np.rint((np.arange(n) - n // 2) * full / n + full // 2).astype(int), axis, mode="clip")
    return mps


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
