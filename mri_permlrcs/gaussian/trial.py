"""One run of one method on one Gaussian problem: its settings and its outcome."""

from dataclasses import dataclass

FORMAT_VERSION = 1
RECOVERED = 1e-10  # the paper's limit on the subspace distance


@dataclass(frozen=True, kw_only=True)
class Trial:
    method: str
    n: int
    q: int
    m: int
    rank: int
    block_size: int
    seed: int
    max_iter: int
    complex_values: bool = False
    snr: float | None = None
    estimate_rank: bool = False

    @property
    def sizes(self) -> dict[str, int]:
        return {"n": self.n, "q": self.q, "m": self.m, "rank": self.rank, "block_size": self.block_size}


@dataclass(frozen=True, kw_only=True)
class Outcome:
    seconds: float
    distance: float  # between the fitted and the true subspace
    rows_right: int  # of the permutation
    rank: int
    converged: bool  # the solver's own verdict, which never sees the truth
    message: str
    times: list[float]  # at the end of each iteration
    distances: list[float]

    @property
    def recovered(self) -> bool:
        return self.distance <= RECOVERED
