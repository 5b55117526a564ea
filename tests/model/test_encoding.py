import numpy as np
import pytest
from direct import dft_matrix, distance, gaussian, trajectory
from hypothesis import given, settings
from hypothesis import strategies as st

from mri_permlrcs.model.density import crowding_weights
from mri_permlrcs.model.encoding import LineEncoding, plan_encoding
from mri_permlrcs.model.fourier import EXACT, FAST, plan_fourier, resample
from mri_permlrcs.model.pruned import PrunedDft
from mri_permlrcs.model.rough import RoughFourier

CASES = [
    (kind, shape, readouts)
    for kind in ("lines", "grid", "free")
    for shape, readouts in (((16, 12), 5), ((15, 21), 60), ((17, 4), 70), ((6, 7, 9), 5))
]


def problem(kind, shape, readouts, coils=3):
    """An encoding, and its matrices (frames, coils, readouts, samples, 2 sets x pixels) from the direct DFT."""
    rng = np.random.default_rng(0)
    coord, mps = trajectory(kind, rng, shape, readouts=readouts), gaussian(rng, 2, coils, *shape)
    present = np.ones(coord.shape[:2], bool)
    present[1, -2:] = False
    rows = dft_matrix(coord, shape).reshape(*coord.shape[:3], -1) * present[..., None, None]
    matrices = np.concatenate([rows[:, None] * one.reshape(coils, 1, 1, -1) for one in mps], -1)
    return plan_encoding(coord, mps, present, EXACT), matrices, rng


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    shape=st.lists(st.integers(2, 13), min_size=2, max_size=3).map(tuple),
    kind=st.sampled_from(["grid", "free"]),
    tolerance=st.sampled_from([EXACT, FAST]),
)
def test_fourier_is_the_direct_dft_and_its_adjoint(shape, kind, tolerance):
    rng = np.random.default_rng(1)
    coord = trajectory(kind, rng, shape)
    fourier, matrix = plan_fourier(coord, shape, tolerance), dft_matrix(coord, shape)
    images, samples = gaussian(rng, 3, *shape), gaussian(rng, 3, len(matrix))
    assert distance(fourier.forward(images).reshape(3, -1), images.reshape(3, -1) @ matrix.T) < 3 * tolerance
    assert distance(fourier.adjoint(samples).reshape(3, -1), samples @ matrix.conj()) < 3 * tolerance


@pytest.mark.parametrize(("kind", "shape", "readouts"), CASES)
def test_frames_match_the_direct_dft(kind, shape, readouts):
    encoding, A, rng = problem(kind, shape, readouts)
    assert isinstance(encoding, LineEncoding) == (kind == "lines")
    series, ksp = gaussian(rng, 3, 2, *shape), gaussian(rng, *A.shape[:-1])
    forward = np.einsum("kcrsn,kn->kcrs", A, series.reshape(3, -1))
    assert distance(encoding.unpack(encoding.forward(series)), forward) < 1e-4
    adjoint = np.einsum("kcrsn,kcrs->kn", A.conj(), ksp)
    assert distance(encoding.adjoint(encoding.pack(ksp)).reshape(3, -1), adjoint) < 1e-4


@pytest.mark.parametrize(("kind", "shape", "readouts"), CASES)
def test_basis_images_match_the_direct_dft(kind, shape, readouts):
    encoding, A, rng = problem(kind, shape, readouts)
    U, B, ksp = gaussian(rng, A.shape[-1], 2), gaussian(rng, 2, 3), gaussian(rng, *A.shape[:-1])
    for column, projected in zip(U.T, np.moveaxis(encoding.project(U), -1, 0), strict=True):
        assert distance(encoding.unpack(projected.reshape(encoding.data_shape)), A @ column) < 1e-4
    expected = np.einsum("kcrsn,kcrs,ik->ni", A.conj(), ksp, B.conj())
    assert distance(encoding.backproject(encoding.pack(ksp).reshape(3, -1), B), expected) < 1e-4


