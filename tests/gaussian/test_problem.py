import numpy as np
import pytest
from scipy.linalg import subspace_angles

from mri_permlrcs.gaussian.problem import gaussian_problem, subspace_distance


@pytest.mark.parametrize("complex_values", [False, True])
def test_problem_has_unit_variance_and_the_noise_asked_for(complex_values):
    problem = gaussian_problem(n=20, q=200, m=30, block_size=7, snr=20, complex_values=complex_values)
    clean = np.einsum("kmn,nr,rk->km", problem.A, problem.U, problem.B)[:, problem.perm]
    assert np.mean(abs(problem.A) ** 2) == pytest.approx(1, rel=0.02)
    assert np.linalg.norm(problem.y - clean) / np.linalg.norm(clean) == pytest.approx(0.1, rel=0.03)
    assert np.array_equal(problem.perm // 7, np.arange(30) // 7)


def test_subspace_distance_is_the_sine_of_the_largest_angle():
    rng = np.random.default_rng(0)
    truth, other = np.linalg.qr(rng.normal(size=(9, 3)))[0], rng.normal(size=(9, 3))
    assert subspace_distance(other, truth) == pytest.approx(np.sin(subspace_angles(other, truth).max()))
    assert subspace_distance(truth[:, :2], truth) == 1
