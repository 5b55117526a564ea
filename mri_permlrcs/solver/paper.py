"""The updates of U that the paper states. The loop, the assignment and the fit of B are PermAltGDMin's.

The step sizes assume that the entries of A have unit variance.
"""

from functools import cached_property, partial

import numpy as np
import scipy.linalg

from ..errors import InputError
from ..threads import split, thread_map
from .altgdmin import PermAltGDMin
from .coefficients import Projections
from .dense import DenseSensing
from .frames import collapse
from .methods import Method
from .permutation import best_permutation
from .run import Run
from .spectral import collapsed_start

# The paper does not say when the inner descent ends.
_INNER_STEPS = 200
_INNER_REDUCTION = 0.1
_GRAM_BYTES = 1 << 26
_STALL = 1e-5


class _PaperVariant(PermAltGDMin):
    sensing: DenseSensing

    def _follow_permutation(self) -> None:
        """U is updated with the B of the iteration before."""
        self._set_coefficients(self.B)

    def _set_basis(self, U: np.ndarray) -> None:
        self.U = U
        self._projections = Projections(self.sensing.project(U))
        self._set_coefficients()


class FixedStep(_PaperVariant):
    """Algorithm 1: one gradient step of 0.3 / (m sigma_max^2), with sigma_max from the start, and a QR."""

    @cached_property
    def _step(self) -> float:
        return 0.3 / (self.sensing.summed_rows * float(np.linalg.norm(self.B, 2)) ** 2)

    def _update_basis(self) -> None:
        self._set_basis(np.linalg.qr(self.U + self._step * self.sensing.backproject(self._error, self.B))[0])


class InnerDescent(_PaperVariant):
    """AltMin whose least squares for U is gradient descent with step 1 / L, with L from the start."""

    @cached_property
    def _step(self) -> float:
        def squared_norm(frame: int) -> float:
            A = self.sensing.matrices(slice(frame, frame + 1))[0]
            return np.linalg.eigvalsh(A @ A.conj().T if len(A) <= A.shape[1] else A.conj().T @ A)[-1]

        return 1 / float(np.dot(thread_map(squared_norm, range(self.B.shape[1])), (abs(self.B) ** 2).sum(0)))

    def _update_basis(self) -> None:
        U, descent = self.U, self.sensing.backproject(self._error, self.B)
        enough = _INNER_REDUCTION * np.linalg.norm(descent)
        for _ in range(_INNER_STEPS):
            U = U + self._step * descent
            descent = self.sensing.backproject(self._target - self.sensing.forward(self.B.T @ U.T), self.B)
            if np.linalg.norm(descent) <= enough:
                break
        self._set_basis(U)


class ExactLeastSquares(_PaperVariant):
    """AltMin that solves the nr normal equations for U directly."""

    def _update_basis(self) -> None:
        # Solving for the change in U keeps the conditioning of the normal equations out of the final accuracy.
        descent = self.sensing.backproject(self._error, self.B)
        normal = self._normal_matrix()
        normal[np.diag_indices_from(normal)] += self._rounding * np.trace(normal).real
        factor = scipy.linalg.cho_factor(normal.T, lower=True, overwrite_a=True, check_finite=False)
        change = scipy.linalg.cho_solve(factor, descent.T.ravel().conj(), check_finite=False).conj()
        self._set_basis(self.U + change.reshape(len(self.B), -1).T)

    def _normal_matrix(self) -> np.ndarray:
        """The upper blocks of sum_k conj(b_k) b_k^T (x) A_k^H A_k: r^2 times cheaper than from the mq x nr system."""
        (frames, _, unknowns), rank = self.sensing.shape, len(self.B)
        left, right = np.triu_indices(rank)
        weights = self.B[left].conj() * self.B[right]
        at_once = max(1, _GRAM_BYTES // (unknowns**2 * self.B.itemsize))

        def add_up(part: slice) -> np.ndarray:
            total = np.zeros((len(weights), unknowns**2), self.B.dtype)
            for start in range(part.start, part.stop, at_once):
                group = slice(start, min(start + at_once, part.stop))
                A = self.sensing.matrices(group)
                total += weights[:, group] @ (np.conjugate(A).swapaxes(1, 2) @ A).reshape(len(A), -1)
            return total

        normal = np.zeros((rank, unknowns, rank, unknowns), self.B.dtype)
        normal[left, :, right] = np.sum(thread_map(add_up, split(frames)), axis=0).reshape(-1, unknowns, unknowns)
        return normal.reshape(rank * unknowns, -1)


_VARIANTS = {"fixed step": FixedStep, "exact": ExactLeastSquares, "inner descent": InnerDescent}


def fit_paper(
    sensing: DenseSensing, y: np.ndarray, rank: int, block_size: int, run: Run, method: Method
) -> PermAltGDMin:
    """Run one of the paper's methods from its collapsed start. The result holds the estimate for the whole of y."""
    if method.data == "in order":
        block_size = 1
    collapsed, sums = sensing.collapsed(block_size), collapse(y, block_size)
    U, B = collapsed_start(collapsed, sums, rank)
    if not B.any():
        raise InputError("the sums of y over its blocks are all zero, so the paper's methods have no start")
    variant = partial(_VARIANTS[method.update], U=U, B=B, tol=_STALL)
    if method.data != "collapsed":
        return run.iterate(variant(sensing, y, block_size=block_size, floor=run.tol))
    # The rows of y will fit a little worse than their sums.
    alg = run.iterate(variant(collapsed, sums, block_size=1, floor=run.tol / 10))
    # One assignment afterwards, so that the residual is of the same data as for the other methods.
    perm = best_permutation(y, sensing.forward(alg.B.T @ alg.U.T), block_size)
    whole = PermAltGDMin(sensing, y, alg.U, B=alg.B, block_size=block_size, perm=perm)
    whole.converged = alg.converged
    return whole
