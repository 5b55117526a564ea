"""How hypotheses for an arrangement that all frames share are compared, and what is accepted in the end."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, logsumexp

from ..finding import CONFIDENT
from .evidence import Evidence, Signals, regularity
from .moves import splices, swap_losses
from .patterns import smallest_block
from .places import Places
from .prior import FORBIDDEN, STORED, Prior
from .rules import is_decisive, retreat, settled_confidence
from .symmetry import equivalents, mirrored, shifted

WORTHWHILE = 1.0  # nats
_LEAST_RELATIVE_FIT = 0.6
_ENOUGH_FOR_A_NAME = 16


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """An arrangement, and the name of the order from which its departures are counted."""

    evidence: Evidence
    reference: str

    @property
    def sources(self) -> np.ndarray:
        return self.evidence.sources


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The outcome of a search.

    Attributes:
        sources: the candidate in each place, after the moves that lack evidence have been taken back.
        confidence: for each place.
        reference: the name of the order that `sources` departs from.
        ambiguous: a mirrored or shifted arrangement is as good, and about as simple.
        doubtful: nothing was moved, although the stored order is not the likeliest by far.
    """

    sources: np.ndarray
    confidence: np.ndarray
    reference: str
    ambiguous: bool
    doubtful: bool
    evidence: Evidence


