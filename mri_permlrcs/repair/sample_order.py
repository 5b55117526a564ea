"""The search for an arrangement of single samples, each of which is also predicted by those before it."""

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ..model.heldout.predictor import Predictor, Signals, to_rows, to_samples
from ..model.heldout.readouts import Readouts
from .chains import Chains
from .finding import CONFIDENT
from .judge import DECISIVE, evidence, freedom, unit_rows
from .part import Part
from .placement import Placement, calibrated
from .prior import FORBIDDEN, description, move_cost
from .start.symmetry import blocks_backwards

MOST_BLOCK = 64
_BLOCKS_TRIED = (2, 3, 4, 5, 6, 8, 10, 12, 16)
_STARTS = 4
_ROUNDS = 8
_ROUNDS_ALONG_READOUTS = 3
_EVIDENT = 4.0  # standard deviations
_STEP_CELL = 0.25  # cycles per field of view; steps that round to the same vector share a filter


def with_samples(part: Part, sources: np.ndarray) -> Part:
    """With stored sample `sources[..., i]` in place i of each frame."""
    values = part.readouts.values
    samples = values.reshape(len(values), -1, values.shape[-1])
    return part.holding(samples[np.arange(len(values))[:, None], sources].reshape(values.shape))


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
    def __init__(self, part: Part, *, per_frame: bool) -> None:
        places, self._part = part.places, part
        frames, slots, self._samples, channels = self._shape = part.readouts.values.shape
        self._count, self._groups = slots * self._samples, frames if per_frame else 1
        self._signals = Signals.of(places, part.readouts, other_frames=self._groups > 1, every_sample=True)
        self._stored = part.readouts.flattened(self._signals.samples)[0].reshape(frames, -1, channels)
        steps = np.rint(np.gradient(places.coord, axis=2) / _STEP_CELL).clip(-31, 31).astype(int)
        self._step = np.unique(steps @ 64 ** np.arange(steps.shape[-1]), return_inverse=True)[1].reshape(frames, -1)
        self._home = np.tile(np.arange(self._count), (self._groups, 1))

    def run(self, block_size: int | None) -> Placement:
        size = block_size or self._likeliest_size()
        found = []
        for seed in range(_STARTS):
            found.append(self._climb(self._start(size, seed), size, _ROUNDS, across=True))
            sources, score = max(found, key=lambda run: run[1])
            confidence = self._confidence(sources, size)
            agreed = np.sum([other == sources for other, _ in found], axis=0) > 1
            repeatable = float(np.mean(agreed[confidence >= CONFIDENT])) if confidence.max() >= CONFIDENT else 1.0
            if repeatable > CONFIDENT:
                break
        if self._worth(self._home, size).sum() >= score:
            sources, confidence, repeatable = self._home, self._confidence(self._home, size), 1.0
        else:
            confidence = np.minimum(confidence, np.where(agreed, 1, 1 / len(found)))
        order = Placement(sources, calibrated(confidence), float(description(sources)))
        gain = (self._worth(order.sources, size) - self._worth(self._home, size)).sum() - description(order.sources)
        order = order if gain >= DECISIVE else order.given_up()
        # Searches that disagree in places may also be wrong where they agree.
        return order if repeatable > CONFIDENT else replace(order, upright=repeatable)

    def _likeliest_size(self) -> int:
        evident = evident_block_size(self._part.readouts)
        # The edges of blocks also show at every second or third of them.
        likely = (
            [size for size in range(2, 3 * evident + 1) if not (evident % size and size % evident)]
            if evident
            else _BLOCKS_TRIED
        )
        sizes = [size for size in likely if size <= min(self._count, MOST_BLOCK)]
        scores = np.array([self._worth(self._start(size, 0), size).sum() for size in sizes])
        # A multiple of the true size does as well, give or take the noise that it can fit.
        return sizes[int(np.argmax(scores >= scores.max() - 0.1 * abs(scores.max())))]

    def _start(self, size: int, seed: int) -> np.ndarray:
        """From neighbours along the readouts alone. Other readouts would soon agree on any order."""
        first = self._home // size * size
        shuffled = np.argsort(first + np.random.default_rng(seed).random(first.shape)) if seed else self._home
        sources, _ = self._climb(shuffled, size, 2, across=False)
        starts = sources, blocks_backwards(sources, size)
        runs = [self._climb(start, size, _ROUNDS_ALONG_READOUTS, across=False) for start in starts]
        return max(runs, key=lambda run: run[1])[0]

    def _confidence(self, sources: np.ndarray, size: int) -> np.ndarray:
        return self._unblocked(self._scores(sources, size, across=True).confidence(self._blocked(sources, size) % size))

    def _worth(self, sources: np.ndarray, size: int) -> np.ndarray:
        return self._unblocked(self._scores(sources, size, across=True).of(self._blocked(sources, size) % size))

    def _climb(self, sources: np.ndarray, size: int, rounds: int, *, across: bool) -> tuple[np.ndarray, float]:
        for _ in range(rounds):
            scores = self._scores(sources, size, across=across)
            order = scores.best()
            previous, sources = sources, self._unblocked(order) + self._home // size * size
            if np.mean(sources != previous) < 0.002:
                break
        return sources, float(scores.of(order).sum())

    def _arranged(self, values: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return values[np.arange(len(values))[:, None], sources]

    def _across(self, arranged: np.ndarray) -> np.ndarray:
        """The prediction of each sample from the other readouts."""
        rows = to_rows(arranged.reshape(self._shape).swapaxes(0, 1), self._part.places)
        predicted = to_samples(Predictor(self._signals, rows).predict(rows), self._part.places)
        return predicted.swapaxes(0, 1).reshape(arranged.shape)

    def _scores(self, sources: np.ndarray, size: int, *, across: bool) -> Chains:
        arranged = self._arranged(self._stored, sources)
        units = self._units(self._stored)
        passed = [self._units(self._passed(arranged, lag)) for lag in (1, 2)]
        count = 0.5 * freedom(units[0], passed[0][0])
        measured = self._blocked(units, size).swapaxes(-1, -2)
        pairs = np.array([self._blocked(vectors, size) for vectors in passed])
        pairs = evidence(np.concatenate([np.roll(pairs, 1, axis=2), pairs], axis=3) @ measured, count)
        joined = np.array([self._blocked(self._home % self._samples >= lag, size) for lag in (1, 2)])

        place, real = np.arange(size), self._blocked(self._home >= 0, size)
        single = np.where((real[..., None] & real[..., None, :]) | (place[:, None] == place), 0, -FORBIDDEN)
        single -= move_cost(place[:, None] - place) / 2
        if across:
            single += evidence(self._blocked(self._units(self._across(arranged)), size) @ measured, count)
        return Chains(single, pairs, joined)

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
        return unit_rows((values if self._groups > 1 else values.swapaxes(0, 1)).reshape(self._groups, self._count, -1))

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
