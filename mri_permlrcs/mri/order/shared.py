"""The search for one arrangement that all frames share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logsumexp

from .evidence import Evidence, Signals, likeness
from .finding import CONFIDENT
from .moves import (
    DECISIVE,
    assign,
    best_swaps,
    block_size_of_most,
    grow,
    is_decisive,
    outwards,
    retreat,
    splices,
    swap_losses,
)
from .places import Places
from .prior import FORBIDDEN, STORED, Prior
from .symmetry import equivalents, mirrored, shifted

_ROUNDS = 12
_GROWTHS = 4
_RESHUFFLES = 6
_WEAK = 1.0  # the mean gain below which filters leave much of each line unexplained
_NEAR = 0.7  # of the best score: an arrangement that may be the better one in places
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
        self._rivals: list[np.ndarray] = []
        self._tried: set[bytes] = set()
        self._known: dict[bytes, Evidence] = {}
        self.stored = Hypothesis(self.evidence(np.arange(self.slots)), STORED)

    def run(self, turned: np.ndarray | None = None) -> Arrangement:
        """Search, from the stored order with the slots in `turned` turned round."""
        start = self.stored
        if turned is not None:
            start = Hypothesis(self.evidence(start.sources + self.slots * turned), STORED)
        best = self.regrow(self.improve(self.likeliest([start, *self.named()])))
        if best.reference == STORED and np.abs(best.sources % self.slots - self.stored.sources).max() > _DEEP_SHUFFLE:
            best = self.restart(best)
        if self.places.lines is None:
            best = self.reshift(best)
        elif self.places.fixed and best.evidence.score < _WEAK * self.slots and self._beats_stored(best):
            best = self.reshuffle(best)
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

        def helps(sources: np.ndarray) -> bool:
            return bool((sources != current.sources).any()) and self._change(current, sources) > _WORTHWHILE

        if helps(sources := assign(evidence.nats * evidence.gains(evidence.predictions) - cost)):
            return sources
        losses = swap_losses(evidence, cost)
        for most in (self.slots, 4, 1):
            if helps(sources := best_swaps(current.sources, losses, most)):
                return sources
        return None

    def _change(self, current: Hypothesis, sources: np.ndarray) -> float:
        """The nats that `sources` gains on `current`, with the same filters."""
        evidence, cost, places = current.evidence, self.costs(current.reference), self.stored.sources
        dearer = cost[places, sources].sum() - cost[places, current.sources].sum()
        return float(evidence.nats * (evidence.total(sources) - evidence.score) - dearer)

    def regrow(self, best: Hypothesis) -> Hypothesis:
        """Grow arrangements afresh, for as long as the filters learned from the best one give a better one."""
        for _ in range(_GROWTHS):
            previous = best
            for count, (mirror, sequence, taps) in enumerate(self._growths):
                # Strong evidence is followed safely in any sequence, though not out of a mirror image.
                if count and not mirror and self._is_strong(best):
                    continue
                teacher = self.evidence(mirrored(best.sources, self.places)) if mirror else best.evidence
                best = self.challenge(best, grow(teacher, self.costs(best.reference), sequence, taps=taps))
            if best is previous or not self.places.fixed or self.places.lines is None or self._is_strong(best):
                break
        return best

    def challenge(self, best: Hypothesis, sources: np.ndarray, reference: str | None = None) -> Hypothesis:
        """The better of `best` and the arrangement that `sources` leads to, with the best parts of the other."""
        if (sources == best.sources).all() or sources.tobytes() in self._tried:
            return best
        self._tried.add(sources.tobytes())
        return self.merge(best, self.improve(Hypothesis(self.evidence(sources), reference or best.reference)))

    def merge(self, best: Hypothesis, rival: Hypothesis) -> Hypothesis:
        if self.advantage(rival, best) > _WORTHWHILE:
            best, rival = rival, best
        if rival.evidence.score < _NEAR * best.evidence.score:
            return best
        self._rivals.append(rival.sources)
        sources = best.sources
        for spliced in splices(best.sources, rival.sources):
            if self._change(best, spliced) > _WORTHWHILE:
                sources = np.where(spliced != best.sources, spliced, sources)
        if sources is best.sources:
            return best
        return self.likeliest([best, self.improve(Hypothesis(self.evidence(sources), best.reference))])

    def reshuffle(self, best: Hypothesis) -> Hypothesis:
        """Weak evidence leaves many local optima. Shuffle the best one and search again, until it comes back."""
        rng, returns = np.random.default_rng(0), 0
        for _ in range(_RESHUFFLES):
            cost = self.costs(best.reference)[:, best.sources]
            near = np.abs(self.stored.sources[:, None] - self.stored.sources) + 8 * rng.random(cost.shape)
            start = best.sources[assign(-near - FORBIDDEN * (cost >= FORBIDDEN))]
            previous, rival = best, self.regrow(Hypothesis(self.evidence(start), best.reference))
            best = self.merge(best, rival)
            returns = (returns + (self.advantage(rival, best) > -DECISIVE)) * (
                self.advantage(best, previous) < DECISIVE
            )
            if returns == 2:
                break
        return best

    @cached_property
    def _growths(self) -> list[tuple[bool, np.ndarray, int | None]]:
        """Whether the filters are those of the mirror image, the sequence of places, and the taps."""
        places = self.places
        growths: list[tuple[bool, np.ndarray, int | None]] = [
            (False, outwards(self.signals.links, places.innermost), None)
        ]
        if places.lines is None:
            return growths
        if not places.fixed:
            return [*growths, (False, places.sequence, None)]
        # Filters can adapt to a regular error, such as lines swapped in pairs. Those for the next line alone can
        # at worst be mirrored.
        return [*growths, (False, places.sequence, 3), (True, places.sequence[::-1], 3), (False, places.sequence, None)]

    def restart(self, best: Hypothesis) -> Hypothesis:
        """A deep shuffle may be real, or a search that lost its way. Start again from elsewhere."""
        if self.places.lines is not None:
            # Filters learned from a deep shuffle are blind, while lines of like strength are often neighbours.
            by_energy = self.regrow(Hypothesis(self.evidence(assign(-self.prior.base)), STORED))
            best = self.likeliest([best, by_energy])
        slots = self.stored.sources
        distance = np.abs(slots[:, None] - np.arange(len(self.signals.values)) % self.slots)
        starts = [0, self.slots // 2, self.slots // 3, self.slots - 1]
        for reach, start in zip((7, 15, self.slots, self.slots), starts, strict=True):
            if self.places.lines is None or reach < self.slots:
                cost = np.where(distance > reach, FORBIDDEN, self.costs(STORED))
                best = self.challenge(best, grow(best.evidence, cost, outwards(self.signals.links, start)), STORED)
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
        """Against every swap, turn and rival. A readout that fits far worse than the rest has no sure place at all."""
        against = logsumexp(-swap_losses(best.evidence, self.costs(best.reference)), axis=1)
        others = {other.tobytes(): other for rival in self._rivals[-8:] for other in splices(best.sources, rival)}
        for other in others.values():
            if (differs := other != best.sources).sum() > 2:
                against[differs] = np.maximum(against[differs], self._change(best, other))
        confidence = expit(-against)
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
        doubtful = settled is self.stored and self._beats_stored(best)
        confidence = np.where(settled.sources == best.sources, confidence, np.minimum(1 - confidence, confidence))
        return Arrangement(
            settled.sources, confidence, settled.reference, self.is_ambiguous(settled), doubtful, settled.evidence
        )

    def _is_strong(self, best: Hypothesis) -> bool:
        """Whether every readout is predicted well. A search that has lost its way leaves a seam somewhere."""
        return bool(best.evidence.score > 1.5 * _WEAK * self.slots and best.evidence.place_gains.min() > _WEAK / 4)

    def _beats_stored(self, other: Hypothesis) -> bool:
        return is_decisive(self.advantage(other, self.stored), other.sources != self.stored.sources)

    def _is_repair(self, settled: Hypothesis) -> bool:
        if not self._beats_stored(settled):
            return False
        # Readouts with phase errors could be sorted by their phases, at the cost of parting true neighbours.
        change = likeness(self.signals, settled.sources) - likeness(self.signals, self.stored.sources)
        return bool(change.sum() > -2 * np.linalg.norm(change))
