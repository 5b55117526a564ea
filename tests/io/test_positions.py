"""Where ISMRMRD's counters, center_sample, trajectory and spaces put the samples, and what is said about it."""

import numpy as np
import pytest
from lopsided import grid, images, radial, sampled, series
from scan_files import (
    acquisition,
    grid_acquisitions,
    noise,
    on_grid,
    read_acquisitions,
    relative_error,
    run,
    write_ismrmrd,
)

import mri_permlrcs as pl
from mri_permlrcs.batch.tasks import list_tasks
from mri_permlrcs.io.load import open_source
from mri_permlrcs.io.source import ReadOptions

pytestmark = pytest.mark.filterwarnings("error::mri_permlrcs.OrderWarning")
IMG = series((12, 16), 3)
GRID, ENCODED = grid(IMG), (16, 12, 1)
KX = np.arange(16) - 8
CENTRIC = np.argsort(np.abs(np.arange(12) - 6), kind="stable")
REVERSE = 22
AXES = {"read_dir": (0, 1, 0), "phase_dir": (0, 0, 1), "slice_dir": (1, 0, 0)}


@pytest.fixture
def load(tmp_path):
    def load(acquisitions, encoded=ENCODED, recon=None, options=None, **header):
        return pl.load(write_ismrmrd(tmp_path / "a.h5", acquisitions, encoded, recon, **header), **(options or {}))

    return load


def backwards(values, kx, *, late=0, flags=(REVERSE,), **fields):
    """Lines (coils, ky, kx) sampled at these descending `kx`. Siemens states their centre one sample `late`."""
    centre = kx.tolist().index(0) + late
    return [
        acquisition(values[:, line, (kx + 8) % 16], line=line, flags=flags, center_sample=centre, **fields)
        for line in range(12)
    ]


@pytest.mark.parametrize(("vendor", "late"), [("other", 0), ("SIEMENS", 1)])
@pytest.mark.parametrize("kx", [KX[::-1], KX[::-1] + 1, KX[:4:-1]], ids=["mirrored", "about the centre", "partial"])
def test_reversed_readouts_follow_center_sample(load, kx, vendor, late):
    wanted = GRID[0] * np.isin(np.arange(16), (kx + 8) % 16)
    np.testing.assert_array_equal(on_grid(load(backwards(GRID[0], kx, late=late), vendor=vendor))[0], wanted)


def test_lines_that_overhang_by_a_sample_share_the_grid_and_go_back_as_they_came(load, tmp_path):
    def contents(values):
        return grid_acquisitions(values[None])[::2] + backwards(values, KX[::-1] + 1)[1::2]

    scan = load(contents(GRID[0]))
    assert scan.img_shape == (12, 16) and (scan.coord[..., 1] == KX).all()
    swap = [6, 1, 2, 3, 4, 5, 0, *range(7, 12)]  # the file's first forward and first backward line
    source = open_source(tmp_path / "a.h5", ReadOptions())
    source.write_reordered(tmp_path / "b.h5", [({}, np.arange(12 * 16).reshape(1, 12, 16)[:, swap])])
    wanted = contents(GRID[0][:, [1, 0, *range(2, 12)]])
    np.testing.assert_array_equal([a.data for a in read_acquisitions(tmp_path / "b.h5")], [a.data for a in wanted])


def test_echoes_that_lack_their_reverse_flag_are_reported(tmp_path):
    echoes = GRID[:1] * np.exp(-0.3 * np.arange(3)).reshape(3, 1, 1, 1)
    stored = np.stack([echoes[0], echoes[1, ..., ::-1], echoes[2]])
    np.save(tmp_path / "a.npy", stored)
    write_ismrmrd(tmp_path / "a.h5", grid_acquisitions(stored, "contrast"), ENCODED)
    for name, axes in (("a.h5", None), ("a.npy", "echo,coil,ky,readout")):
        scans = [task.read() for task in list_tasks([str(tmp_path / name)], ReadOptions(axes=axes))]
        assert ["stored backwards" in "".join(scan.warnings) for scan in scans] == [False, True, False]


def with_lines(counters, ky, scale=1):
    return [
        acquisition(GRID[0, :, line], line=number, traj=np.column_stack(np.broadcast_arrays(KX, k)) * scale)
        for line, number, k in zip(CENTRIC, counters, ky, strict=True)
    ]


@pytest.mark.parametrize("scale", [1, 1 / 16])
def test_counters_and_a_trajectory_that_agree_in_any_unit(load, scale):
    np.testing.assert_array_equal(on_grid(load(with_lines(CENTRIC, CENTRIC - 6, scale))), GRID[:1])


