import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scan_files import (
    acquisition,
    grid_acquisitions,
    needs_program,
    on_grid,
    read_acquisitions,
    read_cfl,
    relative_error,
    run,
    simulate,
    write_ismrmrd,
    write_twix,
    write_twix_blocks,
)

import mri_permlrcs as pl


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(path):
    with open(path) as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("scan", "fixed"), [*((f"a{s}", f"b{s}") for s in (".npz", ".h5", ".cfl", ".mat")), ("a.mat", "b.h5")]
)
def test_the_repaired_scan_is_the_clean_one(scan, fixed):
    truth = simulate(block_size=4, reverse="lines", offset=1)
    before = pl.save(scan, truth.scan)[0].read_bytes()
    assert run("repair", scan, "-o", fixed) == 0
    np.testing.assert_array_equal(pl.load(fixed).ksp, truth.clean.ksp)
    rows = [(int(row["stored"]), int(row["true"]), int(row["reversed"])) for row in table(f"{fixed}.csv")]
    assert rows == list(zip(range(16), truth.perm, truth.reversed, strict=True))
    assert Path(scan).read_bytes() == before


@pytest.mark.parametrize("errors", [{"per_frame": True}, {"unit": "sample"}])
def test_other_kinds_of_order_are_applied_as_found(errors):
    scan = simulate("radial", block_size=2, **errors).scan
    pl.save("a.npz", scan)
    assert (
        run(
            "repair",
            "a.npz",
            "-o",
            "b.npz",
            "--block-size",
            2,
            "--per-frame" if "per_frame" in errors else "--unit=sample",
        )
        == 0
    )
    finding = pl.check(scan, block_size=2, **errors)
    assert finding.moved.any()
    np.testing.assert_array_equal(np.load("b.npz")["ksp"], finding.restore(scan).ksp)
    assert [int(row["true"]) for row in table("b.npz.csv")] == finding.perm.ravel().tolist()


def test_a_good_scan_is_copied_byte_for_byte(capsys):
    pl.save("a.h5", simulate().scan)
    assert run("repair", "a.h5", "-o", "b.h5") == 0
    assert Path("b.h5").read_bytes() == Path("a.h5").read_bytes()
    assert "No sample was moved" in capsys.readouterr().out


