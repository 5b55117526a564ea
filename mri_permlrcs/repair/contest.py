"""Orders compete by their posterior odds: the judge's evidence, less the nats that it takes to describe each."""

from dataclasses import dataclass

import numpy as np

from .judge import DECISIVE, MODEL_ERROR, Fit
from .moves import WORTHWHILE, climb, splices
from .patterns import HALVES_SWAPPED
from .placement import is_deep
from .prior import STORED, Prior
from .start.symmetry import mirrored, shifted

MANY = 24  # readouts: enough for their spread to stand for the error of the model
IMAGES_TRIED = 32
_NAMES_COMPARED = 8
_HOPELESS = 0.15  # of the evidence: more than a climb makes up
_FAR = 16  # slots


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """An arrangement, and the name of the order from which its departures are counted."""

    fit: Fit
    reference: str = STORED

    @property
    def sources(self) -> np.ndarray:
        return self.fit.sources

    @property
    def has_moved(self) -> bool:
        return bool((self.sources != np.arange(len(self.sources))).any())

    @property
    def is_deep(self) -> bool:
        return is_deep(self.sources, self.reference)


class Contest:
    """`best` is the likeliest arrangement that any start has led to, and `rivals` are the others."""

    def __init__(self, prior: Prior, first: Fit) -> None:
        self.prior, self.signals, self.places = prior, first.signals, first.signals.places
        self.best, self.rivals = Hypothesis(first), list[Hypothesis]()
        self._slots = prior.references[STORED]
        self._costs: dict[tuple[bytes, str], float] = {}
        self._tried = {first.sources.tobytes()}
        self.enter(Hypothesis(climb(first, prior.matrix(STORED))))

    def challenge(self, sources: np.ndarray, reference: str = STORED) -> None:
        """Climb from `sources`, and keep the better arrangement, with the best runs of the other."""
        if (sources == self.best.sources).all():
            self._keep_better(Hypothesis(self.best.fit, reference))
            return
        if sources.tobytes() in self._tried or not self.prior.allowed[self._slots, sources].all():
            return
        self._tried.add(sources.tobytes())
        fit = Fit(self.signals, sources)
        if fit.advantage(self.best.fit) < -_HOPELESS * self.best.fit.nats(self.best.fit.correlation).sum():
            return
        self.enter(Hypothesis(climb(fit, self.prior.matrix(reference)), reference))
        fit, cost = self.best.fit, self.prior.matrix(self.best.reference)
        merged = fit.sources
        for spliced, gained in splices(fit, self.rivals[-1].sources, cost):
            if gained > WORTHWHILE:
                merged = np.where(spliced != fit.sources, spliced, merged)
        if merged is not fit.sources:
            self._keep_better(Hypothesis(climb(Fit(self.signals, merged), cost), self.best.reference))

    def enter(self, new: Hypothesis) -> None:
        self.rivals.append(self._keep_better(new))

    def odds(self, new: Hypothesis, old: Hypothesis) -> float:
        """In nats. The lines' energies back the evidence or choose among shuffles, but alone they move nothing."""
        costs = [self.cost(one.fit, one.sources, one.reference) for one in (new, old)]
        energy = self.prior.misplaced_energy(old.sources) - self.prior.misplaced_energy(new.sources)
        advantage = new.fit.advantage(old.fit)
        limits = [-costs[0] + min(advantage, 0), costs[1] + max(advantage, 0)]
        # Swapped halves leave the image as it is but for a phase, so there the energies are the evidence.
        for side, one in enumerate((old, new)):
            if one.reference == HALVES_SWAPPED and abs(advantage) < DECISIVE:
                limits[side] = (2 * side - 1) * np.inf
        return advantage - costs[0] + costs[1] + min(max(float(energy), limits[0]), limits[1])

    def cost(self, fit: Fit, sources: np.ndarray, reference: str) -> float:
        """The description, and the luck that it takes for a real shuffle to leave the stored order fitting so well.

        Spokes of a moving object fit better if they are sorted by time, but a shuffle would have left no fit at all.
        """
        key = sources.tobytes(), reference
        if key not in self._costs:
            moves, luck = sources - self._slots, 0.0
            if reference == STORED and np.count_nonzero(moves) >= MANY:
                like_it = np.argsort(self._slots + np.random.default_rng(0).permutation(moves), kind="stable")
                luck = 2 * fit.total(self._slots) - fit.total(sources) - fit.total(sources[like_it])
            elif reference == STORED:  # a far move should come from a place where the readout fits by chance alone
                far = sources[np.abs(moves) > _FAR]
                luck = float(np.sum(fit.worth[0, far, far] - fit.worth[0][:, far].mean(axis=0)))
            elif reference != HALVES_SWAPPED:  # it may only mirror the image, and fit better by chance
                total = max(fit.total(sources), 0)
                luck = MODEL_ERROR * total + 3 * np.sqrt(2 * total)  # a difference of two totals has this variance
            self._costs[key] = float(self.prior.description(sources, reference)) + max(luck, 0)
        return self._costs[key]

    def images(self) -> list[np.ndarray]:
        """The best arrangement under each shift, and on fixed places its mirror image under each shift."""
        sources, places = self.best.sources, self.places
        return [shifted(image, places) for image in (sources, mirrored(sources, places))[: 1 + places.fixed]]

    def cheapest(self, images: np.ndarray) -> tuple[np.ndarray, str]:
        """The image with the shortest description, and the reference for it."""
        prior, found = self.prior, []
        for name in dict.fromkeys([STORED, self.best.reference, *prior.plausible[:_NAMES_COMPARED]]):
            some = images[np.argsort(prior.matrix(name)[self._slots, images].sum(axis=1), kind="stable")[:IMAGES_TRIED]]
            costs = prior.description(some, name) + prior.misplaced_energy(some)
            found.append((costs.min(), some[costs.argmin()], name))
        return min(found, key=lambda one: one[0])[1:]

    def _keep_better(self, rival: Hypothesis) -> Hypothesis:
        """Returns the other."""
        ranks = [list(self.prior.references).index(one.reference) for one in (rival, self.best)]
        # Two named orders may be mirror images, between which chance must not decide.
        if self.odds(rival, self.best) > (DECISIVE * np.sign(ranks[0] - ranks[1]) * all(ranks) or WORTHWHILE):
            self.best, rival = rival, self.best
        return rival
