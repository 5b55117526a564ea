"""Readouts in their true order, with their labels: what a correction acts on, for a whole scan or a part of one."""

from dataclasses import dataclass, replace

import numpy as np

from ..scan import Scan


@dataclass(frozen=True, eq=False)
class Stream:
    """The arrays are never written to.

    Attributes:
        values: (frames, slots, samples, coils).
        coord, present: as in `Scan`.
        numbers: (frames, slots), the running number of each readout in the scan.
        readouts: in each frame of the scan.
        aspect: y over x in cycles per field of view, for a step that is equally long along both.
    """

    values: np.ndarray
    coord: np.ndarray
    present: np.ndarray
    numbers: np.ndarray
    readouts: int
    aspect: float

    @classmethod
    def of(cls, scan: Scan) -> "Stream":
        numbers = np.arange(scan.present.size).reshape(scan.present.shape)
        aspect = scan.img_shape[-2] / scan.img_shape[-1]
        return cls(np.moveaxis(scan.ksp, 1, -1), scan.coord, scan.present, numbers, scan.readouts, aspect)

    def into(self, scan: Scan) -> Scan:
        ksp = np.ascontiguousarray(np.moveaxis(self.values, -1, 1))
        return scan.replace(ksp=ksp, coord=self.coord, present=self.present)

    @property
    def angles(self) -> np.ndarray:
        """(frames, slots): the direction in the plane from each readout's first sample to its last."""
        chord = self.coord[:, :, -1].astype(float) - self.coord[:, :, 0]
        return np.asarray(np.arctan2(chord[..., -2] / self.aspect, chord[..., -1]))

    def turned(self, angles: np.ndarray | float) -> "Stream":
        """With each readout turned about the centre of k-space."""
        return replace(self, coord=turned(self.coord, np.expand_dims(angles, -1), self.aspect))

    def without(self, mask: np.ndarray) -> "Stream":
        """With the readouts in `mask` absent."""
        return replace(self, values=np.where(mask[..., None, None], 0, self.values), present=self.present & ~mask)


def turned(points: np.ndarray, angles: np.ndarray, aspect: float) -> np.ndarray:
    """`points` (..., ndim), turned in the plane as a scanner would turn them."""
    x, y, (cos, sin) = points[..., -1], points[..., -2], (np.cos(angles), np.sin(angles))
    new = np.empty((*np.broadcast_shapes(x.shape, cos.shape), points.shape[-1]), np.float32)
    new[..., :-2], new[..., -2], new[..., -1] = points[..., :-2], y * cos + x * sin * aspect, x * cos - y * sin / aspect
    return new


def wrapped(angles: np.ndarray | float) -> np.ndarray:
    """Into the range from -pi to pi."""
    return np.asarray((angles + np.pi) % (2 * np.pi) - np.pi)