@pytest.mark.parametrize("kind", ["lines", "free"])
def test_gradient_matches_finite_differences(kind):
    encoding, A, rng = problem(kind, (8, 10), 4)
    U, step, B, ksp = gaussian(rng, 160, 2), gaussian(rng, 160, 2), gaussian(rng, 2, 3), gaussian(rng, *A.shape[:-1])

    def loss(basis):
        return np.linalg.norm(np.einsum("kcrsn,nk->kcrs", A, basis @ B) - ksp) ** 2

    residual = np.einsum("kmi,ik->km", encoding.project(U), B) - encoding.pack(ksp).reshape(3, -1)
    slope = 2 * np.vdot(encoding.backproject(residual, B), step).real
    assert slope == pytest.approx((loss(U + 0.01 * step) - loss(U - 0.01 * step)) / 0.02, rel=1e-3)


@pytest.mark.parametrize("kind", ["lines", "free"])
def test_compression_drops_only_redundant_coils(kind):
    rng = np.random.default_rng(2)
    coord, series = trajectory(kind, rng, (12, 10)), gaussian(rng, 3, 1, 12, 10)
    mps = np.tensordot(gaussian(rng, 6, 2), gaussian(rng, 2, 12, 10), 1)
    encoding = plan_encoding(coord, mps[None], np.ones((3, 5), bool), EXACT)
    data = encoding.forward(series)
    small, small_data = encoding.compressed(data, 0.9999)
    assert small_data.shape[2] == 2
    assert distance(small.forward(series), small_data) < 1e-4
    assert distance(small.adjoint(small_data), encoding.adjoint(data)) < 1e-4
    assert encoding.compressed(data, 0.5, least=4)[1].shape[2] == 4


def test_weights_invert_the_crowding_of_the_explicit_matrix():
    rng = np.random.default_rng(3)
    coord, mps = trajectory("grid", rng, (8, 10), frames=1), gaussian(rng, 2, 8, 10)
    A = (dft_matrix(coord, (8, 10))[None] * mps.reshape(2, 1, -1)).reshape(100, 80)
    gram = np.abs(A @ A.conj().T)
    crowding = ((gram**2).sum(1) / gram.diagonal()).reshape(2, 5, 10).swapaxes(0, 1)
    assert distance(1 / crowding_weights(coord, np.ones((1, 5), bool), mps[None])[0] - 0.3, crowding) < 1e-4


def test_resampling_keeps_the_common_k_space():
    rng = np.random.default_rng(4)
    image, coord = gaussian(rng, 7, 10), trajectory("grid", rng, (6, 8))
    finer = resample(image, (12, 15))
    assert distance(dft_matrix(coord, (12, 15)) @ finer.ravel(), dft_matrix(coord, (7, 10)) @ image.ravel()) < 1e-5


@pytest.mark.parametrize(("size", "folds"), [(7, 1), (14, 2), (15, 5), (24, 8), (6, 6)])
def test_a_pruned_dft_gives_rows_of_the_fft(size, folds):
    rng = np.random.default_rng(5)
    frequencies, factors = rng.integers(size, size=9), gaussian(rng, 9)
    pruned, values, outputs = (
        PrunedDft(size, folds, frequencies, factors),
        gaussian(rng, 2, size, 3),
        gaussian(rng, 2, 9, 3),
    )
    rows = np.fft.fft(np.eye(size), norm="ortho")[frequencies] * factors[:, None]
    assert distance(pruned.forward(values), rows @ values) < 1e-5
    assert distance(pruned.adjoint(outputs), rows.conj().T @ outputs) < 1e-5


@pytest.mark.parametrize("shape", [(16, 12), (15, 21), (40, 33), (3, 2)])
def test_the_rough_transform_is_within_a_percent_and_has_an_exact_adjoint(shape):
    rng = np.random.default_rng(6)
    coord, images = trajectory("free", rng, shape), gaussian(rng, 3, *shape)
    rough = RoughFourier(coord, shape)
    found = rough.forward(images)
    assert distance(found.reshape(3, -1), images.reshape(3, -1) @ dft_matrix(coord, shape).T) < 0.01
    samples = gaussian(rng, *found.shape)
    assert np.vdot(samples, found) == pytest.approx(np.vdot(rough.adjoint(samples), images), rel=1e-4)
