"""How readouts become frames, and how a user's trajectory follows them."""

import numpy as np
import pytest
from lopsided import grid, radial, sampled, series, spiral
from scan_files import (
    acquisition,
    grid_acquisitions,
    noise,
    on_grid,
    read_acquisitions,
    run,
    write_cfl,
    write_ismrmrd,
)

import mri_permlrcs as pl
from mri_permlrcs.io.load import open_source
from mri_permlrcs.io.source import ReadOptions
from mri_permlrcs.io.streams import suggest_frames

GRID, ENCODED = noise(3, 2, 8, 10), (10, 8, 1)
COORD, SPOKES = radial(4, 21, 8), noise(4, 2, 21, 16)
STREAM, PATH = SPOKES.swapaxes(1, 2).reshape(84, 2, 16), COORD.reshape(84, 16, 2)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lines(acquisitions, **options):
    return pl.load(write_ismrmrd("a.h5", acquisitions, ENCODED), **options)


def stream(count=84, stored=True, **fields):
    return [acquisition(STREAM[n], traj=PATH[n, :, ::-1] if stored else None, line=n, **fields) for n in range(count)]


def spokes(acquisitions, encoded=(8, 8, 1), **options):
    return pl.load(write_ismrmrd("a.h5", acquisitions, encoded, kind="radial"), **options)


def assert_frames(scan, frames=4):
    np.testing.assert_array_equal(scan.ksp, SPOKES[:frames])
    np.testing.assert_allclose(scan.coord, COORD[:frames], atol=1e-5)


def test_a_stream_is_cut_and_its_remainder_counted():
    assert "readouts_per_frame=21 cuts them into 4 frames" in spokes(stream()).notes[-1]
    scan = spokes(stream(80), readouts_per_frame=21)
    assert_frames(scan, 3)
    assert scan.notes == ("Cut 80 readouts into 3 frames. Left out at the end, too few for a frame: 17 readouts.",)


@pytest.mark.parametrize(
    ("coord", "size"),
    [
        (radial(1, 600, 8)[0], 21),
        (radial(1, 300, 8, np.radians(23.6281))[0], 23),
        (radial(1, 125, 8, np.pi / 25)[0], 25),
        (np.tile(spiral(13, 16, 40), (9, 1, 1)), 13),
        (np.tile(spiral(4, 16, 40), (9, 1, 1)), 4),
        (radial(1, 100, 8, np.pi / 100)[0], None),
        (spiral(13, 16, 40), None),
    ],
    ids=["golden", "tiny golden", "repeated spokes", "13 arms", "4 arms", "one sweep", "one set of arms"],
)
def test_the_suggested_frames_cover_kspace_evenly(coord, size):
    suggestion = suggest_frames(pl.Scan(noise(1, 1, *coord.shape[:2]), coord, (16, 16)))
    assert suggestion is None if size is None else f"--readouts-per-frame {size} " in suggestion


def test_a_stack_of_stars_counts_the_spokes_of_one_partition():
    items = [item for pair in zip(*(stream(partition=z) for z in range(3)), strict=True) for item in pair]
    assert "84 readouts of each partition" in spokes(items, (8, 8, 3)).notes[-1]
    scan = spokes(items, (8, 8, 3), readouts_per_frame=21)
    assert scan.coord[2, :4, 0, 0].tolist() == [-1, 0, 1, -1]
    np.testing.assert_array_equal(scan.ksp[:, :, 1::3], SPOKES)


def test_the_frame_time_follows_the_cut():
    items = stream()
    for number, item in enumerate(items):
        item.acquisition_time_stamp = 2 * number
    path = write_ismrmrd("a.h5", items, (8, 8, 1), kind="radial", vendor="SIEMENS")
    assert pl.load(path, readouts_per_frame=10).geometry.frame_time == pytest.approx(10 * 2 * 2.5e-3)


@pytest.mark.parametrize("stored", [COORD, PATH, PATH.reshape(-1, 2), PATH.reshape(-1, 2).T[::-1]])
def test_a_user_s_trajectory_may_have_the_frames_or_the_stream_or_be_flat(stored):
    np.save("traj.npy", stored)
    np.save("a.npy", STREAM)
    assert_frames(spokes(stream(stored=False), traj="traj.npy", readouts_per_frame=21))
    assert_frames(pl.load("a.npy", axes="spoke,coil,readout", traj="traj.npy", readouts_per_frame=21))


