"""Faults that are no permutation: each is named with its values, and none passes for a shuffle."""

import numpy as np
import pytest
from order_scans import backwards, clean, local_permutation, series, stored_as, untouched

import mri_permlrcs as pl


def only_correction(finding):
    (correction,) = finding.corrections
    return correction


def ghosted(scan, shots, shift, phase):
    other = (np.arange(scan.readouts) // shots % 2)[:, None]
    ramp = np.exp(1j * other * (phase + 2 * np.pi * shift * np.fft.fftfreq(scan.samples)))
    return scan.replace(ksp=np.fft.fft(np.fft.ifft(scan.ksp) * ramp))


@pytest.mark.parametrize(("shots", "shift", "phase"), [(1, 0.7, 0.4), (4, 3.5, 0.1)])
def test_a_ghost_does_not_pass_for_swaps(shots, shift, phase):
    finding = pl.check(ghosted(clean("full"), shots, shift, phase))
    assert untouched(finding)
    values = only_correction(finding).values
    assert (finding.verdict, values["shots"]) == ("inconsistent", shots)
    assert values["shift_samples"] == pytest.approx(shift, abs=0.1)
    assert values["phase_degrees"] == pytest.approx(np.degrees(phase), abs=6)


def test_reversed_lines_are_repaired_in_spite_of_a_ghost():
    odd = np.arange(48) % 2 == 1
    finding = pl.check(backwards(ghosted(clean("full"), 1, 0.3, 0.8), odd))
    np.testing.assert_array_equal(finding.reversed, odd)
    assert not finding.moved.any()
    assert "Nyquist ghost" in finding.warnings[0]


def test_a_delay_of_epi_with_its_trajectory_does_not_pass_for_a_reversal():
    scan, odd = clean("full", frames=1), (np.arange(48) % 2 == 1)[:, None]
    late = np.where(odd, np.roll(scan.ksp[..., ::-1], 2, -1), np.roll(scan.ksp, 2, -1))
    coord = np.where(odd[..., None], scan.coord[:, :, ::-1], scan.coord)
    finding = pl.check(scan.replace(ksp=late, coord=coord))
    assert untouched(finding)
    assert only_correction(finding).values["shift_samples"] == pytest.approx(-4, abs=0.1)


def test_a_lost_spoke_is_named_with_its_place():
    scan = clean("radial")
    stream = np.delete(scan.ksp.swapaxes(1, 2).reshape(-1, scan.coils, scan.samples), 3 * 24 + 5, 0)
    ksp = stream[: 7 * 24].reshape(7, 24, scan.coils, -1).swapaxes(1, 2)
    finding = pl.check(pl.Scan(ksp, scan.coord[:7], scan.img_shape))
    assert untouched(finding)
    values = only_correction(finding).values
    assert (values["readouts"], values["slips"]) == ([3 * 24 + 5], [1])


def test_half_a_circle_of_spokes_given_as_a_whole_one():
    scan = clean("fixed-radial", frames=1, readouts=48)
    points = scan.coord[0, 0] @ [1j, 1] * np.exp(2j * np.pi * np.arange(48) / 48)[:, None]
    finding = pl.check(scan.replace(coord=np.stack([points.imag, points.real], -1)))
    assert untouched(finding)
    assert only_correction(finding).values["step_degrees"] == pytest.approx(180 / 48, abs=0.05)


def test_a_stream_of_a_moving_object_is_not_sorted_by_time():
    scan = clean("radial")
    stream = pl.Scan(np.hstack(list(scan.ksp))[None], np.concatenate(list(scan.coord)), scan.img_shape)
    finding = pl.check(stream)
    assert (finding.verdict, untouched(finding)) == ("in order", True)


def test_a_wrong_centre_is_reported_and_does_not_turn_the_image_over():
    scan = clean("full")
    finding = pl.check(pl.Scan(scan.ksp[:, :, 18:], scan.coord[:, 9:39], scan.img_shape))
    assert untouched(finding)
    assert finding.pattern == "the centre of k-space is elsewhere"


def test_samples_that_were_weighted_for_density_are_reported():
    scan = pl.simulate_scan(series()[:4], coils=2, oversampling=2).scan
    finding = pl.check(scan.replace(ksp=scan.ksp * np.linalg.norm(scan.coord, axis=-1)[:, None]))
    assert finding.pattern == "the centre of k-space is empty"


def test_a_spike_is_reported_with_its_frame():
    scan = clean("lines")
    ksp = scan.ksp.copy()
    ksp[5, :, 2, 9] += np.abs(ksp).max() / 2
    assert "frames 5:" in only_correction(pl.check(scan.replace(ksp=ksp))).sentence


def test_a_wrong_block_size_is_named_as_such():
    finding = pl.check(stored_as(clean("lines"), local_permutation(12, 6)), block_size=4)
    assert (finding.verdict, finding.pattern) == ("inconsistent", "wrong block size")
    assert "block_size=6" in finding.reason


def test_a_scrambled_stretch_of_a_long_series_is_seen():
    scan = pl.simulate_scan(np.tile(series()[:, ::2, ::2], (25, 1, 1)), sampling="lines", readouts=12, coils=2).scan
    perm = np.tile(np.arange(12), (300, 1))
    perm[70:76] = local_permutation(12, 4)
    finding = pl.check(stored_as(scan, perm))
    assert finding.pattern == "the order differs between frames"
    assert np.nanmean(finding.misfit[70:76]) > 2 * np.nanmean(finding.misfit[100:])
