"""The search for an arrangement of single samples, each of which is also predicted by those before it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from .evidence import Evidence, Signals, freedom, gain, unit_rows
from .finding import CONFIDENT
from .links import Links, SampleNeighbours
from .moves import is_decisive, retreat
from .prior import FORBIDDEN, displacement_cost
from .readouts import Readouts
from .stretch import Stretch

MOST_BLOCK = 64
_BLOCKS_TRIED = (2, 3, 4, 5, 6, 8, 10, 12, 16)
_ROUNDS = 10
_ROUNDS_ALONG_READOUTS = 3
_BEAM = 48
_EVIDENT = 4.0  # standard deviations
_STEP_CELL = 0.25  # cycles per field of view; steps that round to the same vector share a filter


@dataclass(frozen=True, eq=False)
class SampleOrder:
    """Arrays over (frames or 1, places): the stored sample in each place, and the confidence in it."""

    sources: np.ndarray
    confidence: np.ndarray
    fit: float
    core_fit: float


@dataclass(frozen=True, eq=False)
class _Scores:
    """The nats of any arrangement, as a sum over its places. Samples are numbered within their blocks.

    Attributes:
        single: (chains, blocks, place, sample).
        pairs: (lag - 1, chains, blocks, earlier sample, sample). Earlier samples count from the block before.
        joined: (lag - 1, chains, blocks, place), False where the earlier place is in another readout.
    """

    single: np.ndarray
    pairs: np.ndarray
    joined: np.ndarray

    def of(self, order: np.ndarray) -> np.ndarray:
        """(chains, blocks, place), for `order` of the same shape."""
        size = order.shape[-1]
        chain, block, place = np.indices(order.shape, sparse=True)
        before = np.concatenate([np.roll(order, 1, axis=1), order + size], axis=-1)
        total = self.single[chain, block, place, order]
        for lag, (pairs, joined) in enumerate(zip(self.pairs, self.joined, strict=True), 1):
            total = total + joined * pairs[chain, block, before[..., size - lag : -lag], order]
        return np.asarray(total)

    def best(self) -> np.ndarray:
        """A beam search along all chains at once."""
        chains, blocks, size, _ = self.single.shape
        chain = np.arange(chains)[:, None]
        totals, recent = np.zeros((chains, 1)), np.zeros((len(self.pairs), chains, 1), int)
        steps = []
        for block, place in np.ndindex(blocks, size):
            if place == 0:
                recent, used = np.maximum(recent - size, 0), np.zeros((*totals.shape, size), bool)
            worth = totals[..., None] + self.single[:, None, block, place] - FORBIDDEN * used
            for pairs, joined, earlier in zip(self.pairs, self.joined, recent, strict=True):
                worth += joined[:, block, place, None, None] * pairs[chain, block, earlier]
            worth = worth.reshape(chains, -1)
            kept = np.argsort(-worth, axis=1)[:, :_BEAM]
            parent, sample = np.divmod(kept, size)
            totals, used = worth[chain, kept], used[chain, parent] | (sample[..., None] == np.arange(size))
            recent = np.concatenate([sample[None] + size, recent[:-1, chain, parent]])
            steps.append((parent.astype(np.int8), sample.astype(np.int8)))
        order, beam = np.empty((chains, len(steps)), int), np.zeros(chains, int)
        for step, (parent, sample) in reversed(list(enumerate(steps))):
            order[:, step], beam = sample[chain[:, 0], beam], parent[chain[:, 0], beam]
        return order.reshape(chains, blocks, size)

    def confidence(self, order: np.ndarray) -> np.ndarray:
        """From the nats lost by each swap within a block."""
        now, odds = self.of(order).sum(axis=-1), np.zeros(order.shape)
        for a, b in combinations(range(order.shape[-1]), 2):
            for parity in (0, 1):  # a swap also changes the next block's score
                swapped = order.copy()
                swapped[:, parity::2, [a, b]] = order[:, parity::2, [b, a]]
                lost = now - self.of(swapped).sum(axis=-1)
                lost[:, :-1] += lost[:, 1:]
                odds[:, parity::2, [a, b]] += np.exp(-lost[:, parity::2, None].clip(-50, 50))
        return np.asarray(expit(-np.log(odds + 1e-30)))


def evident_block_size(readouts: Readouts) -> int | None:
    """If samples were shuffled in blocks, neighbours on either side of a block's edge are less alike than others."""
    some = slice(None, None, len(readouts.values) // 8 + 1)
    values, power = readouts.values[some], readouts.power[some]
    slots, samples = power.shape[1:]
    overlap = np.abs(np.einsum("frsc,frsc->frs", values[:, :, 1:], values[:, :, :-1].conj()))
    likeness = (overlap / (power[..., 1:] + power[..., :-1] + 1e-30)).mean(axis=0)
    dips = likeness[:, :-2] - likeness[:, 1:-1], likeness[:, 2:] - likeness[:, 1:-1]
    after = np.arange(slots)[:, None] * samples + np.arange(2, samples - 1)
    best, most = None, _EVIDENT
    for size in range(2, min(MOST_BLOCK, samples // 4) + 1):
        # Readouts that lie side by side resemble each other, so they are summed in a few groups first.
        sums = [np.add.reduceat(dip * (after % size == 0), np.arange(0, slots, -(-slots // 8))) for dip in dips]
        strength = min(side.sum() / np.sqrt(np.square(side).sum() + 1e-12) for side in sums)
        if strength > most:
            best, most = size, strength
    return best


class SampleSearch:
    def __init__(self, stretch: Stretch, *, per_frame: bool) -> None:
        places, readouts = stretch.places, stretch.readouts
        self._stretch, self._shape = stretch, readouts.values.shape
        frames, slots, self._samples, channels = self._shape
        self._count, self._groups = slots * self._samples, frames if per_frame else 1
        values, sure = readouts.weighted(np.arange(self._samples))
        self._stored, self._sure = values.reshape(frames, -1, channels), np.sqrt(sure).reshape(frames, -1)
        steps = np.rint(np.gradient(places.coord, axis=2) / _STEP_CELL).clip(-31, 31).astype(int)
        self._step = np.unique(steps @ 64 ** np.arange(steps.shape[-1]), return_inverse=True)[1].reshape(frames, -1)
        self._home = np.tile(np.arange(self._count), (self._groups, 1))

    def run(self, block_size: int | None) -> SampleOrder:
        likely = {*_BLOCKS_TRIED, evident_block_size(self._stretch.readouts) or 2}
        sizes = sorted(size for size in likely if size <= self._count) if block_size is None else [block_size]
        starts = [(size, *self._climb(self._home, size, _ROUNDS_ALONG_READOUTS, across=False)) for size in sizes]
        # A multiple of the true size does as well, give or take the noise that it can fit.
        most = max(score for _, _, score in starts)
        size, sources, _ = next(start for start in starts if start[2] >= most - 0.1 * abs(most))
        sources, _ = self._climb(sources, size, _ROUNDS, across=True)

        scores = self._scores(sources, size, across=True)
        confidence = self._unblocked(scores.confidence(self._blocked(sources, size) % size))
        settled = np.array(
            [retreat(*group) for group in zip(sources, self._home, confidence >= CONFIDENT, strict=True)]
        )
        advantage = self._total(settled, size) - self._total(self._home, size)
        if not is_decisive(advantage, settled != self._home):
            settled = self._home
        confidence = np.where(settled == sources, confidence, np.minimum(confidence, 1 - confidence))
        readouts = self._stretch.readouts
        values = self._arranged(readouts.values.reshape(self._stored.shape), settled).reshape(self._shape)
        core_fit = self._stretch.core_fit(replace(readouts, values=values))
        return SampleOrder(settled, confidence, self._across(settled).fit, core_fit)

    @cached_property
    def _links(self) -> Links:
        places = self._stretch.places
        return SampleNeighbours(places.coord, places.valid, places.times).links(across_frames=self._groups > 1)

    def _total(self, sources: np.ndarray, size: int) -> float:
        return float(self._scores(sources, size, across=True).of(self._blocked(sources, size) % size).sum())

    def _climb(self, sources: np.ndarray, size: int, rounds: int, *, across: bool) -> tuple[np.ndarray, float]:
        """Other readouts join in last: at first they would agree on a wrong order for whole rings of k-space."""
        for _ in range(rounds):
            scores = self._scores(sources, size, across=across)
            order = scores.best()
            previous, sources = sources, self._unblocked(order) + self._home // size * size
            if np.mean(sources != previous) < 0.002:
                break
        return sources, float(scores.of(order).sum())

    def _arranged(self, values: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return values[np.arange(len(values))[:, None], sources]

    def _across(self, sources: np.ndarray) -> Evidence:
        frames, slots, _, channels = self._shape
        values = (
            self._arranged(self._stored, sources).reshape(self._shape).swapaxes(0, 1).reshape(slots, -1, 1, channels)
        )
        sure = self._arranged(self._sure, sources).reshape(frames, slots, -1).swapaxes(0, 1).reshape(slots, -1)
        return Evidence(Signals(np.ascontiguousarray(values), sure, self._links), np.arange(slots))

    def _scores(self, sources: np.ndarray, size: int, *, across: bool) -> _Scores:
        arranged = self._arranged(self._stored, sources)
        units = self._units(self._stored)
        passed = [self._units(self._passed(arranged, lag)) for lag in (1, 2)]
        nats = 0.5 * freedom(units[0], passed[0][0])
        measured = self._blocked(units, size).swapaxes(-1, -2)
        pairs = np.array([self._blocked(vectors, size) for vectors in passed])
        pairs = nats * gain(np.concatenate([np.roll(pairs, 1, axis=2), pairs], axis=3) @ measured)
        joined = np.array([self._blocked(self._home % self._samples >= lag, size) for lag in (1, 2)])

        place, real = np.arange(size), self._blocked(self._home >= 0, size)
        single = np.where((real[..., None] & real[..., None, :]) | (place[:, None] == place), 0, -FORBIDDEN)
        single -= displacement_cost(place[:, None] - place) / 2
        if across:
            frames, slots, _, channels = self._shape
            predicted = self._across(sources).predictions.reshape(slots, frames, -1, channels).swapaxes(0, 1)
            single += nats * gain(self._blocked(self._units(predicted.reshape(arranged.shape)), size) @ measured)
        return _Scores(single, pairs, joined)

    def _passed(self, arranged: np.ndarray, lag: int) -> np.ndarray:
        """What each stored sample predicts for the one `lag` later, by filters learned for each direction of travel."""
        channels = arranged.shape[-1]
        joined = (np.arange(lag, self._count) % self._samples >= lag).astype(np.float32)
        step = self._step[:, :-lag].ravel()
        sums = csr_array(
            (np.tile(joined, len(arranged)), (step, np.arange(len(step)))), (self._step.max() + 1, len(step))
        )
        early, late = arranged[:, :-lag].reshape(-1, channels), arranged[:, lag:].reshape(-1, channels)
        cross = (sums @ (early.conj()[:, :, None] * late[:, None]).reshape(len(step), -1)).reshape(
            -1, channels, channels
        )
        power = (np.abs(early) ** 2).mean(axis=0)
        filters = cross / (sums.sum(axis=1) + 50 * channels)[:, None, None] / (power + 0.3 * power.mean())[:, None]
        return np.einsum("fnc,fncd->fnd", self._stored, filters.astype(np.complex64)[self._step])

    def _units(self, values: np.ndarray) -> np.ndarray:
        """(groups, samples, ...) unit vectors over all that moves together."""
        values = np.ascontiguousarray(values if self._groups > 1 else values.swapaxes(0, 1))
        return unit_rows(values.reshape(self._groups * self._count, -1)).reshape(self._groups, self._count, -1)

    def _blocked(self, values: np.ndarray, size: int) -> np.ndarray:
        """(groups, samples, ...) as (chains, blocks, size, ...). A chain ends where a block and a readout both do."""
        length = math.lcm(size, self._samples)
        padded = np.zeros((len(values), -(-self._count // length) * length, *values.shape[2:]), values.dtype)
        if values.dtype.kind == "i":
            padded[:] = np.arange(padded.shape[1])
        padded[:, : self._count] = values
        return padded.reshape(-1, length // size, size, *values.shape[2:])

    def _unblocked(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self._groups, -1)[:, : self._count]
