"""Perm-AltGDMin: the one loop that every method and every kind of operator runs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sigpy.alg import Alg

from .coefficients import Projections, apply_coefficients, energy
from .permutation import best_permutation, unpermute
from .sensing import Sensing

_MOST_HALVINGS = 8


class Iteration(NamedTuple):
    residual: float  # |y - P A U B| / |y| after the iteration
    moved: int  # slots that its P update moved


class PermAltGDMin(Alg):
    """Minimise sum_k |y_k - P A_k U b_k|^2 over orthonormal U, B and a block-local permutation P.

    An iteration assigns P, takes one gradient step and a QR for U, and solves least squares for B. The step here
    needs no knowledge of the scale of A or y: the gradient is scaled by (B B^H)^-1, preconditioned and made conjugate
    to the last direction, and its length minimises the residual that is left once B has followed. That costs one
    `project` and one `backproject`. Subclasses replace `_update_basis` to take other steps.

    Args:
        sensing: the operators A_k.
        y: (q, m), as stored. Its precision is that of the whole computation.
        U: (n, r), the start. It need not be orthonormal.
        block_size: slots in a block. 1 means no P update.
        width: consecutive entries of y_k in a slot, which move together.
        perm: the start, with stored = true[:, perm]. The default is the identity.
        B: (r, q), the start that goes with U. The default is least squares.
        max_iter: the most iterations.
        tol: converged once an iteration moves nothing and lowers the residual by less than this share of it.
        floor: converged once the relative residual is below this. The default is near rounding error.
        precondition: a symmetric positive map of (n, r) gradients.
        ridge: a penalty on |b_k|^2, as a share of the mean of |A_k u|^2 over the starting basis.
        assign: (y, predicted, perm) -> perm in place of the plain assignment. The arrays are (q, slots, width),
            y as stored and predicted in true order.
        approximate: a cheaper form of `sensing` for the steps. Its error counts only in proportion to their length.
        callback: called with this object after each iteration.

    Attributes:
        U, B, perm: the estimate.
        residual: its relative residual.
        history: an `Iteration` for each one done.
        converged: whether `tol` or `floor` was met.
    """

    def __init__(
        self,
        sensing: Sensing,
        y: np.ndarray,
        U: np.ndarray,
        *,
        block_size: int,
        width: int = 1,
        perm: np.ndarray | None = None,
        B: np.ndarray | None = None,
        max_iter: int = 100,
        tol: float = 1e-4,
        floor: float | None = None,
        precondition: Callable[[np.ndarray], np.ndarray] | None = None,
        ridge: float = 0.0,
        assign: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None,
        approximate: Sensing | None = None,
        callback: Callable[["PermAltGDMin"], None] | None = None,
    ) -> None:
        super().__init__(max_iter)
        self.sensing, self.block_size, self.tol = sensing, block_size, tol
        self._stepping = sensing if approximate is None else approximate
        self._rounding = float(np.finfo(y.dtype).eps)
        self.floor = 32 * self._rounding if floor is None else floor
        self._precondition, self._assign, self._callback = precondition, assign, callback
        self._stored = y.reshape(len(y), -1, width)
        self._energy = energy(y) or 1.0
        self.history: list[Iteration] = []
        self.converged = False

        self.U, triangle = np.linalg.qr(U.astype(y.dtype))
        self._projections = Projections(sensing.project(self.U))
        self._ridge = ridge * self._projections.mean_power()
        self._set_permutation(np.arange(self._stored.shape[1]) if perm is None else np.array(perm))
        self._set_coefficients(None if B is None else (triangle @ B).astype(y.dtype))

    @property
    def residual(self) -> float:
        return math.sqrt(self._misfit / self._energy)

    def predict(self) -> np.ndarray:
        """A_k U b_k in true order: (q, m)."""
        return self._projections.predict(self.B)

    def _update(self) -> None:
        before = self._objective()
        moved = self._update_permutation()
        self._update_basis()
        self.history.append(Iteration(self.residual, moved))
        stalled = not moved and abs(before - self._objective()) <= self.tol * before + self._rounding
        self.converged = stalled or self.residual <= self.floor
        if self._callback is not None:
            self._callback(self)

    def _done(self) -> bool:
        return self.converged or self.iter >= self.max_iter or not math.isfinite(self._misfit)

    def _update_permutation(self) -> int:
        if self.block_size == 1:
            return 0
        predicted = (self._target - self._error).reshape(self._stored.shape)
        if self._assign is None:
            perm = best_permutation(self._stored, predicted, self.block_size)
        else:
            perm = self._assign(self._stored, predicted, self.perm.copy())
        moved = int(np.count_nonzero(perm != self.perm))
        if moved:
            self._set_permutation(perm)
            self._follow_permutation()
        return moved

    def _follow_permutation(self) -> None:
        self._set_coefficients()

    def _set_permutation(self, perm: np.ndarray) -> None:
        self.perm = perm
        in_order = np.array_equal(perm, np.arange(len(perm)))
        self._target = (self._stored if in_order else unpermute(self._stored, perm)).reshape(len(self._stored), -1)
        self._last_step: tuple[np.ndarray, np.ndarray, float] | None = None

    def _set_coefficients(self, B: np.ndarray | None = None) -> None:
        """Take B, or else fit it, and bring the residual up to date."""
        self.B = self._projections.fit(self._target, self._ridge) if B is None else B
        predicted = self.predict()
        self._error = np.subtract(self._target, predicted, out=predicted)
        self._misfit = energy(self._error)

    def _objective(self) -> float:
        return math.sqrt((self._misfit + self._ridge * energy(self.B)) / self._energy)

    def _update_basis(self) -> None:
        """Update U, and then B."""
        if not self.B.any():
            self._set_coefficients()
            return
        descent, scaled = self._scaled_descent()
        slope = _inner(descent, scaled)
        direction = scaled
        if self._last_step is not None:
            last_direction, last_descent, last_slope = self._last_step
            momentum = max(slope - _inner(last_descent, scaled), 0) / last_slope  # Polak-Ribiere
            direction = scaled + momentum * self._across(last_direction)
        triangle = self._search_line(direction)
        self._last_step = None
        if triangle is not None and slope > 0:
            # QR changed the basis: directions transform like U, and gradients like B^H.
            carried = direction @ np.linalg.inv(triangle).astype(direction.dtype)
            self._last_step = (carried, descent @ triangle.conj().T.astype(descent.dtype), slope)

    def _scaled_descent(self) -> tuple[np.ndarray, np.ndarray]:
        """Minus the gradient (up to a positive factor), and the same after scaling and preconditioning."""
        B = self.B.astype(np.result_type(self.B, float))
        covariance = B @ B.conj().T
        covariance += self._rounding * np.trace(covariance).real * np.eye(len(B))
        # Scaling B first keeps the weak components from drowning in the rounding error of the strong ones.
        scaled = self._across(
            self._stepping.backproject(self._error, np.linalg.solve(covariance, B).astype(self.B.dtype))
        )
        descent = scaled @ (covariance / self._energy).astype(scaled.dtype)
        if self._precondition is not None:
            scaled = self._across(self._precondition(scaled).astype(scaled.dtype, copy=False))
        return descent, scaled

    def _across(self, direction: np.ndarray) -> np.ndarray:
        """The part of a direction that changes the span of U."""
        return direction - self.U @ (self.U.conj().T @ direction)

    def _search_line(self, direction: np.ndarray) -> np.ndarray | None:
        """Move U along a direction and refit B. Returns the R of the QR, or None if the step had to be cut."""
        size = float(np.abs(direction).max())
        if not size > 0:
            return None
        direction = direction / size
        rows = self._stepping.project(direction).swapaxes(1, 2)
        change = apply_coefficients(rows, self.B)
        # B follows U, and takes up the part of the change that lies in the span of A_k U.
        overlap = self._projections.correlate(change)
        whole = energy(change)
        curvature = whole - _inner(overlap, self._projections.solve(overlap, self._ridge))
        if self._ridge:
            curvature += self._ridge * _inner(direction @ (self.B @ self.B.conj().T), direction)
        if not curvature > 16 * self._rounding * whole:
            return None
        length = _inner(change, self._error) / curvature
        limit = self._objective() + 8 * self._rounding

        start, taken, triangle = self.U, 0.0, np.eye(len(self.B))
        for halvings in range(_MOST_HALVINGS):
            previous = triangle
            self.U, triangle = np.linalg.qr(start + length * direction)
            # A_k (U + t D) = A_k U + t A_k D, and QR only mixes columns, so A is not needed again.
            unmix = np.linalg.inv(triangle.astype(np.result_type(triangle, float)))
            self._projections.combine(previous @ unmix, rows, (length - taken) * unmix)
            self._set_coefficients()
            if self._objective() <= limit:
                return None if halvings else triangle
            taken, length = length, length / 2
        return None


def _inner(left: np.ndarray, right: np.ndarray) -> float:
    return float(np.vecdot(left, right).real.sum(dtype=float))
