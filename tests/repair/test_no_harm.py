import numpy as np
import pytest
from order_scans import clean, local_permutation, series, stored_as, untouched
from scan_files import SHARED_DATA, needs_shared_data

import mri_permlrcs as pl


@pytest.mark.parametrize("sampling", ["radial", "fixed-radial", "spiral", "lines", "full"])
@pytest.mark.parametrize(("name", "coils", "snr"), [("perfusion", 1, 5), ("relaxation", 4, 40)])
def test_a_clean_scan_is_in_order(sampling, name, coils, snr):
    scan = clean(sampling, name=name, coils=coils, snr=snr)
    finding = pl.check(scan, per_frame=sampling == "lines")
    assert untouched(finding)
    assert finding.restore(scan) is scan
    assert finding.verdict == "in order" or (finding.verdict == "cannot tell" and snr == 5)


@pytest.mark.parametrize("sampling", ["radial", "lines", "full"])
def test_motion_and_an_inversion_are_no_errors(sampling):
    moving = np.array([np.roll(frame, round(2 * np.sin(1.4 * i)), axis=0) for i, frame in enumerate(series())])
    recovery = (1 - 2 * np.exp(-np.arange(12) / 6))[:, None, None]
    finding = pl.check(pl.simulate_scan(moving * recovery, sampling=sampling, coils=4).scan)
    assert finding.verdict == "in order"


@pytest.mark.parametrize("name", ["heart", "relaxation"])
def test_lines_that_are_interleaved_over_echoes_are_in_order(name):
    options = {"sampling": "lines", "acceleration": 3, "time_interleaved": True, "echo_spacing": 2.0}
    assert pl.check(pl.simulate_scan(name, shape=(48, 48), frames=8, coils=2, **options).scan).verdict == "in order"


def test_lines_are_not_sorted_by_their_phase_errors():
    scan = clean("full")
    phases = np.exp(2j * np.random.default_rng(0).normal(size=(48, 1)))
    assert untouched(pl.check(scan.replace(ksp=scan.ksp * phases)))


@pytest.mark.parametrize("sampling", ["radial", "lines", "full"])
def test_noise_decides_nothing(sampling):
    scan = clean(sampling)
    noise = np.random.default_rng(0).normal(size=(*scan.ksp.shape, 2)) @ [1, 1j]
    finding = pl.check(scan.replace(ksp=noise))
    assert untouched(finding)
    assert finding.verdict == "cannot tell"
    assert finding.warnings


def test_blocks_of_noise_are_left_alone_and_listed():
    scan = clean("full", snr=20)
    ksp = scan.ksp.copy()
    ksp[:, :, :8] = 0.01 * np.random.default_rng(0).normal(size=(8, 4, 8, 48, 2)) @ [1, 1j]
    perm = local_permutation(48, 4)
    finding = pl.check(stored_as(scan.replace(ksp=ksp), perm), block_size=4)
    np.testing.assert_array_equal(finding.perm, np.r_[0:8, perm[8:]])
    np.testing.assert_array_equal(finding.undecided, np.arange(48) < 8)
    assert "0-7" in finding.warnings[0]


@pytest.mark.parametrize(
    ("sampling", "fault", "pattern", "words"),
    [
        ("radial", "wrong-angle", "wrong angle step", "114.2"),
        ("radial", "gradient-delay", "gradient delay", "1.00 samples along x and 1.00 along y"),
        ("radial", "half-spokes", "half spokes", "half spokes"),
        ("lines", "stuck-counter", "stuck counter", "claim one place"),
        ("spiral", "swapped-loops", "line and frame loops swapped", "axes"),
        ("lines", "swapped-loops", "line and frame loops swapped", "axes"),
        ("lines", "running-index", "the order differs between frames", "running number"),
    ],
)
def test_what_no_permutation_explains_is_inconsistent(sampling, fault, pattern, words):
    finding = pl.check(pl.simulate_scan(series()[:8], sampling=sampling, coils=4, fault=fault).scan)
    assert (finding.verdict, finding.pattern) == ("inconsistent", pattern)
    assert words in finding.warnings[0]
    assert untouched(finding)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("heart", {"sampling": "radial", "frames": 1, "partial_echo": 0.65}),
        ("relaxation", {"sampling": "tiny-golden", "frames": 8, "inversion_spacing": 60}),
    ],
)
def test_a_wrong_angle_step_passes_for_no_shuffle(name, options):
    finding = pl.check(pl.simulate_scan(name, shape=(45, 36), coils=4, fault="wrong-angle", **options).scan)
    assert (finding.pattern, untouched(finding)) == ("wrong angle step", True)


def test_a_shuffle_is_repaired_in_spite_of_a_delay():
    perm = local_permutation(24, 4)
    scan = pl.simulate_scan(series()[:8], sampling="radial", coils=4, fault="gradient-delay").scan
    finding = pl.check(stored_as(scan, perm))
    np.testing.assert_array_equal(finding.perm, perm)
    assert not finding.reversed.any()
    assert "gradients lag by 1.00" in finding.reason


def test_a_line_index_that_is_wrong_in_every_frame():
    scan = clean("lines", readouts=24, frames=12)
    coord = scan.coord.copy()
    coord[..., 0] = local_permutation(48, 4)[coord[..., 0].astype(int) + 24] - 24
    finding = pl.check(scan.replace(coord=coord))
    assert (finding.verdict, finding.pattern) == ("inconsistent", "wrong line index")


def test_one_frame_out_of_order_points_to_the_option():
    perm = np.tile(np.arange(12), (8, 1))
    perm[5] = local_permutation(12, 4)
    finding = pl.check(stored_as(clean("lines"), perm))
    assert finding.verdict == "inconsistent"
    assert "per_frame" in finding.reason


@needs_shared_data
@pytest.mark.parametrize("name", ["lactate_retrospective", "HP001_prospective", "urea_prospective"])
def test_measured_single_coil_data(name):
    scan = pl.load(SHARED_DATA / "hp13c" / f"t2mapping_{name}_data.mat", axes="readout,ky,frame")
    assert pl.check(scan).verdict == "in order"
    perm = np.arange(scan.readouts)
    perm[: scan.present.sum(axis=1).min()] = local_permutation(scan.present.sum(axis=1).min(), 4)
    finding = pl.check(stored_as(scan, perm), block_size=4)
    confident = finding.confidence >= 0.99
    assert confident.mean() > 0.6
    np.testing.assert_array_equal(finding.perm[confident], perm[confident])


@pytest.mark.parametrize(
    "options",
    [
        {"sampling": "fixed-radial", "coils": 1, "snr": -6},
        {"sampling": "full", "coils": 16, "snr": -1, "breathing_phase": 90, "fat_phase": 180},
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_chance_favours_no_named_order_or_reversal_enough(options, seed):
    assert untouched(pl.check(pl.simulate_scan(shape=(48, 48), frames=4, seed=seed, **options).scan))
