import numpy as np
import pytest
from order_scans import backwards, clean, local_permutation, series, stored_as, untouched

import mri_permlrcs as pl


@pytest.mark.parametrize(
    ("sampling", "block", "options"),
    [
        ("radial", 6, {}),
        ("radial", 24, {}),
        ("radial", 4, {"coils": 1, "name": "perfusion"}),
        ("spiral", 4, {}),
        ("lines", 4, {"name": "relaxation"}),
        ("lines", 12, {}),
        ("full", 5, {}),
        ("full", 4, {"frames": 1, "coils": 8}),
        ("full", 4, {"coils": 1, "snr": np.inf}),
        ("fixed-radial", 4, {"coils": 8, "readouts": 32}),
    ],
)
def test_a_shuffle_and_its_block_size_are_found(sampling, block, options):
    scan = clean(sampling, **options)
    perm = local_permutation(scan.readouts, block)
    stored = stored_as(scan, perm)
    finding = pl.check(stored)
    assert (finding.verdict, finding.block_size) == ("misordered", block)
    np.testing.assert_array_equal(finding.perm, perm)
    np.testing.assert_array_equal(finding.restore(stored).ksp, scan.ksp)
    assert finding.confidence.min() > 0.99


@pytest.mark.parametrize("sampling", ["radial", "lines", "full"])
def test_one_swap_is_found(sampling):
    scan = clean(sampling)
    perm = np.arange(scan.readouts)
    perm[[3, 4]] = 4, 3
    finding = pl.check(stored_as(scan, perm))
    np.testing.assert_array_equal(finding.perm, perm)
    assert finding.pattern == "one swap"


def test_lines_swapped_in_pairs_are_not_taken_for_a_mirror_image():
    perm = np.arange(48) ^ 1
    np.testing.assert_array_equal(pl.check(stored_as(clean("full"), perm), block_size=2).perm, perm)


