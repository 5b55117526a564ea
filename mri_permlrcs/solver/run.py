"""What the stages of one call to `solve` share: the limits, the history and the callback."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .altgdmin import Iteration, PermAltGDMin


@dataclass
class Run:
    max_iter: int
    tol: float  # the relative residual that counts as exact
    callback: Callable[[np.ndarray, np.ndarray], None] | None = None
    history: list[Iteration] = field(default_factory=list)

    @property
    def spent(self) -> bool:
        return len(self.history) >= self.max_iter

    def is_exact(self, alg: PermAltGDMin) -> bool:
        return alg.residual <= self.tol

    def iterate(self, alg: PermAltGDMin) -> PermAltGDMin:
        """Update `alg` until it is done, or the iterations of the whole run are."""
        alg.max_iter = self.max_iter - len(self.history)
        while not alg.done() and alg.residual > alg.floor:
            alg.update()
            self.history.append(alg.history[-1])
            if self.callback is not None:
                self.callback(alg.U, alg.perm)
        return alg


def degrees_of_freedom(shape: tuple[int, int, int], rank: int) -> int:
    """Of an n x q matrix of that rank, for operators of shape (q, m, n)."""
    return rank * (shape[0] + shape[2] - rank)
