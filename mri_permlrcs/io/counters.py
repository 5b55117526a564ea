"""Sort a scanner's acquisitions into frames and readouts by their ISMRMRD counters."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError

LINE, PARTITION = "kspace_encode_step_1", "kspace_encode_step_2"


@dataclass(frozen=True)
class Slots:
    """The place of each acquisition. Averages share a frame and a readout, and differ in their layer."""

    frame: np.ndarray
    readout: np.ndarray
    layer: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.frame.max()) + 1, int(self.readout.max()) + 1

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A value for each acquisition as (frames, readouts, ...). Absent readouts get the first one's."""
        which = np.zeros(self.shape, np.intp)
        which[self.frame, self.readout] = np.arange(len(values))
        return values[which]

    def averages(self) -> np.ndarray:
        """(frames, readouts): how many acquisitions each has."""
        counts = np.zeros(self.shape, np.int64)
        np.add.at(counts, (self.frame, self.readout), 1)
        return counts


def part_counters(heads: np.ndarray) -> dict[str, np.ndarray]:
    """The counters that tell a file's scans apart."""
    return {name: heads["idx"][name] for name in ("slice", "contrast", "set")} | {
        "encoding": heads["encoding_space_ref"]
    }


def sort_acquisitions(counters: np.ndarray, *, cartesian: bool, merge_averages: bool = True) -> Slots:
    """Frames follow `repetition`, then `phase`. Within a frame, readouts keep the order of the file."""
    frame = group(counters["repetition"], counters["phase"])
    line = group(frame, counters[LINE], counters[PARTITION], counters["segment"])
    repeat = repeats(line, counters["average"])
    if cartesian and repeat.any():
        first = counters[np.argmax(repeat > 0)]
        raise InputError(
            f"colliding counters: {np.count_nonzero(repeat)} of {len(repeat)} acquisitions have the counters of an "
            f"earlier one (first: line {first[LINE]}, repetition {first['repetition']}, phase {first['phase']}). "
            "A counter is stuck or was not written, or a --traj is missing; no reordering can mend that"
        )
    slot = group(line, repeat) if merge_averages else np.arange(len(line))
    layer = repeats(slot)
    readout_of_slot = np.empty(slot.max() + 1, np.intp)
    readout_of_slot[slot[layer == 0]] = repeats(frame[layer == 0])
    return Slots(frame, readout_of_slot[slot], layer)


def group(*keys: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of `keys` in ascending order."""
    groups = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        groups = np.unique(groups * (int(key.max()) + 1) + key, return_inverse=True)[1]
    return groups


def repeats(*keys: np.ndarray) -> np.ndarray:
    """For each entry, how many before it have the same `keys`."""
    groups = group(*keys)
    order = np.argsort(groups, kind="stable")
    counts = np.empty(len(groups), np.intp)
    counts[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return counts
