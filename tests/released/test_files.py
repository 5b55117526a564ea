"""A file that a release stored opens whole."""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from released.interface import TRIAL, run

import mri_permlrcs as pl

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))


@pytest.fixture(autouse=True, params=RELEASES, ids=lambda path: path.name)
def in_a_copy(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))


def arrays(path):
    with np.load(path) as file:
        return dict(file)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5", ".cfl"])
@pytest.mark.parametrize("name", ["lines", "spokes"])
def test_scans(name, suffix):
    companions = {path.stem.removeprefix(f"{name}_"): path for path in Path().glob(f"{name}_*{suffix}")}
    scan, stored = pl.load(name + suffix, **companions), arrays(f"{name}.npz")
    for field in ("ksp", "img_shape", "present", "mps", *["noise"] * (suffix != ".cfl")):
        np.testing.assert_array_equal(getattr(scan, field), stored[field], err_msg=field)
    np.testing.assert_array_equal(scan.coord[scan.present], stored["coord"][scan.present])
    for field in ("voxel_size", "frame_time", "affine", "matrix"):
        np.testing.assert_allclose(getattr(scan.geometry, field), stored[field], atol=1e-5, err_msg=field)


def test_a_recipe_gives_the_same_scan_and_truth():
    run("simulate", "recipe.toml", "-o", "again.npz")
    for end in (".npz", ".truth.npz"):
        again = arrays(f"again{end}")
        for name, stored in arrays(f"recipe{end}").items():
            if stored.dtype.kind in "fc":
                np.testing.assert_allclose(again[name], stored, atol=1e-4 * np.abs(stored).max(), err_msg=name)
            else:
                np.testing.assert_array_equal(again[name], stored, err_msg=name)


def test_a_truth_file_gives_its_maps():
    scan = pl.load("recipe.npz", maps="recipe.truth.npz")
    np.testing.assert_array_equal(scan.mps, arrays("recipe.truth.npz")["mps"])


def test_a_rerun_sees_results_as_finished():
    for name in ("lines.npz", "spokes.npz"):
        os.utime(name, ns=(0, 0))  # as when they were recorded
    before = {path: path.read_bytes() for path in Path().glob("*.result.*")}
    assert run("recon", "lines.npz", "spokes.npz", "-o", "{name}.result.npz").count("is already finished") == 2
    assert {path: path.read_bytes() for path in Path().glob("*.result.*")} == before


def test_a_sweep_resumes_from_its_journal():
    times = json.loads(Path("runtime.unfinished.jsonl").read_text())["outcome"]["times"]
    run("gaussian", "runtime", *TRIAL)
    with open("runtime.csv") as file:
        assert [row["seconds"] for row in csv.DictReader(file)] == [f"{seconds:.4f}" for seconds in times]
