"""Readouts that follow each other with no frames: cut them into frames, or suggest how."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..scan import Scan, counted
from .notes import Notes
from .options import ReadOptions

FEWEST_FRAMES = 3  # that make a series worth suggesting
FRAME_SIZES = range(3, 1025)
FEWEST_BY_CHANCE = 8
MOST_DISTINCT = 0.75  # of the lines of a stream
USUAL_SPOKES = 21
USUAL_VOLUMES = 20
WIDEST_GAP = 1.5  # between the readouts of a good frame, over that of evenly spread ones
GOLDEN_GAP = 1.2  # what a Fibonacci number of golden angles leaves
EXACTLY_EVEN = 1.01


@dataclass(frozen=True)
class Cut:
    """Which readouts and samples of an array (frames, coils, readouts, samples) make each frame of its scan."""

    origin: tuple[np.ndarray, np.ndarray] | None  # the stored frame and readout of each; None if they stay
    columns: slice

    def take(self, values: np.ndarray) -> np.ndarray:
        values = values[..., self.columns]
        return np.ascontiguousarray(
            values if self.origin is None else self.select(values.swapaxes(1, 2)).swapaxes(1, 2)
        )

    def select(self, values: np.ndarray) -> np.ndarray:
        """The same for (frames, readouts, ...)."""
        return values if self.origin is None else values[self.origin]

    def put(self, values: np.ndarray, ksp: np.ndarray) -> None:
        values[..., self.columns].swapaxes(1, 2)[self.origin or ()] = ksp.swapaxes(1, 2)


def cut_array(
    present: np.ndarray, partitions: int, options: ReadOptions, notes: Notes
) -> tuple[np.ndarray, np.ndarray] | None:
    """`Cut.origin` for the readouts (frames, partitions x readouts) that are `present`, taken as one stream."""
    if not (options.readouts_per_frame or options.skip):
        return None
    if len(present) > 1 and not options.readouts_per_frame:
        raise InputError("--skip would leave the first frame of the array short; add --readouts-per-frame")
    frame, readout = np.nonzero(present.reshape(len(present), partitions, -1).any(axis=1))
    frame, readout = frame[options.skip :], readout[options.skip :]
    if not len(frame):
        raise InputError(f"--skip {options.skip} leaves no readout")
    if options.skip:
        notes.facts.append(f"Left out the first {counted(options.skip, 'readout')}.")
    size = options.readouts_per_frame or len(frame)
    frames = whole_frames(len(frame), size, notes, stack=partitions > 1) if options.readouts_per_frame else 1
    stored, within = (np.tile(values[: frames * size].reshape(frames, size), partitions) for values in (frame, readout))
    return stored, within + np.arange(partitions).repeat(size) * (present.shape[1] // partitions)


def whole_frames(count: int, per_frame: int, notes: Notes, *, stack: bool) -> int:
    """How many frames `count` readouts fill. In a `stack`, both numbers count those of one partition."""
    frames, rest = divmod(count, per_frame)
    each = " of each partition" * stack
    if not frames:
        raise InputError(f"--readouts-per-frame {per_frame} is more than the {counted(count, 'readout')}{each}")
    left_out = f" Left out at the end, too few for a frame: {counted(rest, 'readout')}{each}." * bool(rest)
    notes.facts.append(f"Cut {counted(count, 'readout')}{each} into {counted(frames, 'frame')}.{left_out}")
    return frames


def suggest_frames(scan: Scan, usual: int | None = None) -> str | None:
    """A sentence if the scan's one frame looks like a stream. `usual` is what its data set's authors take."""
    if scan.frames > 1:
        return None
    points = scan.coord[0, scan.present[0]]
    if len(points) < FEWEST_FRAMES * FRAME_SIZES[0]:
        return None
    lines = np.array_equal(points, np.rint(points))
    stack = not lines and points.shape[-1] == 3 and not np.ptp(points[..., 0], axis=1).any()
    if stack:
        partitions, counts = np.unique(points[:, 0, 0], return_counts=True)
        points = points[points[:, 0, 0] == partitions[counts.argmax()], :, 1:]
    if not (size := usual or (_line_period if lines else _even_run)(points)) or len(points) < 2 * size:
        return None
    return (
        f"All {len(points)} readouts{' of each partition' * stack} make one frame. If they are a series in time, "
        f"--readouts-per-frame {size} cuts them into {len(points) // size} frames."
    )


def _line_period(points: np.ndarray) -> int | None:
    """The lines of a frame, if every frame has the commonest line once."""
    counts = np.unique(points[:, [0, -1]].reshape(len(points), -1), axis=0, return_counts=True)[1]
    if counts.max() < FEWEST_FRAMES or len(counts) > len(points) * MOST_DISTINCT:
        return None
    return len(points) // int(counts.max()) if len(points) >= FRAME_SIZES[0] * counts.max() else None


def _even_run(points: np.ndarray) -> int | None:
    """The number of successive readouts that spread most evenly around the centre, if any do."""
    usual = USUAL_SPOKES if points.shape[-1] == 2 else len(points) / USUAL_VOLUMES
    first, last = (points[:, end, -1] + 1j * points[:, end, -2] for end in (0, -1))
    through_centre = np.median(np.abs(first - last)) > 1.2 * np.median(np.maximum(np.abs(first), np.abs(last)))
    outer = last if np.abs(last).sum() >= np.abs(first).sum() / 2 else first
    turns = np.angle(outer) / (np.pi if through_centre else 2 * np.pi) % 1
    sizes = np.array([size for size in FRAME_SIZES if size * FEWEST_FRAMES <= len(points)], int)
    gaps = np.array([_widest_gap(turns, size) for size in sizes])
    # Runs of very few readouts are even by chance, unless they repeat exactly.
    gaps[(sizes < FEWEST_BY_CHANCE) & (gaps > EXACTLY_EVEN)] = np.inf
    if gaps.min(initial=np.inf) > WIDEST_GAP:
        return None
    even = sizes[gaps <= (EXACTLY_EVEN if gaps.min() <= EXACTLY_EVEN else max(GOLDEN_GAP, gaps.min()))]
    return int(even[np.abs(np.log(even / usual)).argmin()])


def _widest_gap(turns: np.ndarray, size: int) -> float:
    """In the first few frames of this size, over the gap between evenly spread readouts."""
    frames = np.sort(turns[: FEWEST_FRAMES * size].reshape(-1, size), axis=1)
    return float(size * np.diff(frames, axis=1, append=frames[:, :1] + 1).max())
