"""Whatever is written reads back the same, and a repaired copy differs from its original only in the moved samples."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scan_files import (
    acquisition,
    grid_acquisitions,
    noise,
    on_grid,
    read_acquisitions,
    read_cfl,
    write_cfl,
    write_ismrmrd,
    write_mat73,
)

import mri_permlrcs as pl
from mri_permlrcs.batch.repair import sample_origins
from mri_permlrcs.io.formats.nifti import read_series
from mri_permlrcs.io.load import open_source
from mri_permlrcs.io.source import ReadOptions
from mri_permlrcs.recon.result import Result
from mri_permlrcs.repair.finding import Finding
from mri_permlrcs.scan import Geometry

seeded = settings(derandomize=True, deadline=None, max_examples=20, database=None)
AFFINE = np.array([[0, -3, 0, 7], [2, 0, 0, -8], [0, 0, 5, 9], [0, 0, 0, 1.0]])
GEOMETRY = Geometry(voxel_size=(2, 3, 5), frame_time=0.25, affine=AFFINE)


@st.composite
def scans(draw, like=None):
    """With the coils and the number of image axes of the scan `like`."""
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    frames, coils, readouts = (draw(st.integers(1, most)) for most in (4, 3, 6))
    shape = np.array(draw(st.lists(st.integers(8, 13), min_size=2, max_size=3)))
    if like is not None:
        coils, readouts = like.coils, 6
        shape = np.array(like.img_shape) if draw(st.booleans()) else np.resize(shape, len(like.img_shape))
    coord = rng.uniform(-0.5, 0.5, (frames, readouts, shape[-1], len(shape))) * shape
    coord[:, :, 0] = -shape / 2
    if (kind := draw(st.sampled_from(["points", "lines", "ascending lines"]))) != "points":
        lines = np.array([rng.choice(shape[:-1].prod(), readouts, replace=kind == "lines") for _ in range(frames)])
        steps = np.unravel_index(lines if kind == "lines" else np.sort(lines), shape[:-1])
        coord = (
            np.stack(np.broadcast_arrays(*(step[..., None] for step in steps), np.arange(shape[-1])), -1) - shape // 2
        )
    present = np.arange(readouts) < np.append(readouts, rng.integers(1, readouts + 1, frames - 1))[:, None]
    return pl.Scan(
        noise(frames, coils, readouts, shape[-1]) * present[:, None, :, None],
        coord,
        shape,
        mps=noise(coils, *shape) if draw(st.booleans()) else None,
        noise=noise(coils, 9) if draw(st.booleans()) else None,
        geometry=GEOMETRY,
    )


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".cfl", ".mat"])
@seeded
@given(scan=scans())
def test_scans(suffix, scan):
    with tempfile.TemporaryDirectory() as folder:
        files = pl.save(Path(folder, f"a{suffix}"), scan)
        assert sorted(files) == sorted(Path(folder).iterdir())
        back = pl.load(files[0], **{file.stem[2:]: file for file in files if file.stem != "a"})
    assert (back.img_shape, back.geometry.voxel_size, back.geometry.frame_time) == (scan.img_shape, (2, 3, 5), 0.25)
    np.testing.assert_allclose(back.geometry.affine, AFFINE, atol=1e-5)
    np.testing.assert_array_equal(back.coord[back.present], scan.coord[scan.present])
    for name in ("ksp", "present", "mps", *["noise"] * (suffix != ".cfl")):
        np.testing.assert_array_equal(getattr(back, name), getattr(scan, name))


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".cfl", ".mat"])
@seeded
@given(data=st.data())
def test_references(suffix, data):
    scan = data.draw(scans())
    reference = data.draw(scans(like=scan))
    # ISMRMRD's counters cannot tell one partition of a volume from a slice.
    assume(all(len(item.img_shape) == 2 or np.ptp(item.coord[item.present][..., 0]) for item in (scan, reference)))
    with tempfile.TemporaryDirectory() as folder:
        files = pl.save(Path(folder, f"a{suffix}"), scan.replace(reference=reference))
        assert sorted(files) == sorted(Path(folder).iterdir())
        back = pl.load(files[0], traj=next((file for file in files if file.stem == "a_traj"), None))
    for found, wanted in ((back, scan), (back.reference, reference)):
        assert found.img_shape == wanted.img_shape
        np.testing.assert_array_equal(found.ksp, wanted.ksp)
        np.testing.assert_array_equal(found.coord[found.present], wanted.coord[wanted.present])


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".npz", ".cfl", ".mat"])
@seeded
@given(scan=scans(), complex_values=st.booleans())
def test_results(suffix, scan, complex_values):
    img = noise(scan.frames, *scan.img_shape)
    result = Result(img, Finding.unchecked(scan), img[:1], 1, {}, {}, {}, GEOMETRY)
    with tempfile.TemporaryDirectory() as folder:
        path = pl.save(Path(folder, f"a{suffix}"), result, complex_values=complex_values)[0]
        if suffix == ".cfl":
            stored = read_cfl(path)
            assert (stored.shape[0], stored.shape[10]) == (img.shape[-1], len(img))
            np.testing.assert_array_equal(stored.T.reshape(img.shape), img)
        elif suffix in (".npz", ".mat"):
            stored = dict(np.load(path)) if suffix == ".npz" else scipy.io.loadmat(path)
            np.testing.assert_array_equal(stored["img"], img)
            assert (stored["perm"].ravel().tolist(), stored["format_version"]) == (list(range(scan.readouts)), 1)
        else:
            image, (series, geometry) = nibabel.load(path), read_series(path)
            assert image.shape == (*(*scan.img_shape[::-1], 1)[:3], scan.frames)
            assert (image.header.get_zooms(), image.header["xyzt_units"]) == ((2, 3, 5, 0.25), 10)
            np.testing.assert_allclose([image.get_qform(), image.get_sform(), geometry.affine], [AFFINE] * 3, atol=1e-5)
            np.testing.assert_array_equal(series, img if complex_values else np.abs(img))


def test_the_sidecar_has_the_warnings_and_the_sets_of_maps(tmp_path):
    scan = pl.simulate_scan(shape=(8, 8), frames=2, coils=1).scan
    finding = replace(Finding.unchecked(scan), verdict="cannot tell", reason="Too few frames.")
    result = Result(noise(2, 8, 8), finding, noise(1, 8, 8), 1, {}, {}, {}, GEOMETRY)
    sidecar = json.loads(pl.save(tmp_path / "a.npz", result)[-1].read_text())
    assert (sidecar["format_version"], sidecar["map_sets"]) == (3, 1)
    assert sidecar["warnings"] == ["Cannot tell. Too few frames."]


PERM, BACKWARDS = np.array([2, 0, 1, 3, 5, 4]), np.array([0, 1, 0, 0, 0, 1], bool)
TRUE = noise(3, 2, 6, 8).astype(complex) * np.pi


def scrambled(true):
    stored = true[:, :, PERM]
    stored[:, :, BACKWARDS] = np.roll(stored[:, :, BACKWARDS, ::-1], 1, axis=-1)
    return stored


def repair(path, part=0, **options):
    source = open_source(path, ReadOptions(**options))
    scan = source.read(source.parts[part])
    finding = replace(Finding.unchecked(scan), perm=PERM, reversed=BACKWARDS, offset=1)
    source.write_reordered(fixed := path.with_stem("fixed"), [(source.parts[part], sample_origins(scan, finding))])
    return fixed


@pytest.mark.parametrize("compressed", [False, True])
def test_repaired_mat_keeps_double_precision_and_other_variables(tmp_path, compressed):
    arrays = {"before": "text", "data": scrambled(TRUE).T, "after": {"te": 2.5, "cells": np.array([1, "a"], object)}}
    scipy.io.savemat(tmp_path / "a.mat", arrays, do_compression=compressed)
    fixed = scipy.io.loadmat(repair(tmp_path / "a.mat", axes="readout,ky,coil,frame"), simplify_cells=True)
    np.testing.assert_array_equal(fixed["data"].T, TRUE)
    assert (fixed["before"], fixed["after"]["te"], list(fixed["after"]["cells"])) == ("text", 2.5, [1, "a"])


def test_repaired_mat73(tmp_path):
    fixed = repair(write_mat73(tmp_path / "a.mat", data=scrambled(TRUE).T, te=[2.5]), axes="readout,ky,coil,frame")
    assert fixed.read_bytes().startswith(b"MATLAB 7.3")
    with h5py.File(fixed) as file:
        np.testing.assert_array_equal(file["data"][:].view(complex), TRUE)
        assert (file["te"][0], file["data"].attrs["MATLAB_class"]) == (2.5, b"double")


def test_repaired_npz_and_npy_keep_unsampled_lines_and_other_arrays(tmp_path):
    stored, true = np.zeros((2, 3, 2, 12, 8), complex)
    stored[:, :, ::2], true[:, :, ::2] = scrambled(TRUE), TRUE
    np.savez(tmp_path / "a.npz", data=stored, note="text")
    np.save(tmp_path / "a.npy", stored)
    np.testing.assert_array_equal(np.load(repair(tmp_path / "a.npy", axes="frame,coil,ky,readout")), true)
    with np.load(repair(tmp_path / "a.npz", axes="frame,coil,ky,readout")) as fixed:
        np.testing.assert_array_equal(fixed["data"], true)
        assert fixed["note"] == "text"


def test_repaired_cfl_changes_only_its_slice(tmp_path):
    path = write_cfl(tmp_path / "a.cfl", np.stack([scrambled(TRUE)] * 2), [13, 10, 3, 1, 0])
    fixed = repair(path, part=1)
    np.testing.assert_array_equal(read_cfl(fixed).squeeze().T, np.stack([scrambled(TRUE), TRUE]).astype("c8"))
    assert fixed.with_suffix(".hdr").read_bytes() == path.with_suffix(".hdr").read_bytes()


def test_repaired_ismrmrd_keeps_headers_discards_averages_and_other_slices(tmp_path):
    def contents(grid):
        items = [acquisition(noise(2, 5), flags=[19]), *grid_acquisitions(TRUE, counters={"slice": 0})]
        for average, frame, line in np.ndindex(2, 3, 6):
            values = (average + 1) * grid[frame, :, line, :: -1 if line == 2 else 1]
            counters = {"slice": 1, "repetition": frame, "average": average}
            padded = np.pad(values, [(0, 0), (2, 0)], constant_values=line)
            items.append(
                acquisition(
                    padded, line=line, counters=counters, flags=[22] * (line == 2), discard_pre=2, center_sample=6
                )
            )
        return items

    path = write_ismrmrd(tmp_path / "a.h5", contents(scrambled(TRUE)), (8, 6, 1), (4, 6, 1), vendor="SIEMENS")
    fixed = repair(path, part=1)
    for found, wanted in zip(read_acquisitions(fixed), contents(TRUE), strict=True):
        assert bytes(found.getHead()) == bytes(wanted.getHead())
        np.testing.assert_array_equal(found.data, wanted.data)
    with h5py.File(path) as old, h5py.File(fixed) as new:
        assert old["dataset/xml"][0] == new["dataset/xml"][0]
    np.testing.assert_allclose(on_grid(pl.load(fixed, part={"slice": 1})), 1.5 * TRUE, rtol=1e-5)
