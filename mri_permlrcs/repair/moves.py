"""The P update: the best arrangement for the model as it is, by linear assignment and by swaps."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.optimize import linear_sum_assignment

from .judge import Fit, arrange
from .prior import FORBIDDEN

WORTHWHILE = 1.0  # nats; smaller gains are not worth another round
_MOST_UPDATES = 12
_CREEPING = 1.0  # nats for each move: so little that the climb is fitting noise
_SPLICES_TRIED = 12
_SWAPS_TRIED = 3  # for each place


def climb(fit: Fit, cost: np.ndarray) -> Fit:
    """Perm-AltGDMin for an order that the frames share: update P, then fit the model again, until nothing gains."""
    for _ in range(_MOST_UPDATES):
        sources = next((new for new in _updates(fit, cost) if gain(fit, new, cost) > WORTHWHILE), None)
        if sources is None:
            break
        before, fit = fit, Fit(fit.signals, sources)
        if fit.advantage(before) < _CREEPING * np.count_nonzero(sources != before.sources):
            break
    return fit


def gain(fit: Fit, sources: np.ndarray, cost: np.ndarray) -> float:
    """The log odds of `sources` against the arrangement of `fit`, under its model."""
    if (sources == fit.sources).all():
        return 0.0
    places = np.arange(len(sources))
    dearer = cost[places, sources].sum() - cost[places, fit.sources].sum()
    return float(fit.total(sources) - fit.nats(fit.correlation).sum() - dearer)


def assign(worth: np.ndarray) -> np.ndarray:
    """The arrangements of greatest total `worth` (..., places, stored readouts)."""
    each = [linear_sum_assignment(matrix, maximize=True)[1] for matrix in worth.reshape(-1, *worth.shape[-2:])]
    return np.reshape(each, worth.shape[:-1])


def plain_swap_losses(worth: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """(..., places, places): the nats lost by each swap, if the predictions stay as they are."""
    placed = np.take_along_axis(worth, sources[..., None, :], -1)
    now = np.diagonal(placed, axis1=-2, axis2=-1)
    return np.asarray(now[..., None] + now[..., None, :] - placed - placed.mT + FORBIDDEN * np.eye(worth.shape[-1]))


def swap_losses(fit: Fit, cost: np.ndarray) -> np.ndarray:
    """Close readouts predict each other, so the likeliest swaps are tried with the predictions made afresh."""
    sources, places = fit.sources, np.arange(len(fit.sources))
    worth = fit.worth[0] - cost
    losses = plain_swap_losses(worth, sources)
    rivals = np.argsort(losses, axis=1)[:, :_SWAPS_TRIED]
    pairs = np.unique(np.sort(np.column_stack([places.repeat(rivals.shape[1]), rivals.ravel()]), axis=1), axis=0)
    pairs = pairs[losses[*pairs.T] < FORBIDDEN / 2]
    for start in range(0, len(pairs), 128):
        here, there = pairs[start : start + 128].ravel(), pairs[start : start + 128, ::-1].ravel()
        trials = np.tile(sources, (len(here), 1))
        trials[np.arange(len(here)), there] = sources[here]
        predicted = fit.units(fit.predictor.predict_at(here, trials, fit.signals.values))[0]
        new = fit.nats(np.vecdot(predicted, fit.stored[0, sources[there]])) - cost[here, sources[there]]
        losses[here, there] = (worth[here, sources[here]] - new).reshape(-1, 2).sum(axis=1).repeat(2)
    return losses


def splices(fit: Fit, other: np.ndarray, cost: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """The arrangement with each run of places in turn taken from `other`, where both hold the same readouts.

    Each comes with its gain. That is exact for the likeliest; for the rest it is what the run gains within `other`.
    """
    sources, places = fit.sources, np.arange(len(other))
    ends = np.flatnonzero(np.maximum.accumulate(np.argsort(sources)[other]) == places) + 1
    runs = [slice(start, stop) for start, stop in pairwise([0, *ends]) if stop > start + 1]
    rough = np.zeros(len(places))
    if len(runs) > _SPLICES_TRIED:
        values = arrange(fit.signals.values, other)
        nats = fit.nats(np.vecdot(fit.units(fit.predictor.predict(values)), fit.units(values)))
        rough = (nats - fit.nats(fit.correlation))[0] - cost[places, other] + cost[places, sources]
    for rank, run in enumerate(sorted(runs, key=lambda run: -rough[run].sum())):
        spliced = np.concatenate([sources[: run.start], other[run], sources[run.stop :]])
        yield spliced, gain(fit, spliced, cost) if rank < _SPLICES_TRIED else float(rough[run].sum())


def _updates(fit: Fit, cost: np.ndarray) -> Iterator[np.ndarray]:
    """The assignment first. It moves all readouts at once and so may overshoot, which fewer and fewer swaps do not."""
    yield assign(fit.worth[0] - cost)
    losses = swap_losses(fit, cost)
    gaining = np.argwhere(np.triu(losses < 0))
    swaps, used = [], set[int]()
    for pair in gaining[np.argsort(losses[*gaining.T])]:
        if used.isdisjoint(pair):
            swaps.append(pair)
            used.update(pair)
    for count in sorted({len(swaps), min(len(swaps), 4), min(len(swaps), 1)} - {0}, reverse=True):
        sources, chosen = fit.sources.copy(), np.array(swaps[:count])
        sources[chosen] = sources[chosen[:, ::-1]]
        yield sources
