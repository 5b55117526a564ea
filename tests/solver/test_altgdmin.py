import numpy as np
import pytest
import sigpy

from mri_permlrcs.gaussian.problem import gaussian_problem, subspace_distance
from mri_permlrcs.solver import coefficients
from mri_permlrcs.solver.altgdmin import PermAltGDMin
from mri_permlrcs.solver.dense import DenseSensing


def draw(**options):
    problem = gaussian_problem(**{"n": 30, "q": 40, "m": 36, "rank": 2, "block_size": 5, **options})
    return problem, problem.U + 0.05 * np.random.default_rng(1).normal(size=problem.U.shape)


def finish(A, y, U, *, sensing=DenseSensing, **options):
    alg = PermAltGDMin(sensing(A), y, U, **options)
    sigpy.app.App(alg, show_pbar=False).run()
    return alg


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_recovers_order_and_series_in_the_precision_given(dtype):
    problem, start = draw(complex_values=np.dtype(dtype).kind == "c")
    inputs = [array.astype(dtype) for array in (problem.A, problem.y, 7 * start, problem.B / 7)]
    for array in inputs:
        array.flags.writeable = False
    alg = finish(*inputs[:3], B=inputs[3], block_size=5)
    assert alg.converged and alg.U.dtype == alg.B.dtype == dtype
    assert np.array_equal(alg.perm, problem.perm)
    assert alg.history[0].moved > 0 == alg.history[-1].moved
    accuracy = 1000 * np.finfo(dtype).eps
    np.testing.assert_allclose(alg.U @ alg.B, problem.U @ problem.B, atol=accuracy)
    np.testing.assert_allclose(alg.U.conj().T @ alg.U, np.eye(2), atol=accuracy)


@pytest.mark.parametrize("complex_values", [False, True])
def test_history_falls_and_is_the_true_residual_from_any_start(complex_values):
    problem, _ = draw(complex_values=complex_values, m=10, snr=10)
    seen = []

    def measure(alg):
        predicted = np.einsum("kmn,nk->km", problem.A, alg.U @ alg.B)[:, alg.perm]
        seen.append(np.linalg.norm(problem.y - predicted) / np.linalg.norm(problem.y))

    alg = finish(problem.A, problem.y, np.eye(30, 4), block_size=5, callback=measure, max_iter=40)
    np.testing.assert_allclose([step.residual for step in alg.history], seen)
    assert len(seen) > 10 and np.all(np.diff(seen) < 0)


def test_an_iteration_is_one_projection_and_one_backprojection():
    calls = []

    class Counting(DenseSensing):
        def project(self, U):
            calls.append("project")
            return super().project(U)

        def backproject(self, residual, B):
            calls.append("backproject")
            return super().backproject(residual, B)

    problem, start = draw()
    alg = finish(problem.A, problem.y, start, sensing=Counting, block_size=5, max_iter=4)
    assert calls == ["project", *["backproject", "project"] * 4] and not alg.converged


def test_scale_of_the_operator_does_not_matter():
    problem, start = draw()
    plain, scaled = (finish(problem.A * gain, problem.y, start, block_size=5, max_iter=5) for gain in (1, 1e6))
    np.testing.assert_allclose(scaled.U, plain.U, atol=1e-9)


def test_frames_in_groups_give_the_same_fit(monkeypatch):
    problem, start = draw()
    whole = finish(problem.A, problem.y, start, block_size=5, max_iter=5)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr(coefficients, "_GROUP_BYTES", 4000)
    np.testing.assert_allclose(finish(problem.A, problem.y, start, block_size=5, max_iter=5).B, whole.B, atol=1e-12)


def test_single_precision_steps_from_a_close_start_reach_double_precision():
    problem, start = draw()
    close, single = problem.U + 1e-5 * start[::-1], DenseSensing(problem.A.astype(np.float32))
    alg = finish(problem.A, problem.y, close, block_size=5, perm=problem.perm, approximate=single)
    assert alg.U.dtype == np.float64 and subspace_distance(alg.U, problem.U) < 1e-11


def test_runs_move_together():
    problem, start = draw(block_size=1)
    perm = np.array([2, 0, 1, 3, 7, 6, 5, 4, 9, 8, 11, 10])
    y = problem.y.reshape(40, 12, 3)[:, perm].reshape(40, 36)
    assert np.array_equal(finish(problem.A, y, start, B=problem.B, block_size=4, width=3).perm, perm)


def test_assign_replaces_the_assignment():
    problem, start = draw()

    def refuse(y, predicted, perm):
        assert np.array_equal(y[:, :, 0], problem.y) and predicted.shape == y.shape
        return perm

    assert finish(problem.A, problem.y, start, block_size=5, assign=refuse, max_iter=3).perm.tolist() == [*range(36)]


def test_empty_and_rank_deficient_frames_do_no_harm():
    problem, start = draw(block_size=1)
    A, y = problem.A.copy(), problem.y.copy()
    A[0], y[0], A[1, 1:], y[1, 1:] = 0, 0, 0, 0
    alg = finish(A, y, start, block_size=1)
    assert subspace_distance(alg.U, problem.U) < 1e-10
    assert not alg.B[:, 0].any() and np.linalg.norm(alg.B[:, 1]) < 10


def test_zero_data_end_at_once():
    problem, start = draw()
    alg = finish(problem.A, np.zeros_like(problem.y), start, block_size=5)
    assert alg.iter == 1 and alg.converged and not alg.B.any()


def test_preconditioning_undoes_a_badly_scaled_operator():
    problem, start = draw(block_size=1)
    scales = np.logspace(0, -2, 30)[:, None]
    A = problem.A * scales.T
    y = np.einsum("kmn,nk->km", A, problem.U @ problem.B)
    plain = finish(A, y, start, block_size=1, max_iter=30)
    helped = finish(A, y, start, block_size=1, max_iter=30, precondition=lambda gradient: gradient / scales**2)
    assert helped.residual < 1e-10 < 1e-5 < plain.residual


def test_ridge_equals_augmented_least_squares():
    problem, _ = draw(block_size=1)
    alg = finish(problem.A, problem.y, problem.U, block_size=1, ridge=0.3, max_iter=3)
    penalty = np.sqrt(0.3 * np.mean(np.sum((problem.A @ problem.U) ** 2, axis=1))) * np.eye(2)
    expected = np.linalg.lstsq(np.vstack([problem.A[5] @ alg.U, penalty]), np.r_[problem.y[5], 0, 0])[0]
    np.testing.assert_allclose(alg.B[:, 5], expected)
