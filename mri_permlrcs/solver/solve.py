"""`solve`: permuted low-rank column-wise sensing, with matrices or SigPy Linops."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from sigpy.linop import Linop

from ..errors import InputError, require_count
from ..threads import serial_blas
from .altgdmin import Iteration, PermAltGDMin
from .default import fit_default
from .dense import DenseSensing
from .frames import FrameSensing
from .inputs import prepare
from .methods import METHODS
from .paper import fit_paper
from .permutation import unpermute
from .run import Run, degrees_of_freedom
from .spectral import count_components

_MAX_PAIRS = 1 << 26


@dataclass(frozen=True, eq=False)
class Fit:
    """What `solve` found: y[k] is close to (A[k] @ U @ B[:, k])[perm].

    Attributes:
        U: (n, r), an orthonormal basis.
        B: (r, q), the coefficients of each column.
        perm: (m,), the permutation of the rows.
        residual: |y - P A U B| / |y|.
        converged: the residual is zero, or has settled at what looks like noise.
        message: why the fit counts as converged or not, in one line.
        history: the residual and the number of rows moved at each iteration.
    """

    U: np.ndarray = field(repr=False)
    B: np.ndarray = field(repr=False)
    perm: np.ndarray = field(repr=False)
    residual: float
    converged: bool
    message: str
    history: list[Iteration] = field(repr=False)


def solve(
    y: ArrayLike,
    A: ArrayLike | Sequence[Linop],
    *,
    rank: int | None = None,
    block_size: int | None = None,
    axis: int | None = None,
    method: str = "default",
    max_iter: int = 1000,
    tol: float = 1e-12,
    callback: Callable[[np.ndarray, np.ndarray], None] | None = None,
) -> Fit:
    """Minimise sum_k |y_k - P A_k U b_k|^2 over U, B and a permutation P that acts within blocks of rows.

    Args:
        y: (q, m), real or complex. The fit is in single precision only if both y and A are.
        A: (q, m, n), or a list of q Linops. Then y may be (q, *oshape), and a column of U is a flat input.
        rank: of U B. The default method estimates it if it is None.
        block_size: rows in a block; the last block may be short. None allows any permutation, and 1 none.
        axis: for Linops, the axis of their output along which P moves whole slices, which then count as the rows.
            None makes each entry a row.
        method: "default"; the paper's "paper" (Algorithm 1), "altmin", "altmin-gd", "collapsed-altgdmin" or
            "collapsed-altmin"; or "oracle", which is plain AltGDMin for data that are in order.
        max_iter: the most updates of U.
        tol: stop at this relative residual, or at rounding error if that is larger.
        callback: called as callback(U, perm) after each iteration.

    Warns with a RuntimeWarning if the fit did not converge.
    """
    y, sensing, gain = prepare(y, A, axis)
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    if rank is not None:
        rank = require_count("rank", rank, min(sensing.shape), "the least of q, m and n")
    rows = y.shape[1] // sensing.width
    block_size = rows if block_size is None else require_count("block size", block_size, rows, "the rows of A_k")
    if rows * block_size > _MAX_PAIRS:
        raise InputError(
            f"{rows} rows in blocks of {block_size} are too many pairs to score; give a smaller block size"
        )
    if not isinstance(tol, Real) or not 0 <= float(tol) < 1:
        raise InputError(f"tol must be a number from 0 up to 1, not {tol!r}")

    run = Run(require_count("max_iter", max_iter), max(tol, 32 * float(np.finfo(y.dtype).eps)), callback)
    # Every method sees data and operators of unit size, so none depends on their scale.
    data_size = float(np.abs(y).max())
    y /= data_size
    with serial_blas():
        if method == "default":
            alg = fit_default(sensing, y, rank, block_size, run)
        elif rank is not None and isinstance(sensing, DenseSensing):
            alg = fit_paper(sensing, y, rank, block_size, run, METHODS[method])
        else:
            raise InputError(f"method {method} needs a rank, and A as an array; the default method needs neither")
        converged, message = _judge(alg, sensing, y, run)
    if not converged:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    U, triangle = np.linalg.qr(alg.U)
    return Fit(U, triangle @ alg.B * (data_size * gain), alg.perm, alg.residual, converged, message, run.history)


def _judge(alg: PermAltGDMin, sensing: FrameSensing, y: np.ndarray, run: Run) -> tuple[bool, str]:
    """Whether the residual is zero or noise. A wrong permutation or too low a rank also stalls, but higher."""
    state = f"relative residual {alg.residual:.2g} after {len(run.history)} iterations"
    spare = 1 - degrees_of_freedom(sensing.shape, len(alg.B)) / y.size
    if spare <= 0:
        return False, f"did not converge: rank {len(alg.B)} has no fewer unknowns than there are measurements ({state})"
    if run.is_exact(alg) or (alg.converged and alg.residual < 1000 * np.finfo(y.dtype).eps):
        return True, f"converged: {state}"
    if run.spent and not alg.converged:
        return False, f"did not converge: stopped by max_iter ({state})"
    ordered = unpermute(y, alg.perm)
    if not alg.residual**2 < spare / 2 or not count_components(sensing, ordered):
        causes = "the permutation was not found, the rank is too low, or the noise is as strong as the signal"
        return False, f"did not converge: {causes} ({state})"
    if count_components(sensing, ordered - alg.predict()):
        return False, f"did not converge: the residual is not noise, so the rank may be too low ({state})"
    return True, f"converged to the noise level: {state}"
