import tracemalloc

import numpy as np
import pytest
import sigpy

import mri_permlrcs as pl
from mri_permlrcs.gaussian.problem import gaussian_problem, subspace_distance

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def problem():
    drawn = gaussian_problem(n=60, q=140, m=44, rank=3, block_size=6)
    drawn.y.flags.writeable = drawn.A.flags.writeable = False
    return drawn


def measure(A, X, perm):
    return np.einsum("kmn,nk->km", A, X)[:, perm]


def assert_recovers(fit, X, perm, accuracy=1e-10):
    assert fit.converged and np.array_equal(fit.perm, perm)
    assert np.linalg.norm(fit.U @ fit.B - X) <= accuracy * np.linalg.norm(X)


@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize(
    ("n", "q", "m", "rank", "block_size"),
    [
        (60, 100, 60, 8, 10),  # fewer block sums than the rank
        (60, 100, 50, 2, 50),  # one block
        (60, 100, 50, 3, 21),  # a short last block
        (30, 600, 10, 2, 5),
        (200, 30, 100, 2, 5),
        (20, 3, 200, 1, 5),
        (20, 1, 200, 1, 5),
        (20, 20, 12, 1, 1),
    ],
)
def test_default_recovers_without_knowing_the_rank(n, q, m, rank, block_size, complex_values):
    drawn = gaussian_problem(n=n, q=q, m=m, rank=rank, block_size=block_size, complex_values=complex_values)
    for given in (rank, None):
        fit = pl.solve(drawn.y, drawn.A, rank=given, block_size=block_size)
        assert fit.U.shape == (n, rank)
        assert_recovers(fit, drawn.U @ drawn.B, drawn.perm)


def test_no_options_at_all(problem):
    assert_recovers(pl.solve(problem.y, problem.A), problem.U @ problem.B, problem.perm)


@pytest.mark.parametrize(
    ("y_type", "A_type", "y_scale", "A_scale", "fit_type", "accuracy"),
    [
        ("f8", "f8", 1e-200, 1e-150, "f8", 1e-10),
        ("f8", "f8", 1e200, 1e160, "f8", 1e-10),
        ("f4", "f4", 1e25, 1e25, "f4", 2e-5),
        ("f8", "f4", 1, 1, "f8", 1e-6),
        ("f4", "f8", 1, 1e-3, "f8", 1e-6),
        ("c16", "f8", 1j, 1, "c16", 1e-10),
    ],
)
def test_any_scale_and_precision(problem, y_type, A_type, y_scale, A_scale, fit_type, accuracy):
    fit = pl.solve((problem.y * y_scale).astype(y_type), (problem.A * A_scale).astype(A_type), rank=3, block_size=6)
    assert fit.U.dtype == fit.B.dtype == fit_type
    assert_recovers(fit, problem.U @ problem.B * (y_scale / A_scale), problem.perm, accuracy)


@pytest.mark.parametrize("snr", [10, 40])
def test_noise_is_fitted_as_well_as_least_squares_can(snr):
    drawn = gaussian_problem(n=60, q=140, m=44, rank=3, block_size=6, snr=snr)
    fit = pl.solve(drawn.y, drawn.A, block_size=6)
    unknowns_share, noise = 3 * (60 + 140 - 3) / drawn.y.size, 10 ** (-snr / 20)
    assert len(fit.B) == 3 and "noise level" in fit.message
    assert_recovers(fit, drawn.U @ drawn.B, drawn.perm, 1.3 * noise * np.sqrt(unknowns_share))


@pytest.mark.parametrize("weights", [[[1e3], [30], [1]], [[1] * 140, [1] * 140, [0, 1, 0, 0] * 35]])
@pytest.mark.parametrize("rank", [3, None])
def test_weak_or_rare_components_are_found(problem, weights, rank):
    X = problem.U @ (problem.B * weights)
    fit = pl.solve(measure(problem.A, X, problem.perm), problem.A, rank=rank, block_size=6)
    assert len(fit.B) == 3
    assert_recovers(fit, X, problem.perm)


def test_a_matrix_of_zeros_and_ones(problem):
    A, X = problem.A > 0, problem.U @ problem.B
    assert_recovers(pl.solve(measure(A, X, problem.perm), A, block_size=6), X, problem.perm)


def test_empty_frames(problem):
    X = problem.U @ problem.B * (np.arange(140) % 2)
    assert_recovers(pl.solve(measure(problem.A, X, problem.perm), problem.A, rank=3, block_size=6), X, problem.perm)


def test_too_high_a_rank_still_gives_the_series(problem):
    assert_recovers(pl.solve(problem.y, problem.A, rank=5, block_size=6), problem.U @ problem.B, problem.perm, 1e-8)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_iter": 2}, "max_iter"),
        ({"rank": 2}, "rank"),
        ({"block_size": 4}, "permutation was not found"),
        ({"rank": 44, "max_iter": 3}, "no fewer unknowns"),
    ],
)
def test_failure_is_reported(problem, options, cause):
    with pytest.warns(RuntimeWarning, match=cause):
        fit = pl.solve(problem.y, problem.A, **{"rank": 3, "block_size": 6, **options})
    assert not fit.converged and cause in fit.message
    assert len(fit.history) <= options.get("max_iter", 1000)
    misfit = np.linalg.norm(problem.y - measure(problem.A, fit.U @ fit.B, fit.perm)) / np.linalg.norm(problem.y)
    assert fit.residual == pytest.approx(misfit, abs=1e-6)


