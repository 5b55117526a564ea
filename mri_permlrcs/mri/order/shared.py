"""The search for one arrangement that all frames share."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp

from .evidence import Evidence, Signals
from .finding import CONFIDENT
from .moves import DECISIVE, assign, best_swaps, block_size_of_most, grow, is_decisive, retreat, swap_losses
from .places import Places
from .prior import FORBIDDEN, STORED, Prior

_ROUNDS = 12
_GROWTHS = 4
_NAMED_TRIED = 3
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
    """

    sources: np.ndarray
    confidence: np.ndarray
    reference: str
    ambiguous: bool
    evidence: Evidence


class SharedSearch:
    def __init__(self, signals: Signals, places: Places, prior: Prior) -> None:
        self.signals, self.places, self.prior = signals, places, prior
        self.slots = signals.slots
        self._known: dict[bytes, Evidence] = {}
        self.stored = Hypothesis(self.evidence(np.arange(self.slots)), STORED)

    def run(self, turned: np.ndarray | None = None) -> Arrangement:
        """Search, from the stored order with the slots in `turned` turned round."""
        start = self.stored
        if turned is not None:
            start = Hypothesis(self.evidence(start.sources + self.slots * turned), STORED)
        best = self.improve(self.likeliest([start, *self.named()]))
        best = self.regrow(best)
        if self.places.lines is not None and (best.sources != self.stored.sources).any():
            # Filters learned from a deep shuffle are blind, while lines of like strength are often neighbours.
            by_energy = Hypothesis(self.evidence(assign(-self.prior.base)), STORED)
            if np.abs(best.sources % self.slots - self.stored.sources).max() > 8:
                best = self.likeliest([best, self.regrow(by_energy)])
        confidence = self.confidence(best)
        moved = np.flatnonzero((confidence >= CONFIDENT) & (best.sources % self.slots != self.stored.sources))
        block_size = block_size_of_most(moved, best.sources[moved] % self.slots, self.slots)
        if best.reference == STORED and block_size and confidence.min() < CONFIDENT:
            wide, self.prior = self.prior, self.prior.within(block_size)
            same = np.eye(len(self.signals.values))[best.sources]
            inside = assign(same - self.costs(STORED) * (2 * self.slots / FORBIDDEN))
            narrow = self.regrow(self.improve(Hypothesis(self.evidence(inside), STORED)))
            kept, self.prior = self.prior, wide
            # The freer search also fits more noise.
            if self.advantage(narrow, best) > -DECISIVE:
                self.prior = kept
                best, confidence = narrow, self.confidence(narrow)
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
        names = [name for name in self.prior.plausible() if name != STORED]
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

    def regrow(self, best: Hypothesis) -> Hypothesis:
        """Grow an arrangement afresh, for as long as the filters learned from the last one give a better one."""
        start = 0
        if self.places.lines is not None:
            distance = np.linalg.norm(self.places.lines, axis=-1)
            start = int(np.where(self.places.valid, distance, np.inf).mean(axis=0).argmin())
        for _ in range(_GROWTHS):
            sources = grow(best.evidence, self.costs(best.reference), start)
            if (sources == best.sources).all():
                break
            grown = self.improve(Hypothesis(self.evidence(sources), best.reference))
            if self.advantage(grown, best) <= _WORTHWHILE:
                break
            best = grown
            if self.signals.links.taps == 1:
                break
        return best

    def simplest_equivalent(self, current: Hypothesis) -> Hypothesis:
        """Shifting or mirroring all readouts may only turn, move or mirror the image. Then the prior decides."""
        if (current.sources == self.stored.sources).all():
            return Hypothesis(current.evidence, STORED)
        images = self._images(current.sources)
        if not self.places.fixed:
            images = images[:1] if self.places.lines is not None else images
            images = images[self.prior.cost(images, STORED) < FORBIDDEN][: 2 * self.slots]
            near = images[:7] if self.slots > 32 else images[: self.slots]
            images = (
                near[[int(np.argmax([current.evidence.total(image) for image in near]))]]
                if len(near) > 1
                else images[:1]
            )
            if len(images) and (images[0] != current.sources).any():
                current = self.likeliest([current, Hypothesis(self.evidence(images[0]), current.reference)])
            images = current.sources[None]
        names = list(
            dict.fromkeys([STORED, current.reference, *self.prior.plausible()[: None if len(images) == 1 else 6]])
        )
        costs = np.array([self.prior.cost(images, name) for name in names])
        # A shift moves the one break in the chain of neighbours, and so changes the score a little.
        least = current.evidence.score - abs(current.evidence.score) * (0.02 + 2.5 / self.slots)
        for index in np.argsort(costs, axis=None, kind="stable")[:3]:
            name, image = divmod(int(index), len(images))
            if image == 0 or self.evidence(images[image]).score >= least:
                return Hypothesis(self.evidence(images[image]), names[name])
        return Hypothesis(current.evidence, names[int(costs[:, 0].argmin())])

    def _ambiguous(self, best: Hypothesis) -> bool:
        if not self.places.fixed or (best.sources % self.slots == self.stored.sources).all():
            return False
        mirrored = self._images(best.sources % self.slots)[self.slots :]
        costs = np.min([self.prior.cost(mirrored, name) for name in [STORED, *self.prior.plausible()[:6]]], axis=0)
        if costs.min() > 1.25 * self.prior.cost(best.sources % self.slots, best.reference):
            return False
        image = self._images(best.sources)[self.slots + costs.argmin()]
        return self.evidence(image).score > 0.9 * best.evidence.score

    def _images(self, sources: np.ndarray) -> np.ndarray:
        """`sources` under every cyclic shift of the places, the shortest first, and then mirrored."""
        slots, sequence = self.slots, self.places.sequence
        shifts = np.array(sorted(range(-((slots - 1) // 2), slots // 2 + 1), key=abs))
        laps, index = np.divmod(np.arange(slots) + shifts[:, None], slots)
        images = np.vstack([sources[sequence][index], sources[sequence][::-1][index]])
        if len(self.signals.values) > slots and self.places.straight and self.places.fixed:
            if self.places.lines is None:  # after half a turn a spoke comes back reversed
                images = images + slots * np.vstack([laps, laps])
            images = np.vstack([images, images + slots]) % (2 * slots)
        return images[:, np.argsort(sequence)]

    def confidence(self, best: Hypothesis) -> np.ndarray:
        return np.asarray(expit(-logsumexp(-swap_losses(best.evidence, self.costs(best.reference)), axis=1)))

    def settle(self, best: Hypothesis, confidence: np.ndarray) -> Arrangement:
        """Take back every move that is not needed for a confident one, and all of them if the rest is not decisive."""
        home = self.prior.references[best.reference]
        sources = retreat(best.sources, home, confidence >= CONFIDENT)
        settled = Hypothesis(self.evidence(sources), best.reference)
        if not is_decisive(self.advantage(settled, self.stored), sources != self.stored.sources):
            settled = self.stored
        confidence = np.where(settled.sources == best.sources, confidence, np.minimum(1 - confidence, confidence))
        return Arrangement(settled.sources, confidence, settled.reference, self._ambiguous(settled), settled.evidence)
