"""One order for all frames: climb from several starts, and keep the moves that the evidence pays for."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import expit, logsumexp

from ..model.heldout.predictor import Signals
from .judge import DECISIVE, MODEL_ERROR, WELL_EXPLAINED, Fit
from .moves import WORTHWHILE, assign, climb, splices, swap_losses
from .part import Part
from .patterns import HALVES_SWAPPED, smallest_block
from .placement import Placement, confidence_after, likely_block_size, retreat
from .prior import STORED, Prior
from .start.growth import grow, grow_chain, run_confidence
from .start.magnitudes import adjacent_share, likely_block_sizes, nearness
from .start.symmetry import mirrored, shifted
from .start.tour import relatedness, strangers, tour

# Bounds on the work.
_ROUNDS = 5
_MANY_SLOTS = 320  # in 2D; a line in 3D has four times the neighbours
_SLOTS_SEARCHED = 256  # over all the block sizes that are tried
_NAMES_TRIED = 4
_IMAGES_TRIED = 32
_RIVALS_KEPT = 6
_HOPELESS = 0.15  # of the evidence: more than a climb makes up
_NEARBY = 3  # slots: too few for a run to take every second line, which holds together almost as well as the truth
_FEW_CHANNELS = 3  # too few to unfold every third line
_MOSTLY = 2 / 3  # runs that skip lines reach 0.55 in measured scans
_DIP = 0.9  # of the usual correlation: a line at a seam has one true neighbour
_FAR = 16  # slots
_CLEARLY = 0.5  # the correlation of a readout that one of its two neighbours predicts well
_MANY = 24  # readouts: enough for their spread to stand for the error of the model


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """An arrangement, and the name of the order from which its departures are counted."""

    fit: Fit
    reference: str = STORED

    @property
    def sources(self) -> np.ndarray:
        return self.fit.sources

    @property
    def is_deep(self) -> bool:
        """A shuffle that leaves no trace of the stored order."""
        return bool(self.reference == STORED and np.mean(np.abs(self.sources - np.arange(len(self.sources)))) > _NEARBY)


def shared_order(part: Part, prior: Prior, *, thorough: bool = True) -> Placement:
    """Unless `thorough`, the stored order is the only start. That shows if it is wrong, and no more."""
    stored = Hypothesis(Fit(part.by_slot, prior.references[STORED]))
    search = _Search(prior, stored.fit)
    if thorough:
        search.try_named_orders(stored.fit)
        if not search.is_small and search.try_blocks(stored.fit, nearness(part.readouts)):
            return _placement(part, search, stored)
        if part.places.fixed and search.is_small:
            search.try_local_shuffles(stored.fit, nearness(part.readouts))
        search.try_tour()
        search.explore()
        far = (smallest_block(search.best.sources) or 0) > part.places.slots / 2
        if far and search.is_small and not part.places.fixed:
            search.try_local_shuffles(stored.fit, nearness(part.readouts))
        search.narrow()
    elif (search.best.sources == stored.sources).all():
        return Placement(stored.sources, np.zeros(len(stored.sources)))
    return _placement(part, search, stored)


def _placement(part: Part, search: "_Search", stored: Hypothesis) -> Placement:
    best, prior = search.best, search.prior
    confidence = np.minimum(search.confidence(), _anchored(part, best))
    sources = retreat(best.sources, prior.references[best.reference], confidence)
    if search.odds(best, stored) < DECISIVE or (sources == stored.sources).all():
        return Placement(stored.sources, confidence_after(stored.sources, best.sources, confidence))
    confidence, cost = confidence_after(sources, best.sources, confidence), prior.description(sources, best.reference)
    return Placement(sources, confidence, float(cost), best.reference, search.upright())


def _has_tour(signals: Signals) -> bool:
    lines = signals.places.lines
    return (
        signals.places.fixed and lines is not None and lines.shape[-1] == 1 and signals.values.shape[-1] > _FEW_CHANNELS
    )


def _anchored(part: Part, best: Hypothesis) -> np.ndarray | float:
    """After a deep shuffle of fixed lines, wrong runs hold together almost as well as the truth.

    So what needs no model must agree that each line lies beside its own neighbours, from the centre out to itself.
    """
    places, values = part.places, part.by_slot.values
    if not (places.fixed and places.lines is not None and places.lines.shape[-1] == 1 and best.is_deep):
        return 1.0
    order = best.sources[places.sequence]
    near = (
        relatedness(values[order, 0, 0]) if _has_tour(part.by_slot) else nearness(part.readouts)[np.ix_(order, order)]
    )
    if (share := adjacent_share(near)) < _MOSTLY:  # runs of every second or third line
        return share
    if not _has_tour(part.by_slot):
        return 1.0
    fits = best.fit.correlation[0, places.sequence]
    dips = np.minimum(fits[1:], fits[:-1]) < _DIP * median_filter(fits, 9, mode="reflect")[1:]
    run = np.append(0, np.cumsum(dips & strangers(near)))[np.argsort(places.sequence)]
    return np.where(run == run[places.innermost], 1, 1 / (run.max() + 1))


class _Search:
    """`best` is the likeliest arrangement that any start led to."""

    def __init__(self, prior: Prior, first: Fit) -> None:
        self.prior, self._signals, self._places = prior, first.signals, first.signals.places
        self._slots = prior.references[STORED]
        self.is_small = len(self._slots) * (self._places.coord.shape[-1] - 1) ** 2 <= _MANY_SLOTS
        self._rivals: list[Hypothesis] = []
        self._costs: dict[tuple[bytes, str], float] = {}
        self._tried = {first.sources.tobytes()}
        self.best = Hypothesis(first)
        self._rivals.append(self._keep_better(Hypothesis(climb(first, prior.matrix(STORED)))))

    def odds(self, new: Hypothesis, old: Hypothesis) -> float:
        """In nats. The lines' energies back the evidence or choose among shuffles, but alone they move nothing."""
        costs = [self._cost(one.fit, one.sources, one.reference) for one in (new, old)]
        energy = self.prior.misplaced_energy(old.sources) - self.prior.misplaced_energy(new.sources)
        advantage = new.fit.advantage(old.fit)
        limits = [-costs[0] + min(advantage, 0), costs[1] + max(advantage, 0)]
        # Swapped halves leave the image as it is but for a phase, so there the energies are the evidence.
        for side, one in enumerate((old, new)):
            if one.reference == HALVES_SWAPPED and abs(advantage) < DECISIVE:
                limits[side] = (2 * side - 1) * np.inf
        return advantage - costs[0] + costs[1] + min(max(float(energy), limits[0]), limits[1])

    def try_named_orders(self, stored: Fit) -> None:
        if self._is_settled():
            return
        names = self.prior.plausible
        if self._places.distance is None:  # their energies are all alike
            names = sorted(names[:_IMAGES_TRIED], key=lambda name: -stored.total(self.prior.references[name]))
        for name in names[:_NAMES_TRIED]:
            if self.odds(Hypothesis(Fit(self._signals, self.prior.references[name]), name), self.best) > -DECISIVE:
                self._challenge(self.prior.references[name], name)

    def try_blocks(self, stored: Fit, near: np.ndarray) -> bool:
        """Among many slots a free search is slow, and fits noise. Returns whether the likeliest blocks explain them."""
        if self.best.reference != STORED or self._is_settled():
            return False
        hints = likely_block_sizes(near, 3, hinted=True)
        sizes = list(dict.fromkeys(filter(None, [*hints[:1], likely_block_size(self.best.sources), *hints[1:]])))
        # The rows of a volume pass for blocks too, and within them its mirror image would fit.
        for size in sorted(sizes) if self._places.coord.shape[-1] > 2 else sizes:
            local = _Search(self.prior.within(size), stored)
            if self._places.fixed:
                local._challenge(grow_chain(stored, local.prior.matrix(STORED), near), STORED)
            local.explore()
            if self.odds(local.best, self.best) > -DECISIVE and local.best.fit.explained > WELL_EXPLAINED:
                self.best, self._rivals, self.prior = local.best, local._rivals, local.prior
                return True
            self._rivals.append(self._keep_better(local.best))
        return False

    def try_local_shuffles(self, stored: Fit, near: np.ndarray) -> None:
        """Each is a search of its own, in which the truth has few rivals."""
        count = int(np.clip(_SLOTS_SEARCHED // len(near), 2, 4))
        hinted = self.best.fit.explained > WELL_EXPLAINED or not self._places.fixed
        sizes = likely_block_sizes(near, 2 if hinted else count + 1, hinted=hinted)
        priors = [self.prior.within(size) for size in sizes[:count]]
        for prior in priors + [self.prior.no_further(_NEARBY)] * self._places.fixed:
            short = (smallest_block(self.best.sources) or 0) <= len(near) / 2 or self.best.reference != STORED
            if self._is_sound() and short and (self._has_moved() or prior not in priors):
                break
            local = _Search(prior, stored)
            local._challenge(grow_chain(stored, prior.matrix(STORED), near), STORED)
            local.explore()
            self._rivals += [*local._rivals, self._keep_better(local.best)]
        if self._has_moved() and self.best.reference == STORED and self._places.fixed:
            self._challenge(grow_chain(stored, self.prior.matrix(STORED), near), STORED)

    def try_tour(self) -> None:
        """A growth needs a model, and a shuffle of the whole frame leaves none to learn."""
        places, values = self._places, self._signals.values
        if not _has_tour(self._signals):
            return
        if self.prior.allowed.all() and (self.best.is_deep or not self.best.fit.explained > WELL_EXPLAINED):
            sources = tour(relatedness(values[:, 0, 0]))[np.argsort(places.sequence)]
            images = np.vstack([shifted(image, places) for image in (sources, mirrored(sources, places))])
            self._challenge(images[self.prior.misplaced_energy(images).argmin()], STORED)

    def explore(self) -> None:
        """Each better arrangement gives a better model, and so better starts."""
        for count in range(_ROUNDS if self.is_small else 2):
            previous = self.best
            for sources, reference in self._starts(count):
                self._challenge(sources, reference)
            if self.odds(self.best, previous) < DECISIVE:
                break

    def narrow(self) -> None:
        """If the moves reveal a block size, it also holds for the readouts that are too weak to show it."""
        if self.best.reference != STORED or not (size := likely_block_size(self.best.sources)):
            return
        prior, sources = self.prior.within(size), self.best.sources
        inside = assign(np.eye(len(sources))[sources] - len(sources) * ~prior.allowed)
        if (inside != sources).any():
            inner = _Search(prior, Fit(self._signals, inside))
            inner.explore()
            if self.odds(inner.best, self.best) < -DECISIVE:  # the freer search also fits more noise
                return
            self.best, self._rivals = inner.best, self._rivals + inner._rivals
        self.prior = prior

    def confidence(self) -> np.ndarray:
        """Against every swap, against the rivals that the search met and, on fixed places, against any other run."""
        fit, cost = self.best.fit, self.prior.matrix(reference := self.best.reference)
        against = logsumexp(-swap_losses(fit, cost), axis=1)
        rivals = sorted(self._rivals, key=lambda rival: rival.fit.advantage(fit))[-_RIVALS_KEPT:]
        if toured := self.best.is_deep and _has_tour(self._signals):  # `_anchored` and `upright` answer for whole runs
            rivals = []
        own = self.prior.description(fit.sources, reference)
        for sources in {rival.sources.tobytes(): rival.sources for rival in rivals}.values():
            for other, gained in splices(fit, sources, self.prior.energy):
                if (differs := other != fit.sources).sum() > 2:
                    dearer = float(self.prior.description(other, reference) - own)
                    if gained - dearer > -DECISIVE:  # only now is its luck worth working out
                        dearer = self._cost(fit, other, reference) - self._cost(fit, fit.sources, reference)
                    against[differs] = np.maximum(against[differs], gained - dearer)
        for rival in rivals:
            differs = rival.sources != fit.sources
            against[differs] = np.maximum(against[differs], self._odds_despite_model_error(rival))
        in_runs = run_confidence(fit, cost) if self._places.fixed else np.ones(len(cost))
        if toured:  # a doubt about the first place is one about the shift of its whole run
            in_runs[self._places.innermost] = 1
        return np.asarray(np.minimum(expit(-against), in_runs))

    def upright(self) -> float:
        """The probability of the image among its likeliest shifts and mirror images."""
        best, against = self.best, [0.0]
        for images in self._images() if self._places.fixed else []:
            sources, reference = self._cheapest(images[(images != best.sources).any(axis=1)])
            other = Hypothesis(Fit(self._signals, sources), reference)
            # The two fit alike but for the one seam that a shift moves, and small differences mean nothing.
            advantage, seam = other.fit.advantage(best.fit), 2 * max(best.fit.nats(best.fit.correlation).min(), 0)
            odds = self.odds(other, best) - advantage + min(advantage + seam, 0)
            against.append(0 if odds > -DECISIVE else odds)
        if self._places.fixed and (lines := self._places.lines) is not None and best.reference == STORED:
            # Rows of a 3D grid that are each shifted as a whole give a sheared image, which fits almost as well.
            row = np.count_nonzero(lines[0, :, 0] == lines[0, self._places.innermost, 0])
            sheared = np.mean(best.sources != self._slots) > 0.25 and (smallest_block(best.sources) or 0) >= row
            against += [0.0] * bool(lines.shape[-1] > 1 and sheared)
        return float(np.exp(-logsumexp(against)))

    def _cost(self, fit: Fit, sources: np.ndarray, reference: str) -> float:
        """The description, and the luck that it takes for a real shuffle to leave the stored order fitting so well.

        Spokes of a moving object fit better if they are sorted by time, but a shuffle would have left no fit at all.
        """
        key = sources.tobytes(), reference
        if key not in self._costs:
            moves, luck = sources - self._slots, 0.0
            if reference == STORED and np.count_nonzero(moves) >= _MANY:
                like_it = np.argsort(self._slots + np.random.default_rng(0).permutation(moves), kind="stable")
                luck = 2 * fit.total(self._slots) - fit.total(sources) - fit.total(sources[like_it])
            elif reference == STORED:  # a far move should come from a place where the readout fits by chance alone
                far = sources[np.abs(moves) > _FAR]
                luck = float(np.sum(fit.worth[0, far, far] - fit.worth[0][:, far].mean(axis=0)))
            elif reference not in (STORED, HALVES_SWAPPED):  # it may only mirror the image, and fit better by chance
                total = max(fit.total(sources), 0)
                luck = MODEL_ERROR * total + 3 * np.sqrt(2 * total)  # a difference of two totals has this variance
            self._costs[key] = float(self.prior.description(sources, reference)) + max(luck, 0)
        return self._costs[key]

    def _odds_despite_model_error(self, rival: Hypothesis) -> float:
        """Vuong's test. Two arrangements that each fit better in many places are both likely to be wrong."""
        mine, theirs = (one.fit.nats(one.fit.correlation)[0, np.argsort(one.sources)] for one in (self.best, rival))
        moved = np.argsort(rival.sources) != np.argsort(self.best.sources)
        if np.count_nonzero(moved & (np.abs(mine - theirs) > WORTHWHILE)) < _MANY:
            return -np.inf
        odds, advantage = self.odds(rival, self.best), rival.fit.advantage(self.best.fit)
        # Fixed places have many wrong orders that hold together. Elsewhere only the rival's gains cast doubt.
        spread = len(mine) * np.var(mine - theirs) if self._places.fixed else 2 * np.sum((theirs - mine).clip(0) ** 2)
        doubted = -(min(advantage, 0) ** 2) / (spread + 1) / 2
        return float(max(odds, doubted + min(odds - advantage, 0)))

    def _starts(self, count: int) -> Iterator[tuple[np.ndarray, str]]:
        """Each is made from the best arrangement at that moment."""
        places, reference = self._places, self.best.reference
        cost = self.prior.matrix(reference)
        if (places.fixed or self._has_moved() or not self._is_sound()) and not self._is_settled():
            yield from ((sources, reference) for sources in self._growths(cost, count))
        if self._has_moved():
            yield self._cheapest(np.vstack(self._images()))
        # Readouts that are all some slots late fit a turned image, but for one seam.
        if self._has_moved() and not places.fixed and not self._is_settled():
            yield max(self._images()[0][1:_IMAGES_TRIED], key=self.best.fit.total), STORED

    def _growths(self, cost: np.ndarray, count: int) -> Iterator[np.ndarray]:
        places, before = self._places, self.best.sources
        yield (grown := grow(self.best.fit, cost))
        if (grown == before).all() and self._has_moved() and self._is_sound():
            return
        if places.fixed and places.lines is not None:
            # Filters can adapt to a regular error, such as lines swapped in pairs. Those for the next line alone
            # can at worst be mirrored.
            taps = places.lines.shape[-1]
            yield grow(self.best.fit, cost, taps=taps)
            yield grow(Fit(self._signals, mirrored(self.best.sources, places)), cost, taps=taps)
        if self._has_moved() or not self._is_sound():  # the first few choices of a growth are the least sure
            yield grow(self.best.fit, cost, start=places.slots * (count + 1) * 3 // 10 % places.slots)

    def _has_moved(self) -> bool:
        return bool((self.best.sources != self._slots).any())

    def _is_settled(self) -> bool:
        """A line that differs from frame to frame is predicted by its own copies, so no wrong order is sound.

        Among many lines, some always lack a copy, and a search from scratch would take most of the time.
        """
        lines = self._places.lines is not None and not self._places.fixed
        return lines and (self._is_sound() or not self.is_small) and self.best.fit.explained > WELL_EXPLAINED

    def _is_sound(self) -> bool:
        """Whether nearly every readout is clearly predicted. A search that has lost its way leaves seams."""
        fit = self.best.fit
        correlation = fit.correlation[fit.predicted.any(axis=-1) & fit.stored[:, fit.sources].any(axis=-1)]
        return bool(correlation.size and np.quantile(correlation, 0.02) > _CLEARLY)

    def _images(self) -> list[np.ndarray]:
        sources, places = self.best.sources, self._places
        return [shifted(image, places) for image in (sources, mirrored(sources, places))[: 1 + places.fixed]]

    def _cheapest(self, images: np.ndarray) -> tuple[np.ndarray, str]:
        """The image with the shortest description, and the reference for it."""
        prior, found = self.prior, []
        for name in dict.fromkeys([STORED, self.best.reference, *prior.plausible[: 2 * _NAMES_TRIED]]):
            some = images[
                np.argsort(prior.matrix(name)[self._slots, images].sum(axis=1), kind="stable")[:_IMAGES_TRIED]
            ]
            costs = prior.description(some, name) + prior.misplaced_energy(some)
            found.append((costs.min(), some[costs.argmin()], name))
        return min(found, key=lambda one: one[0])[1:]

    def _challenge(self, sources: np.ndarray, reference: str) -> None:
        """Climb from `sources`, and keep the better arrangement, with the best runs of the other."""
        if (sources == self.best.sources).all():
            self._keep_better(Hypothesis(self.best.fit, reference))
            return
        if sources.tobytes() in self._tried or not self.prior.allowed[self._slots, sources].all():
            return
        self._tried.add(sources.tobytes())
        fit = Fit(self._signals, sources)
        if fit.advantage(self.best.fit) < -_HOPELESS * self.best.fit.nats(self.best.fit.correlation).sum():
            return
        self._rivals.append(self._keep_better(Hypothesis(climb(fit, self.prior.matrix(reference)), reference)))
        fit, cost = self.best.fit, self.prior.matrix(self.best.reference)
        merged = fit.sources
        for spliced, gained in splices(fit, self._rivals[-1].sources, cost):
            if gained > WORTHWHILE:
                merged = np.where(spliced != fit.sources, spliced, merged)
        if merged is not fit.sources:
            self._keep_better(Hypothesis(climb(Fit(self._signals, merged), cost), self.best.reference))

    def _keep_better(self, rival: Hypothesis) -> Hypothesis:
        """Returns the other."""
        ranks = [list(self.prior.references).index(one.reference) for one in (rival, self.best)]
        # Two named orders may be mirror images, between which chance must not decide.
        if self.odds(rival, self.best) > (DECISIVE * np.sign(ranks[0] - ranks[1]) * all(ranks) or WORTHWHILE):
            self.best, rival = rival, self.best
        return rival
