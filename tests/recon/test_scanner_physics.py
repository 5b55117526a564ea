"""Scans with a scanner's physics, sampled from a finer grid than the image's."""

import numpy as np
import pytest
from direct import dft_matrix, distance

import mri_permlrcs as pl

GRAPPA = {"sampling": "lines", "acceleration": 3}


def simulated(**options):
    usual = {"shape": (72, 64), "frames": 12, "sampling": "lines", "fine_grid": 2, "rough_phase": 30}
    return pl.simulate_scan(**usual | options)


def run(sim, **options):
    result = pl.reconstruct(sim.scan, repair=False, show_pbar=False, **options)
    true, ours = np.abs(sim.img), np.abs(result.img)
    return result, distance(ours, true)


@pytest.mark.parametrize(
    ("options", "sets", "limit"),
    [
        ({}, 1, 0.05),
        ({"phase_fov": 0.625}, 2, 0.075),
        ({"coil_array": "winding", "coils": 12}, 1, 0.05),
        (GRAPPA | {"calibration_lines": 16}, 1, 0.02),
        (GRAPPA | {"calibration_lines": 16, "oversampling": 2}, 1, 0.02),
        (GRAPPA | {"time_interleaved": True}, 1, 0.015),
        (GRAPPA | {"reference_lines": 20}, 1, 0.025),
        (GRAPPA | {"reference_lines": 20, "oversampling": 2, "coils": 12, "noise_correlation": 0.5}, 1, 0.05),
        ({"acceleration": 2, "reference_lines": 24, "phase_fov": 0.625}, 2, 0.075),
        ({"echo_spacing": 1.5}, 1, 0.065),
        ({"inversion_spacing": 100, "sampling": "radial"}, 1, 0.05),
        ({"flow_phase": 60, "fat_phase": 150}, 1, 0.07),
    ],
)
def test_the_series_is_recovered_on_the_scale_of_the_data(options, sets, limit):
    sim = simulated(**options)
    result, error = run(sim)
    assert error < limit
    assert (result.map_sets, result.warnings) == (sets, [])
    assert (result.img.shape, result.mps.shape) == (sim.img.shape, sim.mps.shape)


@pytest.mark.parametrize("options", [{"echo_spacing": 1.5}, {"inversion_spacing": 100, "sampling": "radial"}])
def test_more_iterations_do_no_harm(options):
    sim = simulated(shape=(48, 48), **options)
    result, error = run(sim, max_iter=120)
    assert len(result.history["refinement"]) == 120
    assert error < 1.01 * run(sim)[1]


@pytest.mark.parametrize(
    ("options", "cause"), [({}, "gives no coil maps"), ({"coils": 1, "calibration_lines": 8}, "too little for 1 coil")]
)
def test_a_scan_that_cannot_be_unfolded_says_so(options, cause):
    with pytest.warns(pl.OrderWarning, match=f"cannot be unfolded.*{cause}"):
        run(simulated(frames=2, **GRAPPA, **options))


def test_lamda_trades_noise_against_texture():
    sim = simulated(sampling="full", frames=4, snr=15)
    roughness = [np.std(np.diff(np.abs(run(sim, lamda=lamda)[0].img))) for lamda in (0, 0.3, 1, 3)]
    assert (np.diff(roughness) < 0).all()


def test_no_prior_is_the_least_squares_solution():
    sim = pl.simulate_scan(shape=(12, 10), frames=2, coils=4, snr=10, sampling="lines", acceleration=2)
    result = pl.reconstruct(sim.scan, mps=sim.mps, repair=False, lamda=0, max_iter=100, show_pbar=False)
    for image, ksp, coord in zip(result.img, sim.scan.ksp, sim.scan.coord, strict=True):
        A = (dft_matrix(coord, (12, 10))[None] * sim.mps.reshape(4, 1, -1)).reshape(-1, 120)
        assert distance(image.ravel(), np.linalg.lstsq(A, ksp.ravel())[0]) < 1e-3


@pytest.mark.parametrize("lamda", [-1, np.nan, np.inf, "1", True])
def test_a_bad_lamda_is_named(lamda):
    with pytest.raises(pl.InputError, match="lamda must be a number"):
        run(pl.simulate_scan(shape=(8, 8), frames=1), lamda=lamda)


def test_maps_that_do_not_fit_give_a_warning():
    sim = pl.simulate_scan(shape=(32, 32), frames=4)
    with pytest.warns(pl.OrderWarning, match="maps do not fit"):
        run(sim, mps=sim.mps.swapaxes(1, 2))
