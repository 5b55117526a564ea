"""Texture and noise in the truth itself, as in a series of measured magnitude images."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..model.fourier import resample
from .anatomy import random_field
from .choices import require_between
from .grids import Grids
from .noise import complex_normal


@dataclass(frozen=True)
class Grain:
    texture: float
    snr: float

    def __post_init__(self) -> None:
        require_between("texture", self.texture, 0, 1)
        if not self.snr >= -100:
            raise InputError(f"series snr must be at least -100 dB, or inf for no noise, not {self.snr}")

    def apply(self, img: np.ndarray, grids: Grids, rng: np.random.Generator) -> np.ndarray:
        texture_rng, noise_rng = rng.spawn(2)
        if self.texture:
            grain = random_field((img.shape[-2], img.shape[-1]), texture_rng, cycles=max(grids.unfolded[-2:]) / 3)
            img = img * np.exp(np.float32(self.texture) * grain)
        if self.snr == np.inf:
            return img
        deviation = np.sqrt(np.mean(np.abs(img) ** 2, dtype=np.float64) / 2) * 10 ** (-self.snr / 20)
        noisy = np.empty(img.shape, np.complex64)
        for frame, exact in zip(noisy, img, strict=True):
            # Drawn at the image's resolution, or most of the noise of a fine grid would lie outside the scan.
            noise = grids.fine_grid * resample(complex_normal(grids.unfolded, noise_rng), grids.body)
            frame[...] = np.abs(np.abs(exact) + deviation * noise) * np.exp(1j * np.angle(exact + 0))  # -0 has no phase
        return noisy
