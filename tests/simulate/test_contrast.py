"""What is done to the series itself: phase, fat, echoes, inversion, texture and noise."""

import numpy as np
import pytest

import mri_permlrcs as pl

FAT = (slice(None), 64, 6)  # a pixel under the skin, which is nearly all fat


def simulate(**options):
    return pl.simulate_scan(**{"shape": (128, 128), "frames": 12, "coils": 1, "sampling": "lines"} | options)


@pytest.fixture(scope="module")
def plain():
    return simulate()


def added_degrees(plain, **options):
    img = simulate(**options).img
    np.testing.assert_allclose(np.abs(img), np.abs(plain.img), atol=1e-6)
    return np.degrees(np.angle(img * plain.img.conj()))


def test_rough_phase_is_fixed_and_no_polynomial():
    options = {"series": np.ones((2, 32, 32), complex), "shape": None, "frames": None}
    first, second = np.degrees(np.angle(simulate(rough_phase=20, **options).img))
    assert np.array_equal(first, second) and first.std() == pytest.approx(20, rel=1e-3)
    assert np.diff(first, 3).std() > 1


def test_flow_phase_pulses_in_the_blood(plain):
    degrees = added_degrees(plain, flow_phase=60)
    assert 40 < np.abs(degrees).max() <= 60.01 and np.abs(degrees[FAT]).max() < 0.1
    centre = degrees[:, 59, 72]
    assert centre[3] > 10
    np.testing.assert_allclose(centre, centre[3] * np.sin(2 * np.pi * np.arange(12) / 12), atol=0.5)


def test_breathing_phase_is_a_ramp_that_comes_and_goes(plain):
    column = added_degrees(plain, breathing_phase=50)[:, 20:108, 64]
    np.testing.assert_allclose(column[4], 50 * (np.arange(20, 108) + 0.5) / 128, atol=0.01)
    np.testing.assert_allclose(column[[0, 8]], 0, atol=0.01)


def test_opposed_fat_changes_sign_and_cancels_at_borders(plain):
    img = simulate(fat_phase=180).img
    np.testing.assert_allclose(img[FAT], -plain.img[FAT], rtol=0.04)
    np.testing.assert_allclose(img[:, 59, 72], plain.img[:, 59, 72], rtol=1e-3)
    assert (np.abs(img) < 0.2 * np.abs(plain.img))[np.abs(plain.img) > 0.2].any()


def test_echoes_decay_and_turn_with_the_field_and_with_fat():
    simulation = simulate(echo_spacing=1)
    assert simulation.scan.geometry.frame_time == 0.001
    muscle = simulation.img[:, simulation.regions["myocardium"]]
    steps = muscle[1:] / muscle[:-1]
    assert np.median(-1 / np.log(np.abs(steps))) == pytest.approx(33, rel=0.05)
    assert np.median(np.abs(steps - steps[0])) < 1e-3
    hertz = np.angle(simulation.img[1] * simulation.img[0].conj()) / (2e-3 * np.pi)
    assert 5 < hertz[70:100, 30:100][np.abs(hertz[70:100, 30:100]) < 80].std() < 40
    assert hertz[64, 6] - hertz[64, 11] == pytest.approx(-217, abs=15)


def test_inversion_follows_each_tissues_t1(plain):
    img = simulate(inversion_spacing=100).img
    ms = 100 * np.arange(1, 13)
    np.testing.assert_allclose(img[FAT] / plain.img[FAT][0], 1 - 2 * np.exp(-ms / 280), atol=0.03)
    np.testing.assert_allclose(img[:, 59, 72] / plain.img[0, 59, 72], 1 - 2 * np.exp(-ms / 1550), atol=0.01)


def test_in_an_own_image_the_brightest_part_is_fat():
    image = np.repeat([0.2, 0.5, 1.0], 8) * np.ones((1, 8, 1))
    img = simulate(series=image + 0j, shape=None, frames=30, inversion_spacing=50).img
    nulls = 50 * (1 + np.abs(img[:, 4, 4::8]).argmin(axis=0))
    np.testing.assert_allclose(nulls, np.log(2) * np.array([720, 1050, 280]), atol=30)


def test_in_an_own_series_flow_is_where_it_changes():
    series = np.ones((4, 32, 32), complex)
    series[1, 8:16, 8:16] = 2
    degrees = np.degrees(np.angle(simulate(series=series, shape=None, frames=None, flow_phase=45).img))
    assert degrees[1, 8:16, 8:16].max() == pytest.approx(45) and not degrees[:, 20:].any()


@pytest.mark.parametrize("fine", [1, 2])
def test_noise_in_the_truth_is_rician_and_new_in_each_frame(fine):
    series = np.zeros((8, 32 * fine, 64 * fine))
    series[..., : 32 * fine] = 1
    img = np.abs(simulate(series=series, shape=None, frames=None, series_snr=20, fine_grid=fine).img)
    sigma, inside = np.sqrt(0.5 / 100 / 2), img[..., 4:28]
    assert inside.std(axis=0, ddof=1).mean() == pytest.approx(sigma, rel=0.08)
    assert abs(np.corrcoef((inside[0] - inside[1]).ravel(), (inside[2] - inside[3]).ravel())[0, 1]) < 0.15
    assert img[..., 36:60].mean() == pytest.approx(sigma * np.sqrt(np.pi / 2), rel=0.05)


def test_texture_is_fine_and_fixed():
    first, second = np.log(np.abs(simulate(series=np.ones((2, 48, 48)), shape=None, frames=None, texture=0.1).img))
    assert np.array_equal(first, second) and first.std() == pytest.approx(0.1, rel=1e-3)
    assert np.corrcoef(first[2:].ravel(), first[:-2].ravel())[0, 1] < 0.3
