"""An order for each frame. Nothing in a frame predicts that frame, so given the others it is a linear assignment."""

import numpy as np
from scipy.special import expit, logsumexp

from .judge import DECISIVE, Fit
from .moves import assign, plain_swap_losses
from .part import MOST_SLOTS, Part
from .placement import Placement, calibrated, likely_block_size
from .prior import FORBIDDEN, Prior, description, move_cost
from .shared_order import shared_order
from .start.annealing import Annealing

_STARTS = 4
_MOST_UPDATES = 12
_WIDE_BLUR = 6  # passes
_USUAL_BLOCK = 4  # slots; lines twice as far apart are not exchanged unless the block size says so


def frame_orders(part: Part, block_size: int | None, shared: np.ndarray) -> Placement:
    """The best of the `shared` order and of searches from scratch."""
    places = part.places
    stored = Fit(part.by_like_frame, np.tile(np.arange(places.slots), (places.frames, 1)))
    cost = pairing_costs(part, block_size)
    found = [climb_frames(Fit(part.by_like_frame, np.tile(shared, (places.frames, 1))), cost)]
    if block_size is None:
        first = _best([found[0], guess_frames(part, stored, cost)], cost)
        cost = pairing_costs(part, block_size := likely_block_size(first.sources))
        found = [climb_frames(Fit(part.by_like_frame, assign(first.worth - cost)), cost)]
    for seed in range(1 if places.fixed else _STARTS):
        annealing = Annealing(_best(found, cost), cost, part.readouts.strength)
        guess = annealing.guess(seed, blocks_known=block_size is not None)
        starts = [guess, annealing.loosened(guess, blur=_WIDE_BLUR)]
        if places.lines is None and not places.fixed:
            starts.append(annealing.loosened(max(_late(guess, block_size), key=found[0].total), blur=1))
        found.append(_best([climb_frames(Fit(part.by_like_frame, start), cost) for start in starts], cost))

    # Frames that agree with each other can still be wrong together.
    best, upright = _best(found, cost), 1.0
    if places.fixed:
        agreed = part.arranged(best.sources)
        together = shared_order(agreed, Prior.of(agreed, block_size))
        best, limit, upright = (
            Fit(part.by_like_frame, best.sources[:, together.sources]),
            together.confidence,
            together.upright,
        )
    elif places.lines is not None:
        best, limit = _order_lines(part, best, cost, block_size)
    else:
        limit = _reproduced(best, found, cost)
    against = logsumexp(-plain_swap_losses(best.worth - cost, best.sources), axis=2)
    order = Placement(best.sources, np.minimum(calibrated(expit(-against)), limit), float(description(best.sources)))
    return order.facing(upright) if best.advantage(stored) - order.cost >= DECISIVE else order.given_up()


def pairing_costs(part: Part, block_size: int | None) -> np.ndarray:
    """(frames, places, stored readouts)."""
    place = np.arange(part.places.slots)
    block = place // (block_size or len(place))
    onto_padding = ~part.places.valid[:, :, None] & part.readouts.present[:, None] & (place[:, None] != place)
    return np.where((block[:, None] == block) & ~onto_padding, move_cost(place[:, None] - place), FORBIDDEN)


def guess_frames(part: Part, fit: Fit, cost: np.ndarray) -> Fit:
    """One search from scratch."""
    guess = Annealing(fit, cost, part.readouts.strength).guess(0, blocks_known=False)
    return climb_frames(Fit(fit.signals, guess), cost)


def climb_frames(fit: Fit, cost: np.ndarray) -> Fit:
    """Perm-AltGDMin, in which odd and even frames take turns at the P update."""
    unchanged = 0
    for step in range(_MOST_UPDATES):
        sources, turn = fit.sources.copy(), slice(step % 2, None, 2)
        sources[turn] = assign(fit.worth[turn] - cost[turn])
        unchanged = (unchanged + 1) * (sources == fit.sources).all()
        if unchanged == 2:
            break
        fit = fit if unchanged else Fit(fit.signals, sources)
    return fit


def _best(fits: list[Fit], cost: np.ndarray) -> Fit:
    return max(fits, key=lambda fit: fit.advantage(fits[0]) - np.take_along_axis(cost, fit.sources[..., None], 2).sum())


def _late(sources: np.ndarray, block_size: int | None) -> list[np.ndarray]:
    """With all readouts some slots late within their blocks. That nearly fits a turned image."""
    place = np.arange(sources.shape[1])
    size = block_size or len(place)
    first = place // size * size
    length = np.minimum(size, len(place) - first)
    return [sources[:, first + (place - first + shift) % length] for shift in range(1, min(max(size, 2), 32))]


def _reproduced(best: Fit, found: list[Fit], cost: np.ndarray) -> np.ndarray:
    """What one search alone has found is as likely to be a cluster of spokes that are wrong together."""
    repeats = np.sum([best.sources == other.sources for other in found], axis=0)
    return np.where((repeats > 1) | (best.sources == np.arange(cost.shape[1])).all(), 1, 1 / len(found))


def _order_lines(part: Part, fit: Fit, cost: np.ndarray, block_size: int | None) -> tuple[Fit, np.ndarray]:
    """Ask the lines beside each line of k-space whether it is in its place. Returns the confidence in that too."""
    lines, line = part.places.distinct_lines
    if len(lines) > MOST_SLOTS:
        return fit, np.zeros(line.shape)
    for attempts_left in range(_STARTS)[::-1]:
        table = part.arranged(fit.sources).merged_lines()
        order = shared_order(table, Prior.of(table, None).no_further(2 * (block_size or _USUAL_BLOCK)))
        if not (order.moved.any() and attempts_left):
            break
        sums = np.zeros((len(lines), *fit.values.shape[2:]), np.complex64)
        np.add.at(sums, line.T, fit.values * part.readouts.strength[:, None, None, None] ** 2)
        worth = fit.nats(fit.units(sums[order.sources[line.T]]) @ fit.stored.swapaxes(1, 2))
        fit = climb_frames(Fit(fit.signals, assign(worth - cost)), cost)
    return fit, (order.confidence * ~order.moved)[line]
