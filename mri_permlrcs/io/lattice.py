"""The image that a sequence's trajectory asks for: its axes, its size, and the grid that lines lie on."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..scan import checked_img_shape
from .notes import Notes
from .options import ReadOptions
from .spaces import SEQUENCE, Encoding

ON_GRID = 0.01  # cycles; a .seq file rounds its gradients to six digits
ENCODED = 0.5  # cycles that an axis must span to be more than the slice's
OVERSHOOT = 0.25  # cycles by which a trajectory may pass the edge of its image
ROUND = 0.9  # the least reach along an axis, over the longest, of spokes or arms that fill a disc


@dataclass(frozen=True, eq=False)
class Lattice:
    """From cycles per mm along the sequence's (z, y, x) to cycles per field of view along the image's axes."""

    axes: np.ndarray  # which of the sequence's axes the image has
    fov: np.ndarray  # of the image with its oversampling
    offset: np.ndarray  # of the grid from k = 0, in cycles
    whole: np.ndarray  # whether the samples lie on a grid, along each axis
    encoding: Encoding

    def coord(self, k: np.ndarray) -> np.ndarray:
        cycles = k[:, self.axes] * self.fov - self.offset
        nearest = np.rint(cycles)
        return np.where(self.whole & (np.abs(cycles - nearest) < ON_GRID), nearest + 0, cycles).astype(np.float32)


def find_lattice(k: np.ndarray, fov: np.ndarray, options: ReadOptions, notes: Notes) -> Lattice:
    """For the imaging samples `k` (samples, 3), and the sequence's field of view."""
    if options.traj_units not in ("cycles-per-fov", "1/m"):
        raise InputError("a Pulseq sequence states its own units; leave out --traj-units")
    fov, extent = options.field_of_view(fov), np.ptp(k, axis=0)
    encoded = extent * np.where(fov > 0, fov, fov.max() or 1 / (ON_GRID * extent.max() or 1)) > ENCODED
    if not fov[encoded].all():
        raise InputError(f"the sequence does not define its FOV: give --fov {'X Y Z' if encoded[0] else 'X [Y]'} in mm")
    if encoded.sum() < 2:
        raise InputError(f"the sequence moves through k-space along {encoded.sum()} of 3 axes, so it makes no image")
    axes, thickness = np.flatnonzero(encoded), fov[~encoded].sum()
    cycles = k[:, axes] * fov[axes]
    steps, offsets = np.array([_grid_along(values) for values in cycles.T]).T
    if not steps.all():  # only an image on a grid must be as wide as its steps
        steps = np.where(steps == 1, 1, 0)
    whole = steps > 0
    steps, offsets = np.where(whole, steps, 1), offsets * whole
    shape = _shape(cycles / steps - offsets, whole, fov[axes])
    matrix = np.maximum(np.rint(shape * steps), 1)
    if options.img_shape is not None:
        if len(matrix := np.array(checked_img_shape(options.img_shape))) != len(axes):
            raise InputError(f"--img-shape needs {len(axes)} sizes for this sequence, not {len(matrix)}")
        shape = np.rint(matrix / steps)
    if offsets.any():
        notes.facts.append("The samples lie between the points of the grid, which adds a linear phase to the images.")
    flat = 3 - len(axes)
    encoding = Encoding(
        encoded=(1,) * flat + checked_img_shape(shape),
        recon=(1,) * flat + checked_img_shape(matrix),
        encoded_fov=(thickness,) * flat + tuple(fov[axes] / steps),
        recon_fov=(thickness,) * flat + tuple(fov[axes]),
        centres=(0, 0),
        last_steps=(2**16, 2**16),
        trajectory=SEQUENCE,
    )
    return Lattice(axes, fov[axes] / steps, offsets, whole, encoding)


def _grid_along(values: np.ndarray) -> tuple[float, float]:
    """The step, of at most 1, of a grid that holds all values, and its offset in steps. The step is 0 if none does."""
    distinct = np.unique(np.round(values, 3))
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 2 * ON_GRID]
    if not len(gaps):
        return 0, 0
    finest = gaps[gaps < 1.25 * gaps.min()].mean()
    fitted = np.ptp(values) / max(np.rint(np.ptp(values) / finest), 1)
    # A grid that is finer than the samples of a readout would leave every line with gaps.
    finer_than_readout = np.median(np.abs(np.diff(values))) > fitted + ON_GRID
    for step in (1,) if finer_than_readout else (1, 1 / max(np.rint(1 / fitted), 1), min(fitted, 1)):
        scaled = distinct / step
        # From -0.25 to 0.75, so that the usual offset of a half moves -n/2 + 0.5 to -n/2.
        offset = (np.angle(np.exp(2j * np.pi * scaled).sum()) / (2 * np.pi) + 0.25) % 1 - 0.25
        if np.abs(scaled - offset - np.rint(scaled - offset)).max() < ON_GRID / 2:
            return step, offset * (abs(offset) >= ON_GRID / 2)
    return 0, 0


def _shape(coord: np.ndarray, whole: np.ndarray, fov: np.ndarray) -> np.ndarray:
    low, high = np.rint(coord.min(axis=0)), np.rint(coord.max(axis=0))
    on_grid = np.where(np.abs(low + high) <= 1, high - low + 1, 2 * np.maximum(-low, high + 1))
    reach = np.abs(coord).max(axis=0) / fov
    if np.count_nonzero(~whole) > 1:  # few spokes need not reach the edge along an axis
        radius = np.linalg.norm(coord[:, ~whole] / fov[~whole], axis=1).max()
        if ROUND * radius < reach[~whole].min():
            reach[:] = radius
    return np.where(whole, on_grid, 2 * np.ceil(np.maximum(reach * fov - OVERSHOOT, 1)))
