import numpy as np
import pytest
import scipy.ndimage
import sigpy as sp
import sigpy.mri
from direct import distance, gaussian

import mri_permlrcs as pl
from mri_permlrcs.model.calibration import Calibration
from mri_permlrcs.model.centre import central_part
from mri_permlrcs.model.gauge import smooth_gauge
from mri_permlrcs.model.smooth import Cosines


def estimated_maps(scan):
    return Calibration(scan, central_part(scan)).maps_for(scan)


def map_error(mps, true_mps, image):
    """The share of the true coil images that no image can give through these maps."""
    coil_images = true_mps * image
    return distance(mps * (mps.conj() * coil_images).sum(0), coil_images)


def test_maps_of_a_still_scan_are_as_good_as_espirit():
    image, true_mps = sp.shepp_logan((48, 40)), sigpy.mri.birdcage_maps((6, 48, 40))
    ksp = sp.fft(true_mps * image + 0.002 * gaussian(np.random.default_rng(1), 6, 48, 40), axes=(1, 2))
    scan = pl.Scan(ksp[None], np.moveaxis(np.mgrid[-24:24, -20:20], 0, -1), (48, 40))
    espirit = sigpy.mri.app.EspiritCalib(ksp, crop=0, show_pbar=False).run()
    assert map_error(estimated_maps(scan)[0], true_mps, image) < 1.1 * map_error(espirit, true_mps, image)


@pytest.mark.parametrize("sampling", ["radial", "spiral", "lines"])
def test_maps_from_the_centre_serve_the_whole_image(sampling):
    sim = pl.simulate_scan("relaxation", shape=(80, 90), frames=12, sampling=sampling, coils=4)
    assert central_part(sim.scan).samples < sim.scan.samples
    (mps,) = estimated_maps(sim.scan)
    assert map_error(mps, sim.mps, sim.img[0]) < 0.025


@pytest.mark.parametrize("seed", range(50))
def test_no_array_puts_a_dark_spot_into_the_image(seed):
    coils = int(np.geomspace(2, 32, 50)[seed].round())
    array = ("random", "one-sided", "winding")[seed % 3]
    sim = pl.simulate_scan(shape=(48, 48), frames=1, sampling="full", coils=coils, coil_array=array, seed=seed)
    image = pl.reconstruct(sim.scan, repair=False, show_pbar=False).img[0]
    ours, true = (scipy.ndimage.gaussian_filter(np.abs(x), 0.7) for x in (image, sim.img[0]))
    ratio = (ours / true)[true > 0.2 * np.percentile(true, 99)]
    assert ratio.min() > 0.9 * np.median(ratio)


@pytest.mark.parametrize("grid", [(14, 17), (7, 8, 9)])
def test_the_gauge_is_smooth_where_every_coil_has_a_null(grid):
    *_, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in grid), indexing="ij")
    vectors = np.stack([x + 1j * y - 0.4, x + 1j * y + 0.4], -1)
    vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True)
    smooth = smooth_gauge(vectors * np.exp(2j * np.pi * np.random.default_rng(0).random((*grid, 1))))
    np.testing.assert_allclose(np.abs(np.vecdot(smooth, vectors)), 1)
    for axis in range(len(grid)):
        along = np.moveaxis(smooth, axis, 0)
        assert np.abs(np.angle(np.vecdot(along[:-1], along[1:]))).max() < 0.4


def test_the_gram_matrix_of_the_cosines_is_the_direct_sum():
    cosines, weights = Cosines((9, 12), np.array([0.5, 1])), np.random.default_rng(0).random((9, 12))
    terms = cosines.evaluate(np.eye(len(cosines.cycles)), (9, 12)).real
    assert distance(cosines.gram(weights), np.einsum("iyx,jyx,yx->ij", terms, terms, weights)) < 1e-5
