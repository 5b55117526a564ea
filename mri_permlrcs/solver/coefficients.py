"""Least squares for B: one small problem for each frame."""

from collections.abc import Callable

import numpy as np

from ..threads import split, thread_map

# Frames are worked on in groups of about this size, so that temporaries stay in the cache.
_GROUP_BYTES = 1 << 21


class Projections:
    """A_k U for every frame, with its Gram matrices. Takes over the (q, m, r) array that it is given."""

    def __init__(self, projected: np.ndarray) -> None:
        self.rows = projected.swapaxes(1, 2)
        frames, rank, _ = self.rows.shape
        small = self.rows.nbytes < _GROUP_BYTES
        self._groups = [slice(0, frames)] if small else split(frames, _GROUP_BYTES // self.rows[0].nbytes)
        self.gram = np.empty((frames, rank, rank), np.result_type(projected, float))
        self._each_group(self._measure)

    def predict(self, B: np.ndarray) -> np.ndarray:
        """A_k U b_k: (q, m)."""
        return apply_coefficients(self.rows, B)

    def correlate(self, data: np.ndarray) -> np.ndarray:
        """(A_k U)^H data_k: (r, q)."""
        return (self.rows @ data.conj()[:, :, None])[:, :, 0].T.conj()

    def solve(self, correlation: np.ndarray, ridge: float = 0.0) -> np.ndarray:
        """(Gram_k + ridge)^-1 times each column. Directions that a frame does not measure get no weight."""
        rank = self.gram.shape[1]
        power = np.einsum("kii->k", self.gram).real / rank
        shift = np.where(power > 0, ridge + 4 * np.finfo(self.rows.dtype).eps * power, 1)
        solution = np.linalg.solve(self.gram + shift[:, None, None] * np.eye(rank), correlation.T[:, :, None])
        return solution[:, :, 0].T.astype(self.rows.dtype)

    def fit(self, data: np.ndarray, ridge: float = 0.0) -> np.ndarray:
        """The B that minimises |data_k - A_k U b_k|^2 + ridge |b_k|^2."""
        return self.solve(self.correlate(data), ridge)

    def mean_power(self) -> float:
        """The mean of |A_k u|^2 over the frames and the columns of U."""
        return float(np.einsum("kii->ki", self.gram).real.mean())

    def combine(self, mix: np.ndarray, other_rows: np.ndarray, other_mix: np.ndarray) -> None:
        """Become the projections of U mix + D other_mix, given the rows of A_k D."""
        own, other = (matrix.T.astype(self.rows.dtype) for matrix in (mix, other_mix))

        def update(group: slice) -> None:
            np.add(own @ self.rows[group], other @ other_rows[group], out=self.rows[group])
            self._measure(group)

        self._each_group(update)

    def _measure(self, group: slice) -> None:
        rows = self.rows[group]
        self.gram[group] = np.conjugate(rows) @ rows.swapaxes(1, 2)

    def _each_group(self, work: Callable[[slice], None]) -> None:
        thread_map(work, self._groups)


def apply_coefficients(rows: np.ndarray, B: np.ndarray) -> np.ndarray:
    """(q, r, m) and (r, q) to (q, m)."""
    return (np.ascontiguousarray(B.T, rows.dtype)[:, None] @ rows)[:, 0]


def energy(values: np.ndarray) -> float:
    """The squared norm of a matrix. Rows are added in double precision."""
    return float(np.vecdot(values, values).real.sum(dtype=float))
