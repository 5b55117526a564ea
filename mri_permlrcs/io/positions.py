"""Where acquisitions lie in k-space: by their counters, their stored trajectory, or the user's."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..scan import checked_img_shape
from .counters import LINE, PARTITION, Slots, counter, repeats, segment_rows, sort_acquisitions
from .grid import line_coord
from .notes import Notes
from .options import CYCLES_PER_MM, ReadOptions
from .radial import Spokes
from .readouts import Readouts
from .spaces import SEQUENCE, Encoding, Grid
from .trajectory import (
    ROUNDING,
    UserTrajectory,
    implied_shape,
    in_cycles,
    is_position,
    note_third_component,
    with_partitions,
)

Numbering = tuple[int, np.ndarray]  # a number of readouts, and which of them each acquisition is
SAME_STEP = 0.25  # of the distance between lines


def stored_positions(
    stored: np.ndarray,
    heads: np.ndarray,
    encoding: Encoding,
    options: ReadOptions,
    notes: Notes,
    *,
    own: bool,
    first_kx: np.ndarray,
) -> np.ndarray | None:
    """([kz,] ky, kx) from a stored (acquisitions, samples, components); None if the headers are to be used.

    A file of our `own` holds nothing but positions. `first_kx` is where the headers start each line.
    """
    partitions = bool(np.ptp(counter(heads, PARTITION)))
    volume = stored.shape[-1] > 2
    if volume and not (own or encoding.trajectory == SEQUENCE):
        deep = encoding.recon[0] > 1 if options.img_shape is None else np.size(options.img_shape) == 3
        volume = (deep or partitions) and is_position(stored[..., :3], 2)
        if not volume:
            note_third_component(stored[..., :3], 2, notes)
    traj = stored[..., 2 if volume else 1 :: -1]
    if encoding.trajectory == SEQUENCE or not (volume or encoding.trajectory == "cartesian"):
        return traj
    steady = np.array([np.ptp(k, axis=1).max() for k in np.moveaxis(traj, -1, 0)]) <= ROUNDING * np.abs(traj).max()
    lines, conflicts = encoding.trajectory == "cartesian" and steady[:-1].all(), []
    stack = volume and steady[0] and (partitions or lines)
    if stack and not counts_positions(counter(heads, PARTITION), traj[:, 0, 0]):
        conflicts.append(f"The counter {PARTITION}")
    if lines:
        if np.ptp(counter(heads, LINE)) and not np.ptp(traj[:, 0, :-1], axis=0).any():
            notes.warnings.append("The stored trajectory is the same for every line, so the counters were used.")
            return None
        conflicts += _compare_lines(traj, counter(heads, LINE) - np.int64(encoding.centre(1)), first_kx, notes)
    for name in conflicts:
        notes.warnings.append(f"{name} and the stored trajectory disagree. The trajectory was used.")
    return None if lines and not conflicts else traj


def counts_positions(numbers: np.ndarray, k: np.ndarray) -> bool:
    """Whether `k` rises in even steps with a counter, in whatever unit."""
    return _offset(numbers, k) is not None


def _offset(numbers: np.ndarray, k: np.ndarray) -> float | None:
    """By how many steps `k` runs ahead of `numbers`; None unless it rises evenly with them."""
    if not np.ptp(numbers):
        return 0 if np.ptp(k) <= ROUNDING * np.abs(k).max() else None
    centred = numbers - numbers.mean()
    step = np.vdot(centred, k) / np.vdot(centred, centred)
    even = np.ptp(k) and np.abs(k.mean() + step * centred - k).max() < SAME_STEP * step
    return float(k.mean() / step - numbers.mean()) if even else None


def _compare_lines(traj: np.ndarray, ky: np.ndarray, first_kx: np.ndarray, notes: Notes) -> list[str]:
    """What in the headers contradicts the trajectory. A mere offset changes only the phase, and is just reported."""
    offsets = {f"The counter {LINE}": _offset(ky, traj[:, 0, -2])}
    if np.ptp(traj[..., -1]):
        offsets["The center_sample or reverse flag"] = _offset(
            first_kx[:, None] + np.arange(traj.shape[1]), traj[..., -1]
        )
    conflicts = [name for name, offset in offsets.items() if offset is None]
    for name, offset in offsets.items():
        if not conflicts and offset and abs(offset) > 1 - SAME_STEP:
            notes.warnings.append(
                f"{name} and the stored trajectory put the centre of k-space {round(abs(offset), 1):g} steps apart. "
                "The header was used; the choice changes only the images' phase."
            )
    return conflicts


def number_trajectories(traj: np.ndarray) -> np.ndarray:
    """The same number for readouts with the same positions."""
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(points.tobytes(), len(seen)) for points in np.add(traj, 0, order="C")])  # -0 is 0


def user_positions(
    heads: np.ndarray,
    samples: int,
    numberings: Sequence[Numbering],
    options: ReadOptions,
    notes: Notes,
    *,
    as_places: bool = False,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Rows of acquisitions that make a readout, its positions, and whether those were given acquisition by acquisition.

    The trajectory may have the shape of the frames, or list the readouts by one of the `numberings` or by their line.
    """
    assert options.traj is not None
    user = UserTrajectory.read(options.traj, options.img_shape, as_places=as_places)
    single, shapes = np.arange(len(heads))[:, None], []
    for rows in (single, segment_rows(heads)):
        if rows is None:
            continue
        first, length = heads[rows[:, 0]], samples * rows.shape[1]
        used, slots = sort_acquisitions(first, options, Notes(), stack=True)
        shapes.append({"frame": slots.shape[0], "ky": slots.shape[1], "readout": length})
        listings = [(len(rows), np.arange(len(rows))), *(numberings if rows is single else [])]
        by_line = (int(counter(first, LINE).max()) + 1, counter(first, LINE))
        # A flat list runs in the order of the file, which need not be that of the frames.
        for flat, others in ((False, listings), (True, [by_line])):
            if (coord := user.fit(shapes[-1], {}, notes, flat=flat)) is not None:
                traj = np.zeros((len(rows), *coord.shape[2:]), coord.dtype)
                traj[used] = np.broadcast_to(coord, (*slots.shape, *coord.shape[2:]))[slots.frame, slots.readout]
                return rows, traj, False
            for count, numbers in others:
                if (coord := user.fit({"ky": count, "readout": length}, {}, notes)) is not None:
                    return rows, coord[0, numbers], True
    raise user.mismatch(shapes[0])


