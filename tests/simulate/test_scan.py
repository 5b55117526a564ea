import numpy as np
import pytest

import mri_permlrcs as pl
from mri_permlrcs.repair.finding import Finding
from mri_permlrcs.simulate.choices import FAULTS, SAMPLINGS

SMALL = {"shape": (17, 22), "frames": 4, "coils": 3}


def simulate(**options):
    return pl.simulate_scan(**SMALL | options)


def direct_dft(simulation, coord):
    shape = np.array(simulation.img.shape[1:])
    pixels = np.indices(shape).reshape(len(shape), -1).T - shape // 2
    waves = np.exp(-2j * np.pi * (coord / shape) @ pixels.T) / np.sqrt(shape.prod())
    coil_images = simulation.img[:, None] * simulation.mps
    return np.einsum("frsp,fcp->fcrs", waves, coil_images.reshape(*coil_images.shape[:2], -1), optimize=True)


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def spoke_angles(scan):
    tips = scan.coord[:, :, 0].reshape(-1, 2) / scan.img_shape
    return np.degrees(np.arctan2(*tips.T))


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_samples_match_a_direct_dft(sampling):
    simulation = simulate(sampling=sampling, snr=np.inf)
    assert distance(simulation.scan.ksp, direct_dft(simulation, simulation.scan.coord)) < 1e-4
    assert simulation.scan.mps is None
    np.testing.assert_allclose(np.linalg.norm(simulation.mps, axis=0), 1, rtol=1e-5)


def test_a_wide_image_is_sampled_too():
    simulation = simulate(shape=(8, 600), frames=1, readouts=1, snr=np.inf)
    assert distance(simulation.scan.ksp, direct_dft(simulation, simulation.scan.coord)) < 2e-4


@pytest.mark.parametrize("sampling", ["lines", "full"])
def test_a_complex_3d_series_is_sampled_as_it_is(sampling):
    series = np.random.default_rng(0).standard_normal((2, 3, 9, 10, 2)).view(complex)[..., 0]
    simulation = pl.simulate_scan(series, sampling=sampling, coils=2, snr=np.inf)
    np.testing.assert_allclose(simulation.img, series, rtol=1e-6)
    assert distance(simulation.scan.ksp, direct_dft(simulation, simulation.scan.coord)) < 1e-4


def test_snr_is_signal_power_over_noise_power_on_a_full_grid():
    noisy, exact = (simulate(sampling="full", snr=snr).scan.ksp for snr in (12, np.inf))
    assert -20 * np.log10(distance(noisy, exact)) == pytest.approx(12, abs=0.2)


@pytest.mark.parametrize(("sampling", "step"), [("radial", 111.246), ("tiny-golden", 23.628), ("fixed-radial", 7.5)])
def test_angle_between_spokes(sampling, step):
    steps = np.diff(spoke_angles(simulate(sampling=sampling).scan)) % 180
    np.testing.assert_allclose(steps, step, atol=2e-3)


def test_lines_ascend_keep_the_centre_and_vary():
    ky = simulate(sampling="lines", shape=(64, 16), frames=20).scan.coord[:, :, 0, 0]
    assert ky.shape == (20, 16) and (np.diff(ky) > 0).all()
    assert all({-2, -1, 0, 1} <= set(frame) for frame in ky)
    assert len(np.unique(ky)) > 48 and np.mean(np.abs(ky) < 16) > 0.7


