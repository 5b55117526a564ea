"""`finding.correct` gives back the scan that the simulator measured, before it inflicted the faults."""

import json

import numpy as np
import pytest
from order_scans import local_permutation, series, untouched
from scan_files import SHARED_DATA, needs_shared_data

import mri_permlrcs as pl
from mri_permlrcs.repair import part
from mri_permlrcs.repair.faults import delay
from mri_permlrcs.repair.faults.correction import Search, Situation
from mri_permlrcs.repair.finding import Fault
from mri_permlrcs.repair.judge import Judgement


def simulated(**options):
    return pl.simulate_scan(series()[:8], **{"coils": 4, "sampling": "radial"} | options)


def corrected(simulation):
    finding = pl.check(simulation.scan)
    assert (finding.verdict, finding.correctable) == ("inconsistent", True)
    np.testing.assert_array_equal(finding.perm, simulation.perm)
    return finding, finding.correct(simulation.scan)


def distance(scan, clean):
    """Of the readouts that are present, whatever the phase of each frame."""
    ours, theirs = scan.ksp, clean.ksp * scan.present[:, None, :, None]
    overlap = np.einsum("fcrs,fcrs->f", ours.conj(), theirs)
    return np.linalg.norm(ours * (overlap / np.abs(overlap))[:, None, None, None] - theirs) / np.linalg.norm(theirs)


def direct_dft(volume, coord):
    pixels = np.indices(volume.shape[1:]).reshape(3, -1).T / volume.shape[1:] - 0.5
    waves = np.exp(-2j * np.pi * (coord.reshape(-1, 3) @ pixels.T).astype(np.float32))
    return (volume.reshape(len(volume), -1) @ waves.T).reshape(len(volume), *coord.shape[:-1])


def small_volume():
    z, y, x = np.meshgrid(*[np.linspace(-1, 1, 12)] * 3, indexing="ij")
    body = (x**2 + 1.3 * y**2 + 1.6 * z**2 < 0.6) * (1 + x * y + z / 2) + (np.hypot(x - 0.3, y + z) < 0.25) * (
        abs(z) < 0.5
    )
    return body * np.array([np.exp(x + 1j * y), np.exp(-y + 1j * z), np.exp(z - 1j * x)])


@pytest.mark.parametrize(
    ("options", "within"),
    [
        ({"delay": (0.6, -0.3, 0.05), "block_size": 4}, 0.01),
        ({"delay": (0.06, 0.09), "sampling": "fixed-radial"}, 0.01),
        ({"delay": (1.2, 0.4), "sampling": "spiral"}, 0.05),
        ({"angle_rule": "tiny-golden-7", "delay": (0.4, 0.6)}, 0.01),
        ({"angle_rule": "golden-mod-180"}, 1e-3),
        ({"angle_rule": "turns-5-360"}, 1e-3),
        ({"angle_rule": "uniform"}, 1e-3),
        ({"angle_step": 47.0}, 1e-3),
        ({"fault": "rounded-angle", "block_size": 3}, 1e-3),
        ({"fault": "half-spokes"}, 0.01),
        ({"lost_readouts": 2, "extra_readouts": 1}, 1e-3),
        ({"lost_readouts": 1, "block_size": 4}, 1e-3),
    ],
    ids=str,
)
def test_the_trajectory_is_corrected_and_no_sample_changes(options, within):
    simulation = simulated(**options)
    _, scan = corrected(simulation)
    assert np.abs(scan.coord - simulation.clean.coord).max() < within
    np.testing.assert_array_equal(scan.ksp, simulation.clean.ksp)


@pytest.mark.parametrize(
    ("options", "within"),
    [
        ({"sampling": "full", "ghost_shift": 0.8, "ghost_phase": -30, "shots": 2}, 0.005),
        ({"sampling": "full", "ghost_shift": 0.15}, 0.005),
        ({"sampling": "full", "readout_phase": 40}, 0.03),
        ({"sampling": "radial", "readout_phase": 90}, 0.01),
        ({"sampling": "radial", "eddy_phase": 12, "block_size": 4}, 0.01),
        ({"sampling": "full", "lost_readouts": 1}, 1e-6),
        ({"sampling": "full", "extra_readouts": 1, "block_size": 2}, 1e-6),
        ({"sampling": "lines", "lost_readouts": 1, "extra_readouts": 1}, 1e-6),
        ({"sampling": "lines", "spikes": 3, "block_size": 4}, 0.01),
        ({"sampling": "radial", "noise_readouts": 2, "spikes": 2}, 0.01),
    ],
    ids=str,
)
def test_the_samples_are_corrected_and_the_trajectory_stays(options, within):
    simulation = simulated(**options)
    _, scan = corrected(simulation)
    assert distance(scan, simulation.clean) < within
    assert (~scan.present).sum() <= sum(count for name, count in options.items() if name.endswith("_readouts"))
    np.testing.assert_array_equal(scan.coord, simulation.scan.coord)


def test_only_the_spikes_themselves_change():
    simulation = simulated(spikes=3)
    changed = (corrected(simulation)[1].ksp != simulation.scan.ksp).any(axis=1)
    assert np.argwhere(changed).tolist() == simulation.corrections[0].values["samples"]