def test_nothing_leaves_a_given_block():
    finding = pl.check(stored_as(clean("lines"), local_permutation(12, 6)), block_size=2)
    np.testing.assert_array_equal(finding.perm // 2, np.arange(12) // 2)


@pytest.mark.parametrize(
    ("name", "perm"),
    [
        ("centric order", 24 + np.array([(i + 1) // 2 * (-1) ** i for i in range(48)])),
        ("interleaved order", np.r_[0:48:2, 1:48:2]),
        ("echo-train order, 6 shots of 8 echoes", np.arange(48).reshape(8, 6).T.ravel()),
        ("inverse of centric order", np.r_[47:0:-2, 0:48:2]),
        ("halves swapped", np.r_[24:48, 0:24]),
    ],
)
def test_named_orders_are_named(name, perm):
    finding = pl.check(stored_as(clean("full"), perm))
    np.testing.assert_array_equal(finding.perm, perm)
    assert finding.pattern == name


def test_a_whole_frame_shuffle_of_fixed_lines_owns_up_to_the_mirror():
    perm = local_permutation(48, 48)
    finding = pl.check(stored_as(clean("full"), perm))
    steps = np.diff(perm[np.argsort(finding.perm)]) % 48
    assert set(steps) in ({1}, {47})
    assert finding.confidence.max() <= 0.5
    assert "mirror" in finding.describe()


def test_lines_in_acquisition_order():
    order = local_permutation(48, 48, seed=1)
    scan = clean("full")
    scan = scan.replace(ksp=scan.ksp[:, :, order], coord=scan.coord[:, order])
    assert pl.check(scan).verdict == "in order"
    perm = local_permutation(48, 4)
    np.testing.assert_array_equal(pl.check(stored_as(scan, perm)).perm, perm)


@pytest.mark.parametrize(
    ("sampling", "counter", "offset"),
    [("lines", "readouts", 0), ("full", "readouts", 1), ("radial", "readouts", -1), ("full", "frames", 0)],
)
def test_reversals_are_found_together_with_a_shuffle(sampling, counter, offset):
    scan = clean(sampling)
    perm = local_permutation(scan.readouts, 4)
    mask = (np.arange(scan.readouts) if counter == "readouts" else np.arange(scan.frames)[:, None]) % 2 == 1
    stored = backwards(stored_as(scan, perm), mask, offset)
    finding = pl.check(stored, block_size=4)
    assert finding.offset == offset
    assert f"odd {counter} reversed" in finding.pattern
    assert finding.perm.shape == finding.reversed.shape
    np.testing.assert_array_equal(finding.restore(stored).ksp, scan.ksp)


@pytest.mark.parametrize("sampling", ["full", "radial"])
def test_lines_that_were_reversed_before_the_shuffle(sampling):
    scan = clean(sampling)
    perm = local_permutation(scan.readouts, 4, seed=2)
    mask = np.arange(scan.readouts) % 2 != perm[0] % 2
    stored = stored_as(backwards(scan, mask, 1), perm)
    np.testing.assert_array_equal(pl.check(stored).restore(stored).ksp, scan.ksp)


def test_one_reversed_readout():
    mask = np.arange(12) == 0
    finding = pl.check(backwards(clean("lines"), mask))
    np.testing.assert_array_equal(finding.reversed, mask)


@pytest.mark.parametrize("sampling", ["radial", "lines", "full"])
def test_an_order_for_each_frame(sampling):
    scan = clean(sampling, frames=12, coils=8)
    perm = np.array([local_permutation(scan.readouts, 4, seed) for seed in range(scan.frames)])
    stored = stored_as(scan, perm)
    finding = pl.check(stored, block_size=4, per_frame=True)
    right = finding.perm == perm
    assert right.mean() > 0.97
    assert right[finding.confidence >= 0.99].all()


def test_single_samples():
    scan = clean("radial", coils=8)
    perm = local_permutation(scan.readouts * scan.samples, 4)
    stored = scan.replace(ksp=scan.ksp.reshape(scan.frames, scan.coils, -1)[..., perm].reshape(scan.ksp.shape))
    assert np.mean(pl.check(stored, block_size=4, unit="sample").perm == perm) > 0.95
    assert untouched(pl.check(scan, block_size=4, unit="sample"))
    without = pl.check(stored)
    assert without.verdict == "inconsistent"
    assert "unit='sample'" in without.reason


def test_the_blocks_of_single_samples_may_be_smaller_than_their_edges_suggest(monkeypatch):
    monkeypatch.setattr("mri_permlrcs.repair.sample_order.evident_block_size", lambda readouts: 20)
    scan = clean("radial", coils=8)
    perm = local_permutation(scan.readouts * scan.samples, 4)
    stored = scan.replace(ksp=scan.ksp.reshape(scan.frames, scan.coils, -1)[..., perm].reshape(scan.ksp.shape))
    assert pl.check(stored, unit="sample").block_size == 4


def test_absent_readouts_stay_in_the_padding():
    scan = clean("lines")
    ksp, coord = scan.ksp.copy(), scan.coord.copy()
    ksp[::2, :, -1], coord[::2, -1] = 0, 0
    scan = pl.Scan(ksp, coord, scan.img_shape)
    perm = np.r_[local_permutation(8, 4), 11, 8, 9, 10]
    stored = stored_as(scan, perm)
    finding = pl.check(stored)
    np.testing.assert_array_equal(finding.perm, perm)
    np.testing.assert_array_equal(finding.restore(stored).present, scan.present)


def test_a_3d_series_of_odd_sizes():
    volume = np.stack([np.roll(series()[:6, 8:39:2, 5:42], z, axis=2) * np.hanning(9)[z + 1] for z in range(7)], axis=1)
    scan = pl.simulate_scan(volume, sampling="lines", readouts=40, coils=4).scan
    perm = local_permutation(40, 4)
    np.testing.assert_array_equal(pl.check(stored_as(scan, perm)).perm, perm)


def test_a_long_series_is_searched_in_runs_that_must_agree():
    scan = pl.simulate_scan(np.tile(series(), (11, 1, 1))[:125], sampling="lines", coils=2).scan
    perm, odd_frames = local_permutation(12, 4), np.arange(125)[:, None] % 2 == 1
    stored = backwards(stored_as(scan, perm), odd_frames)
    np.testing.assert_array_equal(pl.check(stored).restore(stored).ksp, scan.ksp)
    changing = pl.check(stored_as(scan, np.where(np.arange(125)[:, None] < 82, np.arange(12), perm)))
    assert changing.verdict == "inconsistent"
    assert "per_frame" in changing.reason


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_does_not_matter(scale):
    perm = local_permutation(12, 4)
    stored = stored_as(clean("lines"), perm)
    np.testing.assert_array_equal(pl.check(stored.replace(ksp=stored.ksp * scale)).perm, perm)


def test_the_noise_scan_silences_a_bad_coil():
    rng = np.random.default_rng(0)
    perm = local_permutation(12, 4)
    stored = stored_as(clean("lines"), perm)
    levels = np.array([3, 0.001, 0.001, 0.001])[:, None]

    def noise(count):
        return levels * (rng.normal(size=(4, count)) + 1j * rng.normal(size=(4, count)))

    noisy = stored.replace(ksp=stored.ksp + noise(8 * 12 * 48).reshape(4, 8, 12, 48).swapaxes(0, 1))
    assert untouched(pl.check(noisy))
    np.testing.assert_array_equal(pl.check(noisy.replace(noise=noise(20_000))).perm, perm)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"block_size": 0}, "at least 1"),
        ({"block_size": 2.5}, "whole number"),
        ({"block_size": 13}, "readouts in a frame"),
        ({"block_size": 100, "unit": "sample"}, "single samples"),
        ({"unit": "line"}, "unit"),
        ({"per_frame": "yes"}, "per_frame"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(pl.InputError, match=cause):
        pl.check(clean("lines"), **options)


@pytest.mark.parametrize(
    "options",
    [
        {"sampling": "lines", "acceleration": 3, "calibration_lines": 16, "shape": (96, 48), "frames": 4},
        {"sampling": "lines", "echo_spacing": 1.5, "shape": (64, 48), "frames": 12},
        {"sampling": "fixed-radial", "reverse": "lines", "shape": (40, 40), "frames": 1},
    ],
)
def test_clinical_sampling_and_echoes_are_repaired_once_and_for_all(options):
    simulation = pl.simulate_scan(block_size=4, fine_grid=2, rough_phase=30, **options)
    finding = pl.check(simulation.scan)
    np.testing.assert_array_equal(finding.restore(simulation.scan).ksp, simulation.clean.ksp)
    again = pl.check(finding.restore(simulation.scan))
    assert (again.verdict, untouched(again)) == ("in order", True)


def test_an_echo_train_that_starts_off_centre():
    perm = (np.arange(48).reshape(8, 6).T.ravel() + 18) % 48
    np.testing.assert_array_equal(pl.check(stored_as(clean("full"), perm)).perm, perm)


def test_a_fully_sampled_volume():
    volume = np.stack(
        [np.roll(series()[:1, 8:40:2, 8:40], z, axis=2) * np.hanning(10)[z + 1] for z in range(8)], axis=1
    )
    scan = pl.simulate_scan(volume, sampling="full", coils=4).scan
    perm = local_permutation(scan.readouts, 4)
    finding = pl.check(stored_as(scan, perm))
    assert np.mean(finding.perm == perm) > 0.95
    assert (finding.perm == perm)[finding.confidence >= 0.99].all()


@pytest.mark.parametrize("snr", [30, 10])
def test_a_whole_frame_of_fixed_lines_is_put_in_order_or_left_in_doubt(snr):
    scan, perm = clean("full", snr=snr), local_permutation(48, 48)
    finding = pl.check(stored_as(scan, perm))
    right = max((finding.perm == (order + shift) % 48 for order in (perm, -perm) for shift in range(-1, 2)), key=sum)
    assert right.mean() >= (1 if snr == 30 else 0.85)
    assert right[finding.confidence >= 0.495].all()  # the mirror image takes the other half


@pytest.mark.parametrize("name", ["perfusion", "relaxation"])
def test_a_noisy_shuffle_of_all_spokes_is_not_taken_for_frames_that_differ(name):
    perm = local_permutation(24, 24)
    finding = pl.check(stored_as(clean("radial", name=name, snr=0, frames=12), perm))
    assert finding.verdict == "misordered"
    assert np.mean(finding.perm == perm) > 0.7
    assert (finding.perm == perm)[finding.confidence >= 0.99].all()


def test_spiral_arms_swapped_in_pairs_fit_well_and_are_still_found():
    perm = np.arange(8) ^ 1
    np.testing.assert_array_equal(pl.check(stored_as(clean("spiral", name="relaxation", frames=12), perm)).perm, perm)
