import runpy
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

import mri_permlrcs as pl
from mri_permlrcs.gaussian.problem import gaussian_problem, subspace_distance
from mri_permlrcs.solver.dense import DenseSensing
from mri_permlrcs.solver.methods import METHODS
from mri_permlrcs.solver.paper import ExactLeastSquares, InnerDescent


@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_an_easy_problem(method, complex_values):
    problem = gaussian_problem(n=24, q=50, m=32, rank=2, block_size=3, complex_values=complex_values)
    y = problem.unpermuted if method == "oracle" else problem.y
    fit = pl.solve(y * 1e4, problem.A * 1e-3, rank=2, block_size=3, method=method)
    assert fit.converged
    assert np.array_equal(fit.perm, np.arange(32) if method == "oracle" else problem.perm)
    np.testing.assert_allclose(fit.U @ fit.B * 1e-7, problem.U @ problem.B, atol=1e-10)
    np.testing.assert_allclose(fit.U.conj().T @ fit.U, np.eye(2), atol=1e-12)


def test_paper_follows_algorithm_1_step_for_step():
    plain = runpy.run_path(Path(__file__).parents[2] / "recon_scripts" / "benchmarks/gaussian.py")["algorithm_1"]
    problem = gaussian_problem(n=40, q=60, m=30, rank=3, block_size=5)
    ours = []
    with pytest.warns(RuntimeWarning, match="max_iter"):
        pl.solve(
            problem.y,
            problem.A,
            rank=3,
            block_size=5,
            method="paper",
            max_iter=12,
            callback=lambda U, _: ours.append(U),
        )
    for U, expected in zip(ours, islice(plain(problem.y, problem.A, 3, 5), 12), strict=True):
        assert subspace_distance(U, expected) < 1e-11


@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize(("variant", "reduction"), [(ExactLeastSquares, 1e-10), (InnerDescent, 0.1)])
def test_altmin_step_solves_the_kronecker_least_squares(variant, reduction, complex_values):
    problem = gaussian_problem(n=8, q=12, m=10, rank=3, block_size=1, complex_values=complex_values, snr=5)
    alg = variant(DenseSensing(problem.A), problem.y, np.eye(8, 3), block_size=1)
    system = np.vstack([np.kron(b, A) for b, A in zip(alg.B.T, problem.A, strict=True)])

    def gradient_size():
        return np.linalg.norm(system.conj().T @ (system @ alg.U.T.ravel() - problem.y.ravel()))

    before = gradient_size()
    alg.update()
    assert gradient_size() <= reduction * before


@pytest.mark.parametrize("method", ["collapsed-altgdmin", "collapsed-altmin"])
def test_a_perfect_fit_to_too_few_sums_is_not_convergence(method):
    problem = gaussian_problem(n=30, q=40, m=30, rank=3, block_size=10)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not pl.solve(problem.y, problem.A, rank=3, block_size=10, method=method, max_iter=50).converged