def test_the_repair_is_written_though_nobody_reads_the_summary():
    pl.save("a.npz", simulate(block_size=4).scan)
    command = [sys.executable, "-m", "mri_permlrcs", "repair", "a.npz", "-o", "b.npz"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0 and Path("b.npz").exists()


def test_an_inconsistent_scan_is_not_repaired(capsys):
    pl.save("a.npz", simulate("full", block_size=4, per_frame=True).scan)
    assert run("repair", "a.npz", "-o", "b.npz") == 2
    assert "Inconsistent" in capsys.readouterr().err
    assert os.listdir() == ["a.npz"]


def test_a_bad_slice_stays_as_it_is_and_the_others_are_repaired(capsys):
    first, last = simulate(block_size=4), simulate(block_size=8, seed=1)
    grids = [on_grid(first.scan), on_grid(first.scan) * np.nan, on_grid(last.scan)]
    write_ismrmrd(
        "a.h5",
        [item for n, grid in enumerate(grids) for item in grid_acquisitions(grid, counters={"slice": n})],
        (40, 32, 1),
    )
    assert run("repair", "a.h5", "-o", "b.h5") == 2
    assert "slice 1: ksp holds NaN" in capsys.readouterr().err
    for number, truth in ((0, first), (2, last)):
        np.testing.assert_array_equal(pl.load("b.h5", part={"slice": number}).ksp, truth.clean.ksp)
    assert {row["slice"] for row in table("b.h5.csv")} == {"0", "2"}


def test_twix_must_be_converted(tmp_path, capsys):
    pytest.importorskip("twixtools")
    grid = on_grid(simulate("full").scan)
    write_twix(tmp_path / "a.dat", grid)
    assert run("repair", "a.dat", "-o", "b.dat") == 2
    assert ".h5" in capsys.readouterr().err
    assert run("repair", "a.dat", "-o", "b.h5") == 0
    np.testing.assert_array_equal(on_grid(pl.load("b.h5")), grid)


@pytest.mark.parametrize(
    ("scan", "fixed"),
    [*((f"a{s}", f"b{s}") for s in (".npz", ".h5", ".cfl", ".mat")), ("a.h5", "b.cfl"), ("a.cfl", "b.h5")],
)
def test_the_reference_scan_is_kept(scan, fixed):
    truth, full = simulate(block_size=4), simulate("full").scan
    centric = [16, 15, 17, 14, 18, 13, 19, 12]
    reference = pl.Scan(full.ksp[:1, :, centric], full.coord[:1, centric], full.img_shape)
    inputs = pl.save(scan, truth.scan.replace(reference=reference))
    assert run("repair", scan, "-o", fixed) == 0
    for path in inputs:
        path.unlink()
    back = pl.load(fixed)
    np.testing.assert_array_equal(back.ksp, truth.clean.ksp)
    np.testing.assert_array_equal(back.reference.ksp, reference.ksp)
    np.testing.assert_array_equal(back.reference.coord, reference.coord)


def test_a_reference_scan_is_an_input_too(capsys):
    scan = simulate().scan
    pl.save("a.cfl", scan.replace(reference=scan))
    assert run("repair", "a.cfl", "-o", "a_reference.cfl", "--force") == 2
    assert "is an input" in capsys.readouterr().err


def test_embedded_calibration_lines_are_moved_like_the_others():
    def contents(truth):
        grid = on_grid(truth)
        return [
            acquisition(grid[k, :, j], line=j, flags=[20 + j % 2] * (10 <= j < 22), counters={"phase": k})
            for k, j in np.ndindex(14, 32)
        ]

    truth = simulate("full", block_size=4)
    write_ismrmrd("a.h5", contents(truth.scan), (40, 32, 1))
    assert (truth.perm != np.arange(32))[10:22:2].any()
    assert run("repair", "a.h5", "-o", "b.h5") == 0
    for found, wanted in zip(read_acquisitions("b.h5"), contents(truth.clean), strict=True):
        assert bytes(found.getHead()) == bytes(wanted.getHead())
        np.testing.assert_array_equal(found.data, wanted.data)


def test_converted_twix_has_its_reference_scan(tmp_path):
    pytest.importorskip("twixtools")
    grid = on_grid(simulate("full").scan)
    blocks = [(2 * grid[0, :, j], ["PATREFSCAN"], {"Lin": j}) for j in range(10, 22)]
    blocks += [(grid[k, :, j], [], {"Lin": j, "Rep": k}) for k, j in np.ndindex(14, 32)]
    write_twix_blocks(tmp_path / "a.dat", blocks, 32, 40, mode=4)
    assert run("repair", "a.dat", "-o", "b.h5") == 0
    lines = {item.idx.kspace_encode_step_1: item.data for item in read_acquisitions("b.h5") if item.is_flag_set(20)}
    assert list(lines) == list(range(10, 22))
    np.testing.assert_array_equal(np.stack(list(lines.values()), axis=1), 2 * grid[0, :, 10:22])


@needs_program("bart")
@pytest.mark.parametrize("sampling", ["lines", "radial"])
def test_bart_reconstructs_the_repaired_scan(sampling):
    truth = simulate(sampling, block_size=8)
    traj = ["a_traj"] * (sampling == "radial")
    pl.save("a.cfl", truth.scan.replace(mps=truth.mps))
    assert run("repair", "a", "-o", "b", *(f"--traj={name}" for name in traj)) == 0
    errors = {}
    for name in "ab":
        pics = [
            "bart",
            "pics",
            "-e",
            "-i40",
            "-R",
            "L:3:3:0.003",
            *(f"-t{name}" for name in traj),
            name,
            "a_maps",
            "img",
        ]
        subprocess.run(pics, check=True, capture_output=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
        errors[name] = relative_error(read_cfl(Path("img.cfl")).squeeze().T, truth.img)
    assert errors["b"] < min(0.25, errors["a"] / 2)
