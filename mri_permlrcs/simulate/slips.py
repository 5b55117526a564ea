"""Readouts that never reach the file, or reach it twice, so that every later one has the label of another."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..repair.finding import Fault
from ..scan import Scan, counted
from .choices import require_whole


@dataclass(frozen=True, eq=False)
class Slips:
    """From each of the stored `readouts` on, the running number is 1 ahead (a loss) or behind (a repeat)."""

    readouts: np.ndarray
    slips: np.ndarray

    @classmethod
    def drawn(cls, count: int, lost: int, extra: int, rng: np.random.Generator) -> "Slips":
        """Among `count` readouts. Neither end is hit, where a slip would only turn the image or cost a readout."""
        places = np.arange(max(count // 8, 1), count - count // 8)
        require_whole("lost readouts", lost, len(places) // 2)
        require_whole("extra readouts", extra, len(places) // 2)
        chosen = rng.permutation(places)[: lost + extra]
        return cls(np.sort(chosen), np.repeat([1, -1], [lost, extra])[np.argsort(chosen)])

    def numbers(self, count: int) -> np.ndarray:
        """The true running number of each stored readout."""
        return np.arange(count) + np.bincount(self.readouts, self.slips, count).astype(int).cumsum()

    def applied(self, scan: Scan) -> Scan:
        """The samples move through the slots of a scan that was measured as planned. Slots left over are absent."""
        if not len(self.slips):
            return scan
        frame, readout = np.nonzero(scan.present)
        numbers = self.numbers(len(frame))
        sources = numbers[numbers < len(frame)]
        filled = frame[: len(sources)], readout[: len(sources)]
        ksp, present = np.zeros_like(scan.ksp), np.zeros_like(scan.present)
        ksp[filled[0], :, filled[1]], present[filled] = scan.ksp[frame[sources], :, readout[sources]], True
        return scan.replace(ksp=ksp, present=present)

    def truth(self) -> Iterator[Fault]:
        if len(self.slips):
            values = {"readouts": self.readouts.tolist(), "slips": self.slips.tolist()}
            yield Fault("lost or extra readouts", f"The labels slip at {counted(len(self.slips), 'place')}.", values)
