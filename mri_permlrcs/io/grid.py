"""Between Cartesian readouts and zero-filled grids."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..scan import Scan
from .notes import Notes

MOST_ZEROS = 0.25  # of the samples on sampled lines; quantised noise, or a round shutter, leaves a few
MOST_CENTRAL_ZEROS = 0.05  # in the middle of k-space, where neither does


def find_sampled(grid: np.ndarray, notes: Notes) -> "Lines | Points":
    """Where a zero-filled grid of (frames, coils, lines, columns) was sampled."""
    filled = np.asarray(grid.any(axis=1))
    sampled, columns = np.asarray(filled.any(axis=2)), np.flatnonzero(filled.any(axis=(0, 1)))
    if not columns.size:
        raise InputError("the k-space holds only zeros")
    span = slice(columns[0], columns[-1] + 1)
    zeros = 1 - filled[sampled][:, span].mean()
    if zeros > MOST_ZEROS and runs_across(filled):
        raise InputError(
            f"{zeros:.0%} of the samples along the readout axis are zero, and whole lines run along ky instead: "
            "check --axes"
        )
    if zeros > MOST_ZEROS or (zeros and _has_central_gaps(grid, filled)):
        notes.facts.append(f"The mask is one of single points, {filled.mean():.1%} of the grid, and not of lines.")
        return Points.of(filled)
    numbers = np.argsort(~sampled, axis=1, kind="stable")[:, : sampled.sum(axis=1).max()]
    return Lines(numbers, np.take_along_axis(sampled, numbers, 1), span)


def runs_across(filled: np.ndarray) -> bool:
    """Whether the mask (frames, lines, columns) is one of whole columns with gaps between them."""
    columns, lines = np.asarray(filled.any(axis=1)), np.flatnonzero(filled.any(axis=(0, 2)))
    if not lines.size:
        return False
    used = np.flatnonzero(columns.any(axis=0))
    gaps = not columns[columns.any(axis=1), used[0] : used[-1] + 1].all()
    return gaps and bool(filled[:, lines[0] : lines[-1] + 1].swapaxes(1, 2)[columns].mean() > 1 - MOST_CENTRAL_ZEROS)


def _has_central_gaps(grid: np.ndarray, filled: np.ndarray) -> bool:
    centre = (slice(None), *(slice(size // 4, size - size // 4) for size in filled.shape[1:]))
    middle = filled[centre]
    crossings = middle.any(axis=2, keepdims=True) & middle.any(axis=(0, 1))
    gaps = np.count_nonzero(crossings & ~middle) > MOST_CENTRAL_ZEROS * np.count_nonzero(crossings)
    return bool(gaps) and not np.array_equal(grid[0], np.rint(grid[0]))


@dataclass(frozen=True)
class Points:
    """Single points, packed in the grid's order into readouts. A frame's last one is filled up with its last point."""

    places: np.ndarray  # (frames, readouts, samples): flat indices into (lines, columns)
    present: np.ndarray

    @classmethod
    def of(cls, filled: np.ndarray) -> "Points":
        samples, points = filled.shape[-1], [np.flatnonzero(frame) for frame in filled]
        counts = np.array([-(-len(frame) // samples) for frame in points])
        places = np.zeros((len(filled), counts.max() * samples), np.intp)
        for row, frame in zip(places, points, strict=True):
            row[:] = frame[np.minimum(np.arange(len(row)), len(frame) - 1)] if len(frame) else 0
        return cls(places.reshape(len(filled), -1, samples), np.arange(counts.max()) < counts[:, None])

    def take(self, grid: np.ndarray) -> np.ndarray:
        ksp = [frame.reshape(len(frame), -1)[:, places] for frame, places in zip(grid, self.places, strict=True)]
        return np.stack(ksp) * self.present[:, None, :, None]

    def put(self, grid: np.ndarray, ksp: np.ndarray) -> None:
        for frame, places, present, values in zip(grid, self.places, self.present, ksp, strict=True):
            places, first = np.unique(places[present], return_index=True)
            frame[:, *np.divmod(places, grid.shape[-1])] = values[:, present].reshape(len(values), -1)[:, first]

    def coord(self, img_shape: tuple[int, ...]) -> np.ndarray:
        return np.stack(np.unravel_index(self.places, img_shape), axis=-1) - np.array(img_shape) // 2


@dataclass(frozen=True)
class Lines:
    """Whole lines. A line's number is its flat index in ([kz,] ky)."""

    numbers: np.ndarray  # (frames, readouts), ascending where present
    present: np.ndarray
    columns: slice  # a partial echo leaves zeros at one end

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
