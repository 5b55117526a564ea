"""Full spokes for a scan that has no trajectory. Their step is nominal, and the check finds the real one."""

from dataclasses import dataclass

import numpy as np

from .datasets import GOLDEN_ANGLE
from .notes import Notes
from .trajectory import full_spokes

MOST_DELAY = 4  # samples; an echo further from the middle is a partial one
MOST_DISCARDED = 0.1  # of a whole echo, or the share by which it may exceed its nominal length
MOST_SPOKES_SEEN = 4099
MOST_OUTSIDE = 0.03  # of the projections' power, in their outer half, if the readout is twice oversampled


@dataclass(frozen=True)
class Spokes:
    centre: int  # the sample at k = 0
    whole: int  # the samples of an echo that is complete on both sides
    size: int  # of the image

    @classmethod
    def around(cls, centre: int, columns: range, size: int | None = None) -> "Spokes":
        """With the samples in `columns`. The image has `size` pixels, or else one for each sample."""
        before, after = centre - columns[0], columns[-1] - centre
        whole = len(columns) if before == after else 2 * max(before, after + 1)
        if size and abs((nominal := size * round(whole / size)) - whole) <= MOST_DISCARDED * whole:
            whole = nominal
        return cls(centre, whole, min(size or whole, whole))

    @classmethod
    def seen_in(cls, ksp: np.ndarray, columns: slice) -> "Spokes":
        """From (..., samples) alone. An object within half of the projections shows twofold oversampling."""
        spokes = ksp.reshape(-1, ksp.shape[-1])
        spokes = spokes[:: -(-len(spokes) // MOST_SPOKES_SEEN)]
        peak, middle = int(np.abs(spokes).mean(axis=0).argmax()), ksp.shape[-1] // 2
        found = cls.around(middle if abs(peak - middle) <= MOST_DELAY else peak, range(ksp.shape[-1])[columns])
        power = np.mean(np.abs(np.fft.ifft(spokes[:, columns])) ** 2, axis=0)
        power -= np.quantile(power, 0.1)  # the noise
        outside = power[np.abs(np.fft.fftfreq(len(power))) > 0.25].sum()
        return found if outside > MOST_OUTSIDE * power.sum() else cls(found.centre, found.whole, -(-found.whole // 2))

    def positions(self, count: int, columns: range, notes: Notes) -> np.ndarray:
        """(count, samples, 2) in cycles per pixel."""
        notes.facts.append(
            f"The readouts were taken for spokes with their centre at sample {self.centre}, and with a nominal step of "
            f"{np.degrees(GOLDEN_ANGLE):.2f} degrees that the check corrects. Nothing says where the first one points, "
            f"so the images may be turned or mirrored. A whole echo has {self.whole} samples; --img-shape sets the "
            "pixels that they span."
        )
        return full_spokes(count, (np.array(columns) - self.centre) / self.whole, GOLDEN_ANGLE)
