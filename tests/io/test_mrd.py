import h5py
import ismrmrd
import numpy as np
import pytest
from scan_files import acquisition, grid_acquisitions, noise, on_grid, spokes, write_ismrmrd

import mri_permlrcs as pl

GRID = noise(3, 2, 6, 10)
ENCODED = (10, 6, 1)


@pytest.fixture
def load(tmp_path):
    def load(acquisitions, encoded=ENCODED, recon=None, options=None, **header):
        return pl.load(write_ismrmrd(tmp_path / "a.h5", acquisitions, encoded, recon, **header), **(options or {}))

    return load


@pytest.mark.parametrize("time", ["repetition", "phase"])
def test_time_is_either_counter_and_the_order_of_acquisition_is_kept(load, time):
    lines = [3, 2, 4, 1, 5, 0]
    scan = load([acquisition(GRID[k, :, j], line=j, counters={time: k}) for j in lines for k in range(3)][:-1])
    assert scan.coord[0, :, 0, 0].tolist() == [line - 3 for line in lines]
    assert scan.present.sum(axis=1).tolist() == [6, 6, 5]
    np.testing.assert_array_equal(scan.ksp[:2], GRID[:2, :, lines])


@pytest.mark.parametrize("flag", [19, 20, 23, 24, 26, 27, 28, 29, 30, 31])
def test_other_scans_are_set_apart(load, flag):
    acquisitions = grid_acquisitions(GRID, flags=[21])
    acquisitions.insert(4, acquisition(noise(2, 7), flags=[flag]))
    scan = load(acquisitions)
    np.testing.assert_array_equal(scan.ksp, GRID)
    assert (scan.noise is not None) == (flag == 19)


def test_noise_is_scaled_to_the_bandwidth_of_the_data(load):
    scan = load([acquisition(noise(2, 50), flags=[19], sample_time_us=8), *grid_acquisitions(GRID, sample_time_us=2)])
    np.testing.assert_allclose(scan.noise, 2 * noise(2, 50))


@pytest.mark.parametrize("centre", [5, 8])
@pytest.mark.parametrize(("vendor", "earlier"), [("SIEMENS", 0), ("other", 1)])
def test_discards_and_the_reverse_flag(load, centre, vendor, earlier):
    acquisitions = []
    for line, values in enumerate(GRID[0].swapaxes(0, 1)):
        stored = np.pad(values[:, ::-1] if line % 2 else values, [(0, 0), (3, 1)], constant_values=99)
        flags = [ismrmrd.ACQ_IS_REVERSE] * (line % 2)
        stated = centre - earlier * (line % 2)
        acquisitions.append(
            acquisition(stored, line=line, flags=flags, discard_pre=3, discard_post=1, center_sample=stated)
        )
    np.testing.assert_array_equal(on_grid(load(acquisitions, vendor=vendor)), GRID[:1])


def test_partial_fourier_along_both_axes(load):
    wanted = GRID.copy()
    wanted[:, :, :2] = wanted[..., :3] = 0
    np.testing.assert_array_equal(
        on_grid(load(grid_acquisitions(GRID[:, :, 2:, 3:], center_sample=2), centre=1)), wanted
    )


def test_averages_are_averaged(load):
    scan = load(grid_acquisitions(GRID) + grid_acquisitions(3 * GRID[:2], counters={"average": 1}))
    np.testing.assert_allclose(scan.ksp, GRID * np.array([2, 2, 1]).reshape(3, 1, 1, 1), rtol=1e-6)


@pytest.mark.parametrize(("encoded", "fov"), [(ENCODED, None), ((5, 6, 1), None), (ENCODED, (0, 0, 0))])
def test_oversampling_however_it_is_stated(load, encoded, fov):
    scan = load(grid_acquisitions(GRID), encoded, (5, 6, 1), fov=fov)
    np.testing.assert_array_equal(on_grid(scan), GRID)
    assert (scan.geometry.matrix, scan.geometry.voxel_size) == ((6, 5), (2, 3, 5))


def test_a_lower_phase_resolution_is_filled_up(load):
    scan = load(grid_acquisitions(GRID), ENCODED, (10, 8, 1), fov=(20, 24, 5))
    assert (scan.img_shape, scan.geometry.voxel_size) == ((8, 10), (2, 3, 5))


def test_a_volume(load):
    acquisitions = [acquisition(GRID[z, :, y], line=y, partition=z) for y in range(6) for z in range(3)]
    np.testing.assert_array_equal(on_grid(load(acquisitions, (10, 6, 3)))[0], GRID.swapaxes(0, 1))


@pytest.mark.parametrize(("vendor", "sign", "frame_time"), [("other", 1, None), ("SIEMENS", -1, 0.1)])
def test_geometry_is_ras(load, vendor, sign, frame_time):
    place = {"position": (10, 20, 30), "read_dir": (0, 1, 0), "phase_dir": (0, 0, 1), "slice_dir": (1, 0, 0)}
    acquisitions = grid_acquisitions(GRID, **place)
    for item in acquisitions:
        item.acquisition_time_stamp = 40 * item.idx.repetition
    geometry = load(acquisitions, vendor=vendor).geometry
    np.testing.assert_allclose(geometry.affine @ (5, 3, 0, 1), (-10, -20, 30, 1))
    np.testing.assert_allclose(geometry.affine[:3, :3].T, [(0, -2 * sign, 0), (0, 0, 3 * sign), (-5, 0, 0)])
    assert geometry.frame_time == frame_time


