"""The faults that can be corrected, against their definitions."""

import numpy as np
import pytest
from direct import dft_matrix, distance
from scan_files import run

import mri_permlrcs as pl
from mri_permlrcs.repair.finding import Fault

TAU = (1 + 5**0.5) / 2
NUMBERS = np.arange(30).reshape(5, 6)


def simulate(sampling="radial", **faults):
    sizes = {"shape": (12, 16), "frames": 5, "coils": 2, "readouts": None if sampling == "full" else 6, "snr": np.inf}
    return pl.simulate_scan(sampling=sampling, **sizes | faults)


def per_pixel(scan):
    """kx + i ky."""
    return scan.coord[..., 1] / 16 + 1j * scan.coord[..., 0] / 12


def values(simulation):
    (fault,) = simulation.corrections
    return fault.values


def test_a_delay_matrix_moves_each_spoke_and_the_samples_are_taken_there():
    made = simulate(delay=(0.9, -0.4, 0.2))
    step = np.diff(per_pixel(made.scan)[..., :2])
    moved = -(0.9 * step.real + 0.2 * step.imag) - 1j * (0.2 * step.real - 0.4 * step.imag)
    np.testing.assert_allclose(per_pixel(made.clean), per_pixel(made.scan) + moved, atol=1e-6)
    direct = (made.mps * made.img[3]).reshape(2, -1) @ dft_matrix(made.clean.coord[3], (12, 16)).T
    assert distance(made.scan.ksp[3].reshape(2, -1), direct) < 1e-4


def test_each_axis_of_a_spiral_has_its_own_delay():
    made = simulate("spiral", delay=(3, -1))
    np.testing.assert_allclose(made.clean.coord[:, :, 3:, 1], made.scan.coord[:, :, :-3, 1], atol=1e-5)
    np.testing.assert_allclose(made.clean.coord[:, :, :-1, 0], made.scan.coord[:, :, 1:, 0], atol=1e-5)
    assert not made.clean.coord[:, :, :3, 1].any()


