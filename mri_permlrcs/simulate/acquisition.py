"""What the scanner adds to a series: phase, coils, sampling and noise."""

import numpy as np

from ..model.fourier import EXACT, plan_fourier
from ..threads import thread_map
from .anatomy import positions


def smooth_phase(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """A unit phase factor with a tilt and a curvature along each axis, of a radian or so."""
    phase = sum(rng.uniform(-1.2, 1.2) * place + rng.uniform(-0.9, 0.9) * place**2 for place in positions(shape))
    return np.exp(1j * phase).astype(np.complex64)


def coil_maps(coils: int, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """An uneven ring of loops around the body (two rings in 3D), with a root sum of squares of one."""
    *depth, y, x = positions(shape)
    radius = min(0.6, 4 / coils + 0.15)
    start = rng.random()
    maps = np.empty((coils, *shape), np.complex64)
    for coil in range(coils):
        angle = 2 * np.pi * (coil + start + rng.uniform(-0.15, 0.15)) / coils
        away = x + 1j * y - 1.45 * np.exp(1j * angle)
        squared = np.abs(away) ** 2 + sum((z - 0.5 * (-1) ** coil) ** 2 for z in depth)
        # The field's direction turns around the loop, and its phase lags with the distance travelled in tissue.
        phase = np.angle(away) - 0.7 * np.sqrt(squared) + rng.uniform(0, 2 * np.pi)
        maps[coil] = np.exp(1j * phase) * (radius**2 + squared) ** -1.25
    return maps / np.linalg.norm(maps, axis=0)


def measure(img: np.ndarray, mps: np.ndarray, coord: np.ndarray, snr: float, rng: np.random.Generator) -> np.ndarray:
    """K-space (frames, coils, readouts, samples). `snr` in dB is the coil images' mean power over the noise's."""
    ksp = np.empty((len(img), len(mps), *coord.shape[1:-1]), np.complex64)
    power = np.mean(np.abs(img) ** 2, dtype=np.float64) / len(mps)
    deviation = np.float32(np.sqrt(power / 2) * 10 ** (-snr / 20))
    streams = rng.spawn(len(img))

    def measure_frame(frame: int) -> None:
        noise = streams[frame].standard_normal((*ksp.shape[1:], 2), np.float32).view(np.complex64)[..., 0]
        ksp[frame] = plan_fourier(coord[frame], img.shape[1:], EXACT).forward(mps * img[frame]) + deviation * noise

    thread_map(measure_frame, range(len(img)))
    return ksp
