"""The search for one arrangement that all frames share."""

from functools import cached_property

import numpy as np

from ..finding import CONFIDENT
from .evidence import Signals
from .judge import WORTHWHILE, Arrangement, Hypothesis, Judge
from .moves import assign, best_swaps, block_size_of_most, grow, outwards, splices, swap_losses
from .places import Places
from .prior import FORBIDDEN, STORED, Prior
from .rules import DECISIVE
from .symmetry import mirrored, shifted

_ROUNDS = 12
_GROWTHS = 4
_RESHUFFLES = 6
_NAMED_TRIED = 3
_SHIFTS_TRIED = 32
_MOST_SLOTS_THOROUGH = 320  # with more, each search is too slow to repeat
_DEEP_SHUFFLE = 8  # slots
_WEAK = 2.0  # the mean gain below which much of each readout is unexplained
_NEAR = 0.7  # of the best score: an arrangement that may be the better one in places


class SharedSearch(Judge):
    """Proposes arrangements in several ways, with more effort where the evidence is weak."""

    def __init__(self, signals: Signals, places: Places, prior: Prior) -> None:
        super().__init__(signals, places, prior)
        self._tried: set[bytes] = set()
        self._thorough = self.slots <= _MOST_SLOTS_THOROUGH

    def run(self, turned: np.ndarray | None = None) -> Arrangement:
        """Search, from the stored order with the slots in `turned` turned round."""
        start = self.stored
        if turned is not None:
            start = Hypothesis(self.evidence(start.sources + self.slots * turned), STORED)
        best = self.regrow(self.improve(self.likeliest([start, *self.named()])))
        deep = np.abs(best.sources % self.slots - self.stored.sources).max() > _DEEP_SHUFFLE
        if self._thorough and deep and best.reference == STORED:
            best = self.restart(best)
        if self.places.lines is None:
            best = self.reshift(best)
        elif self._thorough and self.places.fixed and best.evidence.score < _WEAK * self.slots:
            best = self.reshuffle(best) if self.beats_stored(best) else best
        confidence = self.confidence(best)
        if best.reference == STORED and confidence.min() < CONFIDENT:
            best, confidence = self.narrow(best, confidence)
        return self.settle(best, confidence)

    def run_nearby(self) -> Arrangement:
        """Only climb from the stored order, which shows whether it is wrong but may not find the right one."""
        best = self.improve(self.stored)
        return self.settle(best, self.confidence(best))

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
            return bool((sources != current.sources).any()) and self.change(current, sources) > WORTHWHILE

        if helps(sources := assign(evidence.nats * evidence.gains(evidence.predictions) - cost)):
            return sources
        losses = swap_losses(evidence, cost)
        for most in (self.slots, 4, 1):
            if helps(sources := best_swaps(current.sources, losses, most)):
                return sources
        return None

    def regrow(self, best: Hypothesis) -> Hypothesis:
        """Grow arrangements afresh, for as long as the filters learned from the best one give a better one."""
        for _ in range(_GROWTHS if self._thorough else 1):
            previous = best
            for count, (mirror, sequence, taps) in enumerate(self._growths):
                # Strong evidence is followed safely in any sequence, though not out of a mirror image.
                if count and not mirror and (self._is_strong(best) or not self._thorough):
                    continue
                teacher = self.evidence(mirrored(best.sources, self.places)) if mirror else best.evidence
                best = self.challenge(best, grow(teacher, self._growth_costs(best.reference), sequence, taps=taps))
            if best is previous or not self.places.fixed or self.places.lines is None or self._is_strong(best):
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
        if self.is_grid:  # row by row, so that each block is finished before the next is begun
            return [(False, places.sequence, None), (True, places.sequence[::-1], None)]
        if not places.fixed:
            return [*growths, (False, places.sequence, None)]
        # Filters can adapt to a regular error, such as lines swapped in pairs. Those for the next line alone can
        # at worst be mirrored.
        return [*growths, (False, places.sequence, 3), (True, places.sequence[::-1], 3), (False, places.sequence, None)]

    def _growth_costs(self, reference: str) -> np.ndarray:
        """A fixed grid of 3D lines has many shifts and mirrors that fit alike. Staying near keeps to the right one."""
        return self._costs_within(reference, 7) if self.is_grid else self.costs(reference)

    def _costs_within(self, reference: str, reach: int) -> np.ndarray:
        home = np.resize(np.argsort(self.prior.references[reference]), len(self.signals.values))
        return np.where(np.abs(self.stored.sources[:, None] - home) > reach, FORBIDDEN, self.costs(reference))

    def _is_strong(self, best: Hypothesis) -> bool:
        """Whether every readout is predicted well. A search that has lost its way leaves a seam somewhere."""
        return bool(best.evidence.score > 0.75 * _WEAK * self.slots and best.evidence.place_gains.min() > _WEAK / 8)

    def challenge(self, best: Hypothesis, sources: np.ndarray, reference: str | None = None) -> Hypothesis:
        """The better of `best` and the arrangement that `sources` leads to, with the best parts of the other."""
        if (sources == best.sources).all() or sources.tobytes() in self._tried:
            return best
        self._tried.add(sources.tobytes())
        return self.merge(best, self.improve(Hypothesis(self.evidence(sources), reference or best.reference)))

    def merge(self, best: Hypothesis, rival: Hypothesis) -> Hypothesis:
        if self.advantage(rival, best) > WORTHWHILE:
            best, rival = rival, best
        if rival.evidence.score < _NEAR * best.evidence.score or not self._thorough:
            return best
        self.rivals.append(rival.sources)
        sources = best.sources
        for spliced in splices(best.sources, rival.sources):
            if self.change(best, spliced) > WORTHWHILE:
                sources = np.where(spliced != best.sources, spliced, sources)
        if sources is best.sources:
            return best
        return self.likeliest([best, self.improve(Hypothesis(self.evidence(sources), best.reference))])

    def restart(self, best: Hypothesis) -> Hypothesis:
        """A deep shuffle may be real, or a search that lost its way. Start again from elsewhere."""
        if self.places.lines is not None:
            # Filters learned from a deep shuffle are blind, while lines of like strength are often neighbours.
            by_energy = self.regrow(Hypothesis(self.evidence(assign(-self.prior.base)), STORED))
            best = self.likeliest([best, by_energy])
        starts = [0, self.slots // 2, self.slots // 3, self.slots - 1]
        for reach, start in zip((7, 15, self.slots, self.slots), starts, strict=True):
            if self.places.lines is None or reach < self.slots:
                cost = self._costs_within(STORED, reach)
                best = self.challenge(best, grow(best.evidence, cost, outwards(self.signals.links, start)), STORED)
        return best

    def reshift(self, best: Hypothesis) -> Hypothesis:
        """If all readouts are some slots late, most fit a turned image. Try the likeliest ways back."""
        while (best.sources != self.stored.sources).any():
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

    def reshuffle(self, best: Hypothesis) -> Hypothesis:
        """Weak evidence leaves many local optima. Shuffle the best one and search again, until it comes back."""
        rng, returns = np.random.default_rng(0), 0
        for _ in range(_RESHUFFLES):
            cost = self.costs(best.reference)[:, best.sources]
            near = np.abs(self.stored.sources[:, None] - self.stored.sources) + 8 * rng.random(cost.shape)
            start = best.sources[assign(-near - FORBIDDEN * (cost >= FORBIDDEN))]
            previous, rival = best, self.regrow(Hypothesis(self.evidence(start), best.reference))
            best = self.merge(best, rival)
            improved, came_back = self.advantage(best, previous) > DECISIVE, self.advantage(rival, best) > -DECISIVE
            returns = 0 if improved else returns + came_back
            if returns == 2:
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
