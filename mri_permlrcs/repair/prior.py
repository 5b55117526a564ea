"""The odds against an arrangement before the evidence is heard, as costs in nats."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from .part import Part
from .patterns import named_orders

FORBIDDEN = 1e12
STORED = "stored"
_DECAY = 1.5  # the odds of a move fall as its length to this power: the slowest round number with a finite sum
_NAMED_DECAY = 4.0  # a named order is made by a program, so a departure from it is far less likely
_MOST_BLOCK = 65  # larger ones are described as well by their moves
_ENERGY_SPREAD = 0.7  # of a line's log energy about the trend, in measured scans


@dataclass(frozen=True, eq=False)
class Prior:
    """An arrangement is a reference order, the stored one or a named one, plus departures from it.

    Attributes:
        allowed: (places, stored readouts).
        energy: the same shape: the cost of putting a strong line far out, or a weak one near the centre.
        references: the stored readout in each place, by the name of the order.
        shuffled: within blocks of this size, no readout is likelier to be in one place than in another.
    """

    allowed: np.ndarray
    energy: np.ndarray
    references: dict[str, np.ndarray]
    shuffled: int = 1

    @classmethod
    def of(cls, part: Part, block_size: int | None) -> "Prior":
        places, slots = part.places, np.arange(part.places.slots)
        onto_padding = (~places.valid).T.astype(np.float32) @ part.readouts.present.astype(np.float32) > 0
        # Repeats of one place keep their order among themselves.
        allowed = ~(onto_padding | (places.twins[:, None] == places.twins)) | (slots[:, None] == slots)
        energy = np.zeros(allowed.shape) if places.distance is None else _energy_cost(part)
        orders = {name: np.argsort(order) for name, order in named_orders(places.slots).items()}
        return cls(allowed, energy, {STORED: slots, **orders}).within(block_size)

    def within(self, block_size: int | None) -> "Prior":
        """With readouts kept in their blocks."""
        block = self.references[STORED] // (block_size or len(self.allowed))
        return self._only(block[:, None] == block)

    def no_further(self, distance: int) -> "Prior":
        return self._only(np.abs(self.references[STORED][:, None] - self.references[STORED]) <= distance)

    def given(self, sources: np.ndarray) -> "Prior":
        """If `sources` is best described as shuffled blocks, the stored order has no claim within them."""
        costs = _descriptions(sources[None])
        return replace(self, shuffled=min(costs, key=lambda size: float(costs[size])))

    def _only(self, pairings: np.ndarray) -> "Prior":
        slots, allowed = self.references[STORED], self.allowed & pairings
        references = {name: order for name, order in self.references.items() if allowed[slots, order].all()}
        return replace(self, allowed=allowed, references=references)

    def matrix(self, reference: str) -> np.ndarray:
        """(places, stored readouts): the cost of each pairing."""
        distance = self.references[STORED][:, None] - np.argsort(self.references[reference])
        block = self.references[STORED] // self.shuffled
        moves = move_cost(distance, _DECAY * (block[:, None] != block) if reference == STORED else _NAMED_DECAY)
        return np.asarray(np.where(self.allowed, self.energy, FORBIDDEN) + moves)

    def description(self, sources: np.ndarray, reference: str) -> np.ndarray:
        """The nats to state each arrangement in `sources` (..., places). It is what the evidence must pay for."""
        slots, rank = self.references[STORED], list(self.references).index(reference)
        barred = FORBIDDEN * ~self.allowed[slots, sources].all(axis=-1)
        if reference == STORED:
            return np.asarray(barred + description(sources[..., None, :]))
        departures = np.argsort(self.references[reference])[sources] - slots
        # The common orders come first, and their odds fall with the square of the rank.
        return np.asarray(barred + 2 * np.log(rank + 4) + _by_moves(departures[..., None, :], _NAMED_DECAY))

    def misplaced_energy(self, sources: np.ndarray) -> np.ndarray:
        return np.asarray(self.energy[self.references[STORED], sources].sum(axis=-1))

    @cached_property
    def plausible(self) -> list[str]:
        """The named orders, with those first that put the strong readouts nearest to the centre."""
        names = [name for name in self.references if name != STORED]
        return sorted(names, key=lambda name: self.misplaced_energy(self.references[name]).round(6))


def move_cost(distance: np.ndarray, decay: np.ndarray | float = _DECAY) -> np.ndarray:
    return np.asarray(decay * np.log1p(np.abs(distance)))


def description(sources: np.ndarray) -> np.ndarray:
    """The nats to state `sources` (..., frames, places): move by move, or as shuffled blocks with some exceptions."""
    return np.asarray(np.min(list(_descriptions(sources).values()), axis=0))


def _descriptions(sources: np.ndarray) -> dict[int, np.ndarray]:
    """By the size of the blocks, which is 1 for move by move."""
    slots, count = np.arange(sources.shape[-1]), sources.shape[-2] * sources.shape[-1]
    costs = {1: _by_moves(sources - slots, _DECAY)}
    for size in {*range(2, min(len(slots), _MOST_BLOCK)), len(slots)} - {1}:
        outside = np.count_nonzero(sources // size != slots // size, axis=(-2, -1))
        costs[size] = 2 * np.log(size) + count / size * gammaln(size + 1) + outside * np.log(count)
    return costs


def _by_moves(distance: np.ndarray, decay: float) -> np.ndarray:
    """Which readouts move, and how far."""
    moved, count = np.count_nonzero(distance, axis=(-2, -1)), distance.shape[-2] * distance.shape[-1]
    which = gammaln(count + 1) - gammaln(moved + 1) - gammaln(count - moved + 1)
    return np.asarray(which + (move_cost(distance, decay) + (distance != 0)).sum(axis=(-2, -1)))


def _energy_cost(part: Part) -> np.ndarray:
    """Lines get weaker away from the centre. The trend is rough, so it counts as one observation of each line."""
    places, readouts = part.places, part.readouts
    assert places.distance is not None
    energy = readouts.power.sum(axis=-1, dtype=float)
    level, trend = np.zeros((2, *energy.shape))
    for frame in np.flatnonzero(readouts.present.any(axis=1) & places.valid.any(axis=1)):
        present, valid = readouts.present[frame], places.valid[frame]
        logs = np.log(energy[frame, present] + 1e-30)
        level[frame, present] = logs = logs - np.median(logs)
        distance = places.distance[frame, valid]
        ranks = [np.searchsorted(np.sort(distance), distance, side) for side in ("left", "right")]
        trend[frame, valid] = np.quantile(logs, 1 - (ranks[0] + ranks[1]) / 2 / len(distance))
    level, trend = level.sum(0) / readouts.present.sum(0).clip(1), trend.sum(0) / places.valid.sum(0).clip(1)
    return np.asarray(2 * np.log1p(((trend[:, None] - level) / _ENERGY_SPREAD) ** 2) * readouts.present.any(axis=0))
