"""Which rule a scan's spokes follow, from how alike they are. It needs no image, so thousands of rules can be tried."""

from collections.abc import Iterable

import numpy as np
import scipy.fft

from ..judge import unit_rows
from ..part import Part
from ..stream import wrapped
from .angle_rules import Rule

NEAR = np.radians(6)  # a step that was rounded or mistyped
HARMONICS = 10  # round the centre of k-space, out to a few cycles per field of view
_PROFILE = 3.0  # cycles per field of view
_SPOKES_COMPARED = 250
_FEATURES = 16
_ANGLES_TRIED = 2**17


class Profiles:
    """The middle of each readout. Under the right rule it changes smoothly with the angle, and no image is needed."""

    def __init__(self, part: Part, plane: np.ndarray) -> None:
        places, self.frames = part.places, min(max(_SPOKES_COMPARED // len(plane), 2), part.places.frames)
        centre = int(part.readouts.power[:, plane].mean(axis=(0, 1)).argmax())
        reach = int(np.sum(places.radius - places.radius.min() <= _PROFILE)) // (1 + places.symmetric)
        samples = np.arange(max(centre - reach, 0), min(centre + reach + 1, places.samples))
        values = part.readouts.flattened(samples)[0][:, plane]
        middle = part.readouts.values[:, plane, centre]
        signs = middle @ np.linalg.svd(middle.reshape(-1, middle.shape[-1]), full_matrices=False)[2][0].conj()
        rows = unit_rows((values * np.exp(-1j * np.angle(signs))[..., None, None]).reshape(*signs.shape, -1))
        rows -= rows.mean(axis=1, keepdims=True)  # or a rule that puts each frame at one angle would explain the motion
        flat = rows.reshape(signs.size, -1)
        self._rows = rows @ np.linalg.eigh(flat.T @ flat)[1][:, -_FEATURES:]
        self._frames, self._spokes = np.meshgrid(places.times[: self.frames], np.arange(len(plane)), indexing="ij")

    def best(self, rules: Iterable[Rule]) -> Rule:
        """The one under which a few harmonics of the angle explain most of the profiles."""
        rows = self._rows[: self.frames].reshape(self._frames.size, -1)
        orders = np.arange(1, HARMONICS + 1, dtype=np.float32)
        ridge = np.diag(np.tile(orders**2, 2) * len(rows) / 500)

        def explained(rule: Rule) -> float:
            phases = wrapped(rule.angles(self._frames, self._spokes)).astype(np.float32).reshape(-1, 1) * orders
            waves = np.hstack([np.cos(phases), np.sin(phases)])
            return float(np.sum((pull := waves.T @ rows) * np.linalg.solve(waves.T @ waves + ridge, pull)))

        return max(rules, key=explained)

    def likely_steps(self, stated: float) -> list[float]:
        """Steps that bring readouts to one angle at the lags at which they are alike.

        One near `stated` and any, if the angle runs on through the frames; and one from within the frames.
        """
        rows, steps = self._rows, np.arange(1, _ANGLES_TRIED // 2)
        angles, found = 2 * np.pi * steps / _ANGLES_TRIED, []
        for runs, reaches in ((rows.reshape(1, -1, rows.shape[-1]), (NEAR, np.inf)), (rows, (np.inf,))):
            spectrum = scipy.fft.rfft(runs, 2 * runs.shape[1], axis=1)
            likeness = scipy.fft.irfft((np.abs(spectrum) ** 2).sum(axis=(0, 2)))[: runs.shape[1]]
            likeness[0] = 0
            # An object that turns by a step has its spectrum at the multiples of that step. The square root keeps a
            # simple fraction of a turn from winning with one tall peak that it counts many times.
            peaks = scipy.fft.fft(likeness, _ANGLES_TRIED).real
            peaks = np.sqrt(peaks - peaks.min())
            score = sum(np.exp(-h / 8) * peaks[h * steps & (_ANGLES_TRIED - 1)] for h in range(1, HARMONICS + 1))
            found += [float(angles[np.argmax(score * (np.abs(angles - stated) < reach))]) for reach in reaches]
        return found