def test_the_seed_fixes_everything_and_errors_change_nothing_else():
    first, again, other = (simulate(block_size=6, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first.scan.ksp, again.scan.ksp)
    assert not np.array_equal(first.perm, other.perm) and not np.array_equal(first.img, other.img)
    assert np.array_equal(first.clean.ksp, simulate(seed=1).scan.ksp)


def test_shuffle_stays_in_blocks_with_a_short_last_one():
    simulation = simulate(block_size=7, readouts=25)
    assert np.array_equal(simulation.perm // 7, np.arange(25) // 7)
    assert (simulation.perm != np.arange(25)).sum() > 12
    assert np.array_equal(simulation.scan.ksp, simulation.clean.ksp[:, :, simulation.perm])


@pytest.mark.parametrize(("share", "blocks"), [(0, 0), (0.01, 1), (0.3, 3), (1, 10)])
def test_share_of_blocks(share, blocks):
    perm = simulate(readouts=100, block_size=10, share=share).perm
    assert (perm != np.arange(100)).reshape(10, 10).any(axis=1).sum() == blocks


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({"block_size": 4, "per_frame": True}, (4, 24)),
        ({"block_size": 5, "unit": "sample"}, (24 * 22,)),
        ({"block_size": 4, "reverse": "lines", "offset": 1}, (24,)),
        ({"reverse": "frames", "offset": -1, "order": "centric"}, (4, 24)),
        ({"order": "inverse-echo-train", "block_size": 2}, (24,)),
    ],
)
def test_a_finding_that_holds_the_truth_restores_the_scan(options, shape):
    simulation = simulate(**options)
    assert simulation.perm.shape == simulation.reversed.shape == shape
    assert not np.array_equal(simulation.scan.ksp, simulation.clean.ksp)
    truth = {name: getattr(simulation, name) for name in ("perm", "reversed", "offset")}
    finding = Finding(**vars(Finding.unchecked(simulation.scan, unit=options.get("unit", "readout"))) | truth)
    assert np.array_equal(finding.restore(simulation.scan).ksp, simulation.clean.ksp)


def test_reversal_by_line_and_by_frame():
    lines, frames = simulate(reverse="lines"), simulate(reverse="frames", offset=1)
    assert np.array_equal(lines.scan.ksp[:, :, 1::2], lines.clean.ksp[:, :, 1::2, ::-1])
    assert np.array_equal(lines.scan.ksp[:, :, ::2], lines.clean.ksp[:, :, ::2])
    assert np.array_equal(frames.scan.ksp[1::2, ..., 1:], frames.clean.ksp[1::2, ..., :0:-1])
    assert np.array_equal(frames.scan.ksp[::2], frames.clean.ksp[::2])


@pytest.mark.parametrize(
    ("order", "perm"),
    [
        ("centric", [4, 3, 5, 2, 6, 1, 7, 0]),
        ("interleaved", [0, 2, 4, 6, 1, 3, 5, 7]),
        ("inverse-interleaved", [0, 4, 1, 5, 2, 6, 3, 7]),
    ],
)
def test_named_orders(order, perm):
    assert simulate(readouts=8, order=order).perm.tolist() == perm


def test_echo_train_takes_every_fourth_line_in_a_shot():
    assert np.array_equal(simulate(readouts=32, order="echo-train").perm, np.arange(32).reshape(8, 4).T.ravel())


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_spoils_the_stored_scan_and_not_the_clean_one(fault):
    simulation = simulate(fault=fault, sampling=FAULTS[fault][0], snr=np.inf)
    assert distance(simulation.clean.ksp, direct_dft(simulation, simulation.clean.coord)) < 1e-4
    assert distance(simulation.scan.ksp, direct_dft(simulation, simulation.scan.coord)) > 0.01
    assert np.array_equal(simulation.perm, np.arange(simulation.scan.readouts))


@pytest.mark.parametrize("fault", FAULTS)
def test_errors_leave_a_scanners_physics_as_it_is(fault):
    physics = {"fine_grid": 2, "oversampling": 2, "reference_lines": 4, "coil_array": "random", "noise_spread": 3}
    physics |= {"rough_phase": 30, "flow_phase": 30, "inversion_spacing": 200, "texture": 0.1, "series_snr": 20}
    physics |= {"sampling": FAULTS[fault][0]}
    if physics["sampling"] == "lines":
        physics |= {"acceleration": 3, "time_interleaved": True, "phase_fov": 0.7, "partial_echo": 0.8}
    spoilt, good = simulate(**physics, fault=fault, block_size=2, reverse="lines"), simulate(**physics)
    assert np.array_equal(spoilt.img, good.img) and np.array_equal(spoilt.scan.noise, good.scan.noise)
    assert np.array_equal(spoilt.scan.reference.ksp, good.scan.reference.ksp)
    assert spoilt.scan.ksp.shape == good.scan.ksp.shape and distance(spoilt.scan.ksp, good.scan.ksp) > 0.01


@pytest.mark.parametrize(
    ("options", "samples"),
    [
        ({"block_size": 6}, [(0.30994 + 0.11245j), (1.40975 - 1.13809j)]),
        ({"series": "perfusion", "sampling": "lines", "seed": 3}, [(0.02656 - 0.11795j), (0.13869 - 0.28814j)]),
    ],
)
def test_a_seed_gives_the_scan_that_it_gave_in_the_first_release(options, samples):
    np.testing.assert_allclose(simulate(**options).scan.ksp[-1, -1, 1, 10:12], samples, atol=1e-4)


