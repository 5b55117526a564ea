"""What a check found: the order of a scan's readouts, the verdict on it, and how sure that is."""

import textwrap
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np

from ..errors import InputError
from ..scan import Scan, require_scan

Verdict = Literal["in order", "misordered", "inconsistent", "cannot tell", "not checked"]

FORMAT_VERSION = 2
CONFIDENT = 0.99  # the confidence from which a readout counts as decided
MIRROR_NOTE = (
    "Another order fits as well, such as the mirror image of this one or a shift of it, so no readout's confidence "
    "is above 0.5. Check the images and their orientation."
)
_MOST_RANGES = 8  # in a sentence; the JSON has them all


@dataclass(frozen=True)
class Fault:
    """Something beyond the order that is wrong: its name, its numbers with their units in the keys, and a sentence.

    `kind` is None if the data do not fit and no cause is known. A fault can be corrected if it has `values`. One that
    is too small to show in the images has `matters` false, and changes no verdict.
    """

    kind: str | None
    sentence: str
    values: dict[str, Any] = field(default_factory=dict)
    matters: bool = True


@dataclass(frozen=True, eq=False, repr=False)
class Finding:
    """The order of a scan, such that `stored = true[:, :, perm]` and then the `reversed` readouts are turned round.

    Attributes:
        perm: stored readout j was really measured at coord[:, perm[j]]. The shape is (readouts,), or
            (frames, readouts) if frames may differ: with `per_frame`, or when reversal follows the frame's parity.
            With unit "sample" the last axis runs over readouts x samples.
        reversed: as `perm`, bool: stored readout j runs backwards. Never set with unit "sample".
        offset: the shift of every reversed readout, in samples: `stored = np.roll(true[::-1], offset)`, that is
            `stored[i] = true[(samples - 1 - i + offset) % samples]`. The same formula undoes it. 0 is a plain
            flip; +1 mirrors an even number of samples about index samples // 2.
        confidence: as `perm`, from 0 to 1: how surely stored readout j belongs where `perm` puts it.
        undecided: as `perm`, bool: the data do not decide where stored readout j belongs, so it was left alone.
        block_size: the block size that was given, else the smallest that holds `perm`; None if nothing moved.
        unit: what `perm` moves, "readout" or "sample".
        verdict: "in order", "misordered", "inconsistent" (no permutation alone explains the data, and nothing is
            moved unless the corrections then do), "cannot tell" or "not checked".
        pattern: the name of the error if it has one, such as "centric order".
        reason: the grounds for the verdict and what to do next, in whole sentences.
        corrections: the faults that were found beyond order and reversal. `correct` undoes those that have values.
        explained: the share of the signal near the centre of k-space that the model predicts in the best order found,
            with those faults undone. None if the scan is too noisy or too sparse to show it.
        misfit: (frames, readouts), the share of each stored readout that its held-out prediction leaves, noise
            included. NaN marks an absent readout.
    """

    perm: np.ndarray
    reversed: np.ndarray
    offset: int
    confidence: np.ndarray
    undecided: np.ndarray
    block_size: int | None
    unit: str
    verdict: Verdict
    pattern: str | None
    reason: str
    corrections: tuple[Fault, ...] = ()
    explained: float | None = None
    misfit: np.ndarray | None = None

    def __repr__(self) -> str:
        return textwrap.fill(f"Finding: {self.describe()}", 100, subsequent_indent="  ", max_lines=10)

    @classmethod
    def unchecked(cls, scan: Scan, *, unit: str = "readout", per_frame: bool = False) -> "Finding":
        """The stored order, taken on trust."""
        slots = scan.readouts * (scan.samples if unit == "sample" else 1)
        perm = np.tile(np.arange(slots), (scan.frames, 1)) if per_frame else np.arange(slots)
        return cls(
            perm=perm,
            reversed=np.zeros(perm.shape, bool),
            offset=0,
            confidence=np.zeros(perm.shape),
            undecided=np.zeros(perm.shape, bool),
            block_size=None,
            unit=unit,
            verdict="not checked",
            pattern=None,
            reason="The stored order was taken on trust.",
        )

    @property
    def moved(self) -> np.ndarray:
        """As `perm`, bool: stored readout j belongs elsewhere."""
        return np.asarray(self.perm != np.arange(self.perm.shape[-1]))

    def require_fit(self, scan: Scan) -> None:
        """Refuse a scan whose size is not that of the one that was checked."""
        require_scan("a finding", scan)
        slots = scan.readouts * (scan.samples if self.unit == "sample" else 1)
        if self.perm.shape not in ((slots,), (1, slots), (scan.frames, slots)):
            raise InputError(f"the finding's perm of shape {self.perm.shape} does not fit a scan of {scan.describe()}")

    def restore(self, scan: Scan) -> Scan:
        """The scan with `ksp` and `present` in the true order, and the same `coord`."""
        self.require_fit(scan)
        if not (self.moved.any() or self.reversed.any()):
            return scan
        slots = scan.ksp if self.unit == "readout" else scan.ksp.reshape(scan.frames, scan.coils, -1, 1)
        shape = (scan.frames, slots.shape[2])
        sources = np.broadcast_to(np.argsort(self.perm, axis=-1), shape)
        backwards = np.take_along_axis(np.broadcast_to(self.reversed, shape), sources, 1)
        ksp = np.empty(slots.shape, slots.dtype)
        for stored, true, source, turn in zip(slots, ksp, sources, backwards, strict=True):
            np.take(stored, source, axis=1, out=true, mode="clip")
            true[:, turn] = turn_round(true[:, turn], self.offset)
        present = np.take_along_axis(scan.present, sources, 1) if self.unit == "readout" else scan.present
        return scan.replace(ksp=ksp.reshape(scan.ksp.shape), present=present)

    @property
    def correctable(self) -> bool:
        """Whether `correct` does more than `restore`."""
        return any(fault.values for fault in self.corrections)

    def correct(self, scan: Scan) -> Scan:
        """The scan with its order restored and the corrections made. All else stays bit for bit."""
        if not self.correctable:
            return self.restore(scan)
        from .faults import undone  # which import this module
        from .stream import Stream

        restored = self.restore(scan)
        return undone(Stream.of(restored), self.corrections).into(restored)

    @property
    def warnings_when_corrected(self) -> list[str]:
        """As `warnings`, for images that were made after `correct`."""
        if not (self.correctable and self.verdict == "inconsistent"):
            return self.warnings
        return [MIRROR_NOTE] * (MIRROR_NOTE in self.reason) + [self._undecided_sentence()] * bool(self.undecided.any())

    def describe(self) -> str:
        """The verdict in plain words."""
        sentences = [f"{self.verdict.capitalize()}{f' ({self.pattern})' if self.pattern else ''}."]
        if self.moved.any():
            blocks = f", in blocks of {self.block_size}" if 0 < (self.block_size or 0) < self.perm.shape[-1] else ""
            sentences.append(f"Out of place{blocks}: {self._listed(self.moved)}.")
        if self.reversed.any():
            shift = f", and shifted by {self.offset:+d} sample" if self.offset else ""
            sentences.append(f"Stored backwards{shift}: {self._listed(self.reversed)}.")
        return " ".join(filter(None, [*sentences, self.reason, self._undecided_sentence()]))

    @property
    def warnings(self) -> list[str]:
        """What the user must know before trusting images that were made in this order."""
        if self.verdict in ("inconsistent", "cannot tell"):
            return [self.describe()]
        if self.verdict != "misordered":
            return []
        reason = self.reason
        for fault in self.corrections:  # they are too small to matter
            reason = reason.replace(fault.sentence, "").strip()
        return list(filter(None, [reason, self._undecided_sentence()]))

    def to_dict(self) -> dict[str, Any]:
        """Every field, and the counts and the sentence that follow from them, as JSON values."""
        return {
            "format_version": FORMAT_VERSION,
            "verdict": self.verdict,
            "pattern": self.pattern,
            "reason": self.reason,
            "summary": self.describe(),
            "unit": self.unit,
            "block_size": self.block_size,
            "moved_count": int(self.moved.sum()),
            "reversed_count": int(self.reversed.sum()),
            "undecided_count": int(self.undecided.sum()),
            "offset": int(self.offset),
            "explained": None if self.explained is None else round(self.explained, 3),
            "corrections": [asdict(correction) for correction in self.corrections],
            "perm": self.perm.tolist(),
            "reversed": self.reversed.tolist(),
            "confidence": self.confidence.astype(float).round(4).tolist(),
            "undecided": self.undecided.tolist(),
        }

    def _undecided_sentence(self) -> str:
        return f"Undecided and left alone: {self._listed(self.undecided)}." if self.undecided.any() else ""

    def _listed(self, mask: np.ndarray) -> str:
        count = f"{mask.sum()} of {mask.size} {self.unit}s"
        if mask.all():
            return count
        if mask.ndim == 2:
            return f"{count}, in frames {listed_ranges(np.asarray(mask.any(axis=1)))}"
        return f"{count} ({listed_ranges(mask)})"


def turn_round(readouts: np.ndarray, offset: int) -> np.ndarray:
    """Reverse the last axis as `Finding.offset` defines it. Doing so twice changes nothing."""
    return np.roll(readouts[..., ::-1], offset, axis=-1)


def listed_ranges(mask: np.ndarray) -> str:
    """The indices where `mask` is set, such as "0-3, 7"."""
    runs = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    words = [str(start) if stop == start + 1 else f"{start}-{stop - 1}" for start, stop in runs[:_MOST_RANGES]]
    return ", ".join(words) + (", ..." if len(runs) > _MOST_RANGES else "")
