"""The search for an arrangement of each frame on its own, against the other frames."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logsumexp

from ..finding import CONFIDENT
from .evidence import Evidence, Signals, freedom, gain, unit_rows
from .links import line_links
from .moves import assign, balanced, block_size_of_most
from .prior import FORBIDDEN, Prior, displacement_cost
from .readouts import Readouts
from .rules import DECISIVE, is_clear, is_decisive, retreat, settled_confidence
from .shared import SharedSearch
from .stretch import Stretch

_SHARPNESS = np.geomspace(1, 6, 20)  # the spread of the log odds among a place's candidates, round by round
_BLURS = ([1] * 14 + [0] * 6, [8] * 6 + [4] * 4 + [2] * 3 + [1] * 3 + [0] * 4)  # passes in each round, for two starts
_MEMORY = 0.25  # all frames move at once, and without it two could trade their errors for ever
_TEMPER = 0.5  # the predictions are noisy too
_STARTS = 4


@dataclass(frozen=True, eq=False)
class Alignment:
    """Arrays over (frames, places): the stored readout in each place, and the confidence in it."""

    sources: np.ndarray
    confidence: np.ndarray
    ambiguous: bool


class FrameSearch:
    """Nothing in a frame predicts that frame, so given the others its best arrangement is a linear assignment."""

    def __init__(self, stretch: Stretch, readouts: Readouts, block_size: int | None) -> None:
        self.stretch, self.readouts, self.block_size = stretch, readouts, block_size
        self.signals = stretch.signals(readouts, across_frames=True)
        if (places := stretch.places).lines is not None:
            # In a decaying series the frames that know best are far away, and a line seen once has only its neighbours.
            taps = 0 if places.fixed else 2
            links = line_links(places.lines, places.valid, places.times, across_frames=True, taps=taps, copies=24)
            self.signals = replace(self.signals, links=links)
        frames, slots = readouts.present.shape
        self._frame, self._place = np.arange(frames)[:, None], np.arange(slots)
        self.home = np.tile(self._place, (frames, 1))
        self._stored = self.signals.values.reshape(slots, frames, -1).swapaxes(0, 1)
        self._units = _units(self._stored)
        # Noisy readouts get a weak vote, or those that happen to match would confirm each other.
        signal = np.square(self.signals.sure).reshape(slots, frames, -1).sum(axis=-1).T[..., None]
        self._stored = self._stored * (signal / np.vecdot(self._stored, self._stored).real.clip(1e-20)[..., None])
        predicted = self._predict(self._stored).reshape(frames * slots, -1)
        self._nats = _TEMPER * freedom(self._units.reshape(predicted.shape), predicted)
        self._cost = self._costs(block_size)

    def run(self, start: np.ndarray) -> Alignment:
        """The best of `start` and of searches from scratch. Only what two of them agree on is confident."""
        found = [self._climb(start)]
        if self.block_size is None:
            first = max([found[0], self.guess()], key=self._score)
            moved = np.nonzero((self._confidence(first) >= CONFIDENT) & (first != self.home))
            self.block_size = block_size_of_most(moved[1], first[moved], len(self._place))
            self._cost = self._costs(self.block_size)
            found = [self._climb(_assign_all(self._worth(first)))]
        places = self.stretch.places
        for seed in range(1 if places.fixed else _STARTS):
            annealed = self._climb(self._anneal(seed))
            found.append(max([annealed, self._climb(self._loosen(annealed, passes=6))], key=self._score))
        if places.lines is None and not places.fixed:
            found = [self._unshift(sources) for sources in found]
        best, ambiguous = max(found, key=self._score), False
        if places.fixed:
            # Frames that agree with each other can still be wrong together.
            agreed = self.readouts.arranged(best)
            shared = SharedSearch(self.stretch.signals(agreed), places, Prior.of(places, agreed, self.block_size)).run()
            best, limit, ambiguous = best[:, shared.sources], shared.confidence, shared.ambiguous
        elif places.lines is not None:
            best, limit = self._order_lines(best)
        else:
            agreed_on = np.sum([best == other for other in found], axis=0) > 1
            limit = np.where(agreed_on | (best == self.home).all(), 1, 0.5)
        confidence = np.minimum(self._confidence(best), limit)
        settled = self._settle(best, confidence)
        return Alignment(settled, settled_confidence(confidence, settled == best), ambiguous)

    def guess(self) -> np.ndarray:
        """One search from scratch, with no regard for confidence."""
        return self._climb(self._anneal(0))

    def asks_for_moves(self) -> bool:
        """Whether some frame's readouts fit well elsewhere and badly where they are, while the other frames stay."""
        worth = self._worth(self.home)
        best = _assign_all(worth)
        new, old = (worth[self._frame, self._place, sources] for sources in (best, self.home))
        clear = new > 2 * old.clip(0) + 0.3 * self._nats + DECISIVE
        return bool((clear.sum(axis=1) >= 2).any())

    def _costs(self, block_size: int | None) -> np.ndarray:
        place, block = self._place, self._place // (block_size or len(self._place))
        cost = np.where(block[:, None] == block, displacement_cost(place[:, None] - place), FORBIDDEN)
        onto_padding = ~self.stretch.places.valid[:, :, None] & self.readouts.present[:, None]
        return np.where(onto_padding & (place[:, None] != place), FORBIDDEN, cost)

    def _predict(self, arranged: np.ndarray, *, blur: int = 0) -> np.ndarray:
        """Unit vectors (frames, places, ...) from the readouts as they are `arranged`."""
        if blur and self.stretch.places.lines is not None:
            arranged = arranged * self.readouts.strength[:, None, None] ** np.float32(blur / 3)
        values = np.ascontiguousarray(arranged.swapaxes(0, 1)).reshape(self.signals.values.shape)
        if blur and self.stretch.places.lines is None:
            values = self.stretch.neighbours.blur(values.reshape(-1, self.signals.values.shape[-1]), blur)
        else:
            values = Evidence(Signals(values, self.signals.sure, self.signals.links), self._place).predictions
        return _units(values.reshape(len(self._place), len(self._frame), -1).swapaxes(0, 1))

    def _evidence(self, predicted: np.ndarray) -> np.ndarray:
        """(frames, places, stored readouts) in nats."""
        return self._nats * gain(predicted @ self._units.swapaxes(1, 2))

    def _worth(self, sources: np.ndarray, *, blur: int = 0) -> np.ndarray:
        return self._evidence(self._predict(self._stored[self._frame, sources], blur=blur)) - self._cost

    def _score(self, sources: np.ndarray) -> float:
        return float(self._worth(sources)[self._frame, self._place, sources].sum())

    def _confidence(self, sources: np.ndarray) -> np.ndarray:
        return _confidence(self._worth(sources), sources)

    def _anneal(self, start: int) -> np.ndarray:
        """Start with every readout spread over its possible places, and let the shares harden slowly.

        At first the predictions come from wide neighbourhoods, so that no cluster of readouts can confirm itself.
        """
        odds = np.exp(-np.minimum(self._cost, 50))
        allowed = self._cost < 50
        shares = balanced(odds * np.random.default_rng(start).uniform(0.5, 1.5, odds.shape))
        parts = self._stored.view(np.float32)
        for sharpness, blur in zip(_SHARPNESS, _BLURS[start % len(_BLURS)], strict=True):
            blend = (shares.astype(np.float32) @ parts).view(np.complex64)
            logits = self._evidence(self._predict(blend, blur=blur)) / _TEMPER
            spread = logits.std(axis=2, where=allowed, keepdims=True)
            logits /= np.maximum(np.maximum(spread, np.median(spread)) / sharpness, 1)
            logits -= logits.max(axis=2, where=allowed, keepdims=True, initial=-np.inf)
            # With no block size, the moves of the other frames show which ones are usual.
            usual = 0.3 * odds + shares.mean(axis=0) * allowed * (self.block_size is None)
            shares = _MEMORY * shares + (1 - _MEMORY) * balanced(usual * np.exp(logits.clip(-30, 0)))
        return self._loosen(_assign_all(np.log(shares + 1e-30) - self._cost), passes=1)

    def _loosen(self, sources: np.ndarray, *, passes: int) -> np.ndarray:
        """Assign against blurred predictions, in which a cluster of misplaced readouts is outvoted."""
        for _ in range(3):
            sources = _assign_all(self._worth(sources, blur=passes))
        return sources

    def _unshift(self, sources: np.ndarray) -> np.ndarray:
        """Readouts that are all some slots late within their blocks nearly fit a turned image."""
        size = self.block_size or len(self._place)
        first = self._place // size * size
        length = np.minimum(size, len(self._place) - first)
        rolled = [sources[:, first + (self._place - first + shift) % length] for shift in range(1, min(size, 32))]
        likeliest = sorted(rolled, key=self._score)[-2:]
        return max([sources, *(self._climb(self._loosen(other, passes=1)) for other in likeliest)], key=self._score)

    def _climb(self, sources: np.ndarray) -> np.ndarray:
        """Odd and even frames take turns."""
        unchanged = 0
        for step in range(12):
            previous, sources = sources, sources.copy()
            sources[step % 2 :: 2] = _assign_all(self._worth(sources)[step % 2 :: 2])
            unchanged = (unchanged + 1) * (sources == previous).all()
            if unchanged == 2:
                break
        return sources

    def _order_lines(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Frames can agree on a wrong place for a whole line of k-space. Ask the lines beside it."""
        for attempt in range(4):
            merged = self.stretch.merged_lines(self.readouts.arranged(sources))
            if merged is None:
                return sources, np.full(sources.shape, 0.5)
            table, line = merged
            prior = Prior.of_pairs(self._exchangeable(line, table.places.slots))
            lines = SharedSearch(table.signals(table.readouts), table.places, prior).run()
            kept = lines.sources == np.arange(len(lines.sources))
            if kept.all() or attempt == 3:
                break
            sums = np.zeros((len(kept), self._stored.shape[-1]), np.complex64)
            np.add.at(sums, line, self._stored[self._frame, sources] * self.readouts.strength[:, None, None] ** 2)
            sources = self._climb(_assign_all(self._evidence(_units(sums[lines.sources[line]])) - self._cost))
        return sources, (lines.confidence * kept)[line]

    def _exchangeable(self, line: np.ndarray, count: int) -> np.ndarray:
        """(lines, lines): whether a fair share of the frames that hold one could trade it for the other."""
        valid = self.stretch.places.valid
        near = np.abs(self._place[:, None] - self._place) < (self.block_size or 8)
        frame, a, b = np.nonzero((self._cost < FORBIDDEN) & near & valid[:, :, None] & valid[:, None])
        together = np.zeros((count, count))
        np.add.at(together, (line[frame, a], line[frame, b]), 1)
        return np.asarray(together >= 0.3 * np.maximum.outer(together.diagonal(), together.diagonal()))

    def _settle(self, best: np.ndarray, confidence: np.ndarray) -> np.ndarray:
        sure = confidence >= CONFIDENT
        settled = np.array([retreat(one, self._place, ours) for one, ours in zip(best, sure, strict=True)])
        worth = self._worth(best)
        moved = settled != self.home
        new, old = (worth[self._frame, self._place, sources][moved].sum() for sources in (settled, self.home))
        before = self._worth(self.home)[:, self._place, self._place][moved].sum()
        return settled if is_decisive(new - old, moved) and is_clear(new, before, moved, sure) else self.home


def _units(values: np.ndarray) -> np.ndarray:
    return unit_rows(np.ascontiguousarray(values).reshape(-1, values.shape[-1])).reshape(*values.shape[:2], -1)


def _assign_all(worth: np.ndarray) -> np.ndarray:
    return np.array([assign(frame) for frame in worth])


def _confidence(worth: np.ndarray, sources: np.ndarray) -> np.ndarray:
    place = np.arange(sources.shape[1])
    placed = np.take_along_axis(worth, sources[:, None], 2)
    now = placed[:, place, place]
    losses = now[:, :, None] + now[:, None] - placed - placed.swapaxes(1, 2)
    losses[:, place, place] = FORBIDDEN
    return np.asarray(expit(-logsumexp(-losses, axis=2)))
