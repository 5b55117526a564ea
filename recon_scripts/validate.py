"""Check the solver on a small instance of the paper's Gaussian problem. Exits with 1 if it is not recovered.

python recon_scripts/validate.py
"""

import sys

import numpy as np
from scipy.linalg import subspace_angles

import mri_permlrcs as pl

n, q, m, rank, block_size = 120, 200, 60, 3, 5
rng = np.random.default_rng(0)
U, B, A = rng.normal(size=(n, rank)), rng.normal(size=(rank, q)), rng.normal(size=(q, m, n))
perm = rng.permuted(np.arange(m).reshape(-1, block_size), axis=1).ravel()
y = np.einsum("kmn,nk->km", A, U @ B)[:, perm]

for method in ("paper", "default"):
    fit = pl.solve(y, A, rank=rank, block_size=block_size, method=method)
    distance, right = np.sin(subspace_angles(fit.U, U).max()), np.count_nonzero(fit.perm == perm)
    print(f"{method}: subspace distance {distance:.1e}, {right} of {m} rows right; {fit.message}")
    if distance > 1e-10 or right < m:
        sys.exit(f"{method} did not recover the problem")
