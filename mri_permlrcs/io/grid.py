"""Between Cartesian lines and zero-filled grids."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..scan import Scan

MOST_ZEROS = 0.25  # of the samples on sampled lines; quantised noise leaves a few
OFF_CENTRE = 10  # the first column's peak over the middle one's


@dataclass(frozen=True)
class Lines:
    """Where a grid of (frames, coils, lines, columns) was sampled. A line's number is its flat index in ([kz,] ky)."""

    numbers: np.ndarray  # (frames, readouts), ascending where present
    present: np.ndarray
    columns: slice  # a partial echo leaves zeros at one end

    @classmethod
    def find(cls, grid: np.ndarray) -> "Lines":
        filled = np.asarray(grid.any(axis=1))
        sampled, columns = np.asarray(filled.any(axis=2)), np.flatnonzero(filled.any(axis=(0, 1)))
        if not columns.size:
            raise InputError("the k-space holds only zeros")
        edge, middle = (np.abs(grid[..., column]).max() for column in (0, grid.shape[-1] // 2))
        if edge > OFF_CENTRE * middle and grid.shape[-1] >= 8:
            raise InputError(
                "the k-space peaks at the start of the readout axis; centre it (fftshift), or check --axes"
            )
        span = slice(columns[0], columns[-1] + 1)
        zeros = 1 - filled[sampled][:, span].mean()
        if zeros > MOST_ZEROS:
            raise InputError(
                f"{zeros:.0%} of the samples along the readout axis are zero, so it does not hold whole lines: "
                "check --axes, or give the sampled points with --traj"
            )
        numbers = np.argsort(~sampled, axis=1, kind="stable")[:, : sampled.sum(axis=1).max()]
        return cls(numbers, np.take_along_axis(sampled, numbers, 1), span)

    def take(self, grid: np.ndarray) -> np.ndarray:
        grid = grid[..., self.columns]
        if self.present.all() and self.present.shape[1] == grid.shape[2]:
            return np.ascontiguousarray(grid)
        ksp = np.empty((*grid.shape[:2], self.numbers.shape[1], grid.shape[3]), grid.dtype)
        for frame, lines, values in zip(grid, self.numbers, ksp, strict=True):
            values[...] = frame[:, lines]
        return ksp

    def put(self, grid: np.ndarray, ksp: np.ndarray) -> None:
        for frame, lines, values in zip(grid, self.numbers, ksp, strict=True):
            frame[:, lines, self.columns] = values

    def coord(self, img_shape: tuple[int, ...]) -> np.ndarray:
        steps = np.stack(np.unravel_index(self.numbers, img_shape[:-1]), axis=-1) - np.array(img_shape[:-1]) // 2
        return line_coord(steps, np.arange(img_shape[-1])[self.columns] - img_shape[-1] // 2)


def line_coord(steps: np.ndarray, kx: np.ndarray) -> np.ndarray:
    """The coord of lines at `steps` (frames, readouts, ndim - 1), with `kx` along their last axis."""
    coord = np.empty((*steps.shape[:2], kx.shape[-1], steps.shape[2] + 1), np.float32)
    coord[..., :-1] = steps[:, :, None]
    coord[..., -1] = kx
    return coord


def line_starts(scan: Scan) -> np.ndarray | None:
    """The grid index (frames, readouts, ndim) of each readout's first sample, if all are lines with the same kx."""
    sizes = np.array(scan.img_shape)
    starts = np.rint(scan.coord[:, :, 0]).astype(np.int64)
    first_kx = starts[scan.present][0, -1]
    lines = line_coord(starts[..., :-1], first_kx + np.arange(scan.samples))
    if not np.array_equal(lines[scan.present], scan.coord[scan.present]):
        return None
    starts += sizes // 2
    room = np.append(sizes[:-1] - 1, sizes[-1] - scan.samples)
    return starts if ((starts >= 0) & (starts <= room))[scan.present].all() else None


def as_grid(scan: Scan) -> np.ndarray | None:
    """The zero-filled grid (frames, coils, *img_shape), if reading it would give the readouts in the same order."""
    if (starts := line_starts(scan)) is None:
        return None
    grid = np.zeros((scan.frames, scan.coils, math.prod(scan.img_shape[:-1]), scan.img_shape[-1]), np.complex64)
    column = starts[scan.present][0, -1]
    for frame, values, start, present in zip(grid, scan.ksp, starts, scan.present, strict=True):
        numbers = np.ravel_multi_index(tuple(start[present, :-1].T), scan.img_shape[:-1])
        if (np.diff(numbers) <= 0).any():
            return None
        frame[:, numbers, column : column + scan.samples] = values[:, present]
    return grid.reshape(scan.frames, scan.coils, *scan.img_shape)
