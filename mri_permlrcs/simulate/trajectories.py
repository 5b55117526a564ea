"""Sampling patterns, as coordinates (frames, readouts, samples, ndim) in cycles per field of view."""

import math

import numpy as np

from ..errors import InputError, require_count
from .choices import CARTESIAN

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_CENTRE_LINES = 4
_SPIRAL_TURNS = 4


def readout_count(sampling: str, shape: tuple[int, ...], readouts: int | None) -> int:
    """The readouts in a frame: those asked for, or a usual number for this sampling and size."""
    lines = math.prod(shape[:-1])
    if sampling == "full":
        if readouts not in (None, lines):
            raise InputError(f"full sampling takes all {lines} lines: leave out readouts, or choose sampling 'lines'")
        return lines
    if sampling == "lines":
        usual = min(lines, max(8, lines // 4))
        return usual if readouts is None else require_count("readouts", readouts, lines, "the lines of the image")
    if len(shape) != 2:
        raise InputError(f"sampling {sampling!r} is 2D; a 3D series needs 'lines' or 'full'")
    return require_count("readouts", (8 if sampling == "spiral" else 24) if readouts is None else readouts)


def sample_count(sampling: str, shape: tuple[int, ...]) -> int:
    return shape[-1] if sampling in CARTESIAN else max(shape) * (6 if sampling == "spiral" else 1)


def trajectory(
    sampling: str, shape: tuple[int, ...], frames: int, readouts: int, rng: np.random.Generator
) -> np.ndarray:
    if sampling in CARTESIAN:
        return _cartesian(shape, frames, readouts, rng)
    return rotating(sampling, shape, frames, readouts, angle_step(sampling, readouts))


def angle_step(sampling: str, readouts: int) -> float:
    """Degrees from one spoke or spiral arm to the next."""
    return {
        "radial": 180 / _GOLDEN_RATIO,
        "tiny-golden": 180 / (_GOLDEN_RATIO + 6),
        "fixed-radial": 180 / readouts,
        "spiral": 360 / _GOLDEN_RATIO**2,
    }[sampling]


def rotating(sampling: str, shape: tuple[int, ...], frames: int, readouts: int, step: float) -> np.ndarray:
    """One spoke or spiral arm, turned by `step` degrees for each readout."""
    samples = sample_count(sampling, shape)
    if sampling == "spiral":
        radius = np.linspace(0, 1, samples, endpoint=False) ** 1.25
        arm = radius / 2 * np.exp(2j * np.pi * _SPIRAL_TURNS * radius**0.6)
    else:
        arm = (np.arange(samples) - samples // 2) / samples
    count = np.arange(frames * readouts).reshape(frames, readouts, 1)
    if sampling == "fixed-radial":
        count %= readouts
    points = arm * np.exp(1j * np.radians(step * count))
    return np.stack([points.imag * shape[0], points.real * shape[1]], axis=-1).astype(np.float32)


def _cartesian(shape: tuple[int, ...], frames: int, readouts: int, rng: np.random.Generator) -> np.ndarray:
    """Lines in ascending order: the central ones in every frame, and a new draw that favours the centre."""
    sizes = np.array(shape[:-1])
    lines = np.indices(shape[:-1]).reshape(len(sizes), -1).T - sizes // 2
    distance = np.linalg.norm((lines + 0.25) / sizes, axis=1)
    # The lines with the earliest of these exponential arrival times are a weighted draw without replacement.
    arrival = rng.exponential(size=(frames, len(lines))) * (0.04 + distance) ** 1.4
    arrival[:, np.argsort(distance)[: min(_CENTRE_LINES ** len(sizes), readouts // 2)]] = -1
    chosen = np.sort(np.argsort(arrival, axis=1)[:, :readouts], axis=1)
    coord = np.empty((frames, readouts, shape[-1], len(shape)), np.float32)
    coord[..., :-1] = lines[chosen][:, :, None]
    coord[..., -1] = np.arange(shape[-1]) - shape[-1] // 2
    return coord
