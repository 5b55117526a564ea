"""A user's trajectory: how its axes match the data's, its units, and the image size that it implies."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..scan import checked_img_shape, finite_array
from .atomic import PathLike
from .containers import find_array, is_sequence
from .edits import NoWayBackError
from .notes import Notes
from .options import CYCLES_PER_MM, CYCLES_PER_PIXEL, Part, ReadOptions
from .source import SEQUENCE_IS_FIXED, ArrayFile

USUAL_NAMES = ("coord", "traj", "trajectory", "ktraj", "ktraj_adc", "k_traj_adc")
SLOW_TO_FAST = ("slice", "frame", "set", "phase", "contrast", "kz", "ky", "readout")  # BART's order, reversed
IN_EVERY_TRAJECTORY = ("ky", "readout")
ROUNDING = 1e-3  # of the reach of a trajectory
WIDEST_STEP = 1.25  # between samples, in cycles per field of view; beyond 1 the image folds along the readout


@dataclass(frozen=True)
class UserTrajectory:
    """Components on the last axis are ([kz,] ky, kx). On the first axis, as in BART, they are (kx, ky[, kz])."""

    path: Path
    stored: np.ndarray
    volume: bool = False  # the image is known to have three axes
    as_places: bool = False  # `fit` gives where each number is stored, as `Source.trajectory_places` does

    @classmethod
    def read(
        cls, name: PathLike, img_shape: Sequence[int] | np.ndarray | None = None, *, as_places: bool = False
    ) -> "UserTrajectory":
        file, variable = find_array(name, USUAL_NAMES, "--traj")
        volume = img_shape is not None and np.size(img_shape) == 3
        return cls(file.path, np.squeeze(file.read(variable)), volume, as_places)

    def fit(self, sizes: Mapping[str, int], part: Part, notes: Notes, *, flat: bool = True) -> np.ndarray | None:
        """coord (frames, readouts, samples, ndim) in the file's units, for data whose axes have these `sizes` in order.

        None if the shapes do not match. If `flat`, one list of all samples in the order of time matches too.
        """
        sizes = _long_axes(sizes)
        is_complex = np.iscomplexobj(self.stored) and bool(self.stored.imag.any())
        parts = (self.stored.real, self.stored.imag) if is_complex else (self.stored.real,)
        wanted_parts = [places_of(self.stored) + n for n in range(len(parts))] if self.as_places else parts
        for (points, components_first), (result, _) in zip(_layouts(*parts), _layouts(*wanted_parts), strict=True):
            axes = _matching_axes(points.shape[:-1], sizes, components_first)
            if axes is None and flat and points.ndim == 2:
                axes = _flat_axes(len(points), sizes)
            if axes is not None:
                shape, index = [sizes[axis] for axis in axes], tuple(part.get(axis, slice(None)) for axis in axes)
                points, result = (values.reshape(*shape, -1)[index] for values in (points, result))
                break
        else:
            return None
        points = finite_array("the trajectory", points, np.float32)
        points = (result if self.as_places else points)[..., self._position_components(points, notes)]
        axes = [axis for axis in axes if axis not in part]
        wanted = [axis for axis in SLOW_TO_FAST if axis in sizes and axis not in part]
        points = points.transpose(*(axes.index(axis) for axis in wanted if axis in axes), -1)
        points = np.expand_dims(points, [i for i, axis in enumerate(wanted) if axis not in axes])
        points = np.broadcast_to(points, (*(sizes[axis] for axis in wanted), points.shape[-1]))
        return points.reshape(-1, sizes.get("kz", 1) * sizes.get("ky", 1), sizes.get("readout", 1), points.shape[-1])

    def mismatch(self, sizes: Mapping[str, int]) -> InputError:
        wanted = ", ".join(f"{axis} {size}" for axis, size in _long_axes(sizes).items())
        return InputError(
            f"the trajectory in {self.path} has shape {self.stored.shape}, which does not fit the data ({wanted}) "
            "with 2 or 3 components on the first or last axis"
        )

    def _position_components(self, points: np.ndarray, notes: Notes) -> slice:
        if points.shape[-1] == 2 or self.volume:
            return slice(None)
        # Only the third component can be idle, so where the last one is, they are (kx, ky, kz).
        idle = [(index, rest) for index, rest in ((0, np.s_[1:]), (2, np.s_[1::-1])) if not is_position(points, index)]
        if not idle:
            return slice(None)
        index, rest = min(idle, key=lambda item: not is_flat(points, item[0]))
        note_third_component(points, index, notes)
        return rest


def places_of(stored: np.ndarray) -> np.ndarray:
    return 2 * np.arange(stored.size).reshape(stored.shape)


def user_array(options: ReadOptions) -> tuple[ArrayFile, str] | None:
    """The array that --traj names, if it names one."""
    if options.traj is None or options.is_radial:
        return None
    if is_sequence(options.traj):
        raise NoWayBackError(SEQUENCE_IS_FIXED)
    return find_array(options.traj, USUAL_NAMES, "--traj")


def is_flat(points: np.ndarray, component: int) -> bool:
    """Whether a component of (..., samples, components) is constant but for rounding."""
    return bool(np.ptp(points[..., component]) <= ROUNDING * np.abs(np.delete(points, component, -1)).max())


def is_position(points: np.ndarray, component: int) -> bool:
    """False for a constant, and for density weights, which change along a readout and are never negative."""
    values = points[..., component]
    rounding = ROUNDING * np.abs(values).max()
    weights = values.min() >= -rounding and np.ptp(values, axis=-1).max() > rounding
    return not (weights or is_flat(points, component))


def note_third_component(points: np.ndarray, component: int, notes: Notes) -> None:
    """For a trajectory that is read without it."""
    if is_position(points, component):
        notes.warnings.append(
            "The trajectory's third component looks like kz, but the header describes one slice, so it was ignored. "
            "For a volume, give --img-shape NZ NY NX."
        )
    elif not is_flat(points, component):
        notes.facts.append("The trajectory's third component was taken for density weights, and ignored.")


def with_partitions(coord: np.ndarray, kz: np.ndarray) -> np.ndarray:
    """A stack: in-plane `coord` (..., samples, 2) with a kz for each readout."""
    return np.concatenate([np.broadcast_to(kz[..., None, None], (*coord.shape[:-1], 1)), coord], -1, dtype=np.float32)


def full_spokes(count: int, radii: np.ndarray, step: float) -> np.ndarray:
    """coord (spokes, samples, 2). The first spoke lies along kx, and each next one `step` radians towards ky."""
    angles = step * np.arange(count)[:, None]
    return np.stack([radii * np.sin(angles), radii * np.cos(angles)], axis=-1).astype(np.float32)


def _long_axes(sizes: Mapping[str, int]) -> dict[str, int]:
    return {axis: size for axis, size in sizes.items() if size > 1 and axis in SLOW_TO_FAST}


def _flat_axes(count: int, sizes: Mapping[str, int]) -> list[str] | None:
    """The fastest axes, slowest first, that hold `count` samples between them. The others share these."""
    axes = [axis for axis in SLOW_TO_FAST if axis in sizes]
    tails = (axes[start:] for start in range(len(axes)) if set(axes[:start]).isdisjoint(IN_EVERY_TRAJECTORY))
    return next((tail for tail in tails if math.prod(sizes[axis] for axis in tail) == count), None)


def _layouts(real: np.ndarray, imag: np.ndarray | None = None) -> list[tuple[np.ndarray, bool]]:
    """The ways to read the array as points with components ([kz,] ky, kx) last."""
    if imag is not None:
        return [(np.stack([imag, real], axis=-1), False)]
    layouts = [(np.moveaxis(real, 0, -1)[..., ::-1], True), (real, False)] if real.ndim else []
    return [(points, first) for points, first in layouts if points.shape[-1] in (2, 3)]


def _matching_axes(shape: tuple[int, ...], sizes: Mapping[str, int], components_first: bool) -> list[str] | None:
    """Name the axes of `shape`: in the data's order, coord's or BART's, less any along which the points are shared."""
    coord_order = [axis for axis in SLOW_TO_FAST if axis in sizes]
    orders = (
        [coord_order[::-1], list(sizes), coord_order]
        if components_first
        else [list(sizes), coord_order, coord_order[::-1]]
    )
    optional = sorted(set(sizes) - set(IN_EVERY_TRAJECTORY), key=lambda axis: (axis in ("frame", "phase"), axis))
    choices = itertools.combinations(optional, max(len(sizes) - len(shape), 0))
    for order, shared in sorted(itertools.product(orders, choices), key=lambda pair: "kz" in pair[1]):
        axes = [axis for axis in order if axis not in shared]
        if tuple(sizes[axis] for axis in axes) == shape:
            return axes
    return None


