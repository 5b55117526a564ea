"""The paper's synthetic problem, with its truth."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, require_count
from ..memory import require_memory
from ..solver.permutation import invert, random_permutation

MAX_ENTRIES = 1 << 32


@dataclass(frozen=True, eq=False)
class GaussianProblem:
    """y[k] = (A[k] @ U @ B[:, k])[perm] + noise."""

    y: np.ndarray
    A: np.ndarray
    U: np.ndarray
    B: np.ndarray
    perm: np.ndarray

    @property
    def unpermuted(self) -> np.ndarray:
        return self.y[:, invert(self.perm)]


def check_sizes(*, n: int, q: int, m: int, rank: int, block_size: int) -> None:
    entries = require_count("n", n) * require_count("q", q) * require_count("m", m)
    if entries > MAX_ENTRIES:
        raise InputError(f"A would have q m n = {entries} entries, and the limit is {MAX_ENTRIES}")
    require_memory(f"an A of q m n = {entries} entries", 12 * entries, "choose a smaller n, q or m")
    require_count("rank", rank, min(n, q, m), "the least of q, m and n")
    require_count("block size", block_size, m, "the rows of A_k")


def gaussian_problem(
    *,
    n: int = 600,
    q: int = 1000,
    m: int = 100,
    rank: int = 5,
    block_size: int = 5,
    complex_values: bool = False,
    snr: float | None = None,
    seed: int = 0,
) -> GaussianProblem:
    """Standard Gaussian A and B, a random orthonormal U, and a uniform block-local permutation. `snr` is in dB."""
    check_sizes(n=n, q=q, m=m, rank=rank, block_size=block_size)
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")
    if snr is not None and not abs(snr) <= 400:
        raise InputError(f"the SNR must be from -400 to 400 dB, not {snr}")
    rng = np.random.default_rng([seed, rank, block_size])

    def gaussian(*shape: int) -> np.ndarray:
        if complex_values:
            return rng.normal(0, math.sqrt(0.5), (*shape, 2)).view(complex)[..., 0]
        return rng.standard_normal(shape)

    U, B, A = np.linalg.qr(gaussian(n, rank))[0], gaussian(rank, q), gaussian(q, m, n)
    perm = random_permutation(m, block_size, rng)
    y = (A @ (B.T @ U.T)[:, :, None])[:, perm, 0]
    if snr is not None:
        y += gaussian(q, m) * (np.linalg.norm(y) / math.sqrt(y.size) * 10 ** (-snr / 20))
    return GaussianProblem(y, A, U, B, perm)


def subspace_distance(U: np.ndarray, truth: np.ndarray) -> float:
    """The paper's SD: the sine of the largest angle between the spans. It is 1 if their dimensions differ."""
    if U.shape != truth.shape:
        return 1.0
    basis = np.linalg.qr(U.astype(np.result_type(U, truth)))[0]
    return float(np.linalg.norm(basis - truth @ (truth.conj().T @ basis), 2))