class Judge:
    def __init__(self, signals: Signals, places: Places, prior: Prior) -> None:
        self.signals, self.places, self.prior = signals, places, prior
        self.slots, self.turning = signals.slots, len(signals.values) > signals.slots
        self.is_grid = places.fixed and places.lines is not None and places.lines.shape[-1] > 1
        self.rivals: list[np.ndarray] = []
        self._known: dict[bytes, Evidence] = {}
        self.stored = Hypothesis(self.evidence(np.arange(self.slots)), STORED)

    def evidence(self, sources: np.ndarray) -> Evidence:
        key = sources.tobytes()
        if key not in self._known:
            if len(self._known) > 6:
                del self._known[next(iter(self._known))]
            self._known[key] = Evidence(self.signals, sources)
        return self._known[key]

    def costs(self, reference: str) -> np.ndarray:
        return self.prior.matrix(reference, len(self.signals.values))

    def advantage(self, new: Hypothesis, old: Hypothesis) -> float:
        """The log odds of `new` against `old`."""
        nats = min(new.evidence.nats, old.evidence.nats)
        dearer = self.prior.cost(new.sources, new.reference) - self.prior.cost(old.sources, old.reference)
        return nats * (new.evidence.score - old.evidence.score) - float(dearer)

    def change(self, current: Hypothesis, sources: np.ndarray) -> float:
        """The nats that `sources` gains on `current`, with the same filters."""
        evidence, cost, places = current.evidence, self.costs(current.reference), self.stored.sources
        dearer = cost[places, sources].sum() - cost[places, current.sources].sum()
        return float(evidence.nats * (evidence.total(sources) - evidence.score) - dearer)

    def likeliest(self, hypotheses: list[Hypothesis]) -> Hypothesis:
        best = hypotheses[0]
        for other in hypotheses[1:]:
            if self.advantage(other, best) > WORTHWHILE:
                best = other
        return best

    def beats_stored(self, other: Hypothesis) -> bool:
        return is_decisive(self.advantage(other, self.stored), other.sources != self.stored.sources)

    def simplest_equivalent(self, current: Hypothesis) -> Hypothesis:
        """Among arrangements that give the same image, and the references to count them from, the prior decides."""
        if (current.sources == self.stored.sources).all():
            return Hypothesis(current.evidence, STORED)
        images, names = current.sources[None], self.prior.plausible
        if self.places.fixed:
            images, names = equivalents(current.sources, self.places, turning=self.turning), names[:6]
        names = list(dict.fromkeys([STORED, current.reference, *names]))
        costs = np.array([self.prior.cost(images, name) for name in names])
        for index in np.argsort(costs, axis=None, kind="stable")[:3]:
            name, image = divmod(int(index), len(images))
            if self._ties(images[image], current):
                return Hypothesis(self.evidence(images[image]), names[name])
        return Hypothesis(current.evidence, names[int(costs[:, 0].argmin())])

    def is_ambiguous(self, best: Hypothesis) -> bool:
        displacement = np.abs(best.sources % self.slots - self.stored.sources)
        if not displacement.any():
            return False
        # A grid of 3D lines can also be sheared, so only a shuffle in small blocks is known to be the right one.
        spread = np.mean(displacement > 0) > 0.25 and (smallest_block(best.sources % self.slots) or 0) > 32
        if (self.is_grid and best.reference == STORED and spread) or self._relabels_planes(best):
            return True
        if not self.places.fixed:
            return False
        images = shifted(mirrored(best.sources, self.places), self.places, turning=self.turning)
        costs = np.min([self.prior.cost(images, name) for name in [STORED, *self.prior.plausible[:6]]], axis=0)
        as_simple = costs.min() < 1.25 * self.prior.cost(best.sources, best.reference)
        # Nothing but chance makes one image of a shuffle over the whole frame simpler than another.
        as_simple |= best.reference == STORED and displacement.max() > self.slots / 2 and displacement.mean() > 2
        return bool(as_simple and costs.min() < FORBIDDEN and self._ties(images[costs.argmin()], best))

    def _relabels_planes(self, best: Hypothesis) -> bool:
        """The planes of a stack of stars each hold together, but hardly tell which of them is which."""
        links = self.signals.links
        if self.places.lines is not None or self.places.coord.shape[-1] < 3:
            return False
        close = replace(links, weight=links.correlation).coupling
        plane = connected_components(close > 0, directed=False)[1]
        sizes, strangers = np.bincount(plane), np.bincount(plane, plane[best.sources % self.slots] != plane)
        return bool(((sizes > 1) & (strangers > sizes / 2)).any())

    def _ties(self, sources: np.ndarray, other: Hypothesis) -> bool:
        # A shift of lines moves the one break in the chain of neighbours, and so changes the score a little.
        slack = 0.02 + (0 if self.places.lines is None else 2.5 / self.slots)
        return self.evidence(sources).score >= other.evidence.score - slack * abs(other.evidence.score)

    def confidence(self, best: Hypothesis) -> np.ndarray:
        """Against every swap, turn and rival. A readout that fits far worse than the rest has no sure place at all."""
        against = logsumexp(-swap_losses(best.evidence, self.costs(best.reference)), axis=1)
        others = {other.tobytes(): other for rival in self.rivals[-8:] for other in splices(best.sources, rival)}
        for other in others.values():
            if (differs := other != best.sources).sum() > 2:
                against[differs] = np.maximum(against[differs], self.change(best, other))
        confidence = expit(-against)
        found, promised = (part.sum(axis=1) for part in best.evidence.agreement)
        misfit = found < _LEAST_RELATIVE_FIT * min(best.evidence.fit, 1) * promised - 0.1 * promised.mean()
        return np.asarray(np.where(misfit, np.minimum(confidence, 0.5), confidence))

    def settle(self, best: Hypothesis, confidence: np.ndarray) -> Arrangement:
        """Take back every move that is not needed for a confident one, and all of them if the rest is not decisive."""
        if best.reference != STORED:  # a name carries the weak readouts along, so enough strong ones must bear it out
            unnamed = Hypothesis(best.evidence, STORED)
            unaided = self.confidence(unnamed)
            if np.count_nonzero(unaided >= CONFIDENT) < min(0.6 * self.slots, _ENOUGH_FOR_A_NAME):
                best, confidence = unnamed, unaided
        home = self.prior.references[best.reference]
        sources = retreat(best.sources, home, confidence >= CONFIDENT)
        settled = Hypothesis(self.evidence(sources), best.reference)
        if not self._is_repair(settled):
            settled = self.stored
        doubtful = settled is self.stored and self.beats_stored(best)
        confidence = settled_confidence(confidence, settled.sources == best.sources)
        return Arrangement(
            settled.sources, confidence, settled.reference, self.is_ambiguous(settled), doubtful, settled.evidence
        )

    def _is_repair(self, settled: Hypothesis) -> bool:
        if not self.beats_stored(settled):
            return False
        if not self.places.fixed or self.places.lines is None or self.places.samples < 4 or settled.reference != STORED:
            return True
        # Lines with phase errors could be sorted by their phases, at the cost of parting true neighbours.
        change = regularity(self.signals, settled.sources) - regularity(self.signals, self.stored.sources)
        return bool(change.sum() > -2 * np.linalg.norm(change))