def test_the_peaks_of_a_tagged_object_are_no_spikes():
    tags = 1 + np.cos(2 * np.pi * 9 * np.arange(series().shape[-1]) / series().shape[-1])
    for frames in (1, 6):
        finding = pl.check(pl.simulate_scan((np.abs(series()[:frames]) + 1) * tags, sampling="full", coils=4).scan)
        assert not finding.corrections


@pytest.mark.parametrize("sampling", ["full", "lines", "radial"])
def test_a_signal_that_decays_into_the_noise_has_no_spikes_and_no_silent_readouts(sampling):
    decaying = series()[0] * np.exp(-np.arange(16) / 1.5)[:, None, None]
    assert not pl.check(pl.simulate_scan(decaying, sampling=sampling, coils=1, snr=10).scan).corrections


@pytest.mark.parametrize("sampling", ["full", "lines"])
def test_recon_fits_the_phases_of_lines_with_the_images(sampling):
    simulation = simulated(sampling=sampling, readout_phase=40)
    finding = pl.reconstruct(simulation.scan, show_pbar=False).finding
    rough, fine = (
        distance(one.correct(simulation.scan), simulation.clean) for one in (pl.check(simulation.scan), finding)
    )
    assert fine < min(0.8 * rough, 0.04)


def measured(name):
    with np.load(SHARED_DATA / "measured" / f"{name}.npz") as data:
        return pl.Scan(data["ksp"], data["coord"], tuple(data["img_shape"]))


@needs_shared_data
def test_the_peaks_of_a_measured_grid_phantom_are_no_spikes_when_undersampled():
    scan = measured("lowfield")
    ky = scan.coord[0, :, 0, 0]
    rows = (ky % 2 == 0) | (np.abs(ky) < 12)
    assert not pl.check(pl.Scan(scan.ksp[:, :, rows], scan.coord[:, rows], scan.img_shape)).corrections


@needs_shared_data
def test_the_phases_of_a_measured_scan_with_two_coils_do_not_wander():
    clean = measured("flash2_invivo")
    turns = np.exp(1j * np.random.default_rng(0).normal(0, 0.7, (clean.readouts, 1)))
    scan = clean.replace(ksp=clean.ksp * turns)
    assert distance(pl.check(scan).correct(scan), clean) < 0.5 * distance(scan, clean)


def test_noise_scans_at_the_start_of_a_stream_of_spokes_are_left_out():
    clean = simulated().scan
    readouts = np.moveaxis(clean.ksp, 1, 2).reshape(-1, clean.coils, clean.samples)
    noise = 1e-3 * np.random.default_rng(0).standard_normal(readouts[:2].shape) * np.abs(readouts).mean()
    late = np.concatenate([noise, readouts[:-2]]).reshape(clean.frames, clean.readouts, clean.coils, -1)
    scan = pl.check(stored := clean.replace(ksp=np.moveaxis(late, 2, 1))).correct(stored)
    assert np.flatnonzero(~scan.present).tolist() == [0, 1]
    assert np.abs(scan.coord[:, 2:] - clean.coord[:, :-2]).max() < 0.01


def test_a_slip_is_found_among_spokes_with_phases_of_their_own():
    simulation = simulated(sampling="fixed-radial", readout_phase=40, lost_readouts=1)
    _, scan = corrected(simulation)
    assert np.abs(scan.coord - simulation.clean.coord).max() < 1e-3
    assert distance(scan, simulation.clean) < 0.01


def test_the_phases_of_spokes_take_up_none_of_their_delay():
    options = {"shape": (48, 48), "frames": 12, "coils": 4, "snr": 17, "texture": 0.1, "seed": 98}
    simulation = pl.simulate_scan("relaxation", sampling="tiny-golden", readout_phase=40, delay=(0.2, 0.97), **options)
    assert np.abs(corrected(simulation)[1].coord - simulation.clean.coord).max() < 0.02


def uniform_spokes(shift, zoom=1, count=64, circle=np.pi):
    """One frame of oversampled spokes in rising order, by a direct DFT, with their true and stated points."""
    angles = circle * np.arange(count) / count
    direction = np.stack([0 * angles, np.sin(angles), np.cos(angles)], -1)[:, None]
    stated = np.arange(-32, 32)[:, None] / 2 * direction
    true = stated + direction * [0, *shift]
    coil_images = simulated().mps * series()[0]
    return direct_dft(coil_images[:, None], true * zoom)[None], angles, true[..., 1:], stated[..., 1:]


@pytest.mark.parametrize("shift", [(0, 0), (0.3, 0.15)])
@pytest.mark.parametrize(("zoom", "fading"), [(1.6, 0), (1, 0.5)])
def test_neither_a_wide_body_nor_a_fading_signal_biases_the_delay(shift, zoom, fading):
    ksp, angles, true, stated = uniform_spokes(shift, zoom)
    scan = pl.Scan(ksp * (1 + fading * np.exp(-angles))[:, None], stated, (32, 32))
    assert np.abs(pl.check(scan).correct(scan).coord - true).max() < 0.02


