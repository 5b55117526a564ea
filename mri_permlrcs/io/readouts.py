"""The imaging acquisitions of one scan as readouts in frames, and the way back to the file."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError, require_count
from .counters import LINE, PLACE_COUNTERS, TIME_COUNTERS, Slots, counter, group, repeats
from .flags import kept_count
from .source import MAX_COILS, check_size, move_samples


@dataclass(frozen=True, eq=False)
class Readouts:
    """In the order of the file, averages included. The counters give `first_kx`, or else there is a `traj`."""

    rows: np.ndarray  # (readouts, segments): the indices of the acquisitions that make each
    values: np.ndarray  # (readouts, coils, samples), running forward
    slots: Slots
    traj: np.ndarray | None = None  # (readouts, samples, ndim) as ([kz,] ky, kx), in the file's units
    first_kx: np.ndarray | None = None
    rolls: np.ndarray | None = None  # by how many samples each was wrapped round onto the grid

    @property
    def which(self) -> np.ndarray:
        """The acquisition whose header stands for each readout."""
        return self.rows[:, 0]

    def mean(self) -> np.ndarray:
        """(frames, coils, readouts, samples), with zeros where a readout is absent."""
        slots, (frames, readouts), (_, coils, samples) = self.slots, self.slots.shape, self.values.shape
        check_size("the k-space (frames, coils, readouts, samples)", (frames, coils, readouts, samples))
        ksp = np.zeros((frames, coils, readouts, samples), np.complex64)
        if not slots.layer.any():
            ksp[slots.frame, :, slots.readout] = self.values
            return ksp
        for frame, readout, values in zip(slots.frame, slots.readout, self.values, strict=True):
            ksp[frame, :, readout] += values
        return ksp / np.maximum(slots.averages(), 1).astype(np.float32)[:, None, :, None]

    def reordered(self, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The acquisitions in ascending order, and their kept samples after the moves of `origin`."""
        slots, mean, moved = self.slots, self.mean(), np.empty_like(self.values)
        for layer in range(slots.layer.max() + 1):
            members = slots.layer == layer
            places = slots.frame[members], slice(None), slots.readout[members]
            ksp = mean.copy()  # which stands in where a readout has fewer averages than the place that it moves to
            ksp[places] = self.values[members]
            moved[members] = move_samples(ksp, origin)[places]
        if self.rolls is not None:
            roll_each(moved, -self.rolls)
        pieces = moved.reshape(*moved.shape[:2], self.rows.shape[1], -1).swapaxes(1, 2)
        order = np.argsort(self.rows, axis=None)
        return self.rows.ravel()[order], pieces.reshape(self.rows.size, *pieces.shape[2:])[order]


def roll_each(values: np.ndarray, rolls: np.ndarray) -> None:
    for roll in np.unique(rolls[rolls != 0]):
        values[rolls == roll] = np.roll(values[rolls == roll], roll, axis=-1)


def joined(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(acquisitions, coils or components, samples) as one entry for each of `rows`, with its segments end to end."""
    if rows.shape == (len(values), 1):
        return values
    return values[rows].swapaxes(1, 2).reshape(len(rows), values.shape[1], -1)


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