def radial_positions(heads: np.ndarray, slots: Slots, spokes: Spokes, samples: int, notes: Notes) -> np.ndarray:
    """For each acquisition, in cycles per pixel. The spokes turn on through the frames, and alike in all partitions."""
    filled = slots.averages() > 0
    numbers = np.zeros(slots.shape, np.intp)
    numbers[filled] = repeats(slots.spread(counter(heads, PARTITION))[filled])
    return spokes.positions(numbers.max() + 1, range(samples), notes)[numbers[slots.frame, slots.readout]]


def radial_grid(heads: np.ndarray, encoding: Encoding, size: int, options: ReadOptions) -> Grid:
    """A square of `size` pixels across reconSpace's width. Another --img-shape keeps the size of the pixels."""
    slab, stacked = encoding.trajectory_grid(np.ones(3, bool)), bool(np.ptp(counter(heads, PARTITION)))
    shape = (size, size) if options.img_shape is None else checked_img_shape(options.img_shape)
    if len(shape) > 2 + stacked:
        raise InputError(f"--img-shape needs 2 sizes for spokes in one partition, not {len(shape)}")
    fov = encoding.recon_fov[2] * np.divide(shape[-2:], size if options.fov is None else shape[-1])
    depth, shown = (slab.img_shape[:stacked], slab.matrix[:stacked]) if len(shape) == 2 else (shape[:1],) * 2
    return Grid((*depth, *shape[-2:]), (*shown, *shape[-2:]), np.append(slab.fov[:stacked], fov))


def line_positions(readouts: Readouts, heads: np.ndarray, encoding: Encoding, notes: Notes) -> tuple[np.ndarray, Grid]:
    """coord and its grid, for lines that their counters place."""
    counters, first, samples = heads["idx"], readouts.first_kx, readouts.samples
    assert first is not None
    axes = (0, 1) if np.ptp(counters[PARTITION]) else (1,)
    steps = np.column_stack([encoding.steps(counters, axis) for axis in axes])
    low, high = np.append(steps.min(axis=0), first.min()), np.append(steps.max(axis=0), first.max() + samples - 1)
    kx = readouts.slots.spread(first)[..., None] + np.arange(samples)
    return line_coord(readouts.slots.spread(steps), kx), encoding.cartesian_grid(low, high, notes)


def trajectory_positions(
    traj: np.ndarray, heads: np.ndarray, encoding: Encoding, options: ReadOptions, *, matrix_known: bool
) -> tuple[np.ndarray, Grid]:
    """The positions of each readout in cycles per field of view, and the grid that they refer to."""
    stacked = traj.shape[-1] == 2 and bool(np.ptp(counter(heads, PARTITION)))
    ndim, units = traj.shape[-1] + stacked, options.traj_units
    shape = None if options.img_shape is None else checked_img_shape(options.img_shape)
    if shape is not None and len(shape) != ndim:
        raise InputError(f"--img-shape needs {ndim} sizes for this trajectory, not {len(shape)}")
    shown = encoding.trajectory_grid((np.arange(ndim) == 0) & stacked)
    if shape is None and (not matrix_known or (options.fov is not None and units in CYCLES_PER_MM)):
        shape = (*shown.img_shape[:stacked], *implied_shape(traj, units, shown.fov[stacked:]))
        grid = Grid(shape, (*shown.matrix[:stacked], *shape[stacked:]), shown.fov)
    else:
        grid = _header_grid(traj, encoding, units, stacked=stacked)
        if shape is not None:  # the oversampled field of view holds only where the trajectory or the size says so
            wide = np.equal(shape, grid.img_shape) | (units == "cycles-per-fov")
            grid = Grid(shape, shape, np.where(wide, grid.fov, shown.fov))
    coord = in_cycles(traj, units, grid.img_shape[stacked:], grid.fov[stacked:])
    return with_partitions(coord, encoding.steps(heads["idx"], 0)) if stacked else coord, grid


def _header_grid(traj: np.ndarray, encoding: Encoding, units: str, *, stacked: bool) -> Grid:
    """Partitions count cycles of encodedSpace. In-plane cycles may be those of either space."""
    ndim = traj.shape[-1] + stacked
    if encoding.trajectory == SEQUENCE:
        return encoding.trajectory_grid(np.ones(ndim, bool))
    if units == "cycles-per-fov":
        wide = np.array([np.abs(k).max() for k in np.moveaxis(traj, -1, 0)]) > 0.75 * np.array(
            encoding.recon[-traj.shape[-1] :]
        )
        wide |= encoding.trajectory == "cartesian" and np.array_equal(traj, np.rint(traj))
        return encoding.trajectory_grid(np.array([*[True] * stacked, *wide]))
    plane = encoding.oversampled_grid(traj.shape[-1])
    if not stacked:
        return plane
    slab = encoding.trajectory_grid(np.ones(3, bool))
    fov = np.append(slab.fov[0], plane.fov)
    return Grid((slab.img_shape[0], *plane.img_shape), (slab.matrix[0], *plane.matrix), fov)
