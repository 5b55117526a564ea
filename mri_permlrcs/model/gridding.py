"""One image for each coil from all frames at once. It needs no coil maps."""

import math
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.ndimage

from ..scan import Scan
from ..threads import split, thread_map
from .density import grid_reader
from .fourier import GridFourier, filtered, plan_fourier

_COILS_AT_ONCE = 2
_DENSITY_ROUNDS = 3


class Gridding:
    """Density-weighted least squares for c in ksp[k] = gains[k] F_k c, with F_k the transform at frame k's readouts.

    `images` gives the right-hand side, which is already near to c, and `normal` applies the normal operator.
    """

    def __init__(self, scan: Scan, gains: np.ndarray) -> None:
        self._coord, self._shape = scan.coord, scan.img_shape
        self.fourier = plan_fourier(scan.coord, scan.img_shape)
        self._gains = gains = (gains[:, None] * scan.present).astype(np.complex64)[..., None]
        power = np.broadcast_to(np.abs(gains) ** 2, scan.coord.shape[:-1]).ravel()
        reader = grid_reader(scan.coord, scan.img_shape)
        on_grid = isinstance(self.fourier, GridFourier)
        density = np.ones(len(power), np.float32)
        for _ in range(1 if on_grid else _DENSITY_ROUNDS):
            counts = (reader.T @ (power / density)).reshape(scan.img_shape)
            if not on_grid:
                counts = scipy.ndimage.gaussian_filter(counts, 0.5, mode="wrap")
            # The floor holds back isolated samples, and the noise of faint frames, which would stripe the bright ones.
            density = np.maximum(density * (reader @ counts.ravel()), power.max())
        self._weights = power / density
        self._response = (reader.T @ self._weights).reshape(scan.img_shape) if on_grid else None
        if self._response is not None and not np.ptp(self._response, axis=-1).any():  # whole lines
            self._response = self._response[..., :1]
        self._factors = gains.conj() / density.reshape(scan.coord.shape[:-1])

    def images(self, ksp: np.ndarray) -> np.ndarray:
        """(frames, coils, readouts, samples) to (coils, *img_shape)."""

        def grid(coils: slice) -> np.ndarray:
            return self.fourier.adjoint(np.multiply(ksp[:, coils].swapaxes(0, 1), self._factors, order="C"))

        return np.concatenate(thread_map(grid, split(ksp.shape[1], _COILS_AT_ONCE)))

    def predict(self, coil_images: np.ndarray) -> np.ndarray:
        """gains[k] F_k c, as (frames, coils, readouts, samples)."""
        return self.fourier.forward(coil_images).swapaxes(0, 1) * self._gains[:, None]

    def normal(self, coil_images: np.ndarray) -> np.ndarray:
        return filtered(coil_images, self._toeplitz if self._response is None else self._response)

    @cached_property
    def _toeplitz(self) -> np.ndarray:
        """The normal operator is a convolution. This is its spectrum on a grid twice as wide."""
        double = tuple(2 * n for n in self._shape)
        spread = plan_fourier(2 * self._coord, double).adjoint(self._weights[None])[0]
        return scipy.fft.fftn(np.fft.ifftshift(spread)).real * (math.sqrt(math.prod(double)) / math.prod(self._shape))
