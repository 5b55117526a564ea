"""Fixed lines as a travelling salesman's tour, in which each line is followed by the one that it predicts best.

It moves whole runs at once, so it mends a deep shuffle whose lines hold together in runs that are joined wrongly.
"""

import numpy as np

from ...model.heldout.places import Places
from ..judge import Fit
from ..moves import assign
from ..placement import cycles
from ..prior import FORBIDDEN
from .growth import one_sided


def has_tour(places: Places) -> bool:
    return places.fixed and places.lines is not None and places.lines.shape[-1] == 1 and places.slots > 2


def tour(fit: Fit, taps: int | None) -> np.ndarray:
    """An arrangement, but for a cyclic shift. Karp's method: an assignment of successors, with its cycles joined."""
    sequence, worth = fit.signals.places.sequence, successions(fit, taps)
    after = assign(worth)
    while len(loops := cycles(after)) > 1:
        inner = min(loops, key=len)[:, None]
        outer = np.setdiff1d(sequence, inner)
        gains = worth[inner, after[outer]] + worth[outer, after[inner]]
        gains -= worth[inner, after[inner]] + worth[outer, after[outer]]
        row, column = np.unravel_index(gains.argmax(), gains.shape)
        pair = np.array([inner[row, 0], outer[column]])
        after[pair] = after[pair[::-1]]
    return np.asarray(fit.sources[sequence][loops[0]][np.argsort(sequence)])


def successions(fit: Fit, taps: int | None) -> np.ndarray:
    """(lines, lines), from the lowest up: the evidence that one is followed by the other, each with its present run."""
    sequence, sides = fit.signals.places.sequence, []
    for step in (1, -1):
        predicted = fit.units(one_sided(fit, sequence[::step], taps).predict(fit.values))[0, sequence]
        sides.append(np.roll(fit.nats(predicted @ fit.stored[0, fit.sources[sequence]].T), -step, axis=0))
    return np.asarray(sides[0] + sides[1].T - FORBIDDEN * np.eye(len(sequence)))


def exchange_odds(worth: np.ndarray) -> np.ndarray:
    """For each line of the ring 0, 1, ..., the odds of all the exchanges of two adjoining runs that would move it."""
    worth = np.roll(worth, -1, axis=1)
    odds = np.exp((worth - worth.diagonal()[:, None]).clip(-200, 200))  # that one line takes the successor of another
    onward = np.triu(odds, 1)
    exchanges = onward @ onward * odds.T  # among the lines after the first index, up to the second
    return np.roll(np.triu(exchanges.cumsum(axis=0), 1).sum(axis=1), 1)
