"""Sort a scanner's acquisitions into frames and readouts by their ISMRMRD counters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .notes import Notes
from .options import COUNTERS, USER_COUNTERS, ReadOptions
from .streams import whole_frames

LINE, PARTITION = "kspace_encode_step_1", "kspace_encode_step_2"
PLACE_COUNTERS = (LINE, PARTITION, "segment")
TIME_COUNTERS = ("repetition", "phase")  # the last runs fastest
PART_COUNTERS = ("slice", "contrast", "set", "encoding")
HEADER_FIELDS = {"encoding": "encoding_space_ref", "coils": "active_channels"}
FEW_REPEATS = 0.25  # of the acquisitions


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


def counter(heads: np.ndarray, name: str) -> np.ndarray:
    """One of ISMRMRD's counters, the number of the encoding, or the number of coils."""
    if name in USER_COUNTERS:
        return heads["idx"]["user"][:, USER_COUNTERS.index(name)]
    return heads[HEADER_FIELDS[name]] if name in HEADER_FIELDS else heads["idx"][name]


def part_counters(heads: np.ndarray) -> dict[str, np.ndarray]:
    """The counters that always tell a file's scans apart."""
    return {name: counter(heads, name) for name in PART_COUNTERS}


def time_counters(options: ReadOptions) -> tuple[str, ...]:
    return TIME_COUNTERS if options.frame_counter is None else (options.frame_counter,)


def splitting_counters(heads: np.ndarray, options: ReadOptions, *, by_counters: bool) -> list[str]:
    """The counters that make several scans of these imaging acquisitions."""
    time = time_counters(options)
    if options.frame_counter is not None and not np.ptp(counter(heads, options.frame_counter)):
        others = ", ".join(name for name in COUNTERS if np.ptp(counter(heads, name))) or "none"
        raise InputError(f"--frames-from {time[0]}: that counter never changes; the counters that do: {others}")
    names = [name for name in (*PART_COUNTERS, "coils", *TIME_COUNTERS) if name not in time]
    names += [name for name in USER_COUNTERS if name in (options.part or {}) and name not in time]
    if by_counters and not options.sets_frames:
        names += separating_user_counters(heads, [*names, *time])
    return [name for name in names if np.ptp(counter(heads, name))]


def separating_user_counters(heads: np.ndarray, used: Sequence[str]) -> list[str]:
    """Those that tell apart whole sets of lines with otherwise equal counters. Sequences keep anything in the rest."""
    varying = [name for name in USER_COUNTERS if name not in used and np.ptp(counter(heads, name))]
    if not varying:
        return []
    place = group(*(counter(heads, name) for name in (*used, *PLACE_COUNTERS, "average")))
    found: list[str] = []
    for name in varying:
        finer = group(place, counter(heads, name))
        many_lines = group(counter(heads, name), counter(heads, LINE)).max() + 1 >= 2 * len(set(counter(heads, name)))
        if many_lines and finer.max() - place.max() > FEW_REPEATS * len(heads):
            place, found = finer, [*found, name]
    return found


def sort_acquisitions(
    heads: np.ndarray,
    options: ReadOptions,
    notes: Notes,
    *,
    by_counters: bool = False,
    stack: bool = False,
    positions: np.ndarray | None = None,
) -> tuple[np.ndarray, Slots]:
    """The indices of the acquisitions that are used, and their slots. Within a frame they keep the order of the file.

    `by_counters` says that only the counters place them in k-space; else `positions` may number their trajectories.
    A `stack` is cut into frames partition by partition.
    """
    frame = group(*(counter(heads, name) for name in time_counters(options)))
    place, average = group(*(counter(heads, name) for name in PLACE_COUNTERS)), counter(heads, "average")
    used = np.ones(len(heads), bool)
    if per_frame := options.readouts_per_frame:
        stack &= bool(np.ptp(counter(heads, PARTITION)))
        number = repeats(counter(heads, PARTITION) * stack)
        frame = number // per_frame
        used = frame < whole_frames(int(number.max()) + 1, per_frame, notes, stack=stack)
    elif options.repeats == "frames":
        frame = group(repeats(frame, place, average), frame)
    line = group(frame, place) if positions is None else group(frame, place, positions)
    repeat = repeats(line, average)
    treatment = options.repeats or ("last" if by_counters and not per_frame else None)
    if treatment and (again := used & (repeat > 0)).any():
        _report_repeats(heads, again, options, notes)
        if treatment == "last":
            used &= repeats(line[::-1], average[::-1])[::-1] == 0
        repeat[:] = 0
    frame, slot = frame[used], group(line, repeat)[used]
    layer = repeats(slot)
    readout_of_slot = np.empty(slot.max() + 1, np.intp)
    readout_of_slot[slot[layer == 0]] = repeats(frame[layer == 0])
    return np.flatnonzero(used), Slots(frame, readout_of_slot[slot], layer)


def _report_repeats(heads: np.ndarray, again: np.ndarray, options: ReadOptions, notes: Notes) -> None:
    """A few repeats are lines that were measured again. Many are a counter that does not count."""
    first, count = heads["idx"][again.argmax()], np.count_nonzero(again)
    found = (
        f"{count} of {len(heads)} acquisitions have the counters of an earlier one "
        f"(first: line {first[LINE]}, repetition {first['repetition']}, phase {first['phase']})"
    )
    if options.repeats == "average":
        notes.facts.append(f"{found}, and were averaged with it.")
    elif options.repeats == "last" or count <= FEW_REPEATS * len(heads):
        notes.facts.append(f"{found}. The last of each was kept and {count} left out; --repeats average uses them all.")
    else:
        raise InputError(
            f"colliding counters: {found}. A counter is stuck or was not written, or a --traj is missing. "
            "--repeats frames takes the k-th repeat of each line as frame k, --repeats average or last merges them, "
            f"and --readouts-per-frame N cuts a stream (here {len(heads) - count} lines differ)"
        )


def segment_rows(heads: np.ndarray) -> np.ndarray | None:
    """Indices (readouts, segments), if every readout is stored as the same several segments."""
    segment = group(counter(heads, "segment"))
    key = group(*(counter(heads, name) for name in (*COUNTERS, LINE, PARTITION) if name != "segment"))
    _, start, readout, counts = np.unique(
        group(key, repeats(key, segment)), return_index=True, return_inverse=True, return_counts=True
    )
    if not segment.any() or (counts != segment.max() + 1).any():
        return None
    return np.lexsort((segment, start[readout])).reshape(len(counts), -1)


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
