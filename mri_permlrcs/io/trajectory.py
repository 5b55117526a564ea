"""A user's trajectory: how its axes match the data's, its units, and the image size that it implies."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..errors import InputError
from ..scan import checked_img_shape, finite_array
from .atomic import PathLike
from .containers import find_array
from .source import Part, ReadOptions

USUAL_NAMES = ("coord", "traj", "trajectory", "ktraj")
CYCLES_PER_PIXEL = {"normalized": 1.0, "radians": 1 / (2 * math.pi)}
CYCLES_PER_MM = {"1/m": 1e-3, "1/mm": 1.0, "rad/m": 1e-3 / (2 * math.pi), "rad/mm": 1 / (2 * math.pi)}
UNITS = ("cycles-per-fov", *CYCLES_PER_PIXEL, *CYCLES_PER_MM)
SLOW_TO_FAST = ("slice", "frame", "set", "phase", "contrast", "kz", "ky", "readout")  # BART's order, reversed
IN_EVERY_TRAJECTORY = ("kz", "ky", "readout")


def read_trajectory(name: PathLike, sizes: Mapping[str, int], part: Part) -> np.ndarray:
    """coord (frames, readouts, samples, ndim), in the file's units, for data whose axes have these `sizes` in order.

    Components on the last axis are ([kz,] ky, kx). On the first axis, as in BART, they are (kx, ky[, kz]).
    """
    file, variable = find_array(name, USUAL_NAMES, "--traj")
    stored = np.squeeze(file.read(variable))
    sizes = {axis: size for axis, size in sizes.items() if size > 1 and axis in SLOW_TO_FAST}
    for points, components_first in _layouts(stored):
        if (axes := _matching_axes(points.shape[:-1], sizes, components_first)) is not None:
            break
    else:
        wanted = ", ".join(f"{axis} {size}" for axis, size in sizes.items())
        raise InputError(
            f"the trajectory in {file.path} has shape {stored.shape}, which does not fit the data ({wanted}) "
            "with 2 or 3 components on the first or last axis"
        )
    points = finite_array("the trajectory", points[tuple(part.get(axis, slice(None)) for axis in axes)], np.float32)
    axes = [axis for axis in axes if axis not in part]
    wanted_axes = [axis for axis in SLOW_TO_FAST if axis in sizes and axis not in part]
    points = points.transpose(*(axes.index(axis) for axis in wanted_axes if axis in axes), -1)
    points = np.expand_dims(points, [i for i, axis in enumerate(wanted_axes) if axis not in axes])
    points = np.broadcast_to(points, (*(sizes[axis] for axis in wanted_axes), points.shape[-1]))
    if points.shape[-1] == 3 and not points[..., 0].any():
        points = points[..., 1:]
    elif points.shape[-1] == 3 and not points[..., 2].any():
        points = points[..., 1::-1]  # only kz can be zero throughout, so these are (kx, ky, kz)
    return points.reshape(-1, sizes.get("kz", 1) * sizes.get("ky", 1), sizes.get("readout", 1), points.shape[-1])


def _layouts(stored: np.ndarray) -> list[tuple[np.ndarray, bool]]:
    """The ways to read the array as points with components ([kz,] ky, kx) last."""
    if np.iscomplexobj(stored) and stored.imag.any():
        return [(np.stack([stored.imag, stored.real], axis=-1), False)]
    layouts = [(np.moveaxis(stored.real, 0, -1)[..., ::-1], True), (stored.real, False)] if stored.ndim else []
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
    for order, shared in itertools.product(orders, itertools.combinations(optional, max(len(sizes) - len(shape), 0))):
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
    elif fov is None:
        raise InputError(f"--traj-units {units} needs the field of view, which this file does not state")
    else:
        scaled = coord * (CYCLES_PER_MM[units] * fov)
    return scaled


def implied_shape(coord: np.ndarray, options: ReadOptions) -> tuple[int, ...]:
    """The smallest image that holds the trajectory, which is also BART's choice."""
    points = coord.reshape(-1, coord.shape[-1])
    reach = np.abs(points).max(axis=0)
    if options.traj_units != "cycles-per-fov":
        raise InputError(f"a trajectory in {options.traj_units} units does not give the image size: add --img-shape")
    if reach.max() <= np.pi * 1.01:
        raise InputError(
            f"the trajectory reaches only {reach.max():.3g}, so it is not in cycles per field of view: give "
            f"--traj-units {'normalized' if reach.max() <= 1.01 else 'radians'} and --img-shape"
        )
    if np.array_equal(points, np.rint(points)):
        return checked_img_shape(np.maximum(-2 * points.min(axis=0), 2 * points.max(axis=0) + 1))
    return checked_img_shape(2 * np.ceil(reach - 1e-3))
