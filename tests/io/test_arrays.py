import itertools

import h5py
import numpy as np
import pytest
import scipy.io
from scan_files import (
    SHARED_DATA,
    fft2,
    needs_shared_data,
    noise,
    on_grid,
    spokes,
    write_bart_traj,
    write_cfl,
    write_mat5,
    write_mat73,
    write_npy,
    write_npz,
)

import mri_permlrcs as pl

AXES = ["frame", "coil", "ky", "readout"]
COORD = spokes(3, 7, 20, (16, 24))
SPOKES = noise(3, 4, 7, 20)


@pytest.fixture
def grid():
    grid = noise(3, 4, 7, 10)
    grid[0, :, [1, 5]] = grid[2, :, 0] = 0
    return grid


@pytest.mark.parametrize("write", [write_npy, write_npz, write_mat5, write_mat73])
def test_a_grid_in_any_axis_order_under_any_file_name(tmp_path, grid, write):
    for order in list(itertools.permutations(range(4)))[::5]:
        path = write(tmp_path / "scan.raw", data=grid.transpose(order))
        scan = pl.load(path, axes=",".join(AXES[axis] for axis in order))
        np.testing.assert_array_equal(on_grid(scan), grid)
    assert scan.present.sum(axis=1).tolist() == [5, 7, 6]
    assert scan.coord[0, :5, 0, 0].tolist() == [-3, -1, 0, 1, 3]


def test_a_partial_echo_is_not_taken_for_measured_zeros(tmp_path, grid):
    grid[..., :3] = 0
    scan = pl.load(write_npy(tmp_path / "a", data=grid), axes=AXES)
    assert scan.coord[0, 0, :, 1].tolist() == list(range(-2, 5))


def test_a_volume_and_its_averages(tmp_path):
    first, second = noise(2, 3, 4, 5, 6), noise(2, 3, 4, 5, 6, seed=1)
    second[:, :, 1] = 0
    scan = pl.load(write_npy(tmp_path / "a", data=np.stack([first, second]).T), axes="readout,ky,kz,coil,frame,average")
    np.testing.assert_allclose(on_grid(scan), np.where(second == 0, first, (first + second) / 2), rtol=1e-6)


def test_one_part_of_several(tmp_path):
    data = noise(2, 3, 4, 5, 6)
    path, axes = write_mat73(tmp_path / "a.mat", data=data), "contrast,slice,frame,ky,readout"
    np.testing.assert_array_equal(pl.load(path, axes=axes, part={"slice": 2, "contrast": 1}).ksp[:, 0], data[1, 2])
    with pytest.raises(pl.InputError, match="holds 6 scans"):
        pl.load(path, axes=axes)


@pytest.mark.parametrize("time", [10, 6])
def test_bart_grid_by_any_of_its_names(tmp_path, grid, time):
    write_cfl(tmp_path / "ksp.cfl", grid, [time, 3, 1, 0])
    for name in ("ksp", "ksp.cfl", "ksp.hdr"):
        np.testing.assert_array_equal(on_grid(pl.load(tmp_path / name)), grid)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_bart_header_from_a_windows_editor(tmp_path, grid, encoding):
    path = write_cfl(tmp_path / "ksp.cfl", grid[0], [3, 1, 0])
    path.with_suffix(".hdr").write_bytes("#Dimensions \r\n\r\n10\t7 1 4\r\n".encode(encoding))
    np.testing.assert_array_equal(on_grid(pl.load(path)), grid[:1])


def test_bart_trajectory_and_the_first_set_of_maps(tmp_path):
    maps = noise(2, 4, 16, 24)
    path, traj = write_cfl(tmp_path / "k.cfl", SPOKES, [10, 3, 2, 1]), write_bart_traj(tmp_path / "t.cfl", COORD)
    assert pl.load(path, traj=traj).img_shape == (16, 24)
    scan = pl.load(path, traj=traj, maps=write_cfl(tmp_path / "m.cfl", maps, [4, 3, 1, 0]))
    for found, wanted in ((scan.ksp, SPOKES), (scan.coord, COORD), (scan.mps, maps[0])):
        np.testing.assert_array_equal(found, wanted)
    with pytest.raises(pl.InputError, match="`traj`"):
        pl.load(path)


@pytest.mark.parametrize(
    "stored", [COORD, COORD.transpose(2, 1, 0, 3), COORD[..., ::-1].T, (COORD[..., 1] + 1j * COORD[..., 0]).T]
)
def test_layouts_of_a_trajectory(tmp_path, stored):
    path = write_mat5(tmp_path / "a.mat", data=SPOKES.transpose(3, 2, 1, 0), k=stored)
    scan = pl.load(path, axes="readout,spoke,coil,frame", traj=f"{path}:k")
    np.testing.assert_array_equal(scan.coord, COORD)
    np.testing.assert_array_equal(scan.ksp, SPOKES)


