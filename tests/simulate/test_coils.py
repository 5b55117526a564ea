"""Coil arrays, and the noise of their receivers."""

import numpy as np
import pytest

import mri_permlrcs as pl


def maps(array, coils, seed=0, shape=(64, 64)):
    return pl.simulate_scan(np.ones((1, *shape)), sampling="lines", coil_array=array, coils=coils, seed=seed).mps


@pytest.mark.parametrize("coils", [2, 5, 12, 32])
def test_a_mix_of_winding_coils_encloses_a_null_or_is_blind_somewhere(coils):
    angles = np.linspace(0, 2 * np.pi, 400)
    rim = maps("winding", coils)[:, *np.rint(31.5 + 25 * np.array([np.sin(angles), np.cos(angles)])).astype(int)]
    draws = np.random.default_rng(0).standard_normal((200, coils, 2)).view(complex)[..., 0]
    weights = np.concatenate([draws, np.eye(coils), np.linalg.svd(rim, full_matrices=False)[0].T.conj()])
    mixes = weights / np.linalg.norm(weights, axis=1, keepdims=True) @ rim
    turns = np.rint(np.angle(mixes[:, 1:] * mixes[:, :-1].conj()).sum(axis=1) / (2 * np.pi))
    assert np.median(turns) >= 2
    assert ((turns != 0) | (np.abs(mixes).min(axis=1) < 0.05)).all()


@pytest.mark.parametrize("array", ["winding", "random", "one-sided"])
@pytest.mark.parametrize(("coils", "shape"), [(2, (64, 64)), (32, (64, 64)), (7, (3, 64, 63))])
def test_arrays_are_smooth_normalised_and_seeded(array, coils, shape):
    first, again, other = (maps(array, coils, seed, shape) for seed in (1, 1, 2))
    np.testing.assert_allclose(np.linalg.norm(first, axis=0), 1, rtol=1e-5)
    assert np.median(np.linalg.norm(np.diff(first), axis=0)) < 0.2
    assert np.array_equal(first, again) and np.abs(np.abs(first) - np.abs(other)).max() > 0.05


def test_one_sided_coils_tell_places_apart_less_well():
    def likeness(array, seed):
        values = np.linalg.svd(maps(array, 16, seed, (16, 16)).reshape(16, -1), compute_uv=False)
        return values[0] ** 2 / (values**2).sum()

    assert min(likeness("one-sided", seed) for seed in range(5)) > max(likeness("random", seed) for seed in range(5))


@pytest.mark.parametrize(("correlation", "spread"), [(0.5, 6), (0, 6), (0.5, 0)])
def test_the_data_and_the_noise_scan_have_the_stated_covariance(correlation, spread):
    options = {"series": np.ones((4, 48, 48)), "sampling": "full", "coils": 4}
    noisy = pl.simulate_scan(**options, snr=10, noise_correlation=correlation, noise_spread=spread).scan
    exact = pl.simulate_scan(**options, snr=np.inf).scan
    measured = np.cov((noisy.ksp - exact.ksp).swapaxes(0, 1).reshape(4, -1))
    powers = measured.diagonal().real
    assert powers.mean() == pytest.approx(0.1 / 4, rel=0.03)
    assert 10 * np.log10(powers.max() / powers.min()) == pytest.approx(spread, abs=0.3)
    apart = np.abs(np.arange(4) - np.arange(4)[:, None])
    np.testing.assert_allclose(np.abs(measured) / np.sqrt(np.outer(powers, powers)), correlation**apart, atol=0.04)
    assert np.linalg.norm(np.cov(noisy.noise) - measured) < 0.1 * np.linalg.norm(measured)
    assert exact.noise is None
