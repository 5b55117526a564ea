"""The places at which a scan says that its readouts were measured."""

from functools import cached_property

import numpy as np

from .links import Links

_SAME = 1e-3  # cycles per field of view
_ON_A_ROW = 0.3  # the same; a blip may reach into the first and last samples


class Places:
    """The geometry of some frames. A place is one readout's coordinates; a slot is its index in every frame.

    Attributes:
        coord: (frames, slots, samples, ndim).
        times: (frames,) the frames' numbers in the scan.
        valid: (frames, slots), False for padding, whose coordinates mean nothing.
        lines: (frames, slots, ndim - 1) int, the phase encodes of parallel Cartesian lines; else None.
        rows: the same also if the lines differ in their direction or their sampling, as in EPI with its trajectory.
        fixed: each slot has the same place in every frame.
        straight: the readouts are.
        symmetric: they also have their centre in the middle, so that turning all mirrors the image.
        radius, step: (samples,) the distance of a typical readout from the centre, and between its samples.
        links: those that have been worked out for these places.
    """

    def __init__(self, coord: np.ndarray, present: np.ndarray, times: np.ndarray) -> None:
        self.coord, self.times = coord, times
        self.links: dict[tuple[bool, int, int, int], Links] = {}
        self.frames, self.slots, self.samples, _ = coord.shape
        # A few samples stand for a whole readout.
        marks = coord[:, :, np.linspace(0, self.samples - 1, 7).round().astype(int)]
        self.valid = _valid(marks, present)
        self.rows, self.lines = _phase_encodes(marks, self.valid)
        usual = marks[self.valid.argmax(axis=0), np.arange(self.slots)]
        self.fixed = bool(np.abs(marks - usual)[self.valid].max() < _SAME)
        self.twins = _twins(np.where(self.valid[..., None, None], marks, usual))

        frame, slot = np.nonzero(self.valid)
        some = np.linspace(0, len(frame) - 1, min(len(frame), 32)).round().astype(int)
        typical = coord[frame[some], slot[some]]
        self.radius = np.linalg.norm(typical, axis=-1).mean(axis=0)
        steps = np.linalg.norm(np.diff(typical, axis=1), axis=-1)
        self.step = np.append(steps.mean(axis=0), steps[:, -1].mean() if steps.size else 1)
        chords = np.linalg.norm(typical[:, -1] - typical[:, 0], axis=-1)
        centred = abs(self.radius.argmin() - self.samples // 2) <= 1
        self.straight = bool(chords.sum() > 0.98 * steps.sum())
        self.symmetric = bool(centred and self.straight)

    @cached_property
    def of_one_frame(self) -> "Places":
        """For fixed places."""
        coord = self.coord[self.valid.argmax(axis=0), np.arange(self.slots)]
        return Places(coord[None], np.asarray(self.valid.any(axis=0, keepdims=True)), self.times[:1])

    @cached_property
    def distinct_lines(self) -> tuple[np.ndarray, np.ndarray]:
        """The phase encodes that occur, and for each (frame, slot) its index among them."""
        assert self.lines is not None
        line = np.zeros(self.valid.shape, int)
        distinct, line[self.valid] = np.unique(self.lines[self.valid], axis=0, return_inverse=True)
        return distinct, line

    @cached_property
    def distance(self) -> np.ndarray | None:
        """(frames, slots): how near each readout comes to the centre. None if they all pass it, as spokes do."""
        if self.lines is not None:
            return np.asarray(np.linalg.norm(self.lines, axis=-1))
        nearest = np.linalg.norm(self.coord, axis=-1).min(axis=-1).round()
        return nearest if np.ptp(nearest[self.valid]) > 2 else None

    @property
    def innermost(self) -> int:
        """The slot nearest to the centre, or the first if they all pass it."""
        if self.distance is None:
            return 0
        return int(np.where(self.valid, self.distance, np.inf).mean(axis=0).argmin())

    @cached_property
    def sequence(self) -> np.ndarray:
        """The slots in their natural order: through k-space for Cartesian lines, else as they are stored."""
        if self.lines is None:
            return np.arange(self.slots)
        usual = (self.lines * self.valid[..., None]).sum(axis=0) / self.valid.sum(axis=0).clip(1)[:, None]
        ascending = (np.diff(self.lines[..., 0]) >= 0)[self.valid[:, 1:]].all()
        return np.arange(self.slots) if ascending and not self.fixed else np.lexsort(usual.T[::-1])

    def central_samples(self, count: int) -> np.ndarray:
        """The `count` consecutive samples about the centre of k-space."""
        count = min(count, self.samples)
        start = np.clip(int(self.radius.argmin()) - count // 2, 0, self.samples - count)
        return np.arange(start, start + count)

    def telling_samples(self, count: int) -> np.ndarray:
        """About `count` samples that tell places apart: off the centre, where other readouts still pass near."""
        ndim = self.coord.shape[-1]
        readouts = self.slots if self.fixed else self.valid.sum()
        reach = np.clip((readouts / 2) ** (1 / (ndim - 1)), 10, 48)
        worth = np.minimum(self.step / 0.6, 1) * (self.radius > 0.7) * (self.radius <= reach)
        if worth.sum() < 4:
            return self.central_samples(count)
        for knee in np.geomspace(reach, 1, 24):
            density = worth * np.minimum(1, knee / self.radius.clip(1))
            if density.sum() <= count:
                break
        density *= min(1, count / density.sum())
        return np.flatnonzero(np.diff(np.floor(np.cumsum(density) + 0.5), prepend=0))


def _valid(marks: np.ndarray, present: np.ndarray) -> np.ndarray:
    """An empty readout may have been moved onto a real place, so padding is told from the coordinates."""
    valid = np.ptp(marks, axis=2).max(axis=-1) > 0
    if not valid[present].any():
        return present
    for frame in np.flatnonzero(~present.all(axis=1)):
        repeats = _twins(marks[frame, None]) != np.arange(marks.shape[1])
        valid[frame] &= present[frame] | ~repeats
    return valid


def _twins(marks: np.ndarray) -> np.ndarray:
    """For each slot, the first one that has the same place in every frame."""
    first: dict[bytes, int] = {}
    keys = np.rint(marks.swapaxes(0, 1) / _SAME).astype(np.int32)
    return np.array([first.setdefault(key.tobytes(), slot) for slot, key in enumerate(keys)])


def _phase_encodes(marks: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    measured = marks[valid]
    axis = np.ptp(measured[0], axis=0).argmax()
    across = np.delete(marks, axis, axis=-1)
    lines = np.rint(across[:, :, 0]).astype(int)
    apart = np.abs(across - lines[:, :, None])[valid].max()
    alike = apart < _SAME and np.ptp(measured[..., axis], axis=0).max() < _SAME
    return lines if alike or (apart < _ON_A_ROW and axis == marks.shape[-1] - 1) else None, lines if alike else None