@pytest.mark.parametrize(
    ("counters", "ky", "report"),
    [
        (range(12), CENTRIC - 6, "disagree. The trajectory was used"),
        ([0] * 12, CENTRIC - 6, "disagree. The trajectory was used"),
        (11 - CENTRIC, CENTRIC - 6, "disagree. The trajectory was used"),
        (CENTRIC, [0] * 12, "the counters were used"),
        (CENTRIC, CENTRIC - 4, "centre of k-space 2 steps apart. The header was used"),
    ],
)
def test_a_disagreement_is_reported(load, counters, ky, report):
    with pytest.warns(pl.OrderWarning, match=report):
        np.testing.assert_array_equal(on_grid(load(with_lines(counters, ky))), GRID[:1])


def test_a_trajectory_that_turns_lines_round_outranks_their_missing_flag(load):
    items = with_lines(CENTRIC, CENTRIC - 6)
    for item in items[::2]:
        item.data[:], item.traj[:] = item.data[:, ::-1].copy(), item.traj[::-1].copy()
    with pytest.warns(pl.OrderWarning, match="reverse flag and the stored trajectory disagree"):
        np.testing.assert_array_equal(on_grid(load(items)), GRID[:1])


def test_repair_leaves_a_file_whose_trajectory_is_right(tmp_path, capsys):
    values = pl.simulate_scan(sampling="full", shape=(32, 40), frames=6, coils=4).scan
    order = np.argsort(np.abs(np.arange(32) - 16), kind="stable")
    items = [
        acquisition(values.ksp[k, :, j], line=n, traj=values.coord[k, j, :, ::-1], counters={"repetition": k})
        for k in range(6)
        for n, j in enumerate(order)
    ]
    assert run("repair", write_ismrmrd(tmp_path / "a.h5", items, (40, 32, 1)), "-o", tmp_path / "b.h5") == 0
    assert (tmp_path / "b.h5").read_bytes() == (tmp_path / "a.h5").read_bytes()
    assert "warning: The counter kspace_encode_step_1 and the stored trajectory disagree" in capsys.readouterr().err


COORD = radial(3, 21, 16)
RADIUS = np.linalg.norm(COORD, axis=-1)


def spokes(values=None, third=None, scale=1, **fields):
    values = noise(3, 2, 21, 32) if values is None else values
    traj = COORD[..., ::-1] * scale
    traj = traj if third is None else np.concatenate([traj, np.broadcast_to(third, RADIUS.shape)[..., None]], -1)
    return [
        acquisition(values[k, :, n], traj=traj[k, n], line=n, counters={"repetition": k}, **fields)
        for k, n in np.ndindex(3, 21)
    ]


@pytest.mark.parametrize("third", [RADIUS, 1, 1e-5 * COORD[..., 0]], ids=["weights", "ones", "rounding"])
def test_a_third_component_that_is_no_position(load, tmp_path, third):
    for recon in (1, 2):
        np.testing.assert_array_equal(
            load(spokes(third=third), (16, 16, 2), (16, 16, recon), kind="radial").coord, COORD
        )
    items = [item for z in range(4) for item in spokes(third=third, partition=z)]
    assert load(items, (16, 16, 4), kind="radial").coord[0, ::21, 0, 0].tolist() == [-2, -1, 0, 1]
    np.save(tmp_path / "a.npy", noise(3, 2, 21, 32))
    np.save(tmp_path / "traj.npy", np.reshape([item.traj for item in spokes(third=third)], (3, 21, 32, 3)))
    np.testing.assert_array_equal(pl.load(tmp_path / "a.npy", traj=tmp_path / "traj.npy").coord, COORD)


def test_kz_makes_a_volume_if_the_header_or_the_user_has_one(load):
    items = spokes(third=COORD[..., 0] / 4)
    assert load(items, (16, 16, 4), kind="radial").img_shape == (4, 16, 16)
    assert load(items, (16, 16, 1), options={"img_shape": (4, 16, 16)}, kind="radial").img_shape == (4, 16, 16)
    with pytest.warns(pl.OrderWarning, match="looks like kz"):
        assert load(items, (16, 16, 1), kind="radial").img_shape == (16, 16)


def test_a_partition_counter_that_kz_contradicts(load):
    items = [item for z, kz in enumerate((0, -1, 1, -2)) for item in spokes(third=kz, partition=z)]
    with pytest.warns(pl.OrderWarning, match="kspace_encode_step_2 and the stored trajectory disagree"):
        assert load(items, (16, 16, 4), kind="radial").coord[0, ::21, 0, 0].tolist() == [0, -1, 1, -2]


@pytest.mark.parametrize(("units", "scale"), [("cycles-per-fov", 1), ("normalized", 1 / 16), ("1/m", 1000 / 32)])
@pytest.mark.parametrize("img_shape", [None, (16, 16)])
def test_every_unit_gets_the_oversampled_field_of_view(load, units, scale, img_shape):
    options = {"traj_units": units, "img_shape": img_shape}
    scan = load(spokes(scale=scale), (16, 16, 1), (8, 8, 1), options, kind="radial", voxel=(2, 2, 5))
    np.testing.assert_allclose(scan.coord, COORD, atol=1e-5)
    assert (scan.img_shape, scan.geometry.matrix) == ((16, 16), None if img_shape else (8, 8))
    assert scan.geometry.voxel_size == (2, 2, 5)


