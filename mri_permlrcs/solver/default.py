"""The default method: search for the permutation, then run Perm-AltGDMin on as few bytes of A as will do."""

import math
from functools import partial

import numpy as np

from .altgdmin import PermAltGDMin
from .frames import FrameSensing, collapse
from .permutation import best_permutation, unpermute
from .run import Run, degrees_of_freedom
from .search import Ordering, search_permutation
from .spectral import count_components, normalise_frames, spectral_basis

# U is common to all frames, so a few of them determine it. Fewer need more iterations, but each one reads less.
_MEASUREMENTS_PER_UNKNOWN = 6
_FEWEST_FRAMES = 64
# Stages end when an iteration gains less than this share of the residual.
_EARLY_STALL, _FINAL_STALL = 1e-3, 1e-5
_SINGLE_FLOOR = 2e-6  # a residual that single precision still reaches at full speed


def fit_default(sensing: FrameSensing, y: np.ndarray, rank: int | None, block_size: int, run: Run) -> PermAltGDMin:
    """The last stage's solver, which holds the estimate for all frames."""
    stages = _Stages(sensing, y, block_size, run)
    ordering = stages.search(rank)
    start_rank = rank or stages.estimate_rank(ordering.perm)
    alg = stages.fit(stages.start(ordering.perm, start_rank), ordering.perm)
    if not (ordering.decisive or run.is_exact(alg) or run.spent) and stages.sums_suffice(start_rank):
        alg = min(alg, stages.fit(*stages.start_from_sums(start_rank)), key=lambda fit: fit.residual)
    return stages.prune(stages.grow(alg)) if rank is None else alg


class _Stages:
    def __init__(self, sensing: FrameSensing, y: np.ndarray, block_size: int, run: Run) -> None:
        self._sensing, self._y, self._block_size, self._run = sensing, y, block_size, run
        self._frames, self._rows, self._unknowns = sensing.shape
        self._slots = self._rows // sensing.width
        self._sums = math.ceil(self._slots / block_size) * sensing.width
        self._single = np.dtype(np.complex64 if np.iscomplexobj(y) else np.float32)
        self._copy: tuple[int, FrameSensing] | None = None

    def search(self, rank: int | None) -> Ordering:
        if self._block_size == 1:
            return Ordering(np.arange(self._slots), math.inf)
        if rank is not None:
            # The first round's scores stand about (q / n) (m / s)^1.5 / r standard deviations above chance.
            stride = self._stride(rank, 3 * self._unknowns * rank / self._sums**1.5)
            if stride > 1:
                ordering = search_permutation(*self._light(stride), self._block_size, rounds=3, starts=1)
                if ordering.decisive:
                    return ordering
        return search_permutation(*self._light(1), self._block_size)

    def estimate_rank(self, perm: np.ndarray) -> int:
        sensing, y = self._light(1)
        return min(max(count_components(sensing, unpermute(y, perm)), 1), self._highest_rank())

    def start(self, perm: np.ndarray, rank: int) -> np.ndarray:
        sensing, y = self._light(self._stride(rank))
        return spectral_basis(sensing, normalise_frames(unpermute(y, perm)), rank)

    def sums_suffice(self, rank: int) -> bool:
        return self._sums > rank and self._sums * self._frames > degrees_of_freedom(self._sensing.shape, rank)

    def start_from_sums(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """U and perm from the collapsed system alone. This serves few frames, or an A that is far from Gaussian."""
        collapsed = self._sensing.collapsed(self._block_size)
        sums = collapse(self._y, self._block_size, self._sensing.width)
        U = spectral_basis(collapsed, normalise_frames(sums), rank)
        alg = self._run.iterate(PermAltGDMin(collapsed, sums, U, block_size=1, tol=_EARLY_STALL))
        shape = (self._frames, self._slots, -1)
        predicted = self._sensing.forward(alg.B.T @ alg.U.T)
        return alg.U, best_permutation(self._y.reshape(shape), predicted.reshape(shape), self._block_size)

    def fit(self, U: np.ndarray, perm: np.ndarray) -> PermAltGDMin:
        """Some frames in single precision; the same in mixed precision, unless noise ended that; then all frames."""
        stride, tol = self._stride(U.shape[1]), self._run.tol
        floor = tol / 4  # the other frames will fit a little worse than those that U was fitted to
        solver = partial(PermAltGDMin, block_size=self._block_size, width=self._sensing.width, tol=_EARLY_STALL)
        light, light_y = self._light(stride)
        alg = self._run.iterate(solver(light, light_y, U, perm=perm, floor=max(floor, _SINGLE_FLOOR)))
        if floor < alg.residual < 100 * _SINGLE_FLOOR:
            exact, y = self._sensing.every(stride), self._y[::stride]
            alg = self._run.iterate(solver(exact, y, alg.U, perm=alg.perm, floor=floor, approximate=light))
        return self._run.iterate(solver(self._sensing, self._y, alg.U, perm=alg.perm, floor=tol, tol=_FINAL_STALL))

    def grow(self, alg: PermAltGDMin) -> PermAltGDMin:
        """Add components for as long as the residual shows any. Strong ones hide weak ones until they are fitted."""
        while not (self._run.is_exact(alg) or self._run.spent):
            error = unpermute(self._y, alg.perm) - alg.predict()
            more = min(count_components(self._sensing, error), self._highest_rank() - len(alg.B))
            if more < 1:
                break
            extra = spectral_basis(self._sensing, normalise_frames(error), more)
            alg = self.fit(np.hstack([alg.U, extra]), alg.perm)
        return alg

    def prune(self, alg: PermAltGDMin) -> PermAltGDMin:
        """Drop the components that explain no more than one fitted to noise or rounding error would."""
        left, sizes, _ = np.linalg.svd(alg.B, full_matrices=False)
        chance = 2 * alg.residual * (math.sqrt(self._frames) + math.sqrt(self._unknowns)) / math.sqrt(self._y.size)
        exact = min(1e4 * self._run.tol, 1e-3) if self._run.is_exact(alg) else 0
        rank = max(1, np.count_nonzero(sizes > max(chance, exact) * np.linalg.norm(sizes)))
        if rank == len(sizes) or self._run.spent:
            return alg
        pruned = self.fit(alg.U @ left[:, :rank], alg.perm)
        return alg if self._run.is_exact(alg) and not self._run.is_exact(pruned) else pruned

    def _stride(self, rank: int, at_least: float = 0) -> int:
        needed = _MEASUREMENTS_PER_UNKNOWN * self._unknowns * rank / max(self._rows - rank, 1)
        return max(1, int(self._frames / max(needed, at_least, _FEWEST_FRAMES, 8 * rank)))

    def _light(self, stride: int) -> tuple[FrameSensing, np.ndarray]:
        """Every `stride`-th frame in single precision. One copy is kept at a time."""
        if self._copy is None or stride % self._copy[0]:
            self._copy = None
            self._copy = (stride, self._sensing.every(stride, self._single))
        return self._copy[1].every(stride // self._copy[0]), self._y[::stride].astype(self._single)

    def _highest_rank(self) -> int:
        """The highest that leaves more measurements than unknowns."""
        shape = self._sensing.shape
        return max((r for r in range(1, min(shape) + 1) if degrees_of_freedom(shape, r) < self._y.size), default=1)