def test_a_trajectory_that_all_frames_share(tmp_path):
    scan = pl.load(write_npy(tmp_path / "k", a=SPOKES), traj=write_npy(tmp_path / "t", a=COORD[0]))
    np.testing.assert_array_equal(scan.coord[2], COORD[0])


@pytest.mark.parametrize(("units", "factor"), [("normalized", 1), ("radians", 2 * np.pi)])
def test_other_units_are_converted_only_when_stated(tmp_path, units, factor):
    path, traj = write_npy(tmp_path / "k", a=SPOKES), write_npy(tmp_path / "t", a=COORD / (16, 24) * factor)
    for options in ({}, {"img_shape": (16, 24)}):
        with pytest.raises(pl.InputError, match=f"traj_units='{units}'"):
            pl.load(path, traj=traj, **options)
    with pytest.raises(pl.InputError, match="`img_shape`"):
        pl.load(path, traj=traj, traj_units=units)
    np.testing.assert_allclose(pl.load(path, traj=traj, traj_units=units, img_shape=(16, 24)).coord, COORD, atol=1e-5)


@pytest.mark.parametrize(("axes", "order"), [("readout,ky,coil", (2, 1, 0)), ("ky,readout,coil", (1, 2, 0))])
def test_square_maps_follow_the_axes_of_the_data(tmp_path, axes, order):
    maps = noise(3, 8, 8)
    path = write_mat5(tmp_path / "a.mat", data=noise(8, 8, 3), sens=maps.transpose(order))
    np.testing.assert_array_equal(pl.load(path, axes=axes, variable="data", maps=path).mps, maps)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"axes": AXES}, r"several arrays; choose with `variable` from: a \(3, 4, 7, 10\), b \("),
        ({"variable": "c", "axes": AXES}, "no array c"),
        ({"variable": "a"}, "axes='readout,ky,coil,frame'"),
        ({"variable": "a", "axes": "ky,readout"}, "names 2 axes"),
        ({"variable": "a", "axes": "frame,coil,ky,x"}, "unknown name 'x'"),
        ({"variable": "a", "axes": "frame,ky,ky,readout"}, "ky twice"),
        ({"variable": "b", "axes": "frame,coil,readout,ky"}, "check `axes`"),
        ({"variable": "a", "axes": AXES, "img_shape": (7, 10)}, "need a `traj`"),
    ],
)
def test_doubt_stops_with_the_way_out(tmp_path, grid, options, cause):
    path = write_mat5(tmp_path / "a.mat", a=grid, b=grid * np.array([1, 0, 0, 1, 0, 0, 1])[:, None], te=[1, 2])
    with pytest.raises(pl.InputError, match=cause):
        pl.load(path, **options)


def test_names_from_a_file_cannot_steer_the_terminal(tmp_path, grid):
    with pytest.raises(pl.InputError) as caught:
        pl.load(write_npz(tmp_path / "a", **{"a\x1b[2J\n": grid, "b": grid}))
    assert str(caught.value).isprintable()


def test_a_newer_format_is_refused(tmp_path):
    path = write_npz(tmp_path / "a", ksp=SPOKES, coord=COORD, img_shape=(16, 24), format_version=3)
    with pytest.raises(pl.InputError, match="format version 3"):
        pl.load(path)


def test_sizes_are_checked_before_reading(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (1000, 1000, 1000, 1000), "c8", chunks=(1, 1, 1, 10))
    with pytest.raises(pl.InputError, match="limit"):
        pl.load(tmp_path / "a.h5", axes=AXES)


@pytest.mark.parametrize(("change", "cause"), [(np.abs, "real numbers"), (np.fft.ifftshift, "fftshift")])
def test_images_and_uncentred_kspace_are_refused(tmp_path, change, cause):
    with pytest.raises(pl.InputError, match=cause):
        pl.load(write_mat5(tmp_path / "a.mat", data=change(fft2(4 + noise(12, 16)))), axes="ky,readout")


@needs_shared_data
@pytest.mark.parametrize(
    ("name", "axes"),
    [("t2mapping_urea_prospective_data", "readout,ky,frame"), ("kspace_lactate_prospective", "readout,ky,kz,frame")],
)
def test_files_from_matlab_itself(name, axes):
    path = SHARED_DATA / "hp13c" / f"{name}.mat"
    (data,) = (value for key, value in scipy.io.loadmat(path).items() if not key.startswith("__"))
    np.testing.assert_array_equal(on_grid(pl.load(path, axes=axes))[:, 0], data.T.astype(np.complex64))


@needs_shared_data
def test_maps_from_matlab_itself(tmp_path):
    scan = pl.load(
        write_npy(tmp_path / "a", a=noise(64, 64, 32)), axes="readout,ky,coil", maps=SHARED_DATA / "mat/sens.mat"
    )
    with h5py.File(SHARED_DATA / "mat/sens.mat") as file:
        np.testing.assert_allclose(scan.mps.imag, file["sens"]["imag"][:, 0], atol=1e-6)
