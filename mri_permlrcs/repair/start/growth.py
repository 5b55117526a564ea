"""A beam search that fills the places one by one, each judged by those filled before it.

It needs no first guess at the order, so it escapes arrangements in which a whole run of readouts is wrong together.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import softmax

from ...model.heldout.links import line_links
from ...model.heldout.predictor import Predictor
from ..judge import Fit
from ..prior import FORBIDDEN

_WORK = 2**21  # values predicted in one growth, which sets the width of the beam
_WIDTHS = (12, 40)
_LAG = 12  # places. A choice is final after so many more, which keeps the beam for the choices that are open

Score = Callable[[int, np.ndarray, np.ndarray], np.ndarray]  # a place, the beams, the free readouts: (beams, free)


def grow(fit: Fit, cost: np.ndarray, *, taps: int | None = None, start: int | None = None) -> np.ndarray:
    """An arrangement, under the model of `fit`. A line is predicted by `taps` others, and `start` is filled first."""
    sequence = _sequence(fit, start)
    return _arrangement(fit, _choices(_by_model(fit, sequence, taps), cost, sequence, _width(fit)))


def grow_chain(fit: Fit, cost: np.ndarray, nearness: np.ndarray) -> np.ndarray:
    """An arrangement in which each readout is near to the one before it. `nearness` is in nats, for each pair."""
    sequence = fit.signals.places.sequence
    before = np.roll(sequence, 1)[np.argsort(sequence)]

    def score(place: int, beams: np.ndarray, free: np.ndarray) -> np.ndarray:
        return np.asarray(nearness[beams[:, before[place], None], free] * (place != sequence[0]))

    return _arrangement(fit, _choices(score, cost, sequence, _WIDTHS[1]))


def run_confidence(fit: Fit, cost: np.ndarray) -> np.ndarray:
    """For each place, the probability of its readout among all the ways to fill it and the next few places."""
    confidence, sequence = np.zeros(len(cost)), _sequence(fit, None)
    for place, _, probability in _choices(_by_model(fit, sequence, None), cost, sequence, _width(fit), fit.sources):
        confidence[place] = probability
    return confidence


def _choices(
    score: Score, cost: np.ndarray, sequence: np.ndarray, width: int, follow: np.ndarray | None = None
) -> Iterator[tuple[int, int, float]]:
    """Each place with its readout and that readout's probability. With `follow`, the readouts are those."""
    slots = len(cost)
    # What each readout costs at the least if it is left for later. Without it, awkward ones would be put off.
    later = np.vstack([np.minimum.accumulate(cost[sequence[:0:-1]])[::-1], np.zeros(slots)])
    beams, totals, used = np.full((1, slots), -1), np.zeros(1), np.zeros((1, slots), bool)
    for step in range(slots + _LAG):
        if step < slots:
            place = sequence[step]
            free = np.flatnonzero(~used.all(axis=0) & (cost[place] < FORBIDDEN))
            worth = totals[:, None] + score(place, beams, free) - cost[place, free]
            outlook = np.where(used[:, free], -np.inf, worth - (~used @ later[step])[:, None] + later[step, free])
            kept = np.argpartition(-outlook, min(width, outlook.size - 1), axis=None)[:width] if free.size else free
            kept = kept[outlook.flat[kept] > -FORBIDDEN / 2]
            if follow is not None:
                leader = (beams[:, sequence[:step]] == follow[sequence[:step]]).all(axis=1)
                kept = np.union1d(kept, np.flatnonzero(leader[:, None] & (free == follow[place])))
            if not kept.size:
                return
            parent, choice = np.divmod(kept, len(free))
            beams, totals, used, odds = beams[parent], worth.flat[kept], used[parent], outlook.flat[kept]
            beams[:, place] = free[choice]
            used[np.arange(len(kept)), free[choice]] = True
        if step >= _LAG:
            place = sequence[step - _LAG]
            readout = beams[odds.argmax(), place] if follow is None else follow[place]
            agree = beams[:, place] == readout
            yield place, readout, float(softmax(odds)[agree].sum())
            beams, totals, used, odds = beams[agree], totals[agree], used[agree], odds[agree]


def _arrangement(fit: Fit, choices: Iterator[tuple[int, int, float]]) -> np.ndarray:
    """That of `fit`, if the search ran into a dead end."""
    found = {place: readout for place, readout, _ in choices}
    return np.array([found[place] for place in sorted(found)]) if len(found) == len(fit.sources) else fit.sources


def one_sided(fit: Fit, sequence: np.ndarray, taps: int | None) -> Predictor:
    """The model of `fit`, for places that are filled in this `sequence`. Fixed lines need other filters for that."""
    signals, rank = fit.signals, np.argsort(sequence)
    if not signals.places.fixed or (lines := signals.places.lines) is None:
        return fit.predictor
    links = line_links(lines, signals.places.valid, rank < rank[:, None], other_frames=False, taps=taps or signals.taps)
    return Predictor(signals, fit.values, links)


def _by_model(fit: Fit, sequence: np.ndarray, taps: int | None) -> Score:
    signals, predictor = fit.signals, one_sided(fit, sequence, taps)

    def score(place: int, beams: np.ndarray, free: np.ndarray) -> np.ndarray:
        predicted = fit.units(predictor.predict_one(place, beams, signals.values))[0]
        # Each link counts once here, where a held-out prediction counts it from both ends.
        return 2 * fit.nats(predicted @ fit.stored[0, free].T)

    return score


def _width(fit: Fit) -> int:
    return int(np.clip(_WORK // fit.values.size, *_WIDTHS))


def _sequence(fit: Fit, start: int | None) -> np.ndarray:
    """From `start` outwards. By default that is the centre of k-space, where the signal is strongest."""
    places = fit.signals.places
    start = places.innermost if start is None else start
    if places.fixed and places.lines is not None:
        middle = int(np.flatnonzero(places.sequence == start)[0])
        return np.concatenate([places.sequence[middle:], places.sequence[:middle][::-1]])
    coupling = fit.signals.links.coupling + fit.signals.links.coupling.T
    pull, sequence = -1e-9 * np.abs(np.arange(places.slots) - start), []
    for _ in coupling:
        sequence.append(int(pull.argmax()))
        pull += coupling[sequence[-1]]
        pull[sequence[-1]] = -np.inf
    return np.array(sequence)
