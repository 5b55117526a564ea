"""Perm-AltGDMin, widened to every kind of fault.

The objective is the held-out evidence of `judge`, less the nats that it takes to describe the order and the faults.
The order is updated with the faults held, and the faults with the order held, until nothing gains decisively.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .faults import CORRECTABLE, EVIDENT, MEASURED_AFRESH, PROPOSERS
from .faults.correction import NUMBER_COST, Correction, Search, Situation
from .finding import Fault
from .frame_orders import frame_orders
from .judge import DECISIVE, WELL_EXPLAINED, Judgement
from .measurement import corrected, measured
from .part import Part
from .patterns import reaches_far
from .placement import Placement
from .prior import Prior
from .sample_order import SampleSearch, with_samples
from .shared_order import shared_order

_MOST_FAULTS = 4
_MEASUREMENTS = 2
_TRIALS = 3  # of the most promising corrections, each with a search for the order
_FAR_LESS = 0.1  # of the best gain: not worth a search
_LAST_RESORT = 0.15  # of the gain of a wider order, which rules out a repair
_CHANCE = 4.0  # standard deviations
_MATTERS = 0.01  # of the signal. A calibration that explains less changes no image visibly


@dataclass(frozen=True, eq=False)
class Explanation:
    """An order and the faults beside it. `judgement` is of the readouts with all of those undone.

    `faults` are the final values of those that can be corrected.
    """

    judgement: Judgement
    placement: Placement
    corrections: tuple[Correction, ...] = ()
    faults: Sequence[Fault] = ()

    @property
    def cost(self) -> float:
        # A correction of the samples changes the evidence of every readout by chance, by about half a nat.
        chance = _CHANCE * math.sqrt(self.judgement.part.readouts.present.size) / 2
        costs = (one.cost + DECISIVE + chance * (not one.rules_out_repair) for one in self.corrections)
        return self.placement.cost + sum(costs)

    def odds(self, other: "Explanation") -> float:
        return self.judgement.advantage(other.judgement) - self.cost + other.cost


def explain(part: Part, search: Search, *, thorough: bool = True, tick: Callable[[], object]) -> Explanation:
    """The best explanation of `part`. `tick` is called after each search for the order."""
    stored, slots, corrections = part, np.arange(part.places.slots), tuple[Correction, ...]()
    for evident in EVIDENT if search.unit == "readout" else ():
        if correction := evident(Situation(Judgement(part, slots), search, corrections, slots)):
            part, corrections = correction.undo(part), (*corrections, correction)
    best = _with_order(part, search, corrections, thorough, None)
    for _ in range(_MOST_FAULTS if search.unit == "readout" else 0):
        tick()
        winner = best
        for correction in _most_promising(best, search):
            winner = max(winner, _tried(best, correction, search, thorough), key=partial(_merit, best))
            mended = winner.judgement.explained > max(WELL_EXPLAINED, best.judgement.explained)
            if mended and correction.fault.kind in CORRECTABLE:
                break
        if winner is best:
            break
        if winner.corrections[-1].rules_out_repair:
            return winner
        best = winner
    return _measured(stored, best, search, thorough) if search.unit == "readout" else best


def _merit(best: Explanation, trial: Explanation) -> float:
    """An order for each frame can mimic a slip and some of the next fault, so a correction that helps goes first."""
    free = any(correction.rules_out_repair and correction.cost > NUMBER_COST for correction in trial.corrections)
    worse = trial.judgement.explained < min(best.judgement.explained, WELL_EXPLAINED)
    if worse and not free and best.judgement.explained > WELL_EXPLAINED:  # it only crowds the readouts together
        return -np.inf
    return trial.odds(best) * (_LAST_RESORT if free or worse else 1)


def _measured(stored: Part, best: Explanation, search: Search, thorough: bool) -> Explanation:
    """The faults were proposed among readouts out of order, so they are measured again, and then the order is."""
    for correction in best.corrections:
        stored = stored if correction.fault.kind in CORRECTABLE else correction.undo(stored)
    faults = [one.fault for one in best.corrections if one.fault.kind in CORRECTABLE]
    proposed = {fault.kind for fault in faults}
    for _ in range(_MEASUREMENTS):
        sources = best.placement.sources
        best = _settled(best)
        part = best.judgement.arranged if not best.corrections else stored.arranged(sources)
        best = replace(best, faults=(faults := measured(part, faults)))
        if not (proposed | {fault.kind for fault in faults if fault.matters}) - set(MEASURED_AFRESH):
            break
        part = corrected(part, faults).arranged(np.argsort(sources))
        best = replace(_with_order(part, search, best.corrections, thorough, best.placement.likeliest), faults=faults)
        if (best.placement.sources == sources).all():
            break
    return _settled(best)


def _settled(best: Explanation) -> Explanation:
    """Judged in the order that will be reported."""
    if (best.placement.sources == best.judgement.sources).all():
        return best
    return replace(best, judgement=Judgement(best.judgement.part, best.placement.sources))


def _most_promising(best: Explanation, search: Search) -> list[Correction]:
    """At most one of each kind and cost, and none that gains far less than the best."""
    proposals = sorted(_proposals(best, search), key=lambda pair: -pair[0])
    kinds: dict[tuple[str | None, int], Correction] = {}
    for gain, correction in proposals:
        if gain > _FAR_LESS * proposals[0][0] - DECISIVE or correction.hinted:
            cost = 0 if correction.rules_out_repair else round(correction.cost)
            kinds.setdefault((correction.fault.kind, cost), correction)
    return list(kinds.values())[:_TRIALS]


def _tried(best: Explanation, correction: Correction, search: Search, thorough: bool) -> Explanation:
    part, corrections = correction.undo(best.judgement.part), (*best.corrections, correction)
    assert correction.sources is not None
    if correction.rules_out_repair:  # it has an order of its own
        return Explanation(Judgement(part, correction.sources), best.placement, corrections)
    return _with_order(part, search, corrections, thorough, correction.sources)


def _with_order(
    part: Part, search: Search, corrections: tuple[Correction, ...], thorough: bool, known: np.ndarray | None
) -> Explanation:
    if search.unit == "sample":
        placement = SampleSearch(part, per_frame=search.per_frame).run(search.block_size)
        return Explanation(Judgement(with_samples(part, placement.sources), np.arange(part.places.slots)), placement)
    known = known if known is not None and known.ndim == 1 else None
    placement = shared_order(part, Prior.of(part, search.block_size), thorough=thorough, known=known)
    if search.per_frame and part.places.frames > 1:
        placement = frame_orders(part, search.block_size, placement.likeliest)
    return Explanation(Judgement(part, placement.likeliest), placement, corrections)


def _proposals(best: Explanation, search: Search) -> Iterator[tuple[float, Correction]]:
    """Corrections that gain with the order held, and what they gain.

    They are also sought in the stored order, since a search that met the fault may have made up for it with moves.
    """
    judgements, part, well = [best.judgement], best.judgement.part, best.judgement.explained > WELL_EXPLAINED
    found, stored = best.placement.likeliest, np.arange(part.places.slots)
    if found.ndim > 1 or reaches_far(found) or ((found != stored).any() and (part.places.fixed or not well)):
        judgements.append(Judgement(part, stored))
    for before in judgements:
        now = Situation(before, search, best.corrections, found)
        for correction in (one for propose in PROPOSERS for one in propose(now)):
            sources = before.sources if correction.sources is None else correction.sources
            after = Judgement(correction.undo(before.part), sources)
            gain = after.advantage(before) - correction.cost
            least = max(before.share + _MATTERS, well * (best.judgement.share - _MATTERS))
            matters = correction.relabels or after.share > least
            # Among shuffled readouts even the right correction may gain little.
            if (gain > DECISIVE and matters) or (correction.hinted and before is best.judgement):
                yield gain, replace(correction, sources=sources)
