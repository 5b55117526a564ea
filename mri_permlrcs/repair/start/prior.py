"""What an arrangement costs before the evidence is heard. All costs are in nats."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .patterns import named_orders
from .places import Places
from .readouts import Readouts

FORBIDDEN = 1e12
STORED = "stored"
_NAMED_COST = 12.0
_DISPLACEMENT_COST = 1.5
_TURN_COST = 3.0
_ENERGY_SPREAD = 0.7  # of a line's log energy about the trend


@dataclass(frozen=True, eq=False)
class Prior:
    """An arrangement is a reference order, the stored one or a named one, plus departures from it.

    Attributes:
        base: (places, stored readouts), the cost of each pairing whatever the reference.
        references: `sources` by name, the likeliest first.
    """

    base: np.ndarray
    references: dict[str, np.ndarray]
    _matrices: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, places: Places, readouts: Readouts, block_size: int | None) -> "Prior":
        slots = np.arange(places.slots)
        base = np.zeros((places.slots, places.slots)) if places.lines is None else _energy_cost(places, readouts)
        base[(~places.valid).T.astype(np.float32) @ readouts.present.astype(np.float32) > 0] = FORBIDDEN
        # Repeats of one place keep their order among themselves.
        base[(places.twins[:, None] == places.twins) & (slots[:, None] != slots)] = FORBIDDEN
        base[slots, slots] = np.where(base.diagonal() < FORBIDDEN, base.diagonal(), 0)
        orders = {name: np.argsort(order) for name, order in named_orders(places.slots).items()}
        return cls(base, {STORED: slots, **orders}).within(block_size)

    @classmethod
    def of_pairs(cls, allowed: np.ndarray) -> "Prior":
        """With no named orders, and only the `allowed` pairings."""
        return cls(np.where(allowed, 0, FORBIDDEN), {STORED: np.arange(len(allowed))})

    def within(self, block_size: int | None) -> "Prior":
        """With readouts kept in their blocks."""
        slots = np.arange(len(self.base))
        block = slots // (block_size or len(slots))
        base = np.where(block[:, None] == block, self.base, FORBIDDEN)
        references = {name: order for name, order in self.references.items() if base[slots, order].max() < FORBIDDEN}
        return Prior(base, references)

    def matrix(self, reference: str, candidates: int) -> np.ndarray:
        """(places, candidates): the cost of each pairing."""
        slots = np.arange(len(self.base))
        if reference not in self._matrices:
            displacement = slots[:, None] - np.argsort(self.references[reference])
            cost = self.base + displacement_cost(displacement, reference)
            self._matrices[reference] = np.hstack([cost, cost + _TURN_COST])
        return self._matrices[reference][:, :candidates]

    def cost(self, sources: np.ndarray, reference: str) -> np.ndarray:
        """Of each arrangement in `sources` (..., places)."""
        slots = np.arange(len(self.base))
        turned, stored = np.divmod(sources, len(slots))
        displacement = slots - np.argsort(self.references[reference])[stored]
        each = self.base[slots, stored] + displacement_cost(displacement, reference) + _TURN_COST * turned
        rank = list(self.references).index(reference)
        return np.asarray(each.sum(axis=-1) + (_NAMED_COST + 0.1 * np.log(rank) if rank else 0))

    @cached_property
    def plausible(self) -> list[str]:
        """The references that put the strong readouts about as near the centre as the best one does."""
        slots = np.arange(len(self.base))
        costs = {name: self.base[slots, order].sum() for name, order in self.references.items()}
        limit = 1.3 * min(costs.values()) + 0.05 * len(slots)
        return [name for name in sorted(costs, key=lambda name: costs[name]) if costs[name] <= limit]


def displacement_cost(displacement: np.ndarray, reference: str = STORED) -> np.ndarray:
    """A named order is made by a program, so a departure from it is less likely."""
    return np.asarray(_DISPLACEMENT_COST * (1 if reference == STORED else 2.5) * np.log1p(np.abs(displacement)))


def _energy_cost(places: Places, readouts: Readouts) -> np.ndarray:
    """Lines get weaker away from the centre. The trend is rough, so it counts as one observation of each line."""
    assert places.lines is not None
    energy = readouts.power.sum(axis=-1, dtype=float)
    level, trend = np.zeros((2, *energy.shape))
    for frame in np.flatnonzero(readouts.present.any(axis=1)):
        present, valid = readouts.present[frame], places.valid[frame]
        logs = np.log(energy[frame, present] + 1e-30)
        level[frame, present] = logs = logs - np.median(logs)
        distance = np.linalg.norm(places.lines[frame, valid], axis=-1)
        ranks = [np.searchsorted(np.sort(distance), distance, side) for side in ("left", "right")]
        trend[frame, valid] = np.quantile(logs, 1 - (ranks[0] + ranks[1]) / 2 / len(distance))
    level, trend = level.sum(0) / readouts.present.sum(0).clip(1), trend.sum(0) / places.valid.sum(0).clip(1)
    return 2 * np.log1p(((trend[:, None] - level) / _ENERGY_SPREAD) ** 2) * readouts.present.any(axis=0)
