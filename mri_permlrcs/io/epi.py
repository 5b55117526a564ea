"""The two corrections that echo-planar lines need before they lie on a Cartesian grid."""

from dataclasses import dataclass

import numpy as np

from ..model.fourier import centred_fft, centred_ifft

RIDGE = 0.02  # keeps noise from growing at the ends of a line


@dataclass(frozen=True)
class Ramps:
    """Sampling on the ramps of the readout gradient."""

    positions: np.ndarray  # of the samples, in cycles per mm

    def regridding(self, fov: float) -> np.ndarray:
        """The matrix that takes a line, from the right, to as many samples at steps of 1 / fov."""
        samples = len(self.positions)
        grid = (np.arange(samples) - samples // 2) / fov
        width = min(fov, 1 / np.diff(self.positions).max())  # that the flat top samples without aliasing
        among, between = (np.sinc(width * (self.positions[:, None] - points)) for points in (self.positions, grid))
        return np.linalg.solve(among + RIDGE * np.eye(samples), between).astype(np.float32)

    def recentring(self, off_centre: float) -> np.ndarray:
        """A slice is moved `off_centre` mm by a constant frequency, which is right only on the flat top."""
        samples = len(self.positions)
        uniform = np.diff(self.positions).max() * (np.arange(samples) - (samples - 1) / 2)
        return np.exp(2j * np.pi * off_centre * (uniform - self.positions)).astype(np.complex64)


def ghost_phase(forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
    """The linear phase along x that takes the backward navigator (coils, samples) to the forward one."""
    product = (centred_ifft(forward, (1,)) * centred_ifft(backward, (1,)).conj()).sum(axis=0)
    ramp = np.angle(np.vdot(product[:-1], product[1:])) * np.arange(len(product))
    return np.exp(1j * (ramp + np.angle(np.sum(product * np.exp(-1j * ramp))))).astype(np.complex64)


def apply_phase(line: np.ndarray, phase: np.ndarray) -> np.ndarray:
    return centred_fft(centred_ifft(line, (1,)) * phase, (1,))