def in_cycles(coord: np.ndarray, units: str, img_shape: Sequence[int], fov: np.ndarray | None = None) -> np.ndarray:
    """Convert from the stated `units` to cycles per field of view; `fov` is in mm."""
    if units == "cycles-per-fov":
        return coord
    if coord.shape[-1:] != (len(img_shape),):
        raise InputError(
            f"the trajectory has shape {coord.shape}, but img_shape {img_shape} needs {len(img_shape)} components"
        )
    if units in CYCLES_PER_PIXEL:
        scaled = coord * (CYCLES_PER_PIXEL[units] * np.array(img_shape))
    elif fov is None or not fov.all():
        raise InputError(f"--traj-units {units} needs the field of view, which this file does not state: add --fov")
    else:
        scaled = coord * (CYCLES_PER_MM[units] * fov)
    return scaled


def implied_shape(coord: np.ndarray, units: str, fov: np.ndarray) -> tuple[int, ...]:
    """The smallest image that holds the trajectory, which is also BART's choice. `fov` is in mm, or 0."""
    if units in CYCLES_PER_PIXEL:
        raise InputError(f"a trajectory in {units} units does not give the image size: add --img-shape")
    points = in_cycles(coord, units, [1] * coord.shape[-1], fov).reshape(-1, coord.shape[-1])
    reach = np.abs(points).max(axis=0)
    if units == "cycles-per-fov" and reach.max() <= np.pi * 1.01:
        raise InputError(
            f"the trajectory reaches only {reach.max():.3g}, so it is not in cycles per field of view: give "
            f"--traj-units {'normalized' if reach.max() <= 1.01 else 'radians'} and --img-shape"
        )
    if np.array_equal(points, np.rint(points)):
        return checked_img_shape(np.maximum(-2 * points.min(axis=0), 2 * points.max(axis=0) + 1))
    return checked_img_shape(2 * np.ceil(reach - 1e-3))


def doubt_units(coord: np.ndarray, notes: Notes) -> None:
    """A trajectory in 1/m can pass for one in cycles of a larger image. The steps along a readout give it away."""
    readouts = coord.reshape(-1, *coord.shape[-2:])[:64]
    if readouts.shape[1] > 1 and (step := np.median(np.linalg.norm(np.diff(readouts, axis=1), axis=-1))) > WIDEST_STEP:
        notes.warnings.append(
            f"Taken as cycles per field of view, the trajectory has steps of {step:.2f} along a readout, where "
            "scanners take at most 1. If it is in another unit, such as 1/m, give --traj-units and --fov."
        )
