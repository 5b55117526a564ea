import numpy as np
import pytest
from direct import dft_matrix, distance, gaussian, trajectory

import mri_permlrcs as pl
from mri_permlrcs.model.centre import central_lines, resolved_shape
from mri_permlrcs.model.coils import whitening_matrix
from mri_permlrcs.model.gridding import Gridding
from mri_permlrcs.model.linear import largest_eigenvalue
from mri_permlrcs.model.noise import noise_level
from mri_permlrcs.recon.shrink import shrink_patches


def test_whitening_decorrelates_new_noise():
    rng = np.random.default_rng(0)
    mixing = np.eye(4) + 0.3 * gaussian(rng, 4, 4)
    white = whitening_matrix(mixing @ gaussian(rng, 4, 20000)) @ mixing
    covariance = white @ white.conj().T
    assert distance(covariance / covariance[0, 0], np.eye(4)) < 0.05


@pytest.mark.parametrize("kind", ["grid", "free"])
def test_the_toeplitz_operator_is_gridding_after_the_direct_dft(kind):
    rng = np.random.default_rng(2)
    coord, image, gains = trajectory(kind, rng, (9, 12)), gaussian(rng, 1, 9, 12), gaussian(rng, 3)
    ksp = (dft_matrix(coord, (9, 12)) @ image.ravel()).reshape(3, 1, 5, 12) * gains[:, None, None, None]
    gridding = Gridding(pl.Scan(ksp, coord, (9, 12)), gains)
    assert distance(gridding.normal(image), gridding.images(ksp)) < 5e-3


@pytest.mark.parametrize(("sampling", "coils"), [("lines", 1), ("full", 8), ("radial", 8)])
def test_noise_level_is_that_of_the_added_noise(sampling, coils):
    noisy, exact = (
        pl.simulate_scan(shape=(64, 64), frames=12, sampling=sampling, coils=coils, snr=snr).scan
        for snr in (15, np.inf)
    )
    assert noise_level(noisy, np.ones(12)) == pytest.approx(np.std(noisy.ksp - exact.ksp), rel=0.2)


@pytest.mark.parametrize("shape", [(6, 19, 30), (1, 5, 3), (45, 9, 10), (4, 5, 6, 7)])
def test_faint_shrinkage_returns_every_pixel_to_its_place(shape):
    series = gaussian(np.random.default_rng(3), *shape)
    shrunk = series.copy()
    shrink_patches(shrunk, 1e-4, np.random.default_rng(4))
    assert distance(shrunk, series) < 1e-3


def test_shrinkage_removes_noise_and_keeps_an_event_in_one_frame():
    rng = np.random.default_rng(5)
    series = np.ones((20, 32, 32), np.complex64)
    series[7, 10:16, 10:16] += 1
    noisy = series + np.float32(0.05) * gaussian(rng, *series.shape)
    before = distance(noisy, series)
    shrink_patches(noisy, 0.1, rng)
    assert distance(noisy, series) < before / 4
    assert noisy[6:9, 10:16, 10:16].real.mean((1, 2)) == pytest.approx([1, 2, 1], abs=0.1)


@pytest.mark.parametrize("mps", [False, True])
def test_the_central_lines_are_the_scans_own_on_a_coarser_grid(mps):
    simulation = pl.simulate_scan(shape=(160, 16), frames=3, coils=2, sampling="lines", readouts=50)
    scan = simulation.clean.replace(mps=simulation.mps if mps else None)
    centre = central_lines(scan)
    assert centre.img_shape == (108, 16) and resolved_shape(centre, scan)[0] <= 95
    near = np.abs(scan.coord[:, :, 0, 0]) <= 47
    assert np.array_equal(centre.coord[centre.present], scan.coord[near])
    assert np.array_equal(centre.ksp.swapaxes(1, 2)[centre.present], scan.ksp.swapaxes(1, 2)[near])


def test_lanczos_finds_the_largest_eigenvalue():
    root = gaussian(np.random.default_rng(6), 40, 30)
    matrix = root.conj().T @ root
    assert largest_eigenvalue(matrix.dot, (30,), 15) == pytest.approx(np.linalg.eigvalsh(matrix)[-1], rel=1e-2)
