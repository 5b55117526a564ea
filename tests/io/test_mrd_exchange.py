"""ISMRMRD between us and other programs: the streaming form, and what MRpro needs of a file."""

import ismrmrd
import numpy as np
import pytest
from lopsided import write_stream
from scan_files import acquisition, grid_acquisitions, noise, on_grid, read_acquisitions, run, simulate

import mri_permlrcs as pl
from mri_permlrcs.scan import Geometry

GRID = noise(3, 2, 6, 10)


def serialized(path, *items):
    if not hasattr(ismrmrd, "ProtocolSerializer"):
        pytest.skip("this ismrmrd writes no streams")
    with open(path, "wb") as file, ismrmrd.ProtocolSerializer(file) as writer:
        for item in items:
            writer.serialize(item)
    return path


def contents(path):
    with ismrmrd.File(path, "r") as file:
        return [file["dataset"].header, *file["dataset"].acquisitions[:]]


@pytest.mark.parametrize("sampling", ["lines", "radial"])
def test_a_stream_from_the_ismrmrd_package_is_read_and_repaired(tmp_path, sampling):
    truth = simulate(sampling, block_size=4)

    def written(name, scan):
        header, *items = contents(pl.save(tmp_path / f"{name}.h5", scan)[0])
        others = [ismrmrd.Waveform.from_array(np.ones((2, 5), "u4")), ismrmrd.Image.from_array(np.ones((3, 4), "f4"))]
        return serialized(tmp_path / f"{name}.mrd", "config", header, *items[:9], *others, np.ones((2, 3)), *items[9:])

    path = written("a", truth.scan)
    np.testing.assert_array_equal(pl.load(path).ksp, truth.scan.ksp)
    np.testing.assert_array_equal(pl.load(path).coord, truth.scan.coord)
    assert run("repair", path, "-o", tmp_path / "fixed.mrd") == run("repair", path, "-o", tmp_path / "fixed.h5") == 0
    assert (tmp_path / "fixed.mrd").read_bytes() == written("clean", truth.clean).read_bytes()
    assert len(read_acquisitions(tmp_path / "fixed.h5")) == truth.scan.present.sum()


def test_the_last_measurement_of_a_stream_that_was_not_closed(tmp_path):
    first = [acquisition(noise(2, 30), flags=[19]), *grid_acquisitions(2 * GRID[:1])]
    content = b"".join(
        write_stream(tmp_path / "a.mrd", items, (10, 6, 1)).read_bytes()[:-2]
        for items in (first, grid_acquisitions(GRID))
    )
    (tmp_path / "a.mrd").write_bytes(content)
    scan = pl.load(tmp_path / "a.mrd")
    np.testing.assert_array_equal(on_grid(scan), GRID)
    np.testing.assert_array_equal(scan.noise, noise(2, 30))
    assert "no end mark" in scan.notes[0] and "earlier measurements of the stream: 6 acquisitions" in scan.notes[1]


def test_a_stream_keeps_the_limits(tmp_path):
    with pytest.raises(pl.InputError, match="coils 1025 is more than 1024"):
        pl.load(write_stream(tmp_path / "a.mrd", [acquisition(noise(1025, 2))], (2, 1, 1)))


def test_written_directions_are_a_rotation_that_keeps_the_image_as_it_was(tmp_path):
    """MRpro makes a rotation of them, and fails on zeros."""
    path = pl.save(tmp_path / "a.h5", simulate().scan.replace(geometry=Geometry()))[0]
    directions = np.array([[item.read_dir, item.phase_dir, item.slice_dir] for item in read_acquisitions(path)])
    np.testing.assert_allclose(np.linalg.det(directions), 1)
    np.testing.assert_array_equal(pl.load(path).geometry.affine[:3, :3], np.eye(3))


@pytest.mark.parametrize("sampling", ["lines", "radial"])
def test_mrpro_reads_what_we_write(tmp_path, sampling):
    data = pytest.importorskip("mrpro.data")
    scan = simulate(sampling).scan
    calculator = {
        "lines": data.traj_calculators.KTrajectoryCartesian,
        "radial": data.traj_calculators.KTrajectoryIsmrmrd,
    }
    theirs = data.KData.from_file(pl.save(tmp_path / "a.h5", scan)[0], calculator[sampling]())
    np.testing.assert_array_equal(theirs.data.numpy()[:, :, 0], scan.ksp)
    for axis, values in enumerate((theirs.traj.ky, theirs.traj.kx)):
        np.testing.assert_allclose(*np.broadcast_arrays(values.numpy()[:, 0, 0], scan.coord[..., axis]), atol=1e-3)
