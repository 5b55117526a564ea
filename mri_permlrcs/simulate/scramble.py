"""The simulator's errors, inflicted on a scan that exists already."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..scan import Scan
from . import faults
from .misorder import Misorder, describe_errors, draw_misorder
from .scan import random_streams
from .score import score
from .trajectory_faults import TRAJECTORY_FAULTS, misstate, sampling_of


@dataclass(frozen=True, eq=False, repr=False)
class Scrambled:
    """A scan with known errors. It is a `Simulation` without true images.

    Attributes:
        scan: the scan as stored, with the errors.
        clean: the same samples in order, with the coordinates at which they were really measured.
        perm, reversed, offset: the ordering error, as a `Finding` that was right would give it.
    """

    scan: Scan
    clean: Scan
    perm: np.ndarray
    reversed: np.ndarray
    offset: int

    def __repr__(self) -> str:
        return f"Scrambled: {self.scan.describe()}\n  ordering errors: {describe_errors(self)}"

    def score(self, result: Any) -> dict[str, float]:
        """The share `readouts_right` of a `Finding` or a `Result`."""
        return score(self, result)

    def truth_arrays(self) -> dict[str, np.ndarray]:
        """What a truth file holds."""
        return {name: np.asarray(getattr(self, name)) for name in ("perm", "reversed", "offset")}


def scramble(scan: Scan, *, fault: str | None, fault_size: float | None, seed: int, **misorder: Any) -> Scrambled:
    """`misorder` holds the keywords of `draw_misorder`."""
    rng = random_streams(seed)[4]
    size = faults.checked_size(fault, fault_size, sampling_of(scan), scan.samples)
    clean, stored = misstate(fault, size, scan) if fault in TRAJECTORY_FAULTS else (scan, scan)
    error = draw_misorder(stored.frames, stored.readouts, stored.samples, rng, **misorder)
    if fault == "frame-order":
        order = rng.permutation(scan.frames)
        stored = scan.replace(ksp=scan.ksp[order], coord=scan.coord[order], present=scan.present[order])
    elif fault is not None and fault not in TRAJECTORY_FAULTS:
        if fault == "swapped-loops" and not scan.present.all():
            raise InputError("fault 'swapped-loops' needs the same number of readouts in all frames")
        ksp, coord = faults.mislabel(fault, size, scan.ksp, scan.coord, rng)
        stored = scan.replace(ksp=ksp, coord=coord)
    error = _among_present(error, stored.present)
    return Scrambled(stored.replace(ksp=error.apply(stored.ksp)), clean, error.perm, error.reversed, error.offset)


def _among_present(error: Misorder, present: np.ndarray) -> Misorder:
    """The error with absent readouts taken out of its cycles, since their places have no coordinates."""
    movable = present if error.perm.ndim == 2 else np.asarray(present[present.any(axis=1)].all(axis=0))
    movable = movable.repeat(error.perm.shape[-1] // present.shape[1], axis=-1)
    perm = np.where(movable, error.perm, np.arange(movable.shape[-1]))
    while (stranded := movable & ~np.take_along_axis(movable, perm, -1)).any():
        perm = np.where(stranded, np.take_along_axis(error.perm, perm, -1), perm)
    return replace(error, perm=perm, reversed=error.reversed & movable)
