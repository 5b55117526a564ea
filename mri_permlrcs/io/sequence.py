"""Describe a scanner's acquisitions by the Pulseq sequence that made them. They match its ADC events in order."""

from dataclasses import dataclass

import ismrmrd
import numpy as np

from ..errors import InputError
from ..scan import counted
from .containers import data_file
from .counters import repeats
from .flags import flag_mask, has_flag, is_calibration_only
from .formats.pulseq import Pulseq, read_sequence
from .labels import count_by_trajectory, labelled_heads
from .lattice import Lattice, find_lattice
from .notes import Notes
from .options import ReadOptions
from .roles import NOT_IMAGING
from .spaces import DIRECTIONS, Encoding

TICK = 1e-5  # seconds, of the time stamps
TRUSTED_FLAGS = flag_mask(
    *NOT_IMAGING, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING
)


@dataclass(frozen=True, eq=False)
class Played:
    heads: np.ndarray
    points: np.ndarray  # of objects: for each acquisition, (kx, ky[, kz]) by samples, in cycles of encodedSpace
    encoding: Encoding
    segmented: bool  # the scanner stored each ADC event as several acquisitions


def follow_sequence(heads: np.ndarray, options: ReadOptions, notes: Notes, *, unfinished: bool) -> Played:
    """Of the scanner's headers, only the sizes and the flags that set an acquisition apart are kept."""
    sequence, described = _read(options, notes)
    which, event, run, offset = _match(heads, sequence, described, unfinished=unfinished)
    np.bitwise_or.at(described["flags"], event, heads["flags"][which] & np.uint64(TRUSTED_FLAGS))
    lattice = _lattice(sequence, described, options, notes)
    points = np.split(lattice.coord(sequence.k), sequence.samples.cumsum()[:-1])
    count_by_trajectory(
        described, sequence, points, notes, on_grid=bool(lattice.whole.all()), frames=not options.sets_frames
    )
    segmented = bool(offset[~has_flag(described, *NOT_IMAGING)[event]].any())
    new = heads.copy()
    new["idx"], new["encoding_space_ref"], new["trajectory_dimensions"] = 0, 0, len(lattice.axes)
    for name in DIRECTIONS:  # how the sequence's axes lie in the scanner is a setting that the file does not hold
        new[name] = 0
    new["idx"][which], new["flags"][which] = described["idx"][event], described["flags"][event]
    new["sample_time_us"][which] = 1e6 * sequence.dwell[event]
    ticks = np.rint((sequence.start[event] + run * sequence.duration) / TICK)
    new["acquisition_time_stamp"][which] = new["physiology_time_stamp"][which, 0] = ticks
    if run.any():
        if options.repeats is None:
            new["idx"]["repetition"][which] += (run * (int(described["idx"]["repetition"].max()) + 1)).astype(np.uint16)
        notes.facts.append(f"The scanner ran the sequence {run.max() + 1} times.")
    if segmented:
        new["idx"]["segment"][which] = repeats(run, event)
        new["flags"] &= ~np.uint64(flag_mask(ismrmrd.ACQ_IS_REVERSE))
    pieces = np.empty(len(heads), object)
    for index, number, start, count in zip(which, event, offset, heads["number_of_samples"][which], strict=True):
        pieces[index] = points[number][start : start + count, ::-1].T
    return Played(new, pieces, lattice.encoding, segmented)


def sequence_trajectory(options: ReadOptions, notes: Notes) -> tuple[np.ndarray, Encoding]:
    """For an array with no headers: (all samples, ndim) in cycles of encodedSpace, and that space."""
    sequence, described = _read(options, notes)
    lattice = _lattice(sequence, described, options, notes)
    return lattice.coord(sequence.k), lattice.encoding


def _read(options: ReadOptions, notes: Notes) -> tuple[Pulseq, np.ndarray]:
    assert options.traj is not None
    sequence = read_sequence(data_file(options.traj), notes)
    return sequence, labelled_heads(sequence)


def _lattice(sequence: Pulseq, described: np.ndarray, options: ReadOptions, notes: Notes) -> Lattice:
    lines = ~has_flag(described, *NOT_IMAGING)
    imaging = lines & ~is_calibration_only(described)
    if not lines.any():
        raise InputError(f"all ADC events of {sequence.path} are noise scans or navigators")
    chosen = (imaging if imaging.any() else lines).repeat(sequence.samples)
    notes.facts.append("The trajectory, the counters and the image size come from the sequence, and not the header.")
    return find_lattice(sequence.k[chosen], sequence.fov, options, notes)


def _match(
    heads: np.ndarray, sequence: Pulseq, described: np.ndarray, *, unfinished: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The acquisitions that the sequence made; and for each its ADC event, the run, and its first sample in the event.

    The scanner may add scans of its own, move the noise scans, cut a long event up, and run the sequence again.
    """
    everything, events = np.ones(len(heads), bool), np.ones(len(described), bool)
    pairs = [(everything, events)]
    for flags in ([ismrmrd.ACQ_IS_NOISE_MEASUREMENT], list(NOT_IMAGING)):
        pairs += [(~has_flag(heads, *flags), mask) for mask in (events, ~has_flag(described, *flags))]
    for may_stop_early in (False, True)[: 1 + unfinished]:
        for acquired, played in pairs[::-1] if may_stop_early else pairs:
            sizes, lengths = heads["number_of_samples"][acquired].astype(np.int64), sequence.samples[played]
            if not sizes.any() or not len(lengths) or (sizes.sum() % lengths.sum() and not may_stop_early):
                continue
            run, position = np.divmod(sizes.cumsum() - sizes, lengths.sum())
            event = np.searchsorted(lengths.cumsum(), position, side="right")
            offset = position - (lengths.cumsum() - lengths)[event]
            if (offset + sizes <= lengths[event]).all() and (sizes > 0).all() and not (lengths[event] % sizes).any():
                return np.flatnonzero(acquired), np.flatnonzero(played)[event], run, offset
    acquired = heads["number_of_samples"][~has_flag(heads, ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]
    raise InputError(
        f"{sequence.path} has {_described(sequence.samples, 'ADC event')}, but the scan has "
        f"{_described(acquired, 'acquisition')}: is it the sequence of this scan?"
    )


def _described(sizes: np.ndarray, noun: str) -> str:
    lengths = " to ".join(map(str, sorted({sizes.min(), sizes.max()}))) if len(sizes) else "no"
    return f"{counted(len(sizes), noun)} of {lengths} samples"
