"""--traj radial gives spokes to a scan that has no trajectory."""

from pathlib import Path

import numpy as np
import pytest
from scan_files import acquisition, spokes, write_bart_traj, write_cfl, write_ismrmrd, write_npy, write_twix_blocks

import mri_permlrcs as pl

AXES = "frame,coil,spoke,readout"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def golden(**options):
    return pl.simulate_scan(
        **{"shape": (24, 24), "frames": 3, "coils": 2, "readouts": 7, "oversampling": 2} | options
    ).scan


def assert_same(found, wanted):
    assert found.img_shape == wanted.img_shape and np.array_equal(found.ksp, wanted.ksp)
    np.testing.assert_allclose(found.coord, wanted.coord, atol=1e-4)
    assert any("nominal step" in note for note in found.notes)


@pytest.mark.parametrize("options", [{}, {"oversampling": 1}, {"partial_echo": 0.75}])
def test_an_array_shows_its_oversampling_and_its_centre(options):
    scan = golden(**options)
    assert_same(pl.load(write_npy("a.npy", ksp=scan.ksp), axes=AXES, traj="radial"), scan)


def test_a_bart_stream_is_cut_into_frames_and_takes_another_size():
    scan = golden()
    write_cfl(Path("a.cfl"), scan.ksp.swapaxes(0, 1).reshape(2, 21, 48), [3, 2, 1])
    assert_same(pl.load("a", traj="radial", readouts_per_frame=7), scan)
    wide = pl.load("a", traj="radial", readouts_per_frame=7, img_shape=(48, 48))
    np.testing.assert_allclose(wide.coord, 2 * scan.coord, atol=1e-4)


def test_a_file_named_radial_comes_first():
    write_npy("a.npy", ksp=golden().ksp), write_bart_traj(Path("radial.cfl"), coord := -spokes(3, 7, 48, (24, 24)))
    assert np.array_equal(pl.load("a.npy", axes=AXES, traj="radial").coord, coord)


@pytest.mark.parametrize("partitions", [1, 2])
def test_ismrmrd_gives_the_size_and_the_centre_and_partitions_share_their_angles(partitions):
    scan = golden(partial_echo=0.75)
    made = [
        acquisition(scan.ksp[k, :, j], line=j, partition=z, center_sample=12, counters={"repetition": k})
        for k, j, z in np.ndindex(3, 7, partitions)
    ]
    write_ismrmrd("a.h5", made, (48, 7, partitions), (24, 24, partitions), voxel=(2, 2, 5), kind="radial")
    with pytest.raises(pl.InputError, match="traj='radial'"):
        pl.load("a.h5")
    found = pl.load("a.h5", traj="radial")
    assert (found.img_shape, found.geometry.voxel_size) == ((2, 24, 24)[2 - partitions :], (2, 2, 5))
    np.testing.assert_allclose(found.coord[..., -2:], scan.coord.repeat(partitions, axis=1), atol=1e-4)


def test_twix():
    pytest.importorskip("twixtools")
    scan = golden()
    blocks = [(scan.ksp[k, :, j], [], {"Lin": j, "Rep": k}) for k, j in np.ndindex(3, 7)]
    assert_same(pl.load(write_twix_blocks(Path("a.dat"), blocks, 7, 48), traj="radial"), scan)