def test_fault_sizes_have_their_units():
    turned = simulate(fault="wrong-angle", fault_size=2)
    np.testing.assert_allclose(np.diff(spoke_angles(turned.clean) - spoke_angles(turned.scan)) % 360, 2, atol=1e-3)
    delayed, prompt = simulate(fault="gradient-delay", snr=np.inf), simulate(snr=np.inf)
    assert distance(delayed.scan.ksp[..., 1:], prompt.scan.ksp[..., :-1]) < 1e-4
    stuck = simulate(fault="stuck-counter", fault_size=0.25)
    assert (stuck.scan.coord != stuck.clean.coord).any(axis=(0, 2, 3)).tolist() == [False] * 18 + [True] * 6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"series": "brain"}, "phantom must be one of"),
        ({"sampling": "rosette"}, "sampling must be one of"),
        ({"order": "random"}, "order must be one of"),
        ({"order": "echo-train", "readouts": 4}, "too few"),
        ({"block_size": 25}, "readouts in a frame"),
        ({"rank": 5}, "rank 5 is more than 4"),
        ({"snr": np.nan}, "snr"),
        ({"seed": -1}, "seed"),
        ({"shape": (4, 64)}, "at least 8"),
        ({"coils": 10**7}, "limit"),
        ({"per_frame": True}, "needs a block size"),
        ({"block_size": 2, "share": 1.5}, "share"),
        ({"offset": 1}, "needs reversed"),
        ({"block_size": 2, "unit": "sample", "reverse": "lines"}, "whole readouts"),
        ({"fault": "half-spokes", "sampling": "lines"}, "needs sampling"),
        ({"fault_size": 2}, "applies only"),
        ({"sampling": "lines", "readouts": 18}, "lines of the image"),
        ({"series": np.ones((4, 9, 9))}, "only to phantoms"),
        ({"series": np.full((4, 9, 9), np.nan), "shape": None}, "NaN"),
        ({"series": np.zeros((4, 9, 9)), "shape": None}, "only zeros"),
        ({"series": np.ones((9, 9)), "shape": None}, "must have shape"),
        ({"series": np.ones((4, 9, 9, 9)), "shape": None}, "3D series"),
        ({"fine_grid": 1.5}, "fine grid"),
        ({"series": np.ones((4, 9, 9)), "shape": None, "fine_grid": 2}, "at least 8"),
        ({"shape": (512, 512), "frames": 100, "fine_grid": 8}, "limit"),
        ({"shape": (8, 4096), "oversampling": 2, "sampling": "full"}, "limit"),
        ({"oversampling": 0}, "oversampling"),
        ({"phase_fov": 0.7}, "phase-encoding axis"),
        ({"phase_fov": 70, "sampling": "full"}, "from 0.5 to 1"),
        ({"partial_echo": np.nan}, "partial echo"),
        ({"partial_echo": 0.7, "sampling": "spiral"}, "spiral starts"),
        ({"partial_echo": 0.7, "fault": "half-spokes"}, "half spokes start"),
        ({"acceleration": 2}, "needs sampling 'lines'"),
        ({"acceleration": 9, "sampling": "lines"}, "half the lines"),
        ({"acceleration": 2, "sampling": "lines", "readouts": 4}, "leave out readouts"),
        ({"acceleration": 2, "sampling": "lines", "calibration_lines": 18}, "lines of the image"),
        ({"time_interleaved": True}, "give an acceleration"),
        ({"reference_lines": -1}, "reference lines"),
        ({"coil_array": "birdcage"}, "coil array must be one of"),
        ({"coil_array": "winding", "coils": 1}, "at least 2 coils"),
        ({"noise_correlation": 1}, "noise correlation"),
        ({"noise_spread": 3, "snr": np.inf}, "need noise"),
        ({"noise_spread": 3, "coils": 40000}, "limit"),
        ({"echo_spacing": 0.002}, "100 ms"),
        ({"echo_spacing": 2, "inversion_spacing": 50}, "only one"),
        ({"rough_phase": "30"}, "rough phase"),
        ({"series": np.ones((4, 9, 9)), "shape": None, "flow_phase": 30}, "changes with time"),
        ({"series_snr": np.nan}, "series snr"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises(pl.InputError, match=cause):
        simulate(**options)
