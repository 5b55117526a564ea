"""One order for all frames. The P updates climb only to the nearest peak, so they are given many starts.

`start` makes the guesses, `moves` climbs from them, `contest` keeps the best, and `confidence` says how sure it is.
"""

from collections.abc import Iterator

import numpy as np

from .confidence import confidence, upright
from .contest import IMAGES_TRIED, Contest, Hypothesis
from .judge import DECISIVE, WELL_EXPLAINED, Fit
from .moves import assign, climb
from .part import Part
from .patterns import reaches_far
from .placement import NEARBY, Placement, calibrated, likely_block_size
from .prior import STORED, Prior
from .start.growth import grow, grow_chain
from .start.magnitudes import likely_block_sizes, nearness
from .start.symmetry import mirrored, rotated, shifted
from .start.tour import has_tour, tour

# Bounds on the work.
_ROUNDS = 5
_MANY_SLOTS = 320  # in 2D; a line in 3D has four times the neighbours
_SLOTS_SEARCHED = 360  # over all the block sizes that are tried
_NAMES_TRIED = 4
_CLEARLY = 0.5  # the correlation of a readout that one of its two neighbours predicts well


def shared_order(part: Part, prior: Prior, *, thorough: bool = True, known: np.ndarray | None = None) -> Placement:
    """Unless `thorough`, the stored order is the only start. That shows if it is wrong, and no more.

    `known` is the outcome of a search before the latest correction, which need not be repeated if it still fits.
    """
    stored = Hypothesis(Fit(part.by_slot, prior.references[STORED]))
    contest = Contest(prior, stored.fit)
    if thorough:
        _search(contest, part, stored.fit, known)
    elif not contest.best.has_moved:
        return Placement(stored.sources, np.zeros(len(stored.sources)))
    best = contest.best
    belief, cost = calibrated(confidence(contest)), float(prior.description(best.sources, best.reference))
    found = Placement(best.sources, belief, cost, best.reference, prior.references[best.reference])
    return found.facing(upright(contest)) if contest.odds(best, stored) >= DECISIVE else found.given_up()


def _search(contest: Contest, part: Part, stored: Fit, known: np.ndarray | None) -> None:
    """The cheapest starts come first, and the dear ones are left out once the data are explained."""
    _try_named_orders(contest, stored)
    if known is not None and (known != contest.best.sources).any():
        contest.challenge(known)
    afresh = known is None or not _is_explained(contest)
    blocks_first = part.places.fixed or not _is_small(contest)
    if afresh and blocks_first:
        _try_blocks(contest, stored, nearness(part.readouts))
        _try_tours(contest)
    if _is_small(contest) or not (contest.best.has_moved and _is_explained(contest)):
        _explore(contest)
    if afresh and contest.best.is_deep:  # its runs may be right, and still be joined or turned wrongly
        _try_tours(contest)
        _try_rotations(contest, part.stream.angles[0])
    if afresh and not blocks_first and reaches_far(contest.best.sources):
        _try_blocks(contest, stored, nearness(part.readouts))
    _narrow(contest)
    contest.prior = contest.prior.given(contest.best.sources)


def _try_named_orders(contest: Contest, stored: Fit) -> None:
    if _is_settled(contest):
        return
    names, orders = contest.prior.plausible, contest.prior.references
    if contest.places.distance is None:  # their energies are all alike
        names = sorted(names[:IMAGES_TRIED], key=lambda name: -stored.total(orders[name]))
    for name in names[:_NAMES_TRIED]:
        if contest.odds(Hypothesis(Fit(stored.signals, orders[name]), name), contest.best) > -DECISIVE:
            contest.challenge(orders[name], name)


