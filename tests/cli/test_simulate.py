import subprocess
import sys

import nibabel
import numpy as np
import pytest

import mri_permlrcs as pl
from mri_permlrcs.cli.main import main
from mri_permlrcs.simulate.recipe import KEY_TYPES

SMALL = ["--shape", "16", "21", "--frames", "3", "--coils", "2"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_truth_beside_the_scan_explains_it(capsys):
    assert main(["simulate", "perfusion", *SMALL, "--block-size", "4", "--clean", "-o", "scan.npz"]) == 0
    scan, clean, truth = (np.load(f"scan{end}.npz") for end in ("", ".clean", ".truth"))
    assert np.array_equal(scan["ksp"], clean["ksp"][:, :, truth["perm"]])
    assert "mps" not in scan and truth["mps"].shape == (2, 16, 21) and truth["format_version"] == 1
    assert "myocardium" in truth["region_names"]
    assert f"{(truth['perm'] != np.arange(24)).sum()} of 24 readouts out of place" in capsys.readouterr().out


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".cfl", ".mat"])
@pytest.mark.parametrize("sampling", ["radial", "lines"])
def test_every_format_holds_the_same_scan(suffix, sampling):
    assert main(["simulate", *SMALL, "--sampling", sampling, "--block-size", "4", "-o", f"scan{suffix}"]) == 0
    expected = pl.simulate_scan(shape=(16, 21), frames=3, coils=2, sampling=sampling, block_size=4).scan
    scan = pl.load(f"scan{suffix}", traj="scan_traj.cfl" if (suffix, sampling) == (".cfl", "radial") else None)
    np.testing.assert_allclose(scan.ksp, expected.ksp)
    np.testing.assert_allclose(scan.coord, expected.coord, atol=1e-4)


def test_own_series_from_nifti_and_npy(tmp_path):
    series = np.random.default_rng(0).integers(1, 999, (3, 9, 12), np.int16)
    np.save("series.npy", series)
    image = nibabel.Nifti1Image(series[:, None].T, np.diag([2, 3, 4, 1]))
    image.header.set_xyzt_units("mm", "msec")
    image.header.set_zooms((2, 3, 4, 50))
    image.to_filename("series.nii.gz")
    for source in ("series.npy", "series.nii.gz"):
        assert main(["simulate", source, "-o", "scan.npz", "--force"]) == 0
        np.testing.assert_allclose(np.abs(np.load("scan.truth.npz")["img"]), series, rtol=1e-5)
    geometry = pl.load("scan.npz").geometry
    assert (*geometry.voxel_size, geometry.frame_time) == pytest.approx((2, 3, 4, 0.05))


def test_flags_give_the_scan_of_the_keywords(capsys):
    physics = {"fine_grid": 2, "oversampling": 2, "phase_fov": 0.75, "partial_echo": 0.8, "coil_array": "one-sided"}
    physics |= {"sampling": "lines", "acceleration": 3, "calibration_lines": 2, "reference_lines": 6}
    physics |= {"rough_phase": 30, "flow_phase": 40, "breathing_phase": 20, "fat_phase": 90, "echo_spacing": 1.5}
    physics |= {"texture": 0.1, "series_snr": 25, "noise_correlation": 0.3, "noise_spread": 3}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in physics.items()]
    assert main(["simulate", *SMALL, *flags, "--time-interleaved", "-o", "scan.npz"]) == 0
    expected = pl.simulate_scan(shape=(16, 21), frames=3, coils=2, time_interleaved=True, **physics)
    scan = pl.load("scan.npz")
    assert np.array_equal(scan.ksp, expected.scan.ksp) and np.array_equal(scan.noise, expected.scan.noise)
    assert np.array_equal(scan.reference.ksp, expected.scan.reference.ksp)
    assert (scan.img_shape, scan.geometry.matrix) == ((12, 42), (12, 21))
    assert np.array_equal(np.load("scan.truth.npz")["wrapped_mps"], expected.wrapped_mps)
    assert "Image 12 x 21" in capsys.readouterr().out


def test_help_lists_every_key_without_numpy():
    program = "import sys; sys.modules['numpy'] = None; from mri_permlrcs.cli.main import main; main(sys.argv[1:])"
    shown = subprocess.run([sys.executable, "-c", program, "simulate", "-h"], capture_output=True, text=True).stdout
    assert [key for key in KEY_TYPES if f"--{key.replace('_', '-')}" not in shown.split()] == ["series"]


def test_options_override_a_recipe(tmp_path):
    (tmp_path / "mine.toml").write_text("coils = 5\nreadouts = 6\nblock_size = 3\nper_frame = true\n")
    assert main(["simulate", "mine.toml", *SMALL, "-o", "scan.npz"]) == 0
    assert np.load("scan.npz")["ksp"].shape == (3, 2, 6, 21)
    assert np.load("scan.truth.npz")["perm"].shape == (3, 6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["hart", "-o", "scan.npz"], "neither a phantom"),
        (["--block-size", "99", "-o", "scan.npz"], "block size 99"),
        (["-o", "scan.txt"], "scan.txt"),
        (["-o", "old.npz"], "--force"),
        (["old.truth.npz", "-o", "scan.npz"], "none of the known formats"),
    ],
)
def test_bad_input_is_one_line_and_no_output(tmp_path, capsys, arguments, cause):
    (tmp_path / "old.truth.npz").write_text("kept")
    assert main(["simulate", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]