@pytest.mark.parametrize(
    ("faults", "degrees"),
    [
        ({"angle_step": 17.5}, 17.5 * NUMBERS),
        ({"angle_rule": "uniform"}, 30 * (NUMBERS % 6)),
        ({"angle_rule": "uniform-360"}, 60 * NUMBERS),
        ({"angle_rule": "turns-3-360"}, 60 * NUMBERS + 20 * (NUMBERS // 6 % 3)),
        ({"angle_rule": "tiny-golden-7"}, 23.62814 * NUMBERS),
        ({"angle_rule": "golden-360"}, -137.50776 * NUMBERS),
        ({"angle_rule": "golden-mod-180"}, 111.24612 * NUMBERS % 180),
        ({"angle_rule": "raga-419"}, 360 / 419 * (55 * NUMBERS % 419)),
        ({"angle_rule": "raga-466"}, 360 / 466 * (144 * NUMBERS % 466)),
        ({"skipped_steps": 3}, 180 / TAU * np.arange(45).reshape(5, 9)[:, 3:]),
    ],
)
def test_angle_rules(faults, degrees):
    made = simulate(**faults)
    assert np.abs(np.angle(per_pixel(made.clean)[..., -1] * np.exp(-1j * np.radians(degrees)))).max() < 1e-5
    assert np.array_equal(made.scan.coord, simulate().scan.coord)


def slipped(stream, slips):
    """By deleting and inserting, as a receiver would."""
    stream = list(stream)
    for place, slip in zip(slips["readouts"], slips["slips"], strict=True):
        stream[place : place + 1] = [] if slip > 0 else stream[place - 1 : place + 1]
    return np.array(stream)


def test_lost_and_extra_spokes_shift_every_later_angle():
    made = simulate(lost_readouts=2, extra_readouts=1)
    assert sorted(values(made)["slips"]) == [-1, 1, 1]
    angles = np.pi / TAU * slipped(range(31), values(made))
    assert np.abs(np.angle(per_pixel(made.clean)[..., -1].ravel() * np.exp(-1j * angles))).max() < 1e-5


def test_lost_lines_move_the_samples_and_leave_the_end_empty_also_under_a_shuffle():
    made = simulate("full", lost_readouts=3, extra_readouts=1, block_size=4)
    stored, true = made.scan.ksp[:, :, np.argsort(made.perm)], made.clean.ksp
    stored, true = (ksp.swapaxes(1, 2).reshape(60, 2, 16) for ksp in (stored, true))
    assert np.array_equal(stored[:58], slipped(true, values(made))) and not stored[58:].any()
    assert np.array_equal(made.scan.present, made.scan.ksp.any(axis=(1, 3)))


def test_a_ghost_shifts_and_turns_every_other_group_of_lines():
    made = simulate("full", ghost_shift=2, ghost_phase=90, shots=3)
    other = [3, 4, 5, 9, 10, 11]
    assert distance(made.scan.ksp[:, :, other], 1j * np.roll(made.clean.ksp[:, :, other], 2, axis=-1)) < 1e-6
    assert np.array_equal(np.delete(made.scan.ksp, other, 2), np.delete(made.clean.ksp, other, 2))


def test_phases_spikes_and_silent_readouts_lie_where_the_truth_says_and_scramble_gives_the_same():
    faults = {"readout_phase": 30, "spikes": 3, "noise_readouts": 2, "block_size": 3}
    made = simulate(**faults)
    phase, silent, spikes = (fault.values for fault in made.corrections)
    wanted = made.clean.ksp * np.exp(1j * np.radians(phase["phases_degrees"]))[:, None, :, None]
    frames, readouts = np.transpose(silent["readouts"])
    wanted[frames, :, readouts] = 0
    differs = np.abs(made.scan.ksp[:, :, np.argsort(made.perm)] - wanted) > 1e-4 * np.abs(wanted).max()
    assert np.argwhere(differs.all(axis=1)).tolist() == spikes["samples"] and differs.sum() == 3 * 2
    assert 20 < np.std(phase["phases_degrees"]) < 40
    assert pl.scramble(made.clean, **faults).corrections == made.corrections


def test_scramble_states_a_trajectory_that_the_delay_turns_into_the_true_one():
    made = simulate(delay=(0.9, -0.4, 0.2))
    scrambled = pl.scramble(made.scan, delay=(-0.9, 0.4, -0.2))
    np.testing.assert_allclose(scrambled.scan.coord, made.clean.coord, atol=1e-5)


def test_the_score_compares_values_up_to_what_no_data_show(tmp_path):
    faults = ["--delay", 1, 0.5, "--angle-step", 20, "--spikes", 2, "--readout-phase", 20, "--lost-readouts", 1]
    assert run("simulate", "--shape", 12, 16, "--frames", 5, *faults, "-o", tmp_path / "a.npz") == 0
    made = pl.simulate_scan(shape=(12, 16), frames=5, spikes=2, readout_phase=20)
    phase, spikes = (fault.values for fault in made.corrections)
    found = [
        Fault("gradient delay", "", {"x_samples": 1.1, "y_samples": 0.3, "cross_samples": 0}),
        Fault("wrong angle step", "", {"step_degrees": 339.5}),
        Fault("readout phase", "", {"phases_degrees": np.add(phase["phases_degrees"], 170 * np.arange(5)[:, None])}),
        Fault("spikes", "", {"samples": [spikes["samples"][0], [0, 0, 0]]}),
        Fault("odd-even mismatch", "", {"shift_samples": 1, "phase_degrees": 0}),
    ]
    scores = pl.score(tmp_path / "a.truth.npz", {"perm": made.perm, "corrections": found})
    errors = {"delay_error_samples": 0.2, "step_error_degrees": 0.5, "readout_phase_error_degrees": 0}
    shares = {"readouts_right": 1, "faults_found": 0.8, "false_faults": 1, "spikes_right": 1 / 3}
    assert scores == pytest.approx(errors | shares, abs=1e-6)


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ({"delay": (1,)}, "X Y"),
        ({"sampling": "spiral", "delay": (1, 1, 1)}, "for spokes X Y CROSS"),
        ({"sampling": "full", "delay": (1, 1)}, "needs spokes"),
        ({"sampling": "lines", "skipped_steps": 1}, "need spokes"),
        ({"angle_step": 3, "fault": "wrong-angle"}, "exclude each other"),
        ({"angle_rule": "golden-7"}, "must be one of"),
        ({"angle_rule": "turns-360"}, "must be one of"),
        ({"angle_rule": "raga-100"}, "RAGA"),
        ({"ghost_phase": 10}, "needs sampling"),
        ({"sampling": "full", "shots": 2}, "needs a ghost"),
        ({"spikes": -1}, "whole number"),
        ({"lost_readouts": 29}, "from 0 to 12"),
    ],
)
def test_faults_that_make_no_sense_are_refused(faults, message):
    with pytest.raises(pl.InputError, match=message):
        simulate(**faults)
