"""The phase of each Cartesian line, fitted together with the images.

The check leaves a few degrees, since it has no maps and no prior. That is enough to double the error of the images.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..model.centre import without_readout_oversampling
from ..model.channels import Channels
from ..model.encoding import LineEncoding
from ..model.fit import LOW_RANK_STEPS, fit_model, in_fewer_coils
from ..model.margin import with_margin
from ..model.noise import noise_level
from ..repair.faults import phase
from ..repair.finding import Finding
from ..scan import Scan
from .images import Stages
from .refine import Refinement

_PRIORS = (5.0, 2.0, 1.0)  # a strong prior moves the phases fast, and a weak one biases them least
_STEPS = 50
_COIL_ENERGY = 0.99
PHASE_UPDATES = len(_PRIORS) * (_STEPS + LOW_RANK_STEPS)


def has_free_phases(scan: Scan, finding: Finding) -> bool:
    """Whether each line of each frame was given a phase of its own. Spokes all show theirs at the centre."""
    rows = [len(fault.values.get("phases_degrees", ())) for fault in finding.corrections if fault.kind == phase.KIND]
    if rows != [scan.frames] or len(scan.img_shape) > 2:
        return False
    scan = without_readout_oversampling(scan)
    return LineEncoding.fits(scan.coord, scan.img_shape, scan.present)


def with_fitted_phases(corrected: Scan, finding: Finding, rank: int | None) -> Stages[Finding]:
    """`finding`, with what is left of the phases in the scan that it has `corrected`."""
    scan, left = Channels(without_readout_oversampling(corrected), mix=True).scan, np.zeros(corrected.present.shape)
    for lamda in _PRIORS:
        steadied = with_margin(scan.replace(ksp=scan.ksp * np.exp(-1j * left).astype(np.complex64)[:, None, :, None]))
        model = yield from fit_model(steadied, rank=rank)
        problem = (*in_fewer_coils(steadied, model.encoding, _COIL_ENERGY), model.series(), model.mean())
        alg = _FreePhases(*problem, noise=noise_level(steadied, model.gains), lamda=lamda, steps=_STEPS, max_iter=None)
        while not alg.done():
            yield "refinement"
            alg.update()
        left += alg.phases
    faults = (phase.turned_further(one, left, scan) if one.kind == phase.KIND else one for one in finding.corrections)
    return replace(finding, corrections=tuple(faults))


class _FreePhases(Refinement):
    """Before each gradient step, every readout is turned to the phase of its prediction."""

    def __init__(self, *problem: Any, **options: Any) -> None:
        super().__init__(*problem, **options)
        self.phases = np.zeros(self._data.shape[:2])

    def _residual(self, frame: int, predicted: np.ndarray) -> np.ndarray:
        turn = np.angle(np.sum(self._weights[frame] * predicted.conj() * self._data[frame], axis=(1, 2)))
        self._data[frame] *= np.exp(-1j * turn)[:, None, None]
        self.phases[frame] += turn
        return super()._residual(frame, predicted)
