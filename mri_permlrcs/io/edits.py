"""What a repair changes in one scan of a file."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..scan import Scan
from .options import Part

if TYPE_CHECKING:
    from ..repair.finding import Finding


class NoWayBackError(InputError):
    """A correction that the input's format cannot hold. The message is the reason."""


@dataclass(frozen=True, eq=False)
class Correction:
    """What `finding.correct` does to a scan, apart from its order."""

    finding: "Finding"
    blank: Scan  # the stored scan's positions and absent readouts, with one coil of dummy samples
    changes_samples: bool
    shift: np.ndarray | None  # the corrected coord minus the stated one; None if they are the same
    present: np.ndarray  # once it is corrected

    @classmethod
    def of(cls, scan: Scan, finding: "Finding") -> "Correction":
        restored, corrected = finding.restore(scan), finding.correct(scan)
        shift = corrected.coord - scan.coord
        changes_samples = not np.array_equal(corrected.ksp, restored.ksp)
        blank = Scan(np.ones_like(scan.ksp[:, :1]), scan.coord, scan.img_shape, present=scan.present)
        return cls(finding, blank, changes_samples, shift if shift.any() else None, corrected.present)


@dataclass(frozen=True, eq=False)
class Edit:
    """`origin` (frames, readouts, samples) is the flat index, in its frame, of the sample that belongs at a place."""

    part: Part
    origin: np.ndarray | None = None
    correction: Correction | None = None

    @property
    def changes_values(self) -> bool:
        return self.correction is not None and self.correction.changes_samples

    @property
    def changes_samples(self) -> bool:
        return self.origin is not None or self.changes_values

    @property
    def shift(self) -> np.ndarray | None:
        return None if self.correction is None else self.correction.shift

    def apply(self, ksp: np.ndarray) -> np.ndarray:
        """To one average (frames, coils, readouts, samples). What is not corrected keeps its type and its bits."""
        moved = ksp
        if self.origin is not None:
            flat = ksp.reshape(*ksp.shape[:2], -1)
            moved = np.take_along_axis(flat, self.origin.reshape(len(ksp), 1, -1), axis=2).reshape(ksp.shape)
        if self.correction is None or not self.changes_values or not ksp.any():
            return moved
        corrected = self.correction.finding.correct(self.correction.blank.replace(ksp=ksp)).ksp
        return np.where(corrected == moved.astype(np.complex64), moved, corrected)

    def shift_in_units_of(self, stored: np.ndarray, slots: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """For positions (n, samples, components) as a file has them, of the readouts in these (frame, readout).

        Every reader only scales each component, so the positions themselves give the units.
        """
        assert self.correction is not None and self.shift is not None
        components = stored.shape[-1]
        if self.shift[..., :-components].any():
            raise NoWayBackError("the partitions have no stored trajectory to hold their correction")
        stated, shift = (values[slots][..., -components:] for values in (self.correction.blank.coord, self.shift))
        overlap, power = (np.einsum("nsc,nsc->c", stated, other, dtype=float) for other in (stored, stated))
        return np.asarray(shift * np.divide(overlap, power, out=np.zeros(components), where=power > 0))
