"""What a search for the order ends in, and the rule that no readout moves without evidence."""

from dataclasses import dataclass

import numpy as np

from .finding import CONFIDENT
from .prior import STORED


@dataclass(frozen=True, eq=False)
class Placement:
    """Arrays over (places,) or (frames, places).

    Attributes:
        sources: the stored readout in each place.
        confidence: the probability that it belongs there, if the image is the right way round.
        cost: the nats that it takes to describe `sources`.
        reference: the name of the order that `sources` departs from.
        upright: the probability that the image is the right way round, and not mirrored or turned.
    """

    sources: np.ndarray
    confidence: np.ndarray
    cost: float = 0.0
    reference: str = STORED
    upright: float = 1.0

    @property
    def moved(self) -> np.ndarray:
        return np.asarray(self.sources != np.arange(self.sources.shape[-1]))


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


def confidence_after(settled: np.ndarray, sources: np.ndarray, confidence: np.ndarray) -> np.ndarray:
    """Where a move was taken back, the confidence in it counts against the readout that stays."""
    return np.where(settled == sources, confidence, np.minimum(confidence, 1 - confidence))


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
