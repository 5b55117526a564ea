"""Time the default method beside the paper's Algorithm 1 in plain batched NumPy, at r = 5 and s = 5.

Algorithm 1 is stopped by the truth, at a subspace distance of 1e-10. The default runs to its own end.

    python recon_scripts/benchmarks/gaussian.py [--quick] [--repeats N]
"""

import argparse
import resource
import sys
import time
from collections.abc import Iterator
from itertools import islice
from statistics import median

import numpy as np
from scipy.optimize import linear_sum_assignment

from mri_permlrcs import solve
from mri_permlrcs.gaussian.problem import GaussianProblem, gaussian_problem, subspace_distance

RANK, BLOCK_SIZE, TARGET = 5, 5, 1e-10


def algorithm_1(y: np.ndarray, A: np.ndarray, rank: int, block_size: int) -> Iterator[np.ndarray]:
    """U after each iteration, for real data and a block size that divides m. Shares no code with the package."""
    q, m, n = A.shape
    A_sums, y_sums = A.reshape(q, -1, block_size, n).sum(2), y.reshape(q, -1, block_size).sum(2)
    U = np.linalg.svd((y_sums[:, None] @ A_sums)[:, 0].T, full_matrices=False)[0][:, :rank].copy()
    b = np.linalg.pinv(A_sums @ U) @ y_sums[:, :, None]
    step = 0.3 / (m * np.linalg.norm(b[:, :, 0], 2) ** 2)
    predicted = (A @ U @ b)[:, :, 0]
    while True:
        ordered = np.empty_like(y)
        for start in range(0, m, block_size):
            block = slice(start, start + block_size)
            _, true_rows = linear_sum_assignment(y[:, block].T @ predicted[:, block], maximize=True)
            ordered[:, start + true_rows] = y[:, block]
        gradient = ((predicted - ordered)[:, None] @ A)[:, 0].T @ b[:, :, 0]
        U = np.linalg.qr(U - step * gradient)[0]
        AU = A @ U
        b = np.linalg.solve(AU.mT @ AU, AU.mT @ ordered[:, :, None])
        predicted = (AU @ b)[:, :, 0]
        yield U


def time_plain(problem: GaussianProblem) -> tuple[float, int]:
    start = time.perf_counter()
    for iteration, U in enumerate(islice(algorithm_1(problem.y, problem.A, RANK, BLOCK_SIZE), 1000), 1):
        if subspace_distance(U, problem.U) <= TARGET:
            return time.perf_counter() - start, iteration
    sys.exit("Algorithm 1 did not reach the target")


def time_default(problem: GaussianProblem) -> tuple[float, int]:
    start = time.perf_counter()
    fit = solve(problem.y, problem.A, rank=RANK, block_size=BLOCK_SIZE)
    seconds = time.perf_counter() - start
    if subspace_distance(fit.U, problem.U) > TARGET or not np.array_equal(fit.perm, problem.perm):
        sys.exit("the default method did not reach the target")
    return seconds, len(fit.history)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="n = 120 and q = 200, in place of 600 and 1000")
    parser.add_argument("--repeats", type=int, default=3, metavar="N", help="report the median of N runs (default: 3)")
    args = parser.parse_args()
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")
    n, q = (120, 200) if args.quick else (600, 1000)
    problem = gaussian_problem(n=n, q=q, rank=RANK, block_size=BLOCK_SIZE)

    ours = [time_default(problem) for _ in range(args.repeats)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    plain = [time_plain(problem) for _ in range(args.repeats)]
    our_seconds, plain_seconds = (median(seconds for seconds, _ in runs) for runs in (ours, plain))
    print(f"Algorithm 1 in plain NumPy: {plain_seconds:.2f} s, {plain[0][1]} iterations")
    print(f"default: {our_seconds:.2f} s, {ours[0][1]} iterations, {plain_seconds / our_seconds:.1f} times faster")
    print(f"peak memory with the default: {peak / 1e6:.0f} MB, {peak / problem.A.nbytes:.2f} times the size of A")


if __name__ == "__main__":
    main()
