"""What the solver needs from the operators A_k."""

from abc import ABC, abstractmethod

import numpy as np


class Sensing(ABC):
    """q operators A_k, each m x n."""

    shape: tuple[int, int, int]  # (q, m, n)

    @abstractmethod
    def project(self, U: np.ndarray) -> np.ndarray:
        """A_k U for every k: (n, r) to (q, m, r)."""

    @abstractmethod
    def backproject(self, residual: np.ndarray, B: np.ndarray) -> np.ndarray:
        """The sum over k of A_k^H residual_k b_k^H: (q, m) and (r, q) to (n, r)."""
