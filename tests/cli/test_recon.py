import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from scan_files import (
    acquisition,
    grid_acquisitions,
    needs_program,
    on_grid,
    relative_error,
    run,
    simulate,
    write_bart_traj,
    write_cfl,
    write_ismrmrd,
    write_mat5,
    write_mat73,
)

import mri_permlrcs as pl


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("sampling", ["lines", "radial"])
def test_every_format_gives_the_same_order_and_images(tmp_path, sampling):
    truth = simulate(sampling, block_size=4, **({"readouts": 12} if sampling == "radial" else {}))
    scan, axes = truth.scan, ["--axes", "readout,ky,coil,frame"]
    np.savez("a.npz", ksp=scan.ksp, coord=scan.coord, img_shape=scan.img_shape)
    if sampling == "lines":
        data, traj, dimensions = on_grid(scan), [], [10, 3, 1, 0]
        write_ismrmrd("a.h5", grid_acquisitions(data), (40, 32, 1))
    else:
        data, traj, dimensions = scan.ksp, ["--traj", write_bart_traj(tmp_path / "t.cfl", scan.coord)], [10, 3, 2, 1]
        acquisitions = [
            acquisition(data[k, :, j], traj=scan.coord[k, j, :, ::-1], line=j, counters={"phase": k})
            for k, j in np.ndindex(scan.present.shape)
        ]
        write_ismrmrd("a.h5", acquisitions, (40, 32, 1), kind="radial")
    inputs = [
        ["a.npz"],
        ["a.h5"],
        [write_cfl(tmp_path / "a.cfl", data, dimensions), *traj],
        [write_mat5("a.mat", data=data.T), *axes, *traj],
        [write_mat73("b.mat", data=data.T), *axes, *traj],
    ]
    results = []
    for number, arguments in enumerate(inputs):
        assert run("recon", *arguments, "-o", f"{number}.npz", "--block-size", 4, "--quick") == 0
        results.append(dict(np.load(f"{number}.npz")))
        np.testing.assert_array_equal(results[-1]["perm"], truth.perm)
        assert relative_error(results[-1]["img"], results[0]["img"]) < 0.01
    assert relative_error(results[0]["img"], truth.img) < 0.2


def test_nifti_and_its_sidecar_hold_nothing_of_the_patient(capsys):
    truth = simulate(block_size=4)
    place = {"position": (10, 20, 30), "read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
    write_ismrmrd("Secret.h5", grid_acquisitions(on_grid(truth.scan), **place), (40, 32, 1))
    assert run("recon", "Secret.h5", "-o", "a.nii", "--quick", "--voxel-size", 1.5, 2.5, "--frame-time", 0.5) == 0
    image, sidecar = nibabel.load("a.nii"), json.loads(Path("a.json").read_text())
    assert (image.shape, image.get_data_dtype()) == ((40, 32, 1, 14), np.float32)
    assert (image.header.get_zooms(), image.header.get_xyzt_units()) == ((1.5, 2.5, 5, 0.5), ("mm", "sec"))
    np.testing.assert_allclose(image.affine @ (20, 16, 0, 1), (-10, -20, 30, 1))
    assert (sidecar["perm"], sidecar["version"], sidecar["format_version"]) == (truth.perm.tolist(), pl.__version__, 3)
    assert sidecar["settings"]["refine"] is False
    assert "Misordered" in (summary := capsys.readouterr().out)
    assert b"Secret" not in Path("a.nii").read_bytes() + Path("a.json").read_bytes() + summary.encode()


def test_no_repair_trusts_the_order_and_complex_keeps_the_phase():
    pl.save("a.npz", simulate(block_size=4).scan)
    assert run("recon", "a.npz", "-o", "a.nii.gz", "--quick", "--no-repair", "--complex") == 0
    assert nibabel.load("a.nii.gz").get_data_dtype() == np.complex64
    assert json.loads(Path("a.json").read_text())["perm"] == list(range(16))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["-o", "a.png"], "end its name in"),
        (["-o", "none/a.npz"], "no folder"),
        (["-o", "old.npz"], "--force"),
        (["-o", "a.npz", "--force"], "is an input"),
        (["-o", "b.npz", "--voxel-size", "1"], "X Y"),
        (["a.npz", "-o", "b.npz"], "{name}"),
    ],
)
def test_bad_outputs_are_refused_before_any_work(monkeypatch, capsys, arguments, cause):
    pl.save("a.npz", simulate().scan)
    Path("old.npz").touch()
    monkeypatch.setattr("mri_permlrcs.batch.recon.run_job", lambda job: pytest.fail("the work began"))
    assert run("recon", "a.npz", *arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert sorted(os.listdir()) == ["a.npz", "old.npz"]


def test_an_npz_needs_no_other_format_s_library():
    pl.save("a.npz", simulate().scan)
    code = "import sys; from mri_permlrcs.cli.main import main; main(sys.argv[1:]); print(*sys.modules)"
    modules = subprocess.check_output(
        [sys.executable, "-c", code, "recon", "a.npz", "-o", "b.npz", "--quick"], text=True
    )
    assert Path("b.npz").exists()
    assert not {"h5py", "ismrmrd", "nibabel", "matplotlib", "distributed"} & set(modules.split())


@needs_program("ismrmrd_recon_cartesian_2d")
def test_agreement_with_the_ismrmrd_tools():
    generate = ["ismrmrd_generate_cartesian_shepp_logan", "-m", "64", "-c", "4", "-n", "0.01", "-C", "-o", "a.h5"]
    subprocess.run(generate, check=True, capture_output=True)
    assert run("recon", "a.h5", "-o", "a.npz") == 0
    subprocess.run(["ismrmrd_recon_cartesian_2d", "a.h5"], check=True, capture_output=True)
    with h5py.File("a.h5") as file:
        theirs = file["dataset/cpp/data"][:].squeeze()
    (ours,) = np.load("a.npz")["img"]
    assert relative_error(ours, theirs) < 0.1
    assert min(relative_error(turned, theirs) for turned in (ours[::-1], ours[:, ::-1], ours.T)) > 0.3
