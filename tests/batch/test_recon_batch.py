import json
import os
import signal
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scan_files import (
    grid_acquisitions,
    on_grid,
    run,
    simulate,
    write_ismrmrd,
)

import mri_permlrcs as pl

OPTIONS = ["--block-size", 4, "--quick"]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_study(heights, broken=None):
    """An ISMRMRD file with a slice at each height, each scrambled in its own way. Returns their permutations."""
    acquisitions, perms = [], []
    for number, height in enumerate(heights):
        truth = simulate(block_size=4, seed=number)
        grid = on_grid(truth.scan) * (np.nan if number == broken else 1)
        place = {"position": (0, 0, height), "read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
        acquisitions += grid_acquisitions(grid, counters={"slice": number}, **place)
        perms.append(truth.perm.tolist())
    write_ismrmrd("study.h5", acquisitions, (40, 32, 1))
    return perms


def test_interleaved_slices_are_stacked_by_position():
    perms = write_study([0, 16, 8])
    assert run("recon", "study.h5", "-o", "a.nii", *OPTIONS, "--jobs", 2) == 0
    stack = nibabel.load("a.nii")
    assert (stack.shape, stack.header.get_zooms()[:3]) == ((40, 32, 3, 14), (2, 3, 8))
    for z, number in enumerate([0, 2, 1]):
        single = nibabel.load(f"a_slice0{number}.nii")
        np.testing.assert_array_equal(stack.dataobj[:, :, z], single.dataobj[:, :, 0])
        np.testing.assert_allclose(stack.affine @ (3, 4, z, 1), single.affine @ (3, 4, 0, 1))
        assert json.loads(Path("a.json").read_text())["slices"][z]["perm"] == perms[number]
    assert run("recon", "study.h5", "-o", "a.nii", *OPTIONS) == 0


def test_uneven_slices_stay_apart(capsys):
    write_study([0, 8, 30])
    assert run("recon", "study.h5", "-o", "a.nii", *OPTIONS) == 0
    assert "no even stack" in capsys.readouterr().out
    assert not Path("a.nii").exists()


def test_a_failure_costs_no_other_scan_and_a_rerun_skips_the_finished(capsys):
    write_study([0, 8, 16], broken=1)
    Path("other.npz").touch()
    command = ["recon", "study.h5", "other.npz", "-o", "out-{name}.npz", *OPTIONS]
    assert run(*command) == 2
    errors = capsys.readouterr().err
    assert all(words in errors for words in ("study.h5, slice 1: ksp holds NaN", "other.npz is empty", "2 of 4"))
    written = {path: path.stat().st_ino for path in Path().glob("out-*.npz")}
    assert sorted(map(str, written)) == ["out-study_slice00.npz", "out-study_slice02.npz"]
    pl.save("other.npz", simulate().scan, force=True)
    assert run(*command) == 2
    assert capsys.readouterr().out.count("already finished") == 2
    assert Path("out-other.npz").exists()
    assert written == {path: path.stat().st_ino for path in written}
    assert run(*command, "--rank", 2) == 2
    assert "--force" in capsys.readouterr().err


def test_eleven_slices_on_dask_equal_the_serial_result_though_a_worker_is_killed():
    distributed = pytest.importorskip("distributed")

    class Killer(distributed.SchedulerPlugin):
        """Kills the worker that is handed the fifth task."""

        started = 0

        def transition(self, key, start, finish, *args, **kwargs):
            self.started += finish == "processing"
            if finish == "processing" and self.started == 5:
                self.victim = cluster.workers[cluster.scheduler.tasks[key].processing_on.name].pid
                os.kill(self.victim, signal.SIGKILL)

    perms = write_study(range(11))
    assert run("recon", "study.h5", "-o", "serial.npz", *OPTIONS) == 0
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, local_directory="dask"
    ) as cluster:
        cluster.scheduler.add_plugin(killer := Killer())
        assert run("recon", "study.h5", "-o", "dask.npz", *OPTIONS, "--scheduler", cluster.scheduler_address) == 0
    assert killer.started > 11  # so some task was run again
    for number, perm in enumerate(perms):
        serial, parallel = (dict(np.load(f"{name}_slice{number:02}.npz")) for name in ("serial", "dask"))
        assert parallel["perm"].tolist() == serial["perm"].tolist() == perm
        np.testing.assert_allclose(parallel["img"], serial["img"], atol=1e-4 * np.abs(serial["img"]).max())