def test_tol_stops_early_and_the_callback_sees_each_iteration(problem):
    distances = []
    fit = pl.solve(
        problem.y,
        problem.A,
        rank=3,
        block_size=6,
        tol=1e-3,
        callback=lambda U, perm: distances.append(subspace_distance(U, problem.U)),
    )
    assert fit.converged and 1e-6 < fit.residual <= 1e-3
    assert len(distances) == len(fit.history) and distances[-1] < distances[0] / 10


def test_needs_less_memory_than_a_copy_of_the_matrices():
    drawn = gaussian_problem(n=150, q=250, m=100, rank=3, block_size=50)
    solve = pl.solve
    tracemalloc.start()
    try:
        assert solve(drawn.y, drawn.A, rank=3, block_size=50).converged
        assert tracemalloc.get_traced_memory()[1] < 0.8 * drawn.A.nbytes
    finally:
        tracemalloc.stop()


def test_linops_with_entries_as_rows():
    drawn = gaussian_problem(n=20, q=25, m=18, rank=2, block_size=4)
    linops = [sigpy.linop.MatMul((20, 1), 50 * A) for A in drawn.A]
    assert_recovers(pl.solve(50 * drawn.y, linops, rank=2, block_size=4), drawn.U @ drawn.B, drawn.perm)


@pytest.mark.parametrize("frames", [2, 25])
def test_linops_whose_slices_move_along_an_axis(frames):
    drawn = gaussian_problem(n=12, q=frames, m=66, rank=1, block_size=1, complex_values=True)
    reshape, perm = sigpy.linop.Reshape, [2, 0, 3, 1, 4, 7, 5, 6, 10, 8, 9]
    linops = [reshape((2, 11, 3), (66, 1)) * sigpy.linop.MatMul((12, 1), A) * reshape((12, 1), (3, 4)) for A in drawn.A]
    y = drawn.y.reshape(frames, 2, 11, 3)[:, :, perm]
    assert_recovers(pl.solve(y, linops, rank=1, block_size=4, axis=1), drawn.U @ drawn.B, perm)


def spoiled(array, index, value):
    copy = array.copy()
    copy[index] = value
    return copy


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y, A: {"y": y.T}, "transpose it"),
        (lambda y, A: {"y": 3.0}, "y must have the shape"),
        (lambda y, A: {"A": A[0]}, r"shape \(q, m, n\)"),
        (lambda y, A: {"A": [A[0], A[1, 1:]]}, "differ in shape"),
        (lambda y, A: {"y": y.astype(str)}, "array of numbers"),
        (lambda y, A: {"y": spoiled(y, (3, 3), np.inf)}, "y holds NaN"),
        (lambda y, A: {"A": spoiled(A, (0, 2, 1), np.nan)}, "A holds NaN"),
        (lambda y, A: {"A": spoiled(A, (139, 2, 1), np.inf)}, "A holds NaN"),
        (lambda y, A: {"A": spoiled(A, (139, 2, 1), np.nan), "method": "paper"}, "A holds NaN"),
        (lambda y, A: {"y": 0 * y}, "y is all zeros"),
        (lambda y, A: {"A": 0 * A}, "A is all zeros"),
        (lambda y, A: {"rank": 45}, "rank 45 is more than 44"),
        (lambda y, A: {"rank": 2.5}, "whole number"),
        (lambda y, A: {"block_size": 0}, "block size"),
        (lambda y, A: {"block_size": 45}, "block size 45"),
        (lambda y, A: {"y": np.ones((3, 9000)), "A": np.ones((3, 9000, 3)), "block_size": None}, "too many pairs"),
        (lambda y, A: {"method": "best"}, "method must be one of"),
        (lambda y, A: {"method": "paper", "rank": None}, "needs a rank"),
        (lambda y, A: {"max_iter": 0}, "max_iter"),
        (lambda y, A: {"tol": np.nan}, "tol"),
        (lambda y, A: {"axis": 0}, "only when A is a list of Linops"),
        (lambda y, A: {"A": [sigpy.linop.Identity((44,))] * 3}, "y must have the shape"),
        (lambda y, A: {"A": [sigpy.linop.Identity((44,)), A[0]]}, "mixes"),
        (lambda y, A: {"A": [sigpy.linop.Identity((44,))] * 140, "axis": 1}, "axis must be"),
    ],
)
def test_bad_input_is_named(problem, change, message):
    with pytest.raises(pl.InputError, match=message):
        pl.solve(**{"y": problem.y, "A": problem.A, "rank": 3, "block_size": 6, **change(problem.y, problem.A)})