def radial(traj, **fields):
    return [
        acquisition(GRID[k, :, j], traj=traj[k, j], counters={"repetition": k}, **fields) for k, j in np.ndindex(3, 6)
    ]


@pytest.mark.parametrize(
    ("units", "scale"), [("cycles-per-fov", 1), ("normalized", (1 / 24, 1 / 16)), ("1/m", (1000 / 48, 1000 / 48))]
)
def test_a_trajectory_with_density_weights(load, units, scale):
    coord = spokes(3, 6, 10, (16, 24))
    traj = np.concatenate([coord[..., ::-1] * scale, np.ones((3, 6, 10, 1))], axis=-1)
    scan = load(radial(traj), (24, 16, 1), options={"traj_units": units}, kind="radial")
    np.testing.assert_allclose(scan.coord, coord, atol=1e-5)
    if units != "cycles-per-fov":
        with pytest.raises(pl.InputError, match="traj_units"):
            load(radial(traj), (24, 16, 1), kind="radial")


def test_a_stack_of_stars_with_slice_oversampling(load):
    traj = spokes(3, 6, 10, (16, 16))
    scan = load(radial(traj, partition=1) + radial(traj, partition=2), (16, 16, 4), (16, 16, 3), kind="radial")
    assert (scan.img_shape, scan.geometry.matrix, scan.geometry.voxel_size) == ((4, 16, 16), (3, 16, 16), (2, 3, 5))
    assert scan.coord[0, :, 0, 0].tolist() == [-1] * 6 + [0] * 6


@pytest.mark.parametrize(("side", "matrix"), [(16, None), (32, (16, 16))])
def test_a_trajectory_may_count_cycles_of_either_field_of_view(load, side, matrix):
    scan = load(radial(spokes(3, 6, 10, (side, side))), (32, 32, 1), (16, 16, 1), kind="radial")
    assert (scan.img_shape, scan.geometry.matrix, scan.geometry.voxel_size) == ((side, side), matrix, (2, 3, 5))


def test_a_trajectory_and_maps_from_other_files(load, tmp_path):
    np.savez(extra := tmp_path / "extra.npz", traj=spokes(3, 6, 10, (16, 16)), maps=noise(2, 16, 16))
    scan = load(radial(np.zeros((3, 6, 10, 0))), (16, 16, 1), options={"traj": extra, "maps": extra}, kind="radial")
    np.testing.assert_array_equal(scan.coord, spokes(3, 6, 10, (16, 16)))
    np.testing.assert_array_equal(scan.mps, noise(2, 16, 16))


def test_averages_at_other_angles_stay_apart(load):
    traj = spokes(3, 6, 10, (16, 16))
    second = radial(-traj)
    for item in second:
        item.idx.average = 1
    assert load(radial(traj) + second, (16, 16, 1), kind="radial").readouts == 12


def test_slices_and_contrasts(load):
    acquisitions = [
        item
        for s, c in np.ndindex(3, 2)
        for item in grid_acquisitions(GRID + s + 10 * c, counters={"slice": s, "contrast": c})
    ]
    np.testing.assert_array_equal(load(acquisitions, options={"part": {"slice": 2, "contrast": 1}}).ksp, GRID + 2 + 10)


@pytest.mark.parametrize(
    ("acquisitions", "header", "cause"),
    [
        ([acquisition(GRID[0, :, 0], line=min(j, 3)) for j in range(6)], {}, "colliding counters: 2 of 6"),
        (
            [acquisition(GRID[0, :, 0], line=j, counters={"repetition": j // 6}) for j in range(18)],
            {},
            "running number",
        ),
        ([acquisition(noise(2, 10)), acquisition(noise(2, 12), line=1)], {}, "from 10 to 12 samples"),
        ([acquisition(noise(2, 10), flags=[19])], {}, "no imaging data"),
        (grid_acquisitions(GRID), {"kind": "spiral"}, "give `traj`"),
    ],
)
def test_refusals_name_the_cause(load, acquisitions, header, cause):
    with pytest.raises(pl.InputError, match=cause):
        load(acquisitions, **header)


@pytest.mark.parametrize("storage", [{}, {"chunks": (5,)}, {"chunks": (5,), "compression": "gzip"}])
def test_any_storage_layout_and_a_short_acquisition(tmp_path, storage):
    path = write_ismrmrd(tmp_path / "a.h5", grid_acquisitions(GRID), ENCODED)
    with h5py.File(path, "r+") as file:
        records = file["dataset"].pop("data")[:]
        file["dataset"].create_dataset("data", data=records, **storage)
    before = path.read_bytes()
    np.testing.assert_array_equal(pl.load(path).ksp, GRID)
    assert path.read_bytes() == before
    records["data"][7] = records["data"][7][:-2]
    with h5py.File(path, "r+") as file:
        file["dataset/data"][:] = records
    with pytest.raises(pl.InputError, match="acquisition 7"):
        pl.load(path)
