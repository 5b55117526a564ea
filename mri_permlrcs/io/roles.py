"""Which of a scanner's acquisitions are readouts of a scan, and which make a separate reference scan."""

from collections import Counter
from collections.abc import Sequence
from enum import IntEnum

import ismrmrd
import numpy as np

from ..scan import counted
from .counters import LINE, PARTITION, group, part_counters, repeats
from .flags import has_flag, is_calibration_only, kept_count
from .spaces import Encoding

NOT_IMAGING = {
    ismrmrd.ACQ_IS_NOISE_MEASUREMENT: "noise scan",
    ismrmrd.ACQ_IS_NAVIGATION_DATA: "navigator",
    ismrmrd.ACQ_IS_PHASECORR_DATA: "phase-correction line",
    ismrmrd.ACQ_IS_HPFEEDBACK_DATA: "feedback scan",
    ismrmrd.ACQ_IS_DUMMYSCAN_DATA: "dummy scan",
    ismrmrd.ACQ_IS_RTFEEDBACK_DATA: "feedback scan",
    ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE: "phase-stabilisation scan",
    ismrmrd.ACQ_IS_PHASE_STABILIZATION: "phase-stabilisation scan",
}
EMBEDDED_MODES = ("embedded", "interleaved")
SEPARATE_MODES = ("separate", "external")


class Role(IntEnum):
    OTHER = 0
    IMAGING = 1
    REFERENCE = 2
    SKIPPED = 3  # by the user


def find_roles(heads: np.ndarray, encodings: Sequence[Encoding], vendor: str, *, embed: bool) -> np.ndarray:
    """The `Role` of each acquisition. `vendor` is in lower case. Without `embed`, no calibration line is added."""
    lines = ~has_flag(heads, *NOT_IMAGING)
    if lines.any():
        lines[lines] = ~_is_coil_correction(heads[lines], vendor)
    roles = np.where(lines, Role.IMAGING, Role.OTHER).astype(np.uint8)
    calibration = lines & is_calibration_only(heads)
    if calibration.any() and not calibration[lines].all():  # by themselves, calibration lines are the scan
        roles[calibration] = _calibration_roles(heads[lines], encodings) if embed else Role.REFERENCE
    return roles


def describe_left_out(heads: np.ndarray, roles: np.ndarray) -> str:
    """A sentence that counts these acquisitions, which serve no purpose in the scan, by the reason."""
    reasons = [(roles == Role.SKIPPED, "skipped readout"), (roles == Role.REFERENCE, "unused reference line")]
    reasons += [(has_flag(heads, flag), name) for flag, name in NOT_IMAGING.items()]
    reasons.append((is_calibration_only(heads), "surplus calibration line"))
    names = np.select([mask for mask, _ in reasons], [name for _, name in reasons], "coil-correction scan")
    listed = ", ".join(counted(count, name) for name, count in Counter(names.tolist()).items())
    return f"Left out {counted(len(heads), 'acquisition')}: {listed}."


def _is_coil_correction(heads: np.ndarray, vendor: str) -> np.ndarray:
    """Siemens' converter sets the flag on imaging lines, so there it counts only on those that cannot be such."""
    flagged = has_flag(heads, ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA)
    calibration = is_calibration_only(heads)
    unflagged = ~flagged & ~calibration
    if not flagged.any() or not ("siemens" in vendor or not (vendor or unflagged.any())):
        return flagged
    part = group(*part_counters(heads).values())
    other_size = _shares(part, unflagged) & ~_shares(group(part, *_sizes(heads)), unflagged)
    place = group(
        part, *(heads["idx"][name] for name in (LINE, PARTITION, "repetition", "phase", "segment", "average"))
    )
    taken = _shares(place, unflagged) & (heads["trajectory_dimensions"] == 0)
    return flagged & ~calibration & (other_size | taken)


def _calibration_roles(heads: np.ndarray, encodings: Sequence[Encoding]) -> np.ndarray:
    """For the calibration-only lines among these lines. One is embedded if it fills a gap in a frame."""
    counters, imaging = heads["idx"], ~is_calibration_only(heads)
    kind = group(*part_counters(heads).values(), *_sizes(heads))
    alike = _shares(kind, imaging) & ~imaging
    frame = group(kind, counters["repetition"], counters["phase"])
    line = group(frame, counters[LINE], counters[PARTITION])
    repeated = alike & _shares(line, imaging)
    slab = group(counters["slice"], heads["encoding_space_ref"])

    separate = _shares(slab, repeated)  # unless the header says otherwise
    on_grid = _shares(group(kind, counters[PARTITION]), imaging)
    for number, encoding in enumerate(encodings):
        own = heads["encoding_space_ref"] == number
        if encoding.calibration_mode in EMBEDDED_MODES + SEPARATE_MODES:
            separate[own] = encoding.calibration_mode in SEPARATE_MODES
        if len(np.unique(counters[PARTITION][own & imaging])) > 1:  # only a volume can gain partitions
            on_grid[own] = counters[PARTITION][own] <= encoding.last_step(0)
        on_grid[own] &= counters[LINE][own] <= encoding.last_step(1)
    is_first = repeats(line, counters["segment"], counters["average"]) == 0
    embedded = alike & on_grid & _shares(frame, imaging) & is_first & ~repeated & ~separate
    left_over = alike & _shares(slab, embedded)
    return np.select([embedded, left_over], [Role.IMAGING, Role.OTHER], Role.REFERENCE)[~imaging]


def _sizes(heads: np.ndarray) -> tuple[np.ndarray, ...]:
    """What all readouts of a scan have in common."""
    return heads["active_channels"], np.maximum(kept_count(heads), 0), heads["trajectory_dimensions"]


def _shares(groups: np.ndarray, members: np.ndarray) -> np.ndarray:
    """For each entry, whether its group holds one of the `members`."""
    return np.isin(groups, groups[members])
