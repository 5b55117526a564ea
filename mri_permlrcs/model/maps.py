"""Coil sensitivities from images of each coil."""

import math

import numpy as np
import scipy.linalg
import scipy.ndimage

from .coils import combine, expand, normalised
from .gauge import smooth_gauge
from .smooth import Cosines, Windows

_SWEEPS = 2
_STIFFNESS = 5e-4  # for each pixel and coil
_ORDER = 3  # of the derivative that is penalised
_FAINT = 0.1  # of the mean power
_EXACT = 1e-7  # of the mean power: the least misfit that is believed


class SmoothMaps:
    """Maps S that minimise sum_j |z_j - S x_j|^2 / misfit + the roughness of S, by turns for the x_j and for S.

    The z_j are `coil_images`, as (images, coils, *shape). The misfit is their noise and ghosts, so clean images give
    detailed maps and poor ones smooth maps. No coil or mix of coils serves as a reference.

    Args:
        overlap: for each window, from 0 to 1, the size of a second set of maps. None means that there is one set.

    Attributes:
        mps: (sets, coils, *shape). The first set has a root sum of squares of one, and the second is orthogonal to it.
    """

    def __init__(
        self, coil_images: np.ndarray, windows: Windows, cosines: Cosines, overlap: np.ndarray | None = None
    ) -> None:
        self._shape, self._windows, self._cosines, self._overlap = coil_images.shape[2:], windows, cosines, overlap
        self.mps = self._shaped(self._strongest_direction(coil_images)[None])
        self.fit(coil_images)
        if overlap is not None:
            second = self._strongest_direction(np.stack([self.outside(z) for z in coil_images]))
            self.mps = self._shaped(np.stack([self.mps[0], second]))
            self.fit(coil_images)

    def fit(self, coil_images: np.ndarray) -> np.ndarray:
        """Improve the maps on these images, and return them."""
        for _ in range(_SWEEPS):
            self._coefficients = self._solve(coil_images)
            self.mps = self.on_grid(self._shape)
        return self.mps

    def on_grid(self, shape: tuple[int, ...]) -> np.ndarray:
        """The maps on any grid over the field of view."""
        return self._shaped(self._cosines.evaluate(self._coefficients, shape))

    def outside(self, coil_images: np.ndarray) -> np.ndarray:
        """The part of (coils, *shape) that the maps do not give."""
        return coil_images - expand(self.mps, combine(self.mps, coil_images))

    def _strongest_direction(self, coil_images: np.ndarray) -> np.ndarray:
        covariance = self._windows.covariance(coil_images)
        vectors = smooth_gauge(np.linalg.eigh(covariance)[1][..., -1])
        # One constant phase is still free. The strongest coil gets none where it is strongest.
        vectors *= np.exp(-1j * np.angle(vectors.flat[np.diagonal(covariance, 0, -2, -1).real.argmax()]))
        return self._windows.blend(np.moveaxis(vectors, -1, 0), self._shape)

    def _shaped(self, maps: np.ndarray) -> np.ndarray:
        maps[0] = normalised(maps[0])
        if self._overlap is not None and len(maps) > 1:
            size = self._windows.blend(self._overlap, maps.shape[2:])
            maps[1] = normalised(maps[1] - expand(maps[:1], combine(maps[:1], maps[1]))) * size * (size > 0.01)
        return maps

    def _solve(self, coil_images: np.ndarray) -> np.ndarray:
        """The maps' coefficients (sets, coils, terms) for the images that the present maps give."""
        (sets, coils), cosines = self.mps.shape[:2], self._cosines
        images = np.stack([combine(self.mps, z) for z in coil_images], 1)
        power = scipy.ndimage.gaussian_filter((np.abs(images) ** 2).sum((0, 1)), 0.7)
        left = float(np.mean([np.mean(np.abs(self.outside(z)) ** 2) for z in coil_images]))
        misfit = left * coils / max(coils - 1, 1) + _EXACT * float(power.mean()) / coils
        # What faint pixels hold is mostly ringing and ghosts, with the sensitivities of some other place.
        weighted = images.conj().astype(complex) * (power / (power + _FAINT * power.mean()))
        gram = np.block([[cosines.gram((row * column).sum(0)) for column in images] for row in weighted])
        roughness = _STIFFNESS * coils * math.prod(self._shape) * (1 + cosines.cycles**2) ** _ORDER
        gram[np.diag_indices(len(gram))] += misfit * np.tile(roughness, sets)
        moments = np.hstack([cosines.moments(np.einsum("j...,jc...->c...", row, coil_images)) for row in weighted])
        solution = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram, check_finite=False), moments.T)
        return np.asarray(solution.reshape(sets, -1, coils).swapaxes(1, 2))