@pytest.mark.parametrize("with_noise", [False, True])
def test_a_flat_trajectory_runs_in_the_order_of_the_file(with_noise):
    """Here the frames and two slices are interleaved, and the trajectory is in 1/m as Pulseq computes it."""
    order = [(frame, spoke, position) for spoke in range(21) for frame in range(4) for position in range(2)]
    items = [acquisition(SPOKES[f, :, n], line=n, counters={"phase": f, "slice": s}) for f, n, s in order]
    points = [0 * PATH[0]] * with_noise + [COORD[f, n] * (1 if s else -1) for f, n, s in order]
    ky, kx = np.concatenate(points).T * 1000 / np.array([[24], [16]])
    np.save("traj.npy", [kx, ky, 1e-4 * np.cos(kx)])
    items.insert(0, acquisition(noise(2, 16), flags=[19]))
    assert_frames(spokes(items, traj="traj.npy", traj_units="1/m", part={"slice": 1}))


def test_one_set_of_arms_serves_a_stream_whose_counter_repeats():
    np.save("traj.npy", COORD[0])
    items = [acquisition(STREAM[n], line=n % 21) for n in range(84)]
    scan = spokes(items, traj="traj.npy", readouts_per_frame=6)
    np.testing.assert_array_equal(scan.coord.reshape(4, 21, 16, 2), [COORD[0]] * 4)
    np.testing.assert_array_equal(spokes(items, traj="traj.npy", repeats="frames").ksp, SPOKES)


def segments(ksp):
    return [
        acquisition(ksp[f, :, n, 4 * s : 4 * s + 4], line=n, counters={"repetition": f, "segment": s})
        for f, s, n in np.ndindex(4, 4, 21)
    ]


def moved(path, origin, target, **options):
    source = open_source(path, ReadOptions(**options))
    source.write_reordered(target, [(source.parts[0], origin)])
    return target


SWAP = [1, 0, *range(2, 21)]
SWAPPING = np.broadcast_to(np.arange(21 * 16).reshape(21, 16)[SWAP], (4, 21, 16))


def test_segments_are_joined_for_a_trajectory_of_whole_readouts_and_split_again(tmp_path):
    np.save("traj.npy", COORD)
    assert_frames(spokes(segments(SPOKES), traj="traj.npy"))
    found = read_acquisitions(moved("a.h5", SWAPPING, tmp_path / "b.h5", traj="traj.npy"))
    np.testing.assert_array_equal([item.data for item in found], [item.data for item in segments(SPOKES[:, :, SWAP])])


def test_a_repaired_array_keeps_its_shape_and_what_was_left_out(tmp_path):
    np.save("a.npy", stored := np.concatenate([noise(2, 2, 16), STREAM, noise(3, 2, 16)]))
    np.save("traj.npy", COORD)
    options = {"axes": "spoke,coil,readout", "traj": "traj.npy", "skip": 2, "readouts_per_frame": 21}
    assert_frames(pl.load("a.npy", **options))
    stored[2:86] = STREAM.reshape(4, 21, 2, 16)[:, SWAP].reshape(STREAM.shape)
    np.testing.assert_array_equal(np.load(moved("a.npy", SWAPPING, tmp_path / "b.npy", **options)), stored)


def test_our_own_layout_is_cut_anew_without_its_padding():
    present = np.arange(21) < np.array([[21], [18], [21], [21]])
    pl.save("a.npz", pl.Scan(SPOKES, COORD, (8, 8), present=present))
    scan = pl.load("a.npz", readouts_per_frame=9)
    np.testing.assert_array_equal(scan.coord.reshape(-1, 16, 2), COORD[present])
    np.testing.assert_array_equal(scan.ksp.swapaxes(1, 2).reshape(-1, 2, 16), STREAM[present.ravel()])


@pytest.mark.parametrize("name", ["contrast", "set", "slice", "average", "segment"])
def test_any_counter_can_be_time(name):
    np.testing.assert_array_equal(on_grid(lines(grid_acquisitions(GRID, time=name), frames_from=name)), GRID)


def test_the_other_time_counter_then_tells_scans_apart(tmp_path):
    items = [item for n in range(2) for item in grid_acquisitions(GRID + n, "phase", {"repetition": n})]
    assert lines(items).frames == 6
    np.testing.assert_array_equal(on_grid(lines(items, frames_from="phase", part={"repetition": 1})), GRID + 1)
    path = write_cfl(tmp_path / "a.cfl", np.stack([GRID, GRID + 1]), [10, 5, 3, 1, 0])
    np.testing.assert_array_equal(on_grid(pl.load(path, frames_from="echo", part={"frame": 1})), GRID + 1)


def test_a_few_lines_that_were_measured_again():
    again = [item for item in grid_acquisitions(3 * GRID) if item.idx.kspace_encode_step_1 in (3, 4)]
    for repeats, factor in ((None, 3), ("last", 3), ("average", 2)):
        scan = lines(grid_acquisitions(GRID) + again, repeats=repeats)
        np.testing.assert_allclose(on_grid(scan), GRID * np.array([1, 1, 1, factor, factor, 1, 1, 1])[:, None], 1e-6)
        assert scan.notes[0].startswith("6 of 30 acquisitions have the counters of an earlier one (first: line 3,")


