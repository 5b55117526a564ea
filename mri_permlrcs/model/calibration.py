"""Coil maps and the mean image, from the centre of k-space of a scan that is in order."""

import numpy as np
import scipy.ndimage

from ..scan import Scan
from .coils import combine
from .gridding import Gridding
from .linear import solve_normal
from .maps import estimate_maps

_ROUNDS = 2
_IMAGE_STEPS = 8
_FAINT = 0.1  # of the mean power


class Calibration:
    """Fits ksp[k] = gains[k] F_k (mps x mean), by turns for the mean and, unless the scan has them, the maps.

    Attributes:
        gains: (frames,), each frame's brightness and phase, with a mean power of one.
        mps, mean: on the scan's grid.
    """

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        uniform = Gridding(scan, np.ones(scan.frames))
        rough = solve_normal(uniform.normal, uniform.images(scan.ksp), steps=4)
        predicted = uniform.fourier.forward(rough).swapaxes(0, 1) * scan.present[:, None, :, None]
        self.gains = frame_gains(predicted, scan.ksp)
        self.gains /= np.sqrt(np.mean(np.abs(self.gains) ** 2))
        self._gridding = Gridding(scan, self.gains)
        gridded = self._gridding.images(scan.ksp)
        self._coil_images = solve_normal(self._gridding.normal, gridded, steps=4)
        self.mps = estimate_maps(self._coil_images) if scan.mps is None else scan.mps
        self._alternate(gridded, _ROUNDS)

    def remove_motion(self, moving: np.ndarray, order: np.ndarray) -> None:
        """Fit again without `moving`, the k-space of the dynamics. It leaves ghosts in a mean, and they bias maps.

        `order` lists the scan's readouts in the order of those of `moving`.
        """
        self._alternate(self._gridding.images(self._scan.ksp[:, :, order] - moving), 1)

    def maps_for(self, img_shape: tuple[int, ...]) -> np.ndarray:
        """The estimated maps on a finer grid."""
        return estimate_maps(self._coil_images, self.mps, img_shape)

    def _alternate(self, gridded: np.ndarray, rounds: int) -> None:
        normal = self._gridding.normal
        for _ in range(rounds):
            # Radial samples leave ghosts in the corners undetermined. Slowing faint pixels keeps those empty.
            power = scipy.ndimage.gaussian_filter((np.abs(self._coil_images) ** 2).sum(0), 0.7)
            support = power / (power + _FAINT * power.mean())
            self.mean = solve_normal(
                lambda image: combine(self.mps, normal(self.mps * image)),
                combine(self.mps, gridded),
                steps=_IMAGE_STEPS,
                precondition=support.__mul__,
            )
            self._coil_images = self.mps * self.mean
            self._coil_images += solve_normal(normal, gridded - normal(self._coil_images), steps=2)
            if self._scan.mps is None:
                self.mps = estimate_maps(self._coil_images, self.mps)


def frame_gains(predicted: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """For each frame, the factor that takes `predicted` nearest to `measured`."""
    pairs = [(np.vdot(p, m), np.vdot(p, p).real) for p, m in zip(predicted, measured, strict=True)]
    return np.array([overlap / power if power > 0 else 0 for overlap, power in pairs], np.complex64)
