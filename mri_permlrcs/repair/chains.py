"""The best order of samples in blocks, when each is scored against its place and the two samples before it."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import expit

from .prior import FORBIDDEN

_BEAM = 48


@dataclass(frozen=True, eq=False)
class Chains:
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
        chain, block, place = np.ix_(*map(np.arange, order.shape))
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
            kept = np.argpartition(-worth, min(_BEAM, worth.shape[1] - 1), axis=1)[:, :_BEAM]
            parent, sample = np.divmod(kept, size)
            totals, used = worth[chain, kept], used[chain, parent] | (sample[..., None] == np.arange(size))
            recent = np.concatenate([sample[None] + size, recent[:-1, chain, parent]])
            steps.append((parent.astype(np.int8), sample.astype(np.int8)))
        order, beam = np.empty((chains, len(steps)), int), totals.argmax(axis=1)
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
