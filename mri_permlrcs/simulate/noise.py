"""The receivers' noise: white, or correlated between coils and of unequal power."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .choices import require_between

NOISE_SCAN_SAMPLES = 2048


@dataclass(frozen=True)
class Noise:
    snr: float
    correlation: float
    spread: float

    def __post_init__(self) -> None:
        if not self.snr >= -100:
            raise InputError(f"snr must be at least -100 dB, or inf for no noise, not {self.snr}")
        require_between("noise correlation", self.correlation, 0, 0.99)
        require_between("noise spread", self.spread, 0, 40, "dB")
        if not self.white and self.snr == np.inf:
            raise InputError("noise correlation and noise spread need noise, and snr is inf")

    @property
    def white(self) -> bool:
        return not (self.correlation or self.spread)

    def deviation(self, power: float) -> np.float32:
        """Of the real part, in the mean coil, for coil images of this mean power."""
        return np.float32(np.sqrt(power / 2) * 10 ** (-self.snr / 20))

    def mixing(self, coils: int, rng: np.random.Generator) -> np.ndarray | None:
        """The matrix that gives white noise its covariance, and keeps its mean power."""
        if self.white:
            return None
        powers = 10 ** (rng.permutation(np.linspace(0, self.spread, coils)) / 10)
        gains = np.sqrt(powers / powers.mean()) * np.exp(2j * np.pi * rng.random(coils))
        apart = np.abs(np.subtract.outer(np.arange(coils), np.arange(coils)))
        return (gains[:, None] * np.linalg.cholesky(float(self.correlation) ** apart)).astype(np.complex64)


def complex_normal(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Real and imaginary parts of unit variance."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
