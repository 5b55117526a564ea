"""What the sequence makes of water and fat: their phase difference, a train of echoes, or an inversion."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .anatomy import random_field
from .choices import require_between
from .phantoms import Series
from .tissues import FAT_TIMES, fat_share, water_times

FAT_SHIFT_HZ = -217.0  # 3.4 ppm at 1.5 T
FIELD_DEVIATION_HZ = 20.0


@dataclass(frozen=True)
class Contrast:
    fat_phase: float  # degrees
    echo_spacing: float | None  # ms
    inversion_spacing: float | None  # ms

    def __post_init__(self) -> None:
        require_between("fat phase", self.fat_phase, -360, 360, "degrees")
        if self.echo_spacing is not None:
            require_between("echo spacing", self.echo_spacing, 0.1, 100, "ms")
        if self.inversion_spacing is not None:
            require_between("inversion spacing", self.inversion_spacing, 1, 5000, "ms")
            if self.echo_spacing is not None:
                raise InputError("the frames are either echoes or inversion times: give only one of the two spacings")

    @property
    def spacing(self) -> float | None:
        """The ms between frames, if they all show the series' first image."""
        return self.echo_spacing or self.inversion_spacing

    def apply(self, series: Series, frames: int, rng: np.random.Generator) -> np.ndarray:
        turn = np.complex64(np.exp(1j * np.radians(self.fat_phase)))
        if self.spacing is None:
            return series.img * (1 + fat_share(series, frames) * (turn - 1)) if self.fat_phase else series.img
        first, fat = series.img[0], fat_share(series, 1)[0]
        (t1, t2_star), (fat_t1, fat_t2_star) = water_times(series), FAT_TIMES
        field = FIELD_DEVIATION_HZ * random_field((first.shape[-2], first.shape[-1]), rng, cycles=1)
        img = np.empty((frames, *first.shape), np.complex64)
        for frame, ms in enumerate(self.spacing * np.arange(1, frames + 1)):
            if self.echo_spacing is None:
                of_water, of_fat = 1 - 2 * np.exp(-ms / t1), 1 - 2 * np.exp(-ms / fat_t1)
            else:
                of_water = np.exp(ms * (2e-3j * np.pi * field - 1 / t2_star))
                of_fat = np.exp(ms * (2e-3j * np.pi * (field + FAT_SHIFT_HZ) - 1 / fat_t2_star))
            img[frame] = first * ((1 - fat) * of_water + fat * turn * of_fat)
        return img
