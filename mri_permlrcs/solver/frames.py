"""What `solve` needs from the operators beyond the loop's interface: each frame by itself."""

from abc import abstractmethod

import numpy as np
from numpy.typing import DTypeLike

from .sensing import Sensing


class FrameSensing(Sensing):
    dtype: np.dtype
    width: int = 1  # consecutive rows of A_k in a slot, which the permutation moves together

    @abstractmethod
    def forward(self, series: np.ndarray) -> np.ndarray:
        """A_k x_k: (q, n) to (q, m)."""

    @abstractmethod
    def adjoint(self, data: np.ndarray) -> np.ndarray:
        """A_k^H y_k: (q, m) to (q, n)."""

    @abstractmethod
    def every(self, stride: int, dtype: DTypeLike | None = None) -> "FrameSensing":
        """Every `stride`-th frame, in another precision if one is given."""

    @abstractmethod
    def collapsed(self, block_size: int) -> "FrameSensing":
        """The operators that measure the sum of each block of slots."""

    def project(self, U: np.ndarray) -> np.ndarray:
        frames, _, unknowns = self.shape
        return np.stack([self.forward(np.broadcast_to(u, (frames, unknowns))) for u in U.T], 1).swapaxes(1, 2)

    def backproject(self, residual: np.ndarray, B: np.ndarray) -> np.ndarray:
        return (B.conj() @ self.adjoint(residual)).T


def collapse(data: np.ndarray, block_size: int, width: int = 1) -> np.ndarray:
    """Sum the slots of each block of (q, m) data, which no block-local permutation changes."""
    slots = data.reshape(len(data), -1, width)
    return np.add.reduceat(slots, np.arange(0, slots.shape[1], block_size), axis=1).reshape(len(data), -1)
