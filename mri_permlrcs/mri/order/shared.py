"""The search for one arrangement that all frames share."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp

from .evidence import Evidence, Signals, likeness
from .finding import CONFIDENT
from .moves import DECISIVE, assign, best_swaps, block_size_of_most, grow, is_decisive, retreat, swap_losses
from .places import Places
from .prior import FORBIDDEN, STORED, Prior
from .symmetry import equivalents, mirrored, shifted

_ROUNDS = 12
_GROWTHS = 4
_NAMED_TRIED = 3
_SHIFTS_TRIED = 32
_LEAST_RELATIVE_FIT = 0.6
_DEEP_SHUFFLE = 8  # slots
_WORTHWHILE = 1.0  # nats


@dataclass(frozen=True, eq=False)
class Hypothesis:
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


class SharedSearch:
    def __init__(self, signals: Signals, places: Places, prior: Prior) -> None:
        self.signals, self.places, self.prior = signals, places, prior
        self.slots, self.turning = signals.slots, len(signals.values) > signals.slots
        self._known: dict[bytes, Evidence] = {}
        self.stored = Hypothesis(self.evidence(np.arange(self.slots)), STORED)

    def run(self, turned: np.ndarray | None = None) -> Arrangement:
        """Search, from the stored order with the slots in `turned` turned round."""
        start = self.stored
        if turned is not None:
            start = Hypothesis(self.evidence(start.sources + self.slots * turned), STORED)
        best = self.regrow(self.improve(self.likeliest([start, *self.named()])))
        if self.places.lines is not None and self.places.fixed:
            # Filters of the mirror image, and blocks of lines that each run backwards, hold each other in place.
            best = self.regrow(best, teacher=self.evidence(mirrored(best.sources, self.places)))
        if best.reference == STORED and np.abs(best.sources % self.slots - self.stored.sources).max() > _DEEP_SHUFFLE:
            best = self.restart(best)
        if self.places.lines is None:
            best = self.reshift(best)
        confidence = self.confidence(best)
        if best.reference == STORED and confidence.min() < CONFIDENT:
            best, confidence = self.narrow(best, confidence)
        return self.settle(best, confidence)

    def run_nearby(self) -> Arrangement:
        """Only climb from the stored order, which shows whether it is wrong but may not find the right one."""
        best = self.improve(self.stored)
        return self.settle(best, self.confidence(best))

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

    def likeliest(self, hypotheses: list[Hypothesis]) -> Hypothesis:
        best = hypotheses[0]
        for other in hypotheses[1:]:
            if self.advantage(other, best) > _WORTHWHILE:
                best = other
        return best

    def named(self) -> list[Hypothesis]:
        names = [name for name in self.prior.plausible if name != STORED]
        if self.places.lines is None:
            names.sort(key=lambda name: -self.stored.evidence.total(self.prior.references[name]))
        found = [Hypothesis(self.evidence(self.prior.references[name]), name) for name in names[:_NAMED_TRIED]]
        return [self.simplest_equivalent(hypothesis) for hypothesis in found]

    def improve(self, current: Hypothesis) -> Hypothesis:
        """Climb by assignment and by swaps until neither helps."""
        for _ in range(_ROUNDS):
            sources = self._step(current)
            if sources is None:
                break
            current = Hypothesis(self.evidence(sources), current.reference)
        return self.simplest_equivalent(current)

    def _step(self, current: Hypothesis) -> np.ndarray | None:
        evidence, cost = current.evidence, self.costs(current.reference)
        places = np.arange(self.slots)

        def helps(sources: np.ndarray) -> bool:
            if (sources == current.sources).all():
                return False
            dearer = cost[places, sources].sum() - cost[places, current.sources].sum()
            return bool(evidence.nats * (evidence.total(sources) - evidence.score) - dearer > _WORTHWHILE)

        if helps(sources := assign(evidence.nats * evidence.gains(evidence.predictions) - cost)):
            return sources
        losses = swap_losses(evidence, cost)
        for most in (self.slots, 4, 1):
            if helps(sources := best_swaps(current.sources, losses, most)):
                return sources
        return None

    def regrow(self, best: Hypothesis, teacher: Evidence | None = None) -> Hypothesis:
        """Grow an arrangement afresh, for as long as the filters learned from the last one give a better one."""
        teacher = teacher or best.evidence
        for _ in range(_GROWTHS if self.signals.links.taps > 1 else 1):
            sources = grow(teacher, self.costs(best.reference), self.places.innermost)
            if (sources == best.sources).all():
                break
            grown = self.improve(Hypothesis(self.evidence(sources), best.reference))
            if self.advantage(grown, best) <= _WORTHWHILE:
                break
            best, teacher = grown, grown.evidence
        return best

    def restart(self, best: Hypothesis) -> Hypothesis:
        """A deep shuffle may be real, or a search that lost its way. Start again from elsewhere."""
        if self.places.lines is not None:
            # Filters learned from a deep shuffle are blind, while lines of like strength are often neighbours.
            by_energy = self.regrow(Hypothesis(self.evidence(assign(-self.prior.base)), STORED))
            best = self.likeliest([best, by_energy])
        slots = self.stored.sources
        distance = np.abs(slots[:, None] - np.arange(len(self.signals.values)) % self.slots)
        for reach, start in (
            (7, 0),
            (15, self.slots // 2),
            (self.slots, self.slots // 3),
            (self.slots, self.slots - 1),
        ):
            cost = np.where(distance > reach, FORBIDDEN, self.costs(STORED))
            sources = grow(best.evidence, cost, start if self.places.lines is None else self.places.innermost)
            if (sources != best.sources).any():
                best = self.likeliest([best, self.improve(Hypothesis(self.evidence(sources), STORED))])
            if reach == self.slots and (self.places.lines is not None or (sources == best.sources).all()):
                break
        return best

    def reshift(self, best: Hypothesis) -> Hypothesis:
        """If all readouts are some slots late, most fit a turned image. Try the likeliest ways back."""
        while not self.places.fixed and (best.sources != self.stored.sources).any():
            images = shifted(best.sources, self.places)[1:]
            costs = self.prior.cost(images, STORED)
            allowed = np.argsort(costs)[: min(np.count_nonzero(costs < FORBIDDEN), _SHIFTS_TRIED)]
            if not allowed.size:
                break
            totals = np.array([best.evidence.total(image) for image in images[allowed]])
            chosen = {
                allowed[totals.argmax()],
                *allowed[:1][costs[allowed[:1]] < self.prior.cost(best.sources, STORED)],
            }
            trials = [self.improve(Hypothesis(self.evidence(images[index]), STORED)) for index in sorted(chosen)]
            previous, best = best, self.likeliest([best, *trials])
            if best is previous:
                break
        return best

    def narrow(self, best: Hypothesis, confidence: np.ndarray) -> tuple[Hypothesis, np.ndarray]:
        """If the sure moves reveal a block size, it also holds for the readouts that are too weak to show it."""
        moved = np.flatnonzero((confidence >= CONFIDENT) & (best.sources % self.slots != self.stored.sources))
        block_size = block_size_of_most(moved, best.sources[moved] % self.slots, self.slots)
        if block_size is None:
            return best, confidence
        inner = SharedSearch(self.signals, self.places, self.prior.within(block_size))
        same = np.eye(len(self.signals.values))[best.sources]
        inside = assign(same - inner.costs(STORED) * (2 * self.slots / FORBIDDEN))
        found = inner.regrow(inner.improve(Hypothesis(self.evidence(inside), STORED)))
        # The freer search also fits more noise.
        return (found, inner.confidence(found)) if self.advantage(found, best) > -DECISIVE else (best, confidence)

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
        if not self.places.fixed or (best.sources % self.slots == self.stored.sources).all():
            return False
        images = shifted(mirrored(best.sources, self.places), self.places, turning=self.turning)
        costs = np.min([self.prior.cost(images, name) for name in [STORED, *self.prior.plausible[:6]]], axis=0)
        as_simple = costs.min() < 1.25 * self.prior.cost(best.sources, best.reference)
        # Nothing but chance makes one image of a shuffle over the whole frame simpler than another.
        displacement = np.abs(best.sources % self.slots - self.stored.sources)
        as_simple |= best.reference == STORED and displacement.max() > self.slots / 2 and displacement.mean() > 2
        return bool(as_simple and costs.min() < FORBIDDEN and self._ties(images[costs.argmin()], best))

    def _ties(self, sources: np.ndarray, other: Hypothesis) -> bool:
        # A shift moves the one break in the chain of neighbours, and so changes the score a little.
        score = other.evidence.score
        return self.evidence(sources).score >= score - abs(score) * (0.02 + 2.5 / self.slots)

    def confidence(self, best: Hypothesis) -> np.ndarray:
        """Against every swap and turn. A readout that fits far worse than the rest has no sure place at all."""
        confidence = expit(-logsumexp(-swap_losses(best.evidence, self.costs(best.reference)), axis=1))
        found, promised = (part.sum(axis=1) for part in best.evidence.agreement)
        misfit = found < _LEAST_RELATIVE_FIT * min(best.evidence.fit, 1) * promised - 0.1 * promised.mean()
        return np.asarray(np.where(misfit, np.minimum(confidence, 0.5), confidence))

    def settle(self, best: Hypothesis, confidence: np.ndarray) -> Arrangement:
        """Take back every move that is not needed for a confident one, and all of them if the rest is not decisive."""
        home = self.prior.references[best.reference]
        sources = retreat(best.sources, home, confidence >= CONFIDENT)
        settled = Hypothesis(self.evidence(sources), best.reference)
        if not self._is_repair(settled):
            settled = self.stored
        doubtful = settled is self.stored and is_decisive(
            self.advantage(best, settled), best.sources != settled.sources
        )
        confidence = np.where(settled.sources == best.sources, confidence, np.minimum(1 - confidence, confidence))
        return Arrangement(
            settled.sources, confidence, settled.reference, self.is_ambiguous(settled), doubtful, settled.evidence
        )

    def _is_repair(self, settled: Hypothesis) -> bool:
        if not is_decisive(self.advantage(settled, self.stored), settled.sources != self.stored.sources):
            return False
        # Readouts with phase errors could be sorted by their phases, at the cost of parting true neighbours.
        change = likeness(self.signals, settled.sources) - likeness(self.signals, self.stored.sources)
        return bool(change.sum() > -2 * np.linalg.norm(change))