def test_a_stuck_counter_is_refused_with_the_ways_out():
    items = [acquisition(GRID[frame, :, line], line=line) for frame, line in np.ndindex(3, 8)]
    with pytest.raises(pl.InputError, match=r"16 of 24.*repeats='frames'.*readouts_per_frame=N.*8 lines differ"):
        lines(items)
    for options in ({"repeats": "frames"}, {"readouts_per_frame": 8}):
        np.testing.assert_array_equal(on_grid(lines(items, **options)), GRID)
    np.testing.assert_array_equal(on_grid(lines(items, repeats="last")), GRID[2:])


def test_prescans_without_flags_are_named_and_can_be_skipped():
    items = [acquisition(noise(2, 30))] * 2 + [acquisition(noise(2, 10))] * 3 + grid_acquisitions(GRID)
    with pytest.raises(pl.InputError, match=r"2 at the start differ, and 3 more .* skip=5 "):
        lines(items)
    scan = lines(items, skip=5)
    np.testing.assert_array_equal(on_grid(scan), GRID)
    assert scan.notes == ("Left out 5 acquisitions: 5 skipped readouts.",)


def test_spokes_of_noise_at_the_start_are_pointed_out():
    ksp = sampled(series((8, 8), 4), COORD)
    np.savez("a.npz", ksp=ksp, coord=COORD, img_shape=(8, 8))
    assert not pl.load("a.npz").warnings
    ksp[0, :, :2] = 0.01 * noise(3, 2, 16)
    np.savez("a.npz", ksp=ksp, coord=COORD, img_shape=(8, 8))
    with pytest.warns(pl.OrderWarning, match="starts with 2 readouts of nothing but noise"):
        pl.load("a.npz")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"readouts_per_frame": 0}, "at least 1"),
        ({"readouts_per_frame": 25}, "25 is more than the 24 readouts"),
        ({"readouts_per_frame": 8, "frames_from": "phase"}, "give only one"),
        ({"frames_from": "phase"}, "never changes; the counters that do: repetition"),
        ({"frames_from": "heartbeat"}, "must be one of repetition, phase"),
        ({"repeats": "first"}, "must be one of average, last, frames"),
        ({"skip": 24}, "no imaging data among its 24 acquisitions after skip=24"),
        ({"skip": -1}, "at least 1"),
        ({"part": {"slice": 2}}, "one scan, and none with slice 2"),
        ({"fov": (200, 0)}, "positive"),
        ({"fov": "wide"}, "numbers"),
        ({"fov_shift": (1, 2, 3, 4)}, "one to three lengths"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(pl.InputError, match=cause):
        lines(grid_acquisitions(GRID), **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"readouts_per_frame": 4}, "no order in time"),
        ({"repeats": "last"}, "no counters"),
        ({"frames_from": "set"}, "no such"),
    ],
)
def test_options_that_a_grid_cannot_follow(options, cause):
    np.save("a.npy", GRID)
    with pytest.raises(pl.InputError, match=cause):
        pl.load("a.npy", axes="frame,coil,ky,readout", **options)


def test_every_command_takes_the_options_and_prints_the_notes(capsys):
    values = grid(series((16, 20), 4))
    items = [acquisition(values[f, :, n], line=n, counters={"slice": s}) for s, f, n in np.ndindex(2, 4, 16)]
    write_ismrmrd("a.h5", [acquisition(noise(3, 20), flags=[27], counters={"slice": 1}), *items], (20, 16, 1))
    options = ("a.h5", "--readouts-per-frame", 16, "--part", "slice=1", "--fov", 60, 32, "--fov-shift", -3, 4)
    for command in (["check"], ["repair", "-o", "b.h5"], ["recon", "-o", "b.npz", "--quick"]):
        assert run(*command, *options) == 0
        printed = "".join(capsys.readouterr())
        assert "Cut 64 readouts into 4 frames." in printed and "Left out 1 acquisition: 1 dummy scan." in printed
        assert "moved by -3 mm in x, 4 mm in y" in printed and "slice 0" not in printed
    assert np.load("b_slice01.npz")["voxel_size"].tolist() == [3, 2, 5]


def test_only_options_that_are_given_change_the_fingerprint():
    usual = ReadOptions().fingerprint()
    assert list(usual) == ["axes", "variable", "traj", "traj_units", "img_shape", "maps"]
    assert ReadOptions(part={"slice": 1}).fingerprint() == usual
    assert ReadOptions(skip=2, fov=[200, 100]).fingerprint() == usual | {"fov": [200, 100], "skip": 2}
