"""Sampling patterns, as coordinates (frames, readouts, samples, ndim) in cycles per field of view."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, require_count
from .angle_rules import GOLDEN_RATIO, AngleRule
from .choices import CARTESIAN, require_between
from .grids import Grids
from .regular import RegularLines

_CENTRE_LINES = 4
_SPIRAL_TURNS = 4


@dataclass(frozen=True)
class Sampling:
    name: str
    grids: Grids
    readouts: int
    partial_echo: float
    regular: RegularLines | None

    def __post_init__(self) -> None:
        require_between("partial echo", self.partial_echo, 0.5, 1)
        if self.partial_echo < 1 and self.name == "spiral":
            raise InputError("a spiral starts at the centre of k-space, so it cannot have a partial echo")

    @property
    def samples(self) -> int:
        """In a readout. The shortest partial echo still holds the centre of k-space."""
        return max(round(self.partial_echo * self._whole_echo), (self._whole_echo + 1) // 2)

    @property
    def _whole_echo(self) -> int:
        shape = self.grids.image
        usual = shape[-1] if self.name in CARTESIAN else max(shape) * (6 if self.name == "spiral" else 1)
        return usual * self.grids.oversampling

    @property
    def angle_rule(self) -> AngleRule:
        """How each spoke or spiral arm is turned from the last."""
        return {
            "radial": AngleRule(180 / GOLDEN_RATIO),
            "tiny-golden": AngleRule(180 / (GOLDEN_RATIO + 6)),
            "fixed-radial": AngleRule(180 / self.readouts, turns=1),
            "spiral": AngleRule(360 / GOLDEN_RATIO**2),
        }[self.name]

    def trajectory(self, frames: int, rng: np.random.Generator) -> np.ndarray:
        if self.name not in CARTESIAN:
            numbers = np.arange(frames * self.readouts).reshape(frames, self.readouts)
            return self.turned(self.angle_rule.degrees(numbers, self.readouts))
        shape = self.grids.encoded
        if self.regular is None:
            lines = _drawn_lines(shape, frames, self.readouts, rng)
        else:
            lines = in_every_partition(self.regular.ky(frames), shape)
        return along_lines(lines, shape[-1], self.samples)

    def turned(self, degrees: np.ndarray) -> np.ndarray:
        """One spoke or spiral arm, at these angles (frames, readouts)."""
        samples, shape = self._whole_echo, self.grids.image
        if self.name == "spiral":
            radius = np.linspace(0, 1, samples, endpoint=False) ** 1.25
            arm = radius / 2 * np.exp(2j * np.pi * _SPIRAL_TURNS * radius**0.6)
        else:
            arm = (np.arange(samples)[-self.samples :] - samples // 2) / samples
        points = arm * np.exp(1j * np.radians(degrees[..., None]))
        return np.stack([points.imag * shape[0], points.real * shape[1]], axis=-1).astype(np.float32)


def readout_count(sampling: str, shape: tuple[int, ...], readouts: int | None, regular: RegularLines | None) -> int:
    """The readouts in a frame: those asked for, or a usual number for this sampling and size."""
    if regular is not None:
        if sampling != "lines":
            raise InputError(f"acceleration needs sampling 'lines', not {sampling!r}")
        if readouts is not None:
            raise InputError("acceleration fixes the lines of a frame: leave out readouts")
        return math.prod(shape[:-2]) * regular.ky(1).size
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


def in_every_partition(ky: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The lines (frames, readouts, ndim - 1) at `ky` (frames, lines), which in 3D repeat for each kz."""
    if len(shape) == 2:
        return ky[..., None]
    kz = np.arange(shape[0]) - shape[0] // 2
    return np.stack(np.broadcast_arrays(kz[:, None], ky[:, None]), axis=-1).reshape(len(ky), -1, 2)


def along_lines(lines: np.ndarray, width: int, samples: int) -> np.ndarray:
    """The coordinates of the last `samples` points of each line."""
    coord = np.empty((*lines.shape[:2], samples, lines.shape[2] + 1), np.float32)
    coord[..., :-1] = lines[:, :, None]
    coord[..., -1] = np.arange(width - samples, width) - width // 2
    return coord


def _drawn_lines(shape: tuple[int, ...], frames: int, readouts: int, rng: np.random.Generator) -> np.ndarray:
    """Lines in ascending order: the central ones in every frame, and a new draw that favours the centre."""
    sizes = np.array(shape[:-1])
    lines = np.indices(shape[:-1]).reshape(len(sizes), -1).T - sizes // 2
    distance = np.linalg.norm((lines + 0.25) / sizes, axis=1)
    # The lines with the earliest of these exponential arrival times are a weighted draw without replacement.
    arrival = rng.exponential(size=(frames, len(lines))) * (0.04 + distance) ** 1.4
    arrival[:, np.argsort(distance)[: min(_CENTRE_LINES ** len(sizes), readouts // 2)]] = -1
    return lines[np.sort(np.argsort(arrival, axis=1)[:, :readouts], axis=1)]
