"""A scanner's description of its k-space, and the coordinates, image size and geometry that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..scan import Geometry, checked_img_shape
from .counters import LINE, PARTITION
from .notes import Notes

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])  # and back
SEQUENCE = "sequence"  # as the kind of trajectory: it comes from a Pulseq file, in cycles of encodedSpace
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
                "number, not a position in k-space. The positions need a --traj, such as a .seq"
            )
        return numbers - self.centre(axis)

    def first_kx(self, heads: np.ndarray, backwards: np.ndarray, samples: int, *, siemens: bool) -> np.ndarray:
        """kx of the first kept sample of each acquisition, once those that run backwards are turned round."""
        stated = heads["center_sample"].astype(np.int64)
        # The format leaves open whether center_sample counts discarded samples. A full echo settles it.
        middle = (stated == samples // 2) | backwards & (stated == (samples - 1) // 2)
        if not backwards.all():
            middle[backwards] = middle[~backwards][0]
        centre = np.where((samples == self.encoded[2]) & middle, stated, stated - heads["discard_pre"])
        known = (centre > 0) & (centre < samples)
        forward = np.where(known, -centre, -(samples // 2))
        unknown = -(samples // 2) if backwards.all() else forward[~backwards][0]
        # Siemens states the centre of a reversed readout one sample late.
        return np.where(backwards, np.where(known, centre - samples + (not siemens), unknown), forward)

    def overhang(self, first: np.ndarray, samples: int) -> np.ndarray:
        """1 or -1 for lines that fill the grid but for one sample, which the FFT wraps round to the other end."""
        beyond = first + samples // 2
        return np.where((np.abs(beyond) == 1) & (samples >= self._cartesian_shape(1)[0]), beyond, 0)

    def cartesian_grid(self, low: np.ndarray, high: np.ndarray, notes: Notes) -> "Grid":
        """The grid for whole-number coordinates from `low` to `high`: as fine as reconSpace, as wide as encoded."""
        encoded, recon, ratio = self._sizes(len(low))
        shape = self._cartesian_shape(len(low))
        fits = (high - low < shape) & (np.maximum(-low, high) <= shape // 2)
        shape = np.where(fits, shape, np.maximum(shape, 2 * np.maximum(-low, high + 1)))
        if abs(ratio[-1] - 1) < 0.01 and shape[-1] >= 1.5 * recon[-1]:
            if shape[-1] >= 1.5 * encoded[-1] or not (self.encoded_fov[-1] and self.recon_fov[-1]):
                ratio[-1] = shape[-1] / recon[-1]  # oversampled, though the stated fields of view do not show it
            else:
                notes.facts.append(
                    f"The header gives encodedSpace and reconSpace one width, so all {shape[-1]:g} columns are kept, "
                    f"and not only reconSpace's {recon[-1]}."
                )
        return self._grid(shape, ratio)

    def trajectory_grid(self, wide: np.ndarray) -> "Grid":
        """reconSpace, but encodedSpace along the `wide` axes, where the trajectory counts cycles of that."""
        encoded, recon, ratio = self._sizes(len(wide))
        wide = wide & (encoded > recon)
        return self._grid(np.where(wide, encoded, recon), np.where(wide, ratio, 1))

    def oversampled_grid(self, ndim: int) -> "Grid":
        """reconSpace's voxels over encodedSpace's field of view, in which a body beyond reconSpace finds room."""
        _, recon, ratio = self._sizes(ndim)
        shape = np.maximum(np.rint(recon * ratio), recon)
        return self._grid(shape, shape / recon)

    def with_fov(self, fov: np.ndarray) -> "Encoding":
        """With another field of view for reconSpace, and the same oversampling."""
        if np.array_equal(fov, self.recon_fov):
            return self
        scale = np.divide(fov, self.recon_fov, out=np.zeros(3), where=np.array(self.recon_fov) > 0)
        return replace(self, recon_fov=tuple(fov.tolist()), encoded_fov=tuple((scale * self.encoded_fov).tolist()))

    def _cartesian_shape(self, ndim: int) -> np.ndarray:
        encoded, recon, ratio = self._sizes(ndim)
        return np.maximum(encoded, np.rint(recon * ratio))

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

    def geometry(self, head: np.void | None, thickness: float, frame_time: float | None, *, mirrored: bool) -> Geometry:
        """`mirrored` data have the opposite Fourier sign, so their image runs against the stated directions."""
        matrix = None if self.matrix == self.img_shape else self.matrix
        if not (self.fov > 0).all():
            return Geometry(frame_time=frame_time, matrix=matrix)
        x, y, z = [*(self.fov / self.img_shape)[::-1].tolist(), thickness or 1.0][:3]
        if head is None:
            return Geometry(voxel_size=(x, y, z), frame_time=frame_time, matrix=matrix)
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


def with_voxel_size(geometry: Geometry, shape: tuple[int, ...], voxel_size: Sequence[float]) -> Geometry:
    """Images of this `shape` keep their centre and their directions."""
    (x, y, z), affine = voxel_size, geometry.affine
    if affine is not None:
        middle = affine[:3] @ np.append(centre_voxel(shape), 1)
        affine = affine.copy()
        affine[:3, :3] *= (x, y, z) / np.linalg.norm(affine[:3, :3], axis=0)
        affine[:3, 3] = middle - affine[:3, :3] @ centre_voxel(shape)
    return replace(geometry, voxel_size=(x, y, z), affine=affine)


def centre_voxel(shape: tuple[int, ...]) -> np.ndarray:
    """(x, y, z) of the voxel that lies at an acquisition's position."""
    return np.array([*shape[::-1], 1][:3]) // 2
