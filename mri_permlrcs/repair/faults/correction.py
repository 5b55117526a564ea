"""What every kind of fault is given, and what it answers with."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..finding import Fault
from ..judge import DECISIVE, Judgement
from ..part import Part
from ..stream import Stream

NUMBER_COST = 5.0  # nats to state a number to about one part in a hundred

Values = dict[str, Any]
Undo = Callable[[Stream, Values], Stream]


@dataclass(frozen=True)
class Search:
    """The options of a check."""

    block_size: int | None = None
    unit: str = "readout"
    per_frame: bool = False


@dataclass(frozen=True, eq=False)
class Correction:
    """Values for one kind of fault. It only proposes: the judge decides.

    Attributes:
        fault: what was found, for the finding.
        undo: gives the stored readouts as they would be without the fault.
        cost: the nats that it takes to state the values.
        relabels: it gives readouts other labels, so that it matters however few of them it touches.
        rules_out_repair: it rearranges readouts in a way that a finding cannot hold, so nothing may be moved.
        hinted: something that does not depend on the order speaks for it, so it earns a search whatever it gains.
        sources: the arrangement in which to judge it, if that is not the situation's.
    """

    fault: Fault
    undo: Callable[[Part], Part]
    cost: float
    relabels: bool = False
    rules_out_repair: bool = False
    hinted: bool = False
    sources: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Situation:
    """A part in some arrangement, after the `corrections` that have been accepted so far.

    `found` is the likeliest order under those. The arrangement is either that or the stored one.
    """

    judgement: Judgement
    search: Search
    corrections: tuple[Correction, ...]
    found: np.ndarray

    @property
    def part(self) -> Part:
        return self.judgement.part

    def has(self, kind: str) -> bool:
        return any(correction.fault.kind == kind for correction in self.corrections)

    def as_stored(self, by_place: np.ndarray) -> np.ndarray:
        """Values for (frames, places) or (places,), as those of the stored readouts: (frames, slots)."""
        shape = self.part.readouts.present.shape
        place = np.broadcast_to(np.argsort(self.judgement.sources), shape)
        return np.take_along_axis(np.broadcast_to(by_place, shape), place, 1)

    def if_gaining(self, correction: Correction) -> Correction | None:
        """`correction`, if the judge is decisively for it with the order held."""
        gain = Judgement(correction.undo(self.part), self.judgement.sources).advantage(self.judgement)
        return correction if gain > DECISIVE + correction.cost else None

    def mending(self, fault: Fault, undo: Undo, cost: float, **traits: Any) -> Correction:
        """The correction that undoes `fault` on the readouts in their present places."""
        sources = self.judgement.sources

        def on_stored(part: Part) -> Part:
            arranged = part.arranged(sources)
            mended = arranged.with_stream(undo(arranged.stream, fault.values))
            if mended.readouts is arranged.readouts:
                return replace(part, places=mended.places)
            return mended.arranged(np.argsort(sources))

        return Correction(fault, on_stored, cost, **traits)


@dataclass(frozen=True, eq=False)
class Fitting:
    """Readouts in their final order, on which the values of one fault are measured.

    Attributes:
        values: those found so far, if any.
        before: with the faults undone that come before this one.
        undone: gives the part with all the faults undone, this one with the values given, or not at all for None.
    """

    values: Values | None
    before: Part
    undone: Callable[[Values | None], Part]
