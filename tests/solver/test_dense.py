import numpy as np
import pytest

from mri_permlrcs.gaussian.problem import gaussian_problem
from mri_permlrcs.solver import dense
from mri_permlrcs.solver.dense import DenseSensing
from mri_permlrcs.solver.frames import collapse


@pytest.fixture(params=[False, True], ids=["real", "complex"])
def problem(request):
    return gaussian_problem(n=9, q=8, m=7, rank=2, block_size=3, complex_values=request.param)


def test_gradient_equals_finite_differences(problem):
    A, y, U, B = problem.A, problem.y, problem.U, problem.B

    def objective(U):
        return np.sum(abs(y - np.einsum("kmn,nr,rk->km", A, U, B)) ** 2)

    gradient = 2 * DenseSensing(A).backproject(np.einsum("kmn,nk->km", A, U @ B) - y, B)
    for index, unit in [(index, unit) for index in np.ndindex(U.shape) for unit in (1, 1j)[: U.itemsize // 8]]:
        step = np.zeros_like(U)
        step[index] = 1e-5 * unit
        slope = (objective(U + step) - objective(U - step)) / 2e-5
        assert slope == pytest.approx((np.conj(unit) * gradient[index]).real, abs=1e-6)


@pytest.mark.parametrize("order", "CF")
def test_products_on_threads_equal_einsum(problem, order, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr(dense, "_THREADED_BYTES", 0)
    monkeypatch.setattr(dense, "_CAST_BYTES", 1100)
    sensing, A, X = DenseSensing(problem.A.copy(order), gain=3.0), 3 * problem.A, problem.U @ problem.B
    np.testing.assert_allclose(sensing.project(problem.U), np.einsum("kmn,nr->kmr", A, problem.U))
    np.testing.assert_allclose(sensing.forward(X.T), np.einsum("kmn,nk->km", A, X))
    np.testing.assert_allclose(sensing.adjoint(problem.y), np.einsum("kmn,km->kn", A.conj(), problem.y))


def test_collapsed_system_is_free_of_the_permutation(problem):
    sums = DenseSensing(problem.A).collapsed(3).forward((problem.U @ problem.B).T)
    assert sums.shape == (8, 3)
    np.testing.assert_allclose(sums, collapse(problem.y, 3))


def test_some_frames_in_single_precision(problem):
    single = np.complex64 if np.iscomplexobj(problem.A) else np.float32
    projected = DenseSensing(problem.A * 1e100, gain=1e-100).every(3, single).project(problem.U)
    assert projected.dtype == single
    np.testing.assert_allclose(projected, problem.A[::3] @ problem.U, atol=1e-5)