def _try_blocks(contest: Contest, stored: Fit, near: np.ndarray) -> None:
    """Fixed places have many wrong orders that hold together. Within its own blocks the truth has few rivals."""
    if _is_settled(contest):
        return
    fixed, small, slots = contest.places.fixed, _is_small(contest), len(near)
    hinted = not (small and fixed) or (_is_explained(contest) and not contest.best.has_moved)
    count = int(np.clip(_SLOTS_SEARCHED // slots, 2, 4)) + (not small)
    sizes = likely_block_sizes(near, stored.worth[0], count, hinted=hinted)
    if not small:
        _adopt_blocks(contest, stored, near, [*sizes[:1], likely_block_size(contest.best.sources), *sizes[1:]])
        return
    for size in sizes:
        if contest.best.has_moved and _is_local_and_sound(contest):
            break
        _search_within(contest, contest.prior.within(size), stored, near)
    if fixed and not _is_local_and_sound(contest):
        _search_within(contest, contest.prior.no_further(NEARBY), stored, near)
    if fixed and contest.best.has_moved and contest.best.reference == STORED:
        contest.challenge(grow_chain(stored, contest.prior.matrix(STORED), near))


def _adopt_blocks(contest: Contest, stored: Fit, near: np.ndarray, hints: list[int | None]) -> None:
    """Among many slots a free search is slow, and fits noise. So the first blocks that explain the data are kept."""
    sizes = list(dict.fromkeys(filter(None, hints)))
    # The rows of a volume pass for blocks too, and within them its mirror image would fit. So there the least go first.
    for size in sorted(sizes) if contest.places.coord.shape[-1] > 2 else sizes:
        local = _search_within(contest, contest.prior.within(size), stored, near)
        partial = size < sizes[0] and sizes[0] % size == 0 and not _is_sound(local)
        if _is_explained(local) and not partial and contest.odds(local.best, contest.best) > -DECISIVE:
            contest.best, contest.rivals, contest.prior = local.best, local.rivals, local.prior
            return


def _search_within(contest: Contest, prior: Prior, stored: Fit, near: np.ndarray) -> Contest:
    """A contest under a narrower prior, whose winner then enters the main one."""
    local = Contest(prior, stored)
    if contest.places.fixed:
        local.challenge(grow_chain(stored, prior.matrix(STORED), near))
    _explore(local)
    contest.rivals += local.rivals
    contest.enter(local.best)
    return local


def _try_tours(contest: Contest) -> None:
    """Each is made under the model of the last. One for the next line alone can be learned even in no order at all."""
    fit, prior = contest.best.fit, contest.prior
    if not (has_tour(contest.places) and prior.allowed.all() and (contest.best.is_deep or not _is_explained(contest))):
        return
    for taps in (1, 1, 1, None, None):
        images = shifted(tour(fit, taps), contest.places)
        sources = images[prior.misplaced_energy(images).argmin()]
        fit = climb(Fit(fit.signals, sources), prior.given(sources).matrix(STORED))
        contest.challenge(fit.sources)
        fit = fit if taps else contest.best.fit


def _try_rotations(contest: Contest, angles: np.ndarray) -> None:
    """In noise, spokes that are all turned by about the same angle fit almost as well as the truth."""
    if (
        contest.places.distance is None
        and contest.prior.allowed.all()
        and _is_small(contest)
        and not _is_sound(contest)
    ):
        for sources in rotated(contest.best.sources, angles):
            contest.enter(Hypothesis(climb(Fit(contest.signals, sources), contest.prior.matrix(STORED))))


def _explore(contest: Contest) -> None:
    """Each better arrangement gives a better model, and so better starts."""
    for count in range(_ROUNDS if _is_small(contest) else 2):
        previous, contest.prior = contest.best, contest.prior.given(contest.best.sources)
        if not _is_settled(contest):
            for sources in _growths(contest, count):
                contest.challenge(sources, previous.reference)
        if contest.best.has_moved:
            contest.challenge(*contest.cheapest(np.vstack(contest.images())))
        # Readouts that are all some slots late fit a turned image, but for one seam.
        if contest.best.has_moved and not contest.places.fixed and not _is_settled(contest):
            contest.challenge(max(contest.images()[0][1:IMAGES_TRIED], key=contest.best.fit.total))
        if contest.odds(contest.best, previous) < DECISIVE:
            break


def _growths(contest: Contest, count: int) -> Iterator[np.ndarray]:
    """Each is made under the best model at that moment."""
    places, before, cost = contest.places, contest.best, contest.prior.matrix(contest.best.reference)
    yield (grown := grow(before.fit, cost))
    if (grown == before.sources).all() and before.has_moved and _is_sound(contest):
        return
    if places.fixed and places.lines is not None:
        # Filters can adapt to a regular error, such as lines swapped in pairs. Those for the next line alone
        # can at worst be mirrored.
        taps = places.lines.shape[-1]
        yield grow(contest.best.fit, cost, taps=taps)
        yield grow(Fit(contest.signals, mirrored(contest.best.sources, places)), cost, taps=taps)
    if contest.best.has_moved or not _is_sound(contest):  # the first few choices of a growth are the least sure
        yield grow(contest.best.fit, cost, start=places.slots * (count + 1) * 3 // 10 % places.slots)


def _narrow(contest: Contest) -> None:
    """If the moves reveal a block size, it also holds for the readouts that are too weak to show it."""
    sources = contest.best.sources
    if contest.best.reference != STORED or not (size := likely_block_size(sources)):
        return
    prior = contest.prior.within(size)
    inside = assign(np.eye(len(sources))[sources] - len(sources) * ~prior.allowed)
    if (inside != sources).any():
        _explore(local := Contest(prior, Fit(contest.signals, inside)))
        if contest.odds(local.best, contest.best) < -DECISIVE:  # the freer search also fits more noise
            return
        contest.best, contest.rivals = local.best, contest.rivals + local.rivals
    contest.prior = prior


def _is_small(contest: Contest) -> bool:
    return bool(contest.places.slots * (contest.places.coord.shape[-1] - 1) ** 2 <= _MANY_SLOTS)


def _is_explained(contest: Contest) -> bool:
    return contest.best.fit.explained > WELL_EXPLAINED


def _is_sound(contest: Contest) -> bool:
    """Whether nearly every readout is clearly predicted. A search that has lost its way leaves seams."""
    fit = contest.best.fit
    correlation = fit.correlation[fit.predicted.any(axis=-1) & fit.stored[:, fit.sources].any(axis=-1)]
    return bool(correlation.size and np.quantile(correlation, 0.02) > _CLEARLY)


def _is_local_and_sound(contest: Contest) -> bool:
    return _is_sound(contest) and (contest.best.reference != STORED or not reaches_far(contest.best.sources))


def _is_settled(contest: Contest) -> bool:
    """A line that differs from frame to frame is predicted by its own copies, so no wrong order is sound.

    Among many lines, some always lack a copy, and a search from scratch would take most of the time.
    """
    lines = contest.places.lines is not None and not contest.places.fixed
    return lines and (_is_sound(contest) or not _is_small(contest)) and _is_explained(contest)
