"""ISMRMRD's counters and flags for the ADC events of a sequence: from its labels, or else from what it plays."""

import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype
from scipy.spatial import KDTree

from ..scan import counted
from .counters import LINE, PARTITION, group, repeats
from .flags import flag_mask, has_flag, is_calibration_only
from .formats.pulseq import Pulseq
from .lattice import ON_GRID
from .notes import Notes
from .positions import counts_positions
from .roles import NOT_IMAGING

COUNTER_LABELS = {
    "SLC": "slice",
    "ECO": "contrast",
    "SET": "set",
    "REP": "repetition",
    "PHS": "phase",
    "AVG": "average",
    "SEG": "segment",
}
OBLIQUE = np.array([0.1, 1 / np.pi, 1])  # no readout is likely to run at right angles to it
ECHO_SHIFT = 2  # cycles along a line by which two echoes of it may differ


def labelled_heads(sequence: Pulseq) -> np.ndarray:
    """A header for each ADC event, with the counters and flags that the labels give."""
    labels, heads = sequence.labels, np.zeros(len(sequence.samples), acquisition_header_dtype)
    for label, name in COUNTER_LABELS.items():
        if label in labels:
            heads["idx"][name] = labels[label] - min(labels[label].min(), 0)
    noise, navigator, reference, imaging = (
        labels.get(label, np.zeros(len(heads))) != 0 for label in ("NOISE", "NAV", "REF", "IMA")
    )
    noise |= (sequence.excitation == 0) & sequence.excitation.any()
    for flag, members in (
        (ismrmrd.ACQ_IS_NOISE_MEASUREMENT, noise),
        (ismrmrd.ACQ_IS_NAVIGATION_DATA, navigator),
        (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, reference & ~imaging),
        (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING, reference & imaging),
    ):
        heads["flags"][members] |= np.uint64(flag_mask(flag))
    return heads


def count_by_trajectory(
    heads: np.ndarray, sequence: Pulseq, points: list[np.ndarray], notes: Notes, *, on_grid: bool, frames: bool
) -> None:
    """Fill in the counters that the labels leave out. With `frames`, whole repeats of the trajectory become frames."""
    which = np.flatnonzero(~has_flag(heads, *NOT_IMAGING))
    lines, labels = heads[which], {name: values[which] for name, values in sequence.labels.items()}
    first, last, middle = (
        np.array([summary(points[n]) for n in which], float)
        for summary in (lambda k: k[0], lambda k: k[-1], lambda k: k.mean(axis=0))
    )
    counters = lines["idx"]
    if on_grid:
        backward = _runs_backward(last - first)
        lines["flags"][backward] |= np.uint64(flag_mask(ismrmrd.ACQ_IS_REVERSE))
        first[backward], last[backward] = last[backward], first[backward]
        _compare_labels(labels, first, last, ~is_calibration_only(lines), notes)
    elif first.shape[1] == 3 and np.abs(last - first)[:, 0].max() < ON_GRID:
        counters[PARTITION] = _alike(first[:, :1])
    place = _alike(np.hstack([first, last, middle]))
    counters[LINE] = place % 2**16
    if "SLC" not in labels and np.ptp(frequency := sequence.frequency[which]):
        counters["slice"] = np.unique(frequency, return_inverse=True)[1]
        notes.facts.append(f"Excitations at {len(set(frequency))} frequencies were taken for as many slices.")
    if "ECO" not in labels and sequence.excitation.any():
        _count_echoes(lines, sequence.excitation[which], _either_way(first, last, middle), notes)
    if frames and not {"REP", "PHS"} & set(labels):
        _count_repetitions(lines, place, notes)
    heads[which] = lines


def _runs_backward(span: np.ndarray) -> np.ndarray:
    """Only lines that all run along one axis have a way that is forward."""
    axis = np.abs(span).sum(axis=0).argmax()
    return (span[:, axis] < 0) & (not np.delete(span, axis, axis=1).any())


def _compare_labels(
    labels: dict[str, np.ndarray], first: np.ndarray, last: np.ndarray, imaging: np.ndarray, notes: Notes
) -> None:
    """Which way a label counts is the sequence's choice."""
    across = first[imaging][:, (first == last).all(axis=0)].T
    for label in ("LIN", "PAR"):
        numbers = labels.get(label, np.zeros(len(first)))[imaging]
        agreement = (counts_positions(numbers, sign * k) for k in across for sign in (1, -1))
        if len(across) and len(set(numbers)) > 1 and not any(agreement):
            notes.warnings.append(f"The label {label} and the sequence's gradients disagree. The gradients were used.")


def _alike(features: np.ndarray) -> np.ndarray:
    """The same number for rows that differ only by rounding."""
    distinct, inverse = np.unique(np.round(features, 3), axis=0, return_inverse=True)
    neighbours = KDTree(distinct).query_ball_point(distinct, ON_GRID, p=np.inf)
    return group(np.array([min(near) for near in neighbours])[inverse.ravel()])


def _either_way(first: np.ndarray, last: np.ndarray, middle: np.ndarray) -> np.ndarray:
    """The same number for readouts along the same path, in either direction."""
    span = (last - first) * np.where((last - first) @ OBLIQUE[-first.shape[1] :] < 0, -1, 1)[:, None]
    direction = span / np.maximum(np.linalg.norm(span, axis=1, keepdims=True), ON_GRID)
    along = (middle * direction).sum(axis=1, keepdims=True)
    return _alike(np.hstack([span, middle - along * direction, along * ON_GRID / ECHO_SHIFT]))


def _labelled(lines: np.ndarray) -> np.ndarray:
    return group(is_calibration_only(lines), *(lines["idx"][name] for name in COUNTER_LABELS.values()))


def _count_echoes(lines: np.ndarray, excitation: np.ndarray, path: np.ndarray, notes: Notes) -> None:
    """A path that one excitation runs through again is a further echo; if other paths are not, a navigator."""
    shot = group(excitation, _labelled(lines))
    visit = group(shot, path)
    visits = np.bincount(visit)[visit]
    echoes = np.full(shot.max() + 1, visits.max())
    np.minimum.at(echoes, shot, visits)
    echo = repeats(visit) - (visits - echoes[shot])
    lines["flags"][echo < 0] |= np.uint64(flag_mask(ismrmrd.ACQ_IS_NAVIGATION_DATA))
    lines["idx"]["contrast"] = np.maximum(echo, 0)
    if echo.any():
        found = [f"{echo.max() + 1} echoes"] * bool(echo.max())
        found += [counted(np.count_nonzero(echo < 0), "navigator")] * bool(echo.min())
        notes.facts.append(f"Readouts that one excitation repeats were taken for {' and '.join(found)}.")


def _count_repetitions(lines: np.ndarray, place: np.ndarray, notes: Notes) -> None:
    imaging = ~has_flag(lines, *NOT_IMAGING) & ~is_calibration_only(lines)
    if not imaging.any():
        return
    readout = group(_labelled(lines)[imaging], place[imaging])
    counts = np.bincount(readout)
    if counts.min() == counts.max() > 1:
        lines["idx"]["repetition"][imaging] = repeats(readout)
        notes.facts.append(
            f"The sequence plays every readout {counts[0]} times, which were taken for frames; "
            "--repeats average merges them."
        )
