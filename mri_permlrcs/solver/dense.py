"""Operators that are given as one (q, m, n) array."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ..errors import InputError
from ..threads import split, thread_map
from .frames import FrameSensing
from .permutation import block_slices

# Below this size, handing work to threads costs more than it saves.
_THREADED_BYTES = 1 << 22
_CAST_BYTES = 1 << 22


class DenseSensing(FrameSensing):
    """A_k = gain * matrices[k], computed in `dtype`. The array is neither changed nor copied whole."""

    def __init__(self, matrices: np.ndarray, dtype: DTypeLike | None = None, gain: float = 1.0) -> None:
        self._matrices, self._gain = matrices, gain
        self.dtype = matrices.dtype if dtype is None else np.dtype(dtype)
        frames, rows, columns = matrices.shape
        self.shape = (frames, rows, columns)
        self.summed_rows = rows  # m before any collapse

    def project(self, U: np.ndarray) -> np.ndarray:
        basis = np.ascontiguousarray(U * self._gain, self.dtype)
        return self._each_frame(lambda A, _: (A @ basis).swapaxes(1, 2), (U.shape[1], self.shape[1])).swapaxes(1, 2)

    def forward(self, series: np.ndarray) -> np.ndarray:
        columns = np.ascontiguousarray(series * self._gain, self.dtype)[:, :, None]
        return self._each_frame(lambda A, group: (A @ columns[group])[:, :, 0], self.shape[1:2])

    def adjoint(self, data: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(data.conj() * self._gain, self.dtype)[:, None]
        return self._each_frame(lambda A, group: (rows[group] @ A)[:, 0].conj(), self.shape[2:])

    def every(self, stride: int, dtype: DTypeLike | None = None) -> "DenseSensing":
        """A lower precision gets a copy, since the point is to read fewer bytes."""
        part = DenseSensing(self._matrices[::stride], self.dtype if dtype is None else dtype, self._gain)
        if part.dtype == self.dtype or part.dtype.itemsize >= self._matrices.itemsize:
            return part
        copy = np.empty(part.shape, part.dtype)
        thread_map(lambda group: np.multiply(part._matrices[group], self._gain, out=copy[group]), part._groups())
        return DenseSensing(copy)

    def collapsed(self, block_size: int) -> "DenseSensing":
        if block_size == 1:
            return self
        blocks = block_slices(self.shape[1], block_size)
        shape = (len(blocks), self.shape[2])
        sums = self._each_frame(lambda A, _: np.stack([A[:, block].sum(1) for block in blocks], 1), shape)
        collapsed = DenseSensing(sums, gain=self._gain)
        collapsed.summed_rows = self.summed_rows
        return collapsed

    def matrices(self, group: slice) -> np.ndarray:
        """A copy of A_k for some frames."""
        return np.multiply(self._matrices[group], self._gain, dtype=self.dtype)

    def _groups(self) -> list[slice]:
        frames, frame_bytes = self.shape[0], self._matrices[0].size * self.dtype.itemsize
        if frames * frame_bytes < _THREADED_BYTES:
            return [slice(0, frames)]
        return split(frames, None if self._is_ready() else _CAST_BYTES // frame_bytes)

    def _is_ready(self) -> bool:
        """Whether BLAS can read the frames where they lie."""
        return self._matrices.dtype == self.dtype and self._matrices[0].flags.forc

    def _each_frame(self, work: Callable[[np.ndarray, slice], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        result = np.empty((self.shape[0], *shape), self.dtype)

        def fill(group: slice) -> None:
            A = self._matrices[group] if self._is_ready() else np.ascontiguousarray(self._matrices[group], self.dtype)
            with np.errstate(invalid="ignore"):
                result[group] = work(A, group)
            # Checking the small result saves a pass over A.
            if not np.isfinite(result[group]).all():
                require_finite("A", A)

        thread_map(fill, self._groups())
        return result


def require_finite(name: str, values: np.ndarray) -> None:
    if not all(np.isfinite(frame).all() for frame in np.array_split(values, 1 + values.nbytes // _CAST_BYTES)):
        raise InputError(f"{name} holds NaN or infinite values")