@pytest.mark.parametrize("shift", [(0.15, 0.2), (0.2, -0.1)])
def test_a_delay_on_a_whole_circle_passes_for_no_reversal(shift):
    """With every other spoke turned round and put between the rest, the delay would leave a smooth half circle."""
    ksp, _, true, stated = uniform_spokes(shift, count=75, circle=2 * np.pi)
    finding = pl.check(scan := pl.Scan(ksp[:, :2], stated, (32, 32)))
    assert untouched(finding)
    assert np.abs(finding.correct(scan).coord - true).max() < 0.02


@pytest.mark.parametrize("first", [0, 0.25])
def test_the_mean_delay_shows_in_any_order(first):
    """`first` puts the stated centre between two samples, as BART's trajectories do."""
    ksp, angles, _, stated = uniform_spokes((0.3 + first, 0.3 + first), count=63, circle=2 * np.pi)
    stated = stated + first * np.stack([np.sin(angles), np.cos(angles)], -1)[:, None]
    scan, slots = pl.Scan(ksp[:, :, local_permutation(63, 4)], stated, (32, 32)), np.arange(63)
    stored = Judgement(part.Part.of(scan, slice(0, 1), slice(0, 63)), slots)
    lag = delay.evident(Situation(stored, Search(), (), slots)).fault.values["x_samples"]
    assert lag == pytest.approx(-0.6, abs=0.07)


def test_an_eddy_current_phase_is_told_from_a_delay():
    ksp, angles, true, stated = uniform_spokes((0.3, 0.15))
    scan = pl.Scan(ksp * np.exp(0.2j * np.cos(angles + 0.5))[:, None], stated, (32, 32))
    mended = pl.check(scan).correct(scan)
    assert np.abs(mended.coord - true).max() < 0.02
    assert distance(mended, scan.replace(ksp=ksp)) < 0.01


def test_a_faint_delay_is_corrected_and_changes_no_verdict():
    finding = pl.check(simulated(delay=(0.03, 0.03)).scan)
    assert (finding.verdict, finding.warnings, finding.correctable) == ("in order", [], True)


def test_skipped_steps_are_named():
    (fault,) = pl.check(simulated(skipped_steps=3).scan).corrections
    assert fault.values.get("skipped_steps") == 3 or set(fault.values["slips"]) == {3}


def test_a_series_that_is_judged_in_parts_is_corrected_as_one(monkeypatch):
    monkeypatch.setattr(part, "_FRAMES", 4)
    monkeypatch.setattr(part, "_LEAST_READOUTS", 1)
    simulation = pl.simulate_scan(series(), coils=4, delay=(0.5, 0.2), lost_readouts=2, spikes=2)
    _, scan = corrected(simulation)
    assert np.abs(scan.coord - simulation.clean.coord).max() < 0.01
    assert distance(scan, simulation.clean) < 0.01


def test_the_values_in_json_are_all_that_a_correction_needs():
    simulation = simulated(delay=(0.5, 0.2), skipped_steps=1, readout_phase=60)
    finding, scan = corrected(simulation)
    faults = tuple(Fault(**one) for one in json.loads(json.dumps(finding.to_dict()))["corrections"])
    again = pl.Finding(**vars(finding) | {"corrections": faults}).correct(simulation.scan)
    np.testing.assert_array_equal(again.coord, scan.coord)
    np.testing.assert_array_equal(again.ksp, scan.ksp)


@pytest.mark.parametrize("stated_step", [111.246118, 30.0])
def test_a_stack_of_stars_gets_its_delay_and_its_angles(stated_step):
    def stack(step, shift):
        angles = np.radians(step * np.arange(40))
        direction = np.stack([np.sin(angles), np.cos(angles)], -1)[:, None, None]
        coord = np.zeros((40, 3, 24, 3))
        coord[..., 0], coord[..., 1:] = np.arange(-1, 2)[:, None], (np.arange(-12, 12)[:, None] / 2 + shift) * direction
        return coord.reshape(120, 24, 3)

    true = stack(111.246118, np.array([0.2, 0.35]))
    scan = pl.Scan(direct_dft(small_volume(), true)[None], stack(stated_step, 0), (12, 12, 12))
    assert np.abs(pl.check(scan).correct(scan).coord - true).max() < 0.01


def test_spokes_in_three_dimensions_get_a_delay_on_each_axis():
    direction = np.random.default_rng(0).standard_normal((150, 1, 3))
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
    stated = np.arange(-12, 12)[:, None] / 2 * direction
    true = stated + direction * [0.1, 0.3, -0.2]
    scan = pl.Scan(direct_dft(small_volume(), true)[None], stated, (12, 12, 12))
    assert np.abs(pl.check(scan).correct(scan).coord - true).max() < 0.02


def test_an_object_that_fills_a_quarter_of_the_width_is_in_order():
    scan = simulated(oversampling=2).scan
    wide = pl.Scan(scan.ksp, 4 * scan.coord, tuple(4 * size for size in scan.img_shape))
    assert pl.check(wide).verdict == "in order"
