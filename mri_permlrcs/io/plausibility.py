"""Whether samples look like what they are read as. K-space peaks along its own axes, and no others.

The tests compare strengths and never their order, so that misordered lines pass them.
"""

import numpy as np

from ..errors import InputError
from ..scan import Scan, counted
from .notes import Notes

SHORTEST_AXIS = 8  # on which a peak can be told
PEAKED = 10  # the greatest power over the upper quartile, along an axis of k-space
FLAT = 3
OFF_CENTRE = 10  # the first column's peak over the middle one's
MOST_FRAMES = 32  # that are looked at
MOST_READOUTS = 256
NEAR_CENTRE = 1  # cycles per field of view
UNFLAGGED_NOISE = (
    "nothing but noise, like noise scans without their flag. If the trajectory does not count them, every later "
    "readout has the position of another."
)


def check_grid(grid: np.ndarray, notes: Notes, *, advice: str) -> None:
    """`grid` is (frames, coils, kz, ky, readout). `advice` says how the axes of such a file come to be wrong."""
    step = -(-len(grid) // MOST_FRAMES)
    power = np.abs(grid[::step]) ** 2.0
    planes = power.sum(axis=1)
    if looks_like_spokes(planes.sum(axis=1)):
        raise InputError(
            "every line of the k-space has an echo of about the same strength, as spokes and spirals do, so it is no "
            "Cartesian grid: give its --traj, or check --axes"
        )
    edge, middle = (planes[..., column].max() for column in (0, grid.shape[-1] // 2))
    if edge > OFF_CENTRE**2 * middle and grid.shape[-1] >= SHORTEST_AXIS:
        raise InputError(
            "the k-space peaks at the start of the readout axis; centre it (fftshift), give the --traj of spirals or "
            f"half spokes, or {advice}"
        )
    profiles = {
        "frame": power.sum(axis=(1, 2, 3, 4)),
        "coil": power.sum(axis=(0, 2, 3, 4)),
        "kz": planes.sum(axis=(0, 2, 3)),
        "ky": planes.sum(axis=(0, 1, 3)),
        "readout": planes.sum(axis=(0, 1, 2)),
    }
    peaked = [name for name, profile in profiles.items() if len(profile) >= SHORTEST_AXIS and _peak(profile) > PEAKED]
    if peaked and grid.shape[-1] >= SHORTEST_AXIS and _peak(profiles["readout"]) < FLAT:
        hybrid = "If the readouts are in image space already, transform them back; else " * ("ky" in peaked)
        notes.warnings.append(
            f"The k-space has no echo along the readout axis, but peaks along {' and '.join(peaked)}. "
            f"{hybrid}{advice if hybrid else advice[0].upper() + advice[1:]}."
        )
    elif "ky" in peaked and len(profiles["kz"]) > 1 and profiles["kz"].max() < FLAT * np.median(profiles["kz"]):
        guess = "coils" if grid.shape[1] == 1 else "slices or frames"
        notes.warnings.append(
            f"The scan is read as a volume, but its k-space has no peak along kz (BART's dimension 2). If those "
            f"{len(profiles['kz'])} entries are {guess}, say so with --axes."
        )


def doubt_first_readouts(scan: Scan, notes: Notes) -> None:
    """Spokes and arms all cross the centre of k-space, so any at the start without an echo are no image data."""
    first = np.flatnonzero(scan.present[0])[:MOST_READOUTS]
    if not len(first) or np.linalg.norm(scan.coord[0, first], axis=-1).min(axis=1).max() > NEAR_CENTRE:
        return
    peaks = (np.abs(scan.ksp[0][:, first]) ** 2.0).sum(axis=0).max(axis=1)
    count = int(np.argmax(peaks > np.median(peaks) / PEAKED))
    if count and peaks[:count].max() < np.median(peaks) / PEAKED**2:
        notes.warnings.append(f"The scan starts with {counted(count, 'readout')} of {UNFLAGGED_NOISE}")


def looks_like_spokes(power: np.ndarray) -> bool:
    """For (frames, lines, columns): the power falls off along the readouts, and not from line to line."""
    lines, columns = power.shape[1:]
    if min(lines, columns) < SHORTEST_AXIS or not power.any(axis=2).all():
        return False
    along = power.max(axis=1)
    start = np.clip(along.sum(axis=0).argmax() - lines // 2, 0, max(columns - lines, 0))
    column_fall = _fall(along[:, start : start + lines])  # over as many columns as there are lines
    return bool(column_fall > PEAKED**1.5 and _fall(power.max(axis=2)) < min(column_fall**0.25, PEAKED**1.5))


def falls_off_across_lines(grid: np.ndarray) -> bool:
    """For (frames, coils, lines, columns)."""
    return bool(_fall(np.abs(grid[:MOST_FRAMES]).max(axis=(1, 3)) ** 2.0) > PEAKED)


def _fall(power: np.ndarray) -> float:
    """The strongest entry over a weak one, in the typical frame."""
    return float(np.median(power.max(axis=1) / np.quantile(power, 0.25, axis=1)))


def _peak(profile: np.ndarray) -> float:
    return float(profile.max() / np.quantile(profile[profile > 0], 0.75)) if (profile > 0).any() else 0
