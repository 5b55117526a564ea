"""A small mean image, fitted to the centre of k-space. Its misfit is smooth in the trajectory, and so can steer it."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..part import Part

_RADIUS = 4.5  # cycles per field of view
_SIDE = 12  # pixels: two for each cycle, and a margin
_MOST_SAMPLES = 2500
_RIDGE = 1e-4
_MOST_STEPS = 6
_SETTLED = 2e-3  # cycles per field of view


class CentralFit:
    """For a 2D scan, or the central plane of a stack. Points are (frames, slots, samples) of x + iy, in cycles.

    Attributes:
        points: as the scan states them.
        aspect: y over x in cycles per field of view, for a step that is equally long along both.
        chosen: the indices of the samples that are fitted.
    """

    def __init__(self, part: Part) -> None:
        coord = part.places.coord
        self.points, self.aspect = (
            coord[..., -1] + 1j * coord[..., -2].astype(float),
            part.scan.img_shape[-2] / part.scan.img_shape[-1],
        )
        inside = (np.abs(self.points) <= _RADIUS) & (np.abs(coord[..., :-2]) < 0.5).all(axis=-1)
        index = np.flatnonzero(inside & part.readouts.present[..., None])
        some = np.random.default_rng(0).permutation(index)[:_MOST_SAMPLES]
        self.chosen = np.unravel_index(np.sort(some), inside.shape)
        # Samples crowd at the centre and are strongest there, but it is the others that show where they lie.
        self._weights = (0.3 + np.abs(self.points[self.chosen]))[:, None].astype(np.float32)
        centre = part.readouts.values[:, :, part.places.radius.argmin()].sum(axis=1)
        gains = np.linalg.svd(centre, full_matrices=False)[0][self.chosen[0], :1]
        self._gains = (self._weights * gains / np.abs(gains).max(initial=1e-20)).astype(np.complex64)
        self.data = part.readouts.values[self.chosen] * self._weights

    @property
    def is_determined(self) -> bool:
        return len(self.data) > 1.25 * _SIDE**2

    def matrix(self, points: np.ndarray) -> np.ndarray:
        """From the image to the chosen samples, if they lie at `points` (chosen,)."""
        pixels = (-2j * np.pi * (np.arange(_SIDE) - (_SIDE - 1) / 2) / _SIDE).astype(np.complex64)
        along_y, along_x = (np.exp(k.astype(np.float32)[:, None] * pixels) for k in (points.imag, points.real))
        return np.asarray(((along_y * self._gains)[:, :, None] * along_x[:, None]).reshape(len(points), -1))

    def misfit(self, points: np.ndarray) -> float:
        matrix = self.matrix(points)
        return float(np.linalg.norm(self.data - matrix @ solve(matrix, self.data)))

    def steer(self, trajectory: Callable[[np.ndarray], np.ndarray], values: np.ndarray, step: float) -> np.ndarray:
        """Gauss-Newton for the `values` whose `trajectory` (chosen,) leaves the least misfit. `step` is small."""
        for _ in range(_MOST_STEPS):
            matrix = self.matrix(points := trajectory(values))
            image = solve(matrix, self.data)
            predicted = matrix @ image
            slopes = np.hstack(
                [self.matrix(trajectory(values + d)) @ image - predicted for d in step * np.eye(len(values))]
            )
            slopes = (slopes - matrix @ solve(matrix, slopes)).reshape(len(matrix), len(values), -1)
            slopes = slopes.swapaxes(0, 1).reshape(len(values), -1)
            curvature, pull = (slopes.conj() @ slopes.T).real, (slopes.conj() @ (self.data - predicted).ravel()).real
            values = values + step * np.linalg.lstsq(curvature, pull, rcond=1e-4)[0]
            if np.abs(trajectory(values) - points).max() < _SETTLED:
                break
        return values

    def turned(self, points: np.ndarray, angles: np.ndarray | np.floating) -> np.ndarray:
        """`points`, turned about the centre as a scanner would turn them."""
        even = (points.real + 1j * points.imag / self.aspect) * np.exp(1j * angles)
        return np.asarray(even.real + 1j * even.imag * self.aspect)


def solve(matrix: np.ndarray, data: np.ndarray) -> np.ndarray:
    adjoint = matrix.conj().T
    gram = (adjoint @ matrix).astype(complex)
    gram += (_RIDGE * gram[0, 0].real + 1e-20) * np.eye(len(gram))
    return np.asarray(scipy.linalg.solve(gram, adjoint @ data, assume_a="pos", check_finite=False), np.complex64)


def at_points(part: Part, points: np.ndarray) -> Part:
    return part.at(
        np.concatenate([part.places.coord[..., :-2], np.stack([points.imag, points.real], axis=-1)], axis=-1)
    )
