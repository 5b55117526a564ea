"""What a search for the order ends in, and the rule that no readout moves without evidence."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .finding import CONFIDENT
from .prior import STORED

_UNMET = 8.0  # rivals for each that was met, if all readouts are in doubt: fitted to the right ones in seeded scans
NEARBY = 3  # slots: too few for a run to take every second line, which holds together almost as well as the truth


@dataclass(frozen=True, eq=False)
class Placement:
    """Arrays over (places,) or (frames, places).

    Attributes:
        likeliest: the stored readout in each place. This order competes with the other explanations.
        belief: the probability that it belongs there, if the order as a whole is right.
        cost: the nats that it takes to describe `likeliest`.
        reference, home: the order that it departs from, by name and as an array. None is the stored one.
        upright: the probability of the order as a whole, against those that fit as well, such as its mirror image.
    """

    likeliest: np.ndarray
    belief: np.ndarray
    cost: float = 0.0
    reference: str = STORED
    home: np.ndarray | None = None
    upright: float = 1.0

    @cached_property
    def sources(self) -> np.ndarray:
        """The order that is reported, in which the doubtful moves are taken back."""
        return retreat(self.likeliest, self._stored if self.home is None else self.home, self.belief)

    @property
    def confidence(self) -> np.ndarray:
        return self._confidence_in(self.sources)

    @property
    def moved(self) -> np.ndarray:
        return np.asarray(self.sources != self._stored)

    def facing(self, upright: float) -> "Placement":
        return replace(self, upright=upright if self.moved.any() else 1.0)

    def given_up(self) -> "Placement":
        """The stored order, for when this one is not decisively better."""
        stored = np.broadcast_to(self._stored, self.likeliest.shape)
        return Placement(stored, self._confidence_in(stored))

    @property
    def _stored(self) -> np.ndarray:
        return np.arange(self.likeliest.shape[-1])

    def _confidence_in(self, order: np.ndarray) -> np.ndarray:
        """Where a move was taken back, the belief in it counts against the readout that stays."""
        return np.where(order == self.likeliest, self.belief, np.minimum(self.belief, 1 - self.belief))


def calibrated(belief: np.ndarray) -> np.ndarray:
    """For each rival that a search met there are others that it did not, and more so the more readouts are in doubt."""
    rivals = 1 + _UNMET * np.mean(belief < CONFIDENT)
    return np.asarray(belief / (belief + rivals * (1 - belief)))


def is_deep(sources: np.ndarray, reference: str) -> bool:
    """A shuffle that leaves no trace of the stored order."""
    return bool(reference == STORED and np.mean(np.abs(sources - np.arange(sources.shape[-1]))) > NEARBY)


def retreat(sources: np.ndarray, home: np.ndarray, confidence: np.ndarray) -> np.ndarray:
    """Send each readout that is not confident to its place in `home`, unless a confident one has taken that place."""
    if sources.ndim == 2:
        return np.array([retreat(one, home, ours) for one, ours in zip(sources, confidence, strict=True)])
    sure, settled = confidence >= CONFIDENT, sources.copy()
    for cycle in cycles(np.argsort(home)[sources]):
        # Along a cycle, each place holds the readout that came from the next.
        cycle = np.roll(cycle, -int(sure[cycle].argmax()))
        for run in np.split(cycle, np.flatnonzero(sure[cycle])):
            if run.size and not sure[run[0]]:
                settled[run] = home[run]
            elif run.size > 2:
                settled[run[1]], settled[run[2:]] = sources[run[-1]], home[run[2:]]
    return settled


def cycles(perm: np.ndarray) -> list[np.ndarray]:
    """The cycles of a permutation that are longer than one."""
    seen, found = perm == np.arange(len(perm)), []
    for start in np.flatnonzero(~seen):
        cycle, at = [], start
        while not seen[at]:
            seen[at] = True
            cycle.append(at)
            at = perm[at]
        if cycle:
            found.append(np.array(cycle))
    return found


def likely_block_size(sources: np.ndarray) -> int | None:
    """The smallest block that holds nine in ten of the moves, if there are too many to fit in by chance."""
    slots = sources.shape[-1]
    moved = sources != np.arange(slots)
    places, stored = np.nonzero(moved)[-1], sources[moved]
    sizes = range(2, slots // 2 + 1) if len(places) >= 8 else []
    return next((size for size in sizes if np.mean(places // size == stored // size) >= 0.9), None)
