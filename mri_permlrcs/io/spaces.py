"""A scanner's description of its k-space, and the coordinates, image size and geometry that follow from it."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..scan import Geometry, checked_img_shape
from .counters import LINE, PARTITION

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])  # and back
DIRECTIONS = ("read_dir", "phase_dir", "slice_dir")


@dataclass(frozen=True)
class Encoding:
    """ISMRMRD's encodedSpace, reconSpace and encodingLimits. Triples are (z, y, x), and lengths are in mm."""

    encoded: tuple[int, ...]
    recon: tuple[int, ...]
    encoded_fov: tuple[float, ...]  # 0 where it is not stated
    recon_fov: tuple[float, ...]
    centres: tuple[int, int]  # the partition and line counters at k = 0, or 0
    last_steps: tuple[int, int]  # their stated maxima, or 0
    trajectory: str
    calibration_mode: str = ""  # ISMRMRD's calibrationMode, if it is stated

    def centre(self, axis: int) -> int:
        return self.centres[axis] or self.encoded[axis] // 2  # writers that do not know the centre leave it at 0

    def last_step(self, axis: int) -> int:
        """The highest counter that can be a position in k-space."""
        return max(self.encoded[axis], self.last_steps[axis], 2 * self.centres[axis])

    def steps(self, counters: np.ndarray, axis: int) -> np.ndarray:
        """kz (axis 0) or ky (axis 1) of each acquisition."""
        name = (PARTITION, LINE)[axis]
        numbers, size = counters[name].astype(np.int64), self.encoded[axis]
        if numbers.max() > self.last_step(axis):
            raise InputError(
                f"{name} reaches {numbers.max()}, but the header has only {size} steps: it looks like a running "
                "number, not a position in k-space, and no reordering can mend that"
            )
        return numbers - self.centre(axis)

    def first_kx(self, heads: np.ndarray, backwards: np.ndarray, samples: int) -> np.ndarray:
        """kx of the first kept sample of each acquisition, once those that run backwards are turned round."""
        stated = heads["center_sample"].astype(np.int64)
        counted = stated - heads["discard_pre"]
        # The format leaves open whether center_sample counts discarded samples. A full echo settles it.
        centre = np.where((samples == self.encoded[2]) & (stated == samples // 2), stated, counted)
        centre = np.where((centre > 0) & (centre < samples), centre, samples // 2)
        turned = centre - samples if backwards.all() else -centre[~backwards][0]
        return np.where(backwards, turned, -centre)

    def cartesian_grid(self, low: np.ndarray, high: np.ndarray) -> "Grid":
        """The grid for whole-number coordinates from `low` to `high`: as fine as reconSpace, as wide as encoded."""
        encoded, recon, ratio = self._sizes(len(low))
        shape = np.maximum(encoded, np.rint(recon * ratio))
        fits = (high - low < shape) & (np.maximum(-low, high) <= shape // 2)
        shape = np.where(fits, shape, np.maximum(shape, 2 * np.maximum(-low, high + 1)))
        if abs(ratio[-1] - 1) < 0.01 and shape[-1] >= 1.5 * recon[-1]:
            ratio[-1] = shape[-1] / recon[-1]  # oversampled, though the stated fields of view do not show it
        return self._grid(shape, ratio)

    def trajectory_grid(self, wide: np.ndarray) -> "Grid":
        """reconSpace, but encodedSpace along the `wide` axes, where the trajectory counts cycles of that."""
        encoded, recon, ratio = self._sizes(len(wide))
        wide = wide & (encoded > recon)
        return self._grid(np.where(wide, encoded, recon), np.where(wide, ratio, 1))

    def _sizes(self, ndim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two matrices, and the ratio of their fields of view."""
        wide, shown = np.array(self.encoded_fov[-ndim:]), np.array(self.recon_fov[-ndim:])
        ratio = np.divide(wide, shown, out=np.ones(ndim), where=(wide > 0) & (shown > 0))
        return np.array(self.encoded[-ndim:]), np.array(self.recon[-ndim:]), ratio

    def _grid(self, shape: np.ndarray, ratio: np.ndarray) -> "Grid":
        matrix = np.clip(np.rint(shape / ratio), 1, shape)
        return Grid(checked_img_shape(shape), checked_img_shape(matrix), ratio * self.recon_fov[-len(shape) :])


@dataclass(frozen=True)
class Grid:
    """The image that the coordinates refer to, and the part of it that is wanted."""

    img_shape: tuple[int, ...]
    matrix: tuple[int, ...]
    fov: np.ndarray  # of img_shape, in mm; 0 where it is not stated

    def geometry(self, head: np.void, thickness: float, frame_time: float | None, *, mirrored: bool) -> Geometry:
        """`mirrored` data have the opposite Fourier sign, so their image runs against the stated directions."""
        matrix = None if self.matrix == self.img_shape else self.matrix
        if not (self.fov > 0).all():
            return Geometry(frame_time=frame_time, matrix=matrix)
        x, y, z = [*(self.fov / self.img_shape)[::-1].tolist(), thickness or 1.0][:3]
        directions = np.array([head[name] for name in DIRECTIONS], float).T
        affine = None
        placed = np.allclose(directions.T @ directions, np.eye(3), atol=0.01)
        if placed and np.isfinite(head["position"]).all():
            directions[:, : len(self.matrix)] *= -1 if mirrored else 1
            affine = np.eye(4)
            affine[:3, :3] = directions * (x, y, z)
            affine[:3, 3] = head["position"] - affine[:3, :3] @ centre_voxel(self.matrix)
            affine = LPS_TO_RAS @ affine
        return Geometry(voxel_size=(x, y, z), frame_time=frame_time, affine=affine, matrix=matrix)


def centre_voxel(shape: tuple[int, ...]) -> np.ndarray:
    """(x, y, z) of the voxel that lies at an acquisition's position."""
    return np.array([*shape[::-1], 1][:3]) // 2
