"""A guess at an order for each frame: each readout is spread over its possible places, and the shares harden."""

from functools import cached_property
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from ..judge import Fit, arrange
from ..moves import assign

_SHARPNESS = np.geomspace(1, 6, 20)  # the spread of the log odds among a place's candidates, round by round
_BLURS = ([1] * 14 + [0] * 6, [8] * 6 + [4] * 4 + [2] * 3 + [1] * 3 + [0] * 4)  # passes in each round, for two starts
_MEMORY = 0.25  # all frames move at once, and without it two could trade their errors for ever
_CELL = 0.7  # cycles per field of view
_CROWD = 40  # samples; a cell with fewer mostly hands each one back to itself, so it counts for less


class Annealing:
    """Predictions come from wide neighbourhoods at first, so that no cluster of readouts can confirm itself.

    Args:
        fit: with frames held out.
        cost: (frames, places, stored readouts).
        strength: (frames,), the size of each frame's signal.
    """

    def __init__(self, fit: Fit, cost: np.ndarray, strength: np.ndarray) -> None:
        self._fit, self._cost, self._strength = fit, cost, strength
        self._votes = fit.signals.values

    def guess(self, seed: int, *, blocks_known: bool) -> np.ndarray:
        odds, allowed = np.exp(-np.minimum(self._cost, 50)), self._cost < 50
        shares = _balanced(odds * np.random.default_rng(seed).uniform(0.5, 1.5, odds.shape))
        parts = self._votes.reshape(*self._votes.shape[:2], -1).swapaxes(0, 1).view(np.float32)
        for sharpness, blur in zip(_SHARPNESS, _BLURS[seed % len(_BLURS)], strict=True):
            blend = (shares.astype(np.float32) @ parts).view(np.complex64).swapaxes(0, 1)
            logits = 2 * self._worth(np.ascontiguousarray(blend).reshape(self._votes.shape), blur)
            spread = logits.std(axis=2, where=allowed, keepdims=True)
            logits /= np.maximum(np.maximum(spread, np.median(spread)) / sharpness, 1)
            logits -= logits.max(axis=2, where=allowed, keepdims=True, initial=-np.inf)
            # With no block size, the moves of the other frames show which ones are usual.
            usual = 0.3 * odds + shares.mean(axis=0) * allowed * (not blocks_known)
            shares = _MEMORY * shares + (1 - _MEMORY) * _balanced(usual * np.exp(logits.clip(-30, 0)))
        return self.loosened(assign(np.log(shares + 1e-30) - self._cost), blur=1)

    def loosened(self, sources: np.ndarray, *, blur: int) -> np.ndarray:
        """Assigned against blurred predictions, in which a cluster of misplaced readouts is outvoted."""
        for _ in range(3):
            sources = assign(self._worth(arrange(self._votes, sources), blur) - self._cost)
        return sources

    def _worth(self, values: np.ndarray, blur: int) -> np.ndarray:
        fit = self._fit
        if blur > 1 and fit.signals.places.fixed:
            predicted = values.sum(axis=1, keepdims=True) - values
        elif fit.signals.places.lines is not None:  # in a decaying series the strong frames know best
            predicted = fit.predictor.predict(values * self._strength[:, None, None, None] ** np.float32(blur / 3))
        elif blur:
            parts = values.reshape(-1, values.shape[-1]).view(np.float32)
            for _ in range(blur):
                parts = self._spread @ (self._spread.T @ parts)
            predicted = parts.view(np.complex64).reshape(values.shape)
        else:
            predicted = fit.predictor.predict(values)
        return fit.nats(fit.units(predicted) @ fit.stored.swapaxes(1, 2))

    @cached_property
    def _spread(self) -> csr_array:
        """Shares each sample among the corners of its cell in a grid."""
        signals = self._fit.signals
        points = signals.places.coord[:, :, signals.samples].swapaxes(0, 1).reshape(-1, signals.places.coord.shape[-1])
        real = np.flatnonzero(signals.places.valid.T.repeat(len(signals.samples)))
        cells, fractions = np.divmod(points[real] / _CELL, 1)
        corners = np.array(list(product((0, 1), repeat=cells.shape[1])))
        weight = np.where(corners, fractions[:, None], 1 - fractions[:, None]).prod(axis=-1).ravel()
        keys = (cells.astype(np.int64)[:, None] + corners) @ 16384 ** np.arange(cells.shape[1])
        node = np.unique(keys.ravel(), return_inverse=True)[1]
        weight = (weight / np.sqrt(np.bincount(node, weight) + _CROWD)[node]).astype(np.float32)
        return csr_array((weight, (real.repeat(len(corners)), node)), (len(points), node.max() + 1))


def _balanced(odds: np.ndarray) -> np.ndarray:
    """Scale the rows and columns of each matrix in `odds` to sum to 1."""
    columns = np.ones_like(odds[..., :1])
    for _ in range(12):
        rows = 1 / (odds @ columns)
        columns = 1 / (odds.swapaxes(-1, -2) @ rows)
    return np.asarray(odds * rows * columns.swapaxes(-1, -2))
