"""The imaging acquisitions of one scan as readouts in frames, and the way back to the file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, require_count
from .counters import LINE, PLACE_COUNTERS, TIME_COUNTERS, Slots, counter, group, repeats
from .edits import Edit, NoWayBackError
from .flags import kept_count
from .source import MAX_COILS, check_size


@dataclass(frozen=True, eq=False)
class Readouts:
    """In the order of the file, averages included. The counters give `first_kx`, or else there is a `traj`."""

    rows: np.ndarray  # (readouts, segments): the indices of the acquisitions that make each
    slots: Slots
    coils: int
    samples: int  # of a whole readout
    lines: Callable[[], Iterator[np.ndarray]]  # reads those acquisitions in ascending order, each running forward
    traj: np.ndarray | None = None  # (readouts, samples, ndim) as ([kz,] ky, kx), in the file's units
    first_kx: np.ndarray | None = None
    rolls: np.ndarray | None = None  # by how many samples each is wrapped round onto the grid
    ksp: np.ndarray | None = None  # what `mean` gives, if it has been read already

    @property
    def which(self) -> np.ndarray:
        """The acquisition whose header stands for each readout."""
        return self.rows[:, 0]

    def is_like(self, other: "Readouts") -> bool:
        """Whether both put the same samples in the same places."""
        pairs = (
            (self.rows, other.rows),
            (self.slots.frame, other.slots.frame),
            (self.slots.readout, other.slots.readout),
        )
        return all(np.array_equal(*pair) for pair in pairs) and not any(
            item.rolls is not None and item.rolls.any() for item in (self, other)
        )

    def mean(self) -> np.ndarray:
        """(frames, coils, readouts, samples), with zeros where a readout is absent."""
        if self.ksp is not None:
            return self.ksp
        (frames, readouts), frame, readout = self.slots.shape, self.slots.frame.tolist(), self.slots.readout.tolist()
        check_size("the k-space (frames, coils, readouts, samples)", (frames, self.coils, readouts, self.samples))
        ksp = np.zeros((frames, self.coils, readouts, self.samples), np.complex64)
        averaged = self.slots.layer.any()
        for (number, span, roll), line in zip(self._pieces(), self.lines(), strict=True):
            place, line = ksp[frame[number], :, readout[number], span], np.roll(line, roll, axis=1) if roll else line
            place[...] = place + line if averaged else line
        if averaged:
            ksp /= np.maximum(self.slots.averages(), 1).astype(np.float32)[:, None, :, None]
        return ksp

    def edited(self, edit: Edit) -> Iterator[np.ndarray]:
        """The kept samples of the acquisitions in ascending order, after the edit."""
        slots, mean = self.slots, self.mean()
        if edit.correction is not None and (edit.correction.present & (slots.averages() == 0)).any():
            raise NoWayBackError("a readout belongs in a place for which the file has no acquisition")
        values = np.empty((len(self.rows), self.coils, self.samples), np.complex64)
        for (number, span, roll), line in zip(self._pieces(), self.lines(), strict=True):
            values[number, :, span] = np.roll(line, roll, axis=1)
        for layer in range(slots.layer.max() + 1):
            members = slots.layer == layer
            places = slots.frame[members], slice(None), slots.readout[members]
            ksp = mean.copy()  # which stands in where a readout has fewer averages than the place that it moves to
            ksp[places] = values[members]
            values[members] = edit.apply(ksp)[places]
        return (np.roll(values[number, :, span], -roll, axis=1) for number, span, roll in self._pieces())

    def shifts(self, edit: Edit) -> Iterator[np.ndarray]:
        """What the edit adds to the trajectory of their kept samples: (samples, components) as the file has it."""
        assert self.traj is not None
        shift = edit.shift_in_units_of(self.traj, (self.slots.frame, self.slots.readout))
        return (shift[number, span, ::-1] for number, span, _ in self._pieces())

    def _pieces(self) -> Iterator[tuple[int, slice, int]]:
        """For each acquisition in ascending order: its readout, its samples in that, and its roll."""
        length, rolls = self.samples // self.rows.shape[1], None if self.rolls is None else self.rolls.tolist()
        for index in np.argsort(self.rows, axis=None).tolist():
            number, segment = divmod(index, self.rows.shape[1])
            yield number, slice(segment * length, (segment + 1) * length), rolls[number] if rolls else 0


def common_size(heads: np.ndarray) -> tuple[int, int]:
    """The coils and kept samples that all these imaging acquisitions must have."""
    coils, samples = heads["active_channels"], kept_count(heads)
    for name, counts in (("coils", coils), ("samples", samples)):
        if counts.min() < 1:
            raise InputError(f"the imaging acquisition of line {heads['idx'][LINE][counts.argmin()]} has no {name}")
        if np.ptp(counts):
            raise InputError(
                f"the imaging acquisitions have from {counts.min()} to {counts.max()} {name}, and must all have "
                f"the same number; {_prescan_advice(heads, counts)}"
            )
    check_size("the k-space (acquisitions, coils, samples)", (len(heads), coils[0], samples[0]))
    return require_count("the number of coils", int(coils[0]), MAX_COILS, "the limit"), int(samples[0])


def _prescan_advice(heads: np.ndarray, counts: np.ndarray) -> str:
    odd = counts != np.bincount(counts).argmax()
    place = group(*(counter(heads, name) for name in (*PLACE_COUNTERS, *TIME_COUNTERS, "average")))
    measured_later = repeats(place[::-1])[::-1] > 0
    # Dummy scans keep the counters with which the scan starts. If all acquisitions do, the counters say nothing.
    first = int(np.argmin(odd | measured_later & (place == place[0]) & place.any()))
    if odd[first:].any():
        return f"is a noise or navigator scan not flagged as one? The first of {odd.sum()} is number {odd.argmax()}"
    dummies = f", and {first - odd.sum()} more have the counters of a later one" * bool(first > odd.sum())
    return (
        f"{odd.sum()} at the start differ{dummies}, like noise and dummy scans that lack their flags: "
        f"--skip {first} leaves them out"
    )
