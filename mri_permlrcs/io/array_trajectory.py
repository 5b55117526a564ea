"""The trajectory of an array of readouts: the file's own, the user's, a sequence's, or that of a known data set."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..scan import finite_array
from .axes import Axes
from .containers import data_file, is_sequence
from .notes import Notes
from .radial import Spokes
from .source import Part, ReadOptions
from .spaces import Grid
from .streams import Cut
from .trajectory import UserTrajectory, full_spokes, places_of
from .variables import Kspace

SPOKE_OVERSAMPLING = 2  # in the data sets that store no trajectory


@dataclass(frozen=True, eq=False)
class Positions:
    coord: np.ndarray  # (frames or 1, readouts, samples, ndim) of the scan, once it is cut
    units: str
    img_shape: tuple[int, ...] | None = None  # if it comes with the trajectory
    grid: Grid | None = None  # of a sequence


def measured_columns(ksp: np.ndarray) -> slice:
    """Without the zeros that pad spokes at either end."""
    columns = np.flatnonzero(ksp.any(axis=(0, 1, 2)))
    return slice(columns[0], columns[-1] + 1) if len(columns) else slice(None)


def generates_spokes(kspace: Kspace, options: ReadOptions) -> bool:
    has_rule = kspace.data_set is not None and kspace.data_set.spoke_step is not None
    return options.is_radial or (options.traj is None and has_rule)


def radial_positions(spokes: Spokes, axes: Axes, shape: tuple[int, ...], cut: Cut, notes: Notes) -> np.ndarray:
    """In cycles per pixel. The spokes turn on through the frames, and alike in all partitions."""
    points = spokes.positions(shape[0] * axes.size("ky"), range(shape[-1])[cut.columns], notes)
    return cut.select(np.tile(points.reshape(shape[0], -1, *points.shape[1:]), (1, axes.size("kz"), 1, 1)))


def array_positions(
    kspace: Kspace,
    axes: Axes,
    shape: tuple[int, ...],
    cut: Cut,
    part: Part,
    options: ReadOptions,
    notes: Notes,
    *,
    as_places: bool = False,
) -> Positions:
    """`shape` is that of the part's k-space as it is stored. The `img_shape` of `options` may be the file's.

    `as_places` is as in `UserTrajectory`, for a trajectory that is an array.
    """
    file, known = kspace.file, kspace.data_set

    def selected(coord: np.ndarray) -> np.ndarray:
        return coord if cut.origin is None else cut.select(np.broadcast_to(coord, (shape[0], *coord.shape[1:])))

    def fitted(user: UserTrajectory) -> np.ndarray:
        if (coord := user.fit(axes.sizes, part, notes)) is not None:
            return selected(coord)
        if cut.origin is not None:  # it may have the frames that the stream is cut into
            frames, readouts = cut.origin[0].shape
            sizes = {"frame": frames, "kz": axes.size("kz"), "ky": readouts // axes.size("kz"), "readout": shape[-1]}
            coord = user.fit(sizes, {}, notes)
        if coord is None:
            raise user.mismatch(axes.sizes)
        return coord

    if options.traj is not None and is_sequence(options.traj):
        with warnings.catch_warnings():  # importing ismrmrd switches on every warning in the process
            from .sequence import sequence_trajectory

        points, encoding = sequence_trajectory(options, notes)
        grid = encoding.trajectory_grid(np.ones(points.shape[-1], bool))
        coord = fitted(UserTrajectory(data_file(options.traj), points, volume=True))
        return Positions(coord, "cycles-per-fov", grid.img_shape, grid)
    if options.traj is None and known is not None and known.spoke_step is not None:
        radii = (np.arange(shape[-1]) - shape[-1] // 2)[cut.columns] / SPOKE_OVERSAMPLING
        spokes = np.tile(
            full_spokes(axes.size("ky"), radii, known.spoke_step(axes.size("ky"))), (axes.size("kz"), 1, 1)
        )
        return Positions(selected(spokes[None]), "cycles-per-fov", (int(max(-2 * radii[0], 2 * radii[-1] + 1)),) * 2)
    if options.traj is None and known is not None and known.traj and known.image_like:
        coord = fitted(UserTrajectory.read(f"{file.path}:{known.traj}", as_places=as_places))
        units = "normalized" if options.traj_units == "cycles-per-fov" else options.traj_units
        return Positions(coord, units, file.shapes[known.image_like][1::-1])
    if options.traj is None and kspace.own_layout:
        coord = finite_array("coord", file.read("coord"), np.float32)
        coord = places_of(coord) if as_places else coord
        if cut.origin is not None and coord.shape[:-1] not in (shape[2:], (1, *shape[2:]), (shape[0], *shape[2:])):
            raise InputError(f"coord in {file.path} has shape {coord.shape}, which does not fit ksp {shape}")
        return Positions(selected(coord[None] if cut.origin and coord.ndim == 3 else coord), options.traj_units)
    user = UserTrajectory.read(
        options.traj or f"{file.path}:coord", options.img_shape if axes.size("kz") == 1 else None, as_places=as_places
    )
    return Positions(fitted(user), options.traj_units)
