"""The fine grid, fold-over and the readout, against sums written out by hand."""

import numpy as np
import pytest

import mri_permlrcs as pl
from mri_permlrcs.scan import Geometry


def random_series(*shape):
    return np.random.default_rng(0).standard_normal((2, *shape, 2)).view(complex)[..., 0]


def simulate(series, **options):
    return pl.simulate_scan(series, **{"sampling": "full", "coils": 3, "snr": np.inf} | options)


def body_of(series):
    """The coil images on the series' own grid; a seed gives the same maps with any other option."""
    return series[:, None] * simulate(series).mps


def dft(coil_images, coord, field_of_view):
    """The unscaled sum over pixels, in a field of view of so many pixels."""
    shape = np.array(coil_images.shape[2:])
    pixels = np.indices(shape).reshape(len(shape), -1).T - shape // 2
    waves = np.exp(-2j * np.pi * (coord / field_of_view) @ pixels.T)
    return np.einsum("frsp,fcp->fcrs", waves, coil_images.reshape(*coil_images.shape[:2], -1), optimize=True)


def inverse_fft(ksp):
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(ksp, (-2, -1)), norm="ortho"), (-2, -1))


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


@pytest.mark.parametrize("shape", [(24, 18), (30, 20), (2, 26, 18)])
@pytest.mark.parametrize(("fine", "fov", "over"), [(2, 1, 1), (1, 0.5, 1), (1, 1, 2), (2, 0.7, 2), (1, 0.7, 3)])
def test_lines_are_the_transform_of_the_whole_body(shape, fine, fov, over):
    series = random_series(*shape)
    simulation = simulate(series, fine_grid=fine, phase_fov=fov, oversampling=over, sampling="lines", partial_echo=0.7)
    scan, image = simulation.scan, (*shape[:-2], int(np.ceil(fov * shape[-2] / fine)), shape[-1] // fine)
    assert simulation.img.shape[1:] == simulation.mps.shape[1:] == (scan.geometry.matrix or scan.img_shape) == image
    assert scan.img_shape == (*image[:-1], over * image[-1])
    field_of_view = np.array(scan.img_shape) * [1, fine, fine][-len(shape) :]
    expected = dft(body_of(series), scan.coord, field_of_view) / fine**2 / np.sqrt(np.prod(scan.img_shape))
    assert distance(scan.ksp, expected) < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {"sampling": "radial", "partial_echo": 0.6, "fault": "wrong-angle"},
        {"sampling": "spiral", "fault": "gradient-delay"},
    ],
)
def test_spokes_and_arms_from_a_fine_grid(options):
    series = random_series(27, 33)
    clean = simulate(series, fine_grid=3, oversampling=2, **options).clean
    assert clean.img_shape == (9, 11) and clean.geometry.matrix is None
    assert distance(clean.ksp, dft(body_of(series), clean.coord, (27, 33)) / 9 / np.sqrt(99)) < 1e-4


@pytest.mark.parametrize("options", [{"fine_grid": 2}, {"phase_fov": 0.6}, {"fine_grid": 2, "phase_fov": 0.7}])
def test_the_truth_is_what_a_full_scan_shows(options):
    simulation = simulate(random_series(26, 18), **options)
    assert distance(np.abs(simulation.img), np.linalg.norm(inverse_fft(simulation.scan.ksp), axis=1)) < 1e-5


def test_a_fine_grid_keeps_scale_and_phase_but_not_the_model():
    simulation = simulate("heart", shape=(33, 32), frames=1, fine_grid=2)
    assert 1e-3 < distance(simulation.mps * simulation.img[:, None], inverse_fft(simulation.scan.ksp)) < 0.03
    coarse = simulate("heart", shape=(33, 32), frames=1)
    assert simulation.scan.geometry == coarse.scan.geometry
    blood = np.abs(simulation.img[0, simulation.regions["left ventricle"]]).mean()
    assert blood > 2 * np.abs(simulation.img[0, simulation.regions["myocardium"]]).mean() and 0.5 < blood < 1


@pytest.mark.parametrize(("sampling", "seen"), [("full", 1), ("radial", 0)])
def test_spokes_cannot_show_the_corners_of_k_space(sampling, seen):
    wave = np.exp(2j * np.pi * 13 * np.indices((1, 64, 64)).sum(axis=0) / 64)
    assert np.abs(simulate(wave, sampling=sampling, fine_grid=2).img).mean() == pytest.approx(seen, abs=0.2)


def test_two_sets_of_maps_explain_the_folded_images():
    series = random_series(16, 9)
    simulation = simulate(series, phase_fov=0.75)
    outside = np.concatenate([series[:, 14:], np.zeros((2, 8, 9)), series[:, :2]], axis=1)
    expected = simulation.mps * series[:, None, 2:14] + simulation.wrapped_mps * outside[:, None]
    assert distance(inverse_fft(simulation.scan.ksp), expected) < 1e-5
    assert not simulation.wrapped_mps[:, 2:10].any() and simulate(series).wrapped_mps is None


def test_a_point_keeps_its_place_in_the_scanner():
    series = np.zeros((1, 35, 23))
    series[0, 21, 7] = 1
    affine = np.array([[0, 2, 0, 5], [-1, 0, 0, 7], [0, 0, 4, 9], [0, 0, 0, 1.0]])
    simulation = simulate(series, fine_grid=2, phase_fov=0.7, geometry=Geometry((1, 2, 4), 0.1, affine))
    _, y, x = np.unravel_index(np.abs(simulation.img).argmax(), simulation.img.shape)
    np.testing.assert_allclose(simulation.scan.geometry.affine @ [x, y, 0, 1], affine @ [7, 21, 0, 1])
    assert simulation.scan.geometry.voxel_size == (2, 4, 4)


def test_oversampling_keeps_the_noise_of_the_image():
    def noise(**options):
        noisy, exact = (simulate(random_series(32, 32), snr=snr, **options).scan.ksp for snr in (10, np.inf))
        return noisy - exact

    assert inverse_fft(noise(oversampling=2))[..., 16:48].std() == pytest.approx(noise().std(), rel=0.03)
    pairs = noise(oversampling=2, sampling="radial").reshape(-1, 2)
    assert pairs.mean(axis=1).std() == pytest.approx(noise().std(), rel=0.03)


@pytest.mark.parametrize("sampling", ["full", "radial"])
@pytest.mark.parametrize(("width", "share", "samples"), [(20, 0.7, 14), (20, 0.5, 10), (21, 0.5, 11)])
def test_a_partial_echo_is_the_end_of_the_whole_one(sampling, width, share, samples):
    part, whole = (simulate(random_series(9, width), sampling=sampling, partial_echo=f).scan for f in (share, 1))
    assert np.array_equal(part.coord, whole.coord[:, :, -samples:])
    assert distance(part.ksp, whole.ksp[..., -samples:]) < 1e-4
    assert 0 in part.coord[0, 0, :, 1]
