"""Ways to propose a better arrangement. None of them decides anything."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.optimize import linear_sum_assignment

from .evidence import Evidence
from .links import Links
from .prior import FORBIDDEN

_RIVALS = 3
_BEAM_VALUES = 2**24  # bounds the work of one growth


def assign(worth: np.ndarray) -> np.ndarray:
    """The arrangement of greatest total `worth` (places, candidates), if the predictions stayed as they are."""
    slots = len(worth)
    directions = worth.reshape(slots, -1, slots)
    places, stored = linear_sum_assignment(directions.max(axis=1), maximize=True)
    return np.asarray(stored + slots * directions[places, :, stored].argmax(axis=1))


def outwards(links: Links, start: int) -> np.ndarray:
    """The places from `start` on, each time the one that is most strongly linked to those before it."""
    coupling = links.coupling + links.coupling.T
    pull, sequence = -1e-9 * np.abs(np.arange(len(coupling)) - start), []
    for _ in coupling:
        sequence.append(int(pull.argmax()))
        pull += coupling[sequence[-1]]
        pull[sequence[-1]] = -np.inf
    return np.array(sequence)


def grow(teacher: Evidence, cost: np.ndarray, sequence: np.ndarray, *, taps: int | None = None) -> np.ndarray:
    """Fill the places in `sequence`, each predicted from those filled so far, keeping the best few beginnings.

    This needs no first guess, so it escapes the arrangements in which a whole run of readouts is wrong together.
    Only the first `taps` are used, and their filters are learned in the arrangement of `teacher`.
    """
    slots, signals, evidence = teacher.slots, teacher.signals, teacher
    if signals.links.taps > 1:
        evidence = Evidence(replace(signals, links=signals.links.backwards(sequence, taps)), teacher.sources)
    width = int(np.clip(_BEAM_VALUES // (slots * signals.values[0].size * signals.links.place.shape[-1]), 12, 128))
    beams, totals, used = np.full((1, slots), -1), np.zeros(1), np.zeros((1, slots), bool)
    # The last step at which each readout has a place to go to.
    due = slots - 1 - (cost[sequence[::-1], :slots] < FORBIDDEN).argmax(axis=0)
    for step, place in enumerate(sequence):
        wanted = np.tile(~used.all(axis=0), cost.shape[1] // slots if step else 1)
        allowed = np.flatnonzero(wanted & (cost[place, : len(wanted)] < FORBIDDEN))
        if not allowed.size:
            return teacher.sources
        overdue = ~used & (due == step)
        barred = used[:, allowed % slots] | (overdue.sum(axis=1, keepdims=True) > overdue[:, allowed % slots])
        worth = totals[:, None] - cost[place, allowed] - FORBIDDEN * barred
        if step:
            worth += 2 * teacher.nats * teacher.gains(evidence.predict(beams, np.full(len(beams), place)), allowed)
        best = np.argsort(-worth, axis=None)[:width]
        best = best[worth.flat[best] > -FORBIDDEN / 2]
        if not best.size:
            return evidence.sources
        parent, choice = np.divmod(best, len(allowed))
        beams, totals, used = beams[parent], worth.flat[best], used[parent]
        beams[:, place] = allowed[choice]
        used[np.arange(len(best)), allowed[choice] % slots] = True
    return beams[0]


def swap_losses(evidence: Evidence, cost: np.ndarray) -> np.ndarray:
    """(places, places): the nats lost by swapping two readouts, or on the diagonal by turning one round."""
    slots, sources = evidence.slots, evidence.sources
    places = np.arange(slots)
    worth = evidence.nats * evidence.gains(evidence.predictions) - cost
    now = worth[places, sources]
    losses = now[:, None] + now - worth[:, sources] - worth[:, sources].T
    losses[places, places] = FORBIDDEN

    # Close readouts predict each other, so the likely swaps are tried with the predictions made afresh.
    rivals = np.argsort(losses, axis=1)[:, :_RIVALS]
    pairs = np.unique(np.sort(np.column_stack([places.repeat(rivals.shape[1]), rivals.ravel()]), axis=1), axis=0)
    pairs = pairs[losses[tuple(pairs.T)] < FORBIDDEN / 2]
    for some in np.array_split(pairs, len(pairs) // 128 + 1) if len(pairs) else []:
        here, there = some.ravel(), some[:, ::-1].ravel()
        trials = np.tile(sources, (len(here), 1))
        trials[np.arange(len(here)), there] = sources[here]
        gains = evidence.paired_gains(evidence.predict(trials, here), sources[there])
        lost = now[here] - evidence.nats * gains + cost[here, sources[there]]
        losses[here, there] = lost.reshape(-1, 2).sum(axis=1).repeat(2)
    if worth.shape[1] > slots:
        losses[places, places] = now - worth[places, (sources + slots) % (2 * slots)]
    return losses


def best_swaps(sources: np.ndarray, losses: np.ndarray, most: int) -> np.ndarray:
    """Make up to `most` of the swaps that gain, the best first, each readout in one at most."""
    slots, swapped = len(sources), sources.copy()
    gaining = np.argwhere(np.triu(losses < 0))
    for a, b in gaining[np.argsort(losses[tuple(gaining.T)])]:
        if most and swapped[a] == sources[a] and swapped[b] == sources[b]:
            swapped[[a, b]] = sources[[b, a]] if a != b else (sources[a] + slots) % (2 * slots)
            most -= 1
    return swapped


def splices(sources: np.ndarray, other: np.ndarray) -> Iterator[np.ndarray]:
    """`sources` with one stretch of places taken from `other`, for each stretch in which the two differ."""
    slots = len(sources)
    origin = np.argsort(sources % slots)[other % slots]
    ends = np.flatnonzero(np.maximum.accumulate(origin) == np.arange(slots)) + 1
    for start, stop in pairwise([0, *ends]):
        if (sources[start:stop] != other[start:stop]).any():
            yield np.concatenate([sources[:start], other[start:stop], sources[stop:]])


def balanced(odds: np.ndarray) -> np.ndarray:
    """Scale the rows and columns of each matrix in `odds` to sum to 1."""
    columns = np.ones_like(odds[..., :1])
    for _ in range(12):
        rows = 1 / (odds @ columns)
        columns = 1 / (odds.swapaxes(-1, -2) @ rows)
    return np.asarray(odds * rows * columns.swapaxes(-1, -2))


def block_size_of_most(places: np.ndarray, sources: np.ndarray, slots: int) -> int | None:
    """The smallest block that holds nearly all these moves, if they are too many to have fitted in by chance."""
    sizes = range(2, slots // 2 + 1) if len(places) >= 8 else []
    share = 0.85 if len(places) >= 100 else 0.93
    return next((size for size in sizes if np.mean(places // size == sources // size) >= share), None)