def test_fov_replaces_the_header_s(load):
    scan = load(spokes(scale=1000 / 80), (64, 64, 1), options={"traj_units": "1/m", "fov": 80}, kind="radial")
    np.testing.assert_allclose(scan.coord, COORD, atol=1e-5)
    assert (scan.img_shape, scan.geometry.voxel_size) == ((16, 16), (5, 5, 5))
    assert load(grid_acquisitions(GRID), ENCODED, (8, 12, 1), {"fov": (8, 24, 7)}).geometry.voxel_size == (1, 2, 7)


def test_equal_fields_of_view_are_not_oversampling(load):
    scan = load(grid_acquisitions(GRID), ENCODED, (8, 12, 1), fov=(16, 36, 5))
    assert (scan.img_shape, scan.geometry.matrix, scan.geometry.voxel_size) == ((12, 16), None, (1, 3, 5))
    assert "all 16 columns are kept" in scan.notes[0]


def test_a_user_counter_makes_scans_only_where_it_alone_tells_them_apart(load):
    items = grid_acquisitions(GRID)
    for number, item in enumerate(items):
        item.idx.user[2] = number
    np.testing.assert_array_equal(on_grid(load(items)), GRID)
    for item in items:
        item.idx.user[0], item.idx.repetition = item.idx.repetition, 0
    np.testing.assert_array_equal(on_grid(load(items, options={"part": {"user0": 2}})), GRID[2:])
    with pytest.raises(pl.InputError, match="3 scans, from user0 0 to user0 2"):
        load(items)
    np.testing.assert_array_equal(on_grid(load(items, options={"frames_from": "user0"})), GRID)


def test_lines_from_two_sets_of_coils_are_two_scans(load):
    items = [
        item for pair in zip(grid_acquisitions(GRID), grid_acquisitions(GRID[:, :2]), strict=True) for item in pair
    ]
    with pytest.raises(pl.InputError, match="from coils 2 to coils 3"):
        load(items)
    np.testing.assert_array_equal(on_grid(load(items, options={"part": {"coils": 3}})), GRID)


def test_every_acquisition_is_accounted_for(load):
    others = [acquisition(noise(3, 16), flags=[flag]) for flag in (19, 19, 23, 24, 24, 26, 27, 28, 29, 30)]
    others += [acquisition(noise(1, 16), flags=[flag]) for flag in (19, 20)]
    items = grid_acquisitions(GRID)
    items[5].data[:] = 0
    assert load(others + items).notes == (
        "The noise is measured by 2 noise scans.",
        "Left out 10 acquisitions: 1 navigator, 2 phase-correction lines, 2 feedback scans, 1 dummy scan, "
        "1 coil-correction scan, 1 phase-stabilisation scan, 1 noise scan, 1 unused reference line.",
        "Left out 1 readout of nothing but zeros.",
    )


@pytest.mark.parametrize(("vendor", "sign"), [("other", 1), ("SIEMENS", -1)])
def test_the_field_of_view_moves_to_the_header_s_position(load, vendor, sign):
    img = series((16, 16), 3)
    values = sampled(img, COORD) * np.exp(-2j * np.pi * sign * (COORD @ (-2, 5)) / 16)[:, None]
    items = spokes(values, position=(40, 5 * 2, -2 * 3), **AXES)
    stored = load(items, (16, 16, 1), kind="radial", vendor=vendor)
    assert f"by {10 * sign} mm in x, {-6 * sign} mm in y" in stored.notes[0] and "fov_shift='header'" in stored.notes[0]
    scan = load(items, (16, 16, 1), options={"fov_shift": "header"}, kind="radial", vendor=vendor)
    assert relative_error(images(scan), img) < 0.05
    np.testing.assert_array_equal(scan.geometry.affine, stored.geometry.affine)


def test_a_shift_in_mm_moves_the_image_the_reference_and_the_affine(load):
    items = grid_acquisitions(GRID[:1], flags=[20], **AXES)[3:9] + grid_acquisitions(GRID, **AXES)
    before, after = load(items), load(items, options={"fov_shift": (6, -3)})
    wanted = np.fft.fftshift(
        np.fft.fft2(np.roll(np.fft.ifft2(np.fft.ifftshift(GRID, (2, 3))), (1, -3), (2, 3))), (2, 3)
    )
    np.testing.assert_allclose(on_grid(after), wanted, atol=1e-5)
    np.testing.assert_allclose(after.reference.ksp, wanted[:1, :, 3:9], atol=1e-5)
    np.testing.assert_allclose(after.geometry.affine @ (8, 6, 0, 1), before.geometry.affine @ (11, 5, 0, 1))
    for shift, cause in (((0, 0, 4), "out of its plane"), ("header", "no position")):
        with pytest.raises(pl.InputError, match=cause):
            load(grid_acquisitions(GRID), options={"fov_shift": shift})
