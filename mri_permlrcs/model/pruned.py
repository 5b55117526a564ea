"""A few rows of a DFT in two real matrix products, which beat both an FFT and the complex rows themselves.

The first product folds the n inputs P times, by a real DFT of size P. Output k then needs only the two folds with the
frequency k modulo P, which hold 2 n / P values.
"""

from functools import cache

import numpy as np

_MOST_FOLDS = 16
_FFT_COST = 128  # what an FFT and its copies take, in the time of real products for each input


def best_folds(size: int, rows: int) -> int | None:
    """The P at which `rows` of a DFT of `size` cost least, or None if an FFT costs less."""
    costs = {p: p + (2 if p < 3 else 4) * rows / p for p in range(1, _MOST_FOLDS + 1) if size % p == 0}
    best = min(costs, key=costs.__getitem__)
    return best if costs[best] <= _FFT_COST else None


class PrunedDft:
    """out[j] = factors[j] x the orthonormal DFT at `frequencies[j]`, along axis 1 of complex64 (batch, size, width)."""

    def __init__(self, size: int, folds: int, frequencies: np.ndarray, factors: np.ndarray) -> None:
        self._size, self._fold = size, _real_dft(folds)
        kinds = np.minimum(frequencies % folds, -frequencies % folds)
        self._order = np.argsort(kinds, kind="stable")
        self._places = np.argsort(self._order)
        rows = _roots(size)[np.outer(frequencies, np.arange(size)) % size] * factors[:, None].astype(np.complex64)
        rows = self._fold @ rows[self._order].view(np.float32).reshape(len(rows), folds, -1)
        parts = rows.reshape(len(rows), size, 2).swapaxes(1, 2).reshape(-1, size)  # a real row, then an imaginary one
        ends, length = 2 * np.bincount(kinds).cumsum(), size // folds
        self._blocks = []
        for kind in np.unique(kinds):
            outputs = slice(ends[kind - 1] if kind else 0, ends[kind])
            inputs = slice(max(2 * kind - 1, 0) * length, (2 * kind + 1) * length)
            self._blocks.append((outputs, inputs, parts[outputs, inputs].copy()))

    def forward(self, values: np.ndarray) -> np.ndarray:
        folded = _mixed(self._fold, values.view(np.float32))
        parts = np.empty((len(values), 2 * len(self._order), values.shape[2]), np.complex64)
        for outputs, inputs, matrix in self._blocks:
            np.matmul(matrix, folded[:, inputs], out=parts.view(np.float32)[:, outputs])
        return (parts[:, ::2] + 1j * parts[:, 1::2])[:, self._places]

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        parts = np.empty((len(values), 2 * len(self._order), values.shape[2]), np.complex64)
        parts[:, ::2] = values[:, self._order]
        np.multiply(parts[:, ::2], -1j, out=parts[:, 1::2])
        folded = np.zeros((len(values), self._size, 2 * values.shape[2]), np.float32)
        for outputs, inputs, matrix in self._blocks:
            np.matmul(matrix.T, parts.view(np.float32)[:, outputs], out=folded[:, inputs])
        return _mixed(self._fold.T, folded).view(np.complex64)


def _mixed(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Cut axis 1 into as many pieces as `matrix` has rows, and mix those."""
    mixed, pieces = np.empty_like(values), (len(values), len(matrix), -1, values.shape[2])
    # Many small products stay within BLAS's fast path, which copies nothing.
    np.matmul(matrix, values.reshape(pieces).swapaxes(1, 2), out=mixed.reshape(pieces).swapaxes(1, 2))
    return mixed


@cache
def _roots(size: int) -> np.ndarray:
    return (np.exp(-2j * np.pi * np.arange(size) / size) / np.sqrt(size)).astype(np.complex64)


@cache
def _real_dft(size: int) -> np.ndarray:
    """Orthonormal rows: the constant, and then a cosine and a sine for each frequency."""
    row = np.arange(size)[:, None]
    angles = 2 * np.pi * ((row + 1) // 2) * np.arange(size) / size
    matrix = np.where((row % 2 == 1) | (row == 0), np.cos(angles), np.sin(angles))
    return np.asarray(matrix / np.linalg.norm(matrix, axis=1, keepdims=True), np.float32)
