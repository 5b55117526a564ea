"""Receive arrays, as maps (coils, *shape) with a root sum of squares of one. Places are x + iy, with 1 at the edge."""

from collections.abc import Iterator

import numpy as np

from ..errors import InputError, require_count
from .anatomy import positions
from .choices import COIL_ARRAYS, require_choice

_Shape = tuple[int, ...]


def check_array(array: str, coils: int) -> None:
    require_choice("coil array", array, COIL_ARRAYS)
    if require_count("coils", coils) == 1 and array == "winding":
        raise InputError("a winding array needs at least 2 coils")


def coil_maps(array: str, coils: int, shape: _Shape, rng: np.random.Generator) -> np.ndarray:
    if array in ("random", "one-sided"):
        fields = _scattered(coils, shape, rng, arc=2 * np.pi if array == "random" else 2 * np.pi / 3)
    else:
        fields = (_ring if array == "ring" else _winding)(coils, shape, rng)
    maps = np.empty((coils, *shape), np.complex64)
    for coil, field in enumerate(fields):
        maps[coil] = field
    return maps / np.linalg.norm(maps, axis=0)


def _ring(coils: int, shape: _Shape, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """An uneven ring of loops around the body, or two rings in 3D."""
    radius = min(0.6, 4 / coils + 0.15)
    for direction, height in _around(coils, rng):
        yield _loop(shape, 1.45 * direction, height, radius, rng.uniform(0, 2 * np.pi))


def _winding(coils: int, shape: _Shape, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """A ring of local coils whose phases all turn the same way round the body, so that a mix must enclose a null."""
    *depth, y, x = positions(shape)
    for direction, height in _around(coils, rng):
        along = np.exp(-sum((z - height) ** 2 for z in depth))
        away = x + 1j * y - 1.6 * direction
        # With a factor of 4 in place of 6, twelve coils have a mix whose nulls all lie outside the body.
        yield along * np.exp(1j * (rng.uniform(0, 2 * np.pi) - 6 * np.angle(away))) / np.abs(away) ** 4


def _scattered(coils: int, shape: _Shape, rng: np.random.Generator, *, arc: float) -> Iterator[np.ndarray]:
    """Loops of any size, gain and phase, anywhere on an arc of the body."""
    for angle in rng.uniform(0, 2 * np.pi) + np.sort(rng.uniform(0, arc, coils)):
        to_edge = 1 / max(abs(np.cos(angle)), abs(np.sin(angle)))  # a series may fill the image to its corners
        centre = rng.uniform(1.1, 1.5) * to_edge * np.exp(1j * angle)
        loop = _loop(shape, centre, rng.uniform(-0.8, 0.8), rng.uniform(0.2, 0.9), rng.uniform(0, 2 * np.pi))
        yield 2 ** rng.uniform(-1, 1) * loop


def _around(coils: int, rng: np.random.Generator) -> Iterator[tuple[complex, float]]:
    """The direction and the height of each coil of a ring."""
    start = rng.random()
    for coil in range(coils):
        angle = 2 * np.pi * (coil + start + rng.uniform(-0.15, 0.15)) / coils
        yield np.exp(1j * angle), 0.5 * (-1) ** coil


def _loop(shape: _Shape, centre: complex, height: float, radius: float, phase: float) -> np.ndarray:
    *depth, y, x = positions(shape)
    away = x + 1j * y - centre
    squared = np.abs(away) ** 2 + sum((z - height) ** 2 for z in depth)
    # The field's direction turns around the loop, and its phase lags with the distance travelled in tissue.
    return np.exp(1j * (np.angle(away) - 0.7 * np.sqrt(squared) + phase)) * (radius**2 + squared) ** -1.25
