"""Check the solver on a small instance of the paper's Gaussian problem, and draw its convergence in validate.png.

python recon_scripts/validate.py

The exit status is 1 if the problem is not recovered.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import subspace_angles

import mri_permlrcs as pl

n, q, m, rank, block_size = 120, 200, 60, 3, 5
rng = np.random.default_rng(0)
U, B, A = rng.normal(size=(n, rank)), rng.normal(size=(rank, q)), rng.normal(size=(q, m, n))
perm = rng.permuted(np.arange(m).reshape(-1, block_size), axis=1).ravel()
y = np.einsum("kmn,nk->km", A, U @ B)[:, perm]


def distance(basis: np.ndarray) -> float:
    return float(np.sin(subspace_angles(basis, U).max()))


def validate(method: str) -> bool:
    curve = []
    fit = pl.solve(
        y, A, rank=rank, block_size=block_size, method=method, callback=lambda U, _: curve.append(distance(U))
    )
    right = np.count_nonzero(fit.perm == perm)
    print(f"{method}: subspace distance {distance(fit.U):.1e}, {right} of {m} rows right; {fit.message}")
    axes.semilogy(range(1, len(curve) + 1), curve, label=method)
    return distance(fit.U) <= 1e-10 and right == m


figure, axes = plt.subplots(layout="constrained")
failed = [method for method in ("paper", "default") if not validate(method)]
axes.set(
    xlabel="iteration", ylabel="subspace distance", title=f"n = {n}, q = {q}, m = {m}, r = {rank}, s = {block_size}"
)
axes.legend(title="method")
figure.savefig("validate.png")
if failed:
    sys.exit(f"{' and '.join(failed)} did not recover the problem")
