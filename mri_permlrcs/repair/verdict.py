"""From the explanation of a part to a verdict and its reasons."""

from dataclasses import dataclass

import numpy as np

from ..model.heldout.places import Places
from .faults import MEASURED_AFRESH, reversal
from .faults.correction import Correction, Search
from .finding import Fault
from .judge import EXPLAINED, WELL_EXPLAINED
from .loop import Explanation
from .placement import is_deep
from .prior import STORED
from .symptoms import stuck_counter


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
    confidence = placement.confidence
    if confidence.ndim == judgement.sources.ndim == 1:
        confidence = np.minimum(confidence, reversal.direction_confidence(judgement))
    confidence = np.take_along_axis(np.atleast_2d(confidence), perm, 1)
    repairable = not any(correction.rules_out_repair for correction in explanation.corrections)
    proposed = [one.fault for one in explanation.corrections if one.fault.kind not in (reversal.KIND, *MEASURED_AFRESH)]
    faults = list(explanation.faults) if repairable else proposed[-1:]
    # If nothing shows that the data then fit, a fault and moves together are too free to be believed.
    if proposed and placement.moved.any() and np.isnan(judgement.explained):
        faults, repairable = proposed, False
    if stuck := stuck_counter(judgement.arranged):
        faults, repairable = [stuck], False
    elif judgement.explained < (WELL_EXPLAINED if repairable and _is_bold(explanation, search) else EXPLAINED):
        # A cause is named only if undoing it makes the data fit.
        faults, repairable = [Fault(None, _guesses(judgement.explained, search))], False
    turned, offset = _directions(explanation.corrections, perm.shape, judgement.part.places)
    # With no rule, nothing says which of the two groups of readouts runs forward.
    places = judgement.part.places
    ruled = turned.mean() <= 0.25 or not places.symmetric or reversal.follows_a_rule(turned, perm, places)
    order = (perm, turned, confidence, offset, placement.upright / (1 if ruled else 2), placement.reference)
    return Outcome(judgement.misfit, judgement.explained, faults, repairable, *order)


def _is_bold(explanation: Explanation, search: Search) -> bool:
    """A deep shuffle can fit much that it is not, and so can moves together with other labels."""
    placement = explanation.placement
    relabelled = any(one.relabels and one.fault.kind != reversal.KIND for one in explanation.corrections)
    deep = search.unit == "readout" and is_deep(placement.likeliest, placement.reference)
    return bool(placement.moved.any() and (relabelled or deep))


def _directions(corrections: tuple[Correction, ...], shape: tuple[int, ...], places: Places) -> tuple[np.ndarray, int]:
    """Turning all readouts round only mirrors or turns the image, so most of them, or else the first, run forward."""
    turned, offset = reversal.directions(corrections)
    if turned is None:
        return np.zeros(shape, bool), 0
    first_backwards = (
        places.lines is not None and turned.mean() > 0.25 and turned[0, 0]
    )  # spokes have shown their centre
    return turned ^ (places.symmetric and (turned.mean() > 0.75 or first_backwards)), offset


def _guesses(explained: float, search: Search) -> str:
    other_unit = "--unit sample if single samples" if search.unit == "readout" else "--unit readout if whole readouts"
    return (
        f"In the best order found, the model explains only {explained:.0%} of the signal near the centre of k-space, "
        "and no fault that was tried makes it fit. The usual causes are a wrong order of the axes (see --axes), a "
        "wrong trajectory, a running number in place of the line index, and interleaved echoes that are too unlike. "
        f"Try {'' if search.per_frame else '--per-frame if frames differ in their order, '}"
        f"{other_unit} are misplaced, or another --block-size."
    )
