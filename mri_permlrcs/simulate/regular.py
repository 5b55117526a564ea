"""Regular undersampling, as in SENSE and GRAPPA."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError, require_count


@dataclass(frozen=True)
class RegularLines:
    rows: int
    acceleration: int
    time_interleaved: bool
    calibration_lines: int

    def ky(self, frames: int) -> np.ndarray:
        """(frames, lines), ascending. The first frame holds ky = 0."""
        ky, centre = central_lines(self.rows), central_lines(self.calibration_lines)
        shifts = range(self.acceleration if self.time_interleaved else 1)
        patterns = [np.union1d(ky[ky % self.acceleration == shift], centre) for shift in shifts]
        # Frames of equal length need no padding, which a shuffle would move. The outermost lines are missed least.
        count = min(map(len, patterns))
        kept = np.array([np.sort(lines[np.argsort(np.abs(lines), kind="stable")[:count]]) for lines in patterns])
        return kept[np.arange(frames) % len(kept)]


def regular_lines(
    rows: int, acceleration: int | None, time_interleaved: bool, calibration_lines: int
) -> RegularLines | None:
    """The pattern that the options of `simulate_scan` describe, if they ask for one."""
    if acceleration is None:
        if time_interleaved or calibration_lines:
            raise InputError("time interleaving and calibration lines describe regular lines: give an acceleration")
        return None
    require_count("acceleration", acceleration, rows // 2, "half the lines of the image")
    if calibration_lines != 0:
        require_count("calibration lines", calibration_lines, rows, "the lines of the image")
    return RegularLines(rows, acceleration, time_interleaved, calibration_lines)


def central_lines(count: int) -> np.ndarray:
    return np.arange(count) - count // 2
