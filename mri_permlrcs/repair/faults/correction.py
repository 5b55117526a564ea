"""What every kind of fault is given, and what it answers with."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..judge import Judgement
from ..part import Part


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
        kind, sentence: the fault's name, and what was found in words.
        undo: gives the stored readouts as they would be without the fault.
        cost: the nats that it takes to state the values.
        relabels: it gives readouts other labels, so that it matters however few of them it touches.
        rules_out_repair: it rearranges readouts in a way that a finding cannot hold, so nothing may be moved.
        hinted: something that does not depend on the order speaks for it, so it earns a search whatever it gains.
        sources: the arrangement in which to judge it, if that is not the situation's.
        values: numbers for the finding, with their units in the keys.
    """

    kind: str
    sentence: str
    undo: Callable[[Part], Part]
    cost: float
    relabels: bool = False
    rules_out_repair: bool = False
    hinted: bool = False
    sources: np.ndarray | None = None
    values: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Situation:
    """A part in some arrangement, after the `corrections` that have been accepted so far."""

    judgement: Judgement
    search: Search
    corrections: tuple[Correction, ...]

    @property
    def part(self) -> Part:
        return self.judgement.part

    def as_stored(self, by_place: np.ndarray) -> np.ndarray:
        """Values for (frames, places) or (places,), as those of the stored readouts: (frames, slots)."""
        shape = self.part.readouts.present.shape
        place = np.broadcast_to(np.argsort(self.judgement.sources), shape)
        return np.take_along_axis(np.broadcast_to(by_place, shape), place, 1)


Fault = Callable[[Situation], Iterator[Correction]]

NUMBER_COST = 5.0  # nats to state a number to about one part in a hundred
