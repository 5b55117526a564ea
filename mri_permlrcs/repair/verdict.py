"""From the explanation of a part to a verdict and its reasons."""

from dataclasses import dataclass

import numpy as np

from .faults import reversal
from .faults.correction import Correction, Search
from .finding import Fault
from .loop import Explanation
from .prior import STORED
from .symptoms import symptoms

# The share of the signal that the model must explain. Good scans reach 0.7 and more, even with breathing or late
# echoes, and scans whose readouts are shuffled or at the wrong angles reach at most 0.5.
_EXPLAINED = 0.6


@dataclass(frozen=True, eq=False)
class Outcome:
    """What was found in one part. The arrays are over (frames or 1, stored slots).

    Attributes:
        faults: all that is wrong beyond the order.
        repairable: the model explains the data in this order, if need be with those faults undone.
    """

    misfit: np.ndarray
    explained: float
    faults: list[Fault]
    repairable: bool
    perm: np.ndarray
    turned: np.ndarray
    confidence: np.ndarray
    offset: int = 0
    upright: float = 1.0
    reference: str = STORED

    @property
    def changed(self) -> np.ndarray:
        return np.asarray((self.perm != np.arange(self.perm.shape[1])) | self.turned)


def outcome(explanation: Explanation, search: Search) -> Outcome:
    placement, judgement = explanation.placement, explanation.judgement
    perm = np.argsort(np.atleast_2d(placement.sources))
    confidence = np.take_along_axis(np.atleast_2d(placement.confidence), perm, 1)
    reversals = [correction for correction in explanation.corrections if correction.kind == reversal.KIND]
    others = [correction for correction in explanation.corrections if correction not in reversals]

    seen = symptoms(judgement.arranged)
    faults = [Fault(symptom.kind, symptom.sentence) for symptom in seen]
    explained, grave = not judgement.explained < _EXPLAINED, any(symptom.grave for symptom in seen)
    if not grave:  # a cause is named only if undoing it makes the data fit
        named = [Fault(correction.kind, correction.sentence, correction.values) for correction in others]
        faults[:0] = named if explained else [Fault(None, _guesses(judgement.explained, search))]
    repairable = explained and not grave and not any(correction.rules_out_repair for correction in others)
    turned, offset = _directions(reversals, perm.shape, judgement.part.places.straight)
    order = (perm, turned, confidence, offset, placement.upright, placement.reference)
    return Outcome(judgement.misfit, judgement.explained, faults, repairable, *order)


def _directions(reversals: list[Correction], shape: tuple[int, ...], straight: bool) -> tuple[np.ndarray, int]:
    """Turning all readouts round only mirrors or turns the image, so no more than three quarters are."""
    if not reversals:
        return np.zeros(shape, bool), 0
    turned = np.logical_xor.reduce([correction.values["mask"] for correction in reversals])
    return turned ^ (straight and turned.mean() > 0.75), reversals[0].values["offset"]


def _guesses(explained: float, search: Search) -> str:
    other_unit = "--unit sample if single samples" if search.unit == "readout" else "--unit readout if whole readouts"
    return (
        f"In the best order found, the model explains only {explained:.0%} of the signal near the centre of k-space, "
        "and no fault that was tried makes it fit. The usual causes are a wrong order of the axes (see --axes), a "
        "wrong trajectory, and a running number in place of the line index. "
        f"Try {'' if search.per_frame else '--per-frame if frames differ in their order, '}"
        f"{other_unit} are misplaced, or another --block-size."
    )
