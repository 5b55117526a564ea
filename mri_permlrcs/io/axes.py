"""The names of an array's axes, and the way from them to (frames, coils, readouts, samples)."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..errors import InputError, require_count
from .complex_parts import join_parts, storable
from .source import MAX_COILS, MAX_FRAMES, MAX_PARTS, Index, Part

PART_AXES = ("slice", "contrast", "set")
TIME_AXES = ("frame", "phase")  # the last runs fastest
NAMES = ("readout", "ky", "kz", "coil", "average", *TIME_AXES[::-1], *PART_AXES, "complex")
SYNONYMS = {
    "kx": "readout",
    "sample": "readout",
    "spoke": "ky",
    "interleaf": "ky",
    "line": "ky",
    "partition": "kz",
    "time": "frame",
    "repetition": "frame",
    "echo": "contrast",
}
OWN_AXES = ["frame", "coil", "ky", "readout"]  # of ksp


class Axes:
    def __init__(self, names: list[str], shape: tuple[int, ...], label: str, frames_from: str | None) -> None:
        self.placed = _place(names, shape, label)
        self.sizes = {axis: size for axis, size in zip(self.placed, shape, strict=True) if axis}
        if self.sizes.get("complex", 2) != 2:
            raise InputError(f"the axis named complex must have length 2, not {self.sizes['complex']}, in {label}")
        time = TIME_AXES if frames_from is None else (SYNONYMS.get(frames_from, frames_from),)
        if frames_from is not None and self.size(*time) == 1:
            others = ", ".join(axis for axis in (*TIME_AXES, *PART_AXES, "average") if self.size(axis) > 1) or "none"
            raise InputError(f"--frames-from {time[0]}: {label} has no such axis; those that it has: {others}")
        self._split = [axis for axis in (*PART_AXES, *TIME_AXES) if axis not in time]
        self._averages = () if "average" in time else ("average",)
        self._groups = (time, ("complex", *self._averages, "coil"), ("kz", "ky"), ("readout",))
        require_count("the number of coils", self.size("coil"), MAX_COILS, "the limit; check the axes")
        require_count("the number of frames", self.size(*time), MAX_FRAMES, "the limit")
        require_count("the number of slices and contrasts", self.size(*self._split), MAX_PARTS, "the limit")

    @property
    def x_first(self) -> bool:
        return "ky" in self.placed[self.placed.index("readout") :]

    def size(self, *axes: str) -> int:
        return math.prod(self.sizes.get(axis, 1) for axis in axes)

    def parts(self) -> list[Part]:
        varying = [axis for axis in self._split if self.size(axis) > 1]
        counters = itertools.product(*(range(self.size(axis)) for axis in varying))
        return [dict(zip(varying, numbers, strict=True)) for numbers in counters]

    def index(self, part: Part) -> Index:
        return tuple(
            slice(None) if axis and axis not in self._split else part.get(axis or "", 0) for axis in self.placed
        )

    def in_scan_order(self, stored: np.ndarray) -> np.ndarray:
        """A view of one part."""
        axes = [axis for axis in self.placed if axis and axis not in self._split]
        return stored.transpose([axes.index(axis) for axis in itertools.chain(*self._groups) if axis in axes])

    def by_frame(self, stored: np.ndarray) -> np.ndarray:
        """(frames, real and imaginary parts x averages x coils, readouts, samples)."""
        return self.in_scan_order(stored).reshape([self.size(*axes) for axes in self._groups])

    def kspace(self, stored: np.ndarray) -> np.ndarray:
        """(frames, coils, readouts, samples). An average that lacks a sample holds a zero there, and does not count."""
        values = self.by_frame(stored)
        if "complex" in self.sizes:
            values = join_parts(*np.split(values, 2, axis=1))
        if (averages := self.size(*self._averages)) == 1:
            return values
        split = values.reshape(len(values), averages, -1, *values.shape[2:])
        measured = np.asarray(split.any(axis=2, keepdims=True))
        lines = measured.any(axis=4, keepdims=True)
        whole_lines = measured.mean() > 0.75 * lines.mean()  # then a zero on one was measured
        return split.sum(axis=1) / np.maximum((lines if whole_lines else measured).sum(axis=1), 1)

    def each_average(self, values: np.ndarray, change: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Change the complex samples of each average, in `values` that are arranged as `by_frame` gives them."""
        ksp = join_parts(*np.split(values, 2, axis=1)) if "complex" in self.sizes else values
        ksp = np.concatenate([change(one) for one in np.split(ksp, self.size(*self._averages), axis=1)], axis=1)
        return storable(np.concatenate([ksp.real, ksp.imag], axis=1), values.dtype) if "complex" in self.sizes else ksp


def parse_axes(axes: str | Sequence[str]) -> list[str]:
    words = [str(word).strip().lower() for word in (axes.split(",") if isinstance(axes, str) else axes)]
    names = [SYNONYMS.get(word, word) for word in words]
    for name in names:
        if name not in NAMES:
            raise InputError(f"--axes has the unknown name '{name}'; choose from {', '.join(NAMES)}")
        if names.count(name) > 1:
            raise InputError(f"--axes names {name} twice")
    if "readout" not in names or "ky" not in names:
        raise InputError("--axes must name readout (the samples along a line or spoke) and ky (the lines or spokes)")
    return names


def fits(names: list[str], shape: tuple[int, ...]) -> bool:
    """Whether there is a name for each axis, or each one longer than 1."""
    return len(names) in (len(shape), sum(size > 1 for size in shape))


def swap_lines(names: list[str]) -> list[str]:
    return [{"readout": "ky", "ky": "readout"}.get(name, name) for name in names]


def _place(names: list[str], shape: tuple[int, ...], label: str) -> list[str | None]:
    """A name for each axis of `shape`, or None for an unnamed one of length 1."""
    if len(names) == sum(size > 1 for size in shape):
        rest = iter(names)
        placed = [next(rest) if size > 1 else None for size in shape]
    elif all(size == 1 for size in shape[len(names) :]) and len(names) <= len(shape):
        placed = [*names, *[None] * (len(shape) - len(names))]
    else:
        raise InputError(f"--axes names {len(names)} axes, but {label} has shape {shape}")
    if "readout" not in placed:
        raise InputError(f"{label} has shape {shape}, with no samples along a readout")
    return placed
