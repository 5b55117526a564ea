import numpy as np
import pytest
import sigpy as sp
import sigpy.mri
from direct import dft_matrix, distance, gaussian, magnitude_error

import mri_permlrcs as pl
from mri_permlrcs.scan import Geometry


def simulate(series="heart", **options):
    return pl.simulate_scan(series, **{"shape": (48, 56), "frames": 12, "coils": 4, "sampling": "lines"} | options)


def run(scan, **options):
    return pl.reconstruct(scan, show_pbar=False, **options)


def trusting(scan, **options):
    return run(scan, repair=False, **options)


@pytest.fixture(scope="module")
def lines():
    return simulate(readouts=20, block_size=4)


@pytest.mark.parametrize(
    "options",
    [
        {"sampling": "radial", "shape": (67, 75), "readouts": 16},
        {"sampling": "radial", "coils": 1},
        {"sampling": "spiral"},
        {"sampling": "lines", "shape": (45, 71), "readouts": 20},
    ],
)
def test_a_scrambled_scan_comes_out_like_the_clean_one(options):
    sim = simulate(block_size=4, **options)
    stored = sim.scan.ksp.copy()
    app = pl.PermLowRankRecon(sim.scan.ksp, sim.scan.coord, sim.scan.img_shape, block_size=4, show_pbar=False)
    assert isinstance(app, sp.app.App)
    result = app.run()
    assert np.array_equal(result.perm, sim.perm)
    assert np.array_equal(sim.scan.ksp, stored)
    assert result.img.dtype == np.complex64
    error = magnitude_error(result.img, sim.img)
    assert error < 1.02 * magnitude_error(trusting(sim.clean).img, sim.img)
    assert error < 0.12 < 0.6 * magnitude_error(trusting(sim.scan).img, sim.img)


def test_images_and_maps_together_give_the_data_back(lines):
    result = trusting(lines.clean)
    rows = dft_matrix(lines.clean.coord[3], (48, 56))
    assert distance((result.mps * result.img[3]).reshape(4, -1) @ rows.T, lines.clean.ksp[3].reshape(4, -1)) < 0.04


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_scale_of_the_data_only_scales_the_result(lines, scale):
    result = run(lines.scan.replace(ksp=lines.scan.ksp * scale))
    assert np.array_equal(result.perm, lines.perm)
    assert distance(result.img / scale, trusting(lines.clean).img) < 2e-3


def test_each_stage_improves_on_the_one_before(lines):
    stages = [{"rank": 1, "refine": False}, {"refine": False}, {}]
    mean, low_rank, refined = (trusting(lines.clean, **options) for options in stages)
    errors = [magnitude_error(result.img, lines.img) for result in (mean, low_rank, refined)]
    assert errors[2] < 0.7 * errors[1] < 0.7 * errors[0]
    assert np.linalg.matrix_rank(low_rank.img.reshape(12, -1), rtol=1e-5) == low_rank.rank > 1


def test_given_maps_of_any_strength_set_the_phase_and_scale(lines):
    shading = np.linspace(20, 60, 56, dtype=np.float32)
    assert distance(trusting(lines.clean, mps=lines.mps * shading).img * shading, lines.img) < 0.06


def test_sigpy_operators_serve_as_the_frames():
    sim = simulate(shape=(32, 32), frames=8, coils=2, sampling="radial", readouts=16, block_size=4)
    operators = [3 * sigpy.mri.linop.Sense(sim.mps, coord=coord) for coord in sim.scan.coord]
    result = run(sim.scan, operators=operators, block_size=4)
    assert np.array_equal(result.perm, sim.perm)
    assert distance(3 * result.img, sim.img) < 1.2 * distance(trusting(sim.clean, mps=sim.mps).img, sim.img)


def test_an_inconsistent_scan_warns_without_its_corrections():
    sim = simulate(sampling="radial", fault="wrong-angle")
    with pytest.warns(pl.OrderWarning, match="Inconsistent"):
        assert np.array_equal(run(sim.scan, block_size=4, correct=False).perm, np.arange(24))


def test_absent_readouts_are_ignored_whatever_they_hold(lines):
    present = np.random.default_rng(0).random((12, 20)) > 0.1
    present[:, 7:13] = True
    present[5] = False
    zeros, rubbish = (np.where(present[:, None, :, None], lines.clean.ksp, fill) for fill in (0, 1e6))
    result = trusting(lines.clean.replace(ksp=rubbish, present=present))
    assert distance(result.img, trusting(lines.clean.replace(ksp=zeros, present=None)).img) < 1e-3
    assert magnitude_error(np.delete(result.img, 5, 0), np.delete(lines.img, 5, 0)) < 0.08


def test_a_noise_scan_rescues_a_noisy_channel(lines):
    rng = np.random.default_rng(1)
    levels = np.array([0.05, 0.002, 0.002, 0.002], np.float32)
    noisy = lines.clean.replace(ksp=lines.clean.ksp + levels[:, None, None] * gaussian(rng, *lines.clean.ksp.shape))
    whitened = trusting(noisy, noise=levels[:, None] * gaussian(rng, 4, 2000))
    assert magnitude_error(whitened.img, lines.img) < 0.85 * magnitude_error(trusting(noisy).img, lines.img)


def test_many_coils_are_compressed_without_shading():
    sim = simulate(coils=24, readouts=20)
    result = trusting(sim.scan)
    assert result.mps.shape == (24, 48, 56)
    assert magnitude_error(result.img, sim.img) < 0.05


@pytest.mark.parametrize("frames", [1, 2])
def test_a_fully_sampled_scan_stays_near_its_inverse_fft(frames):
    scan = simulate(sampling="full", frames=frames, snr=45).scan
    assert magnitude_error(trusting(scan).img, sp.rss(sp.ifft(scan.ksp, axes=(2, 3)), axes=(1,))) < 0.02


@pytest.mark.parametrize("sampling", ["lines", "radial"])
def test_oversampling_is_cropped_about_the_centre(sampling):
    sim = simulate(sampling=sampling, readouts=24)
    result = trusting(sim.scan, geometry=Geometry(matrix=(41, 28)))
    assert result.mps.shape == (4, 41, 28)
    assert magnitude_error(result.img, sp.resize(sim.img, (12, 41, 28))) < 0.08


def test_a_3d_series():
    slab = np.abs(simulate("perfusion", shape=(24, 28), frames=8).img)[:, None] * np.hanning(12)[1:-1, None, None]
    sim = pl.simulate_scan(slab, sampling="lines", coils=3, readouts=120)
    assert magnitude_error(trusting(sim.scan).img, sim.img) < 0.08


def test_a_phase_that_changes_over_time_is_kept():
    sim = simulate()
    turning = np.exp(1j * np.linspace(0, 2, 12)[:, None, None] * np.linspace(-1, 1, 56))
    sim = pl.simulate_scan(sim.img * turning, sampling="lines", coils=4, readouts=24)
    assert distance(trusting(sim.scan, mps=sim.mps).img, sim.img) < 0.1


def test_the_progress_bar_runs_to_its_end(lines, capsys):
    pl.reconstruct(lines.clean, repair=False)
    assert "refinement: 100%" in capsys.readouterr().err


def test_dead_coils_change_nothing(lines):
    padded = lines.clean.replace(ksp=np.pad(lines.clean.ksp, [(0, 0), (2, 0), (0, 0), (0, 0)]))
    assert magnitude_error(trusting(padded).img, trusting(lines.clean).img) < 0.005
