"""Corrections go back into each format. The finding is given, so that the values to expect are known exactly."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest
import scipy.io
from scan_files import (
    acquisition,
    fft2,
    grid_acquisitions,
    noise,
    read_acquisitions,
    read_cfl,
    run,
    spokes,
    write_bart_traj,
    write_cfl,
    write_hdf5,
    write_ismrmrd,
    write_mat5,
    write_mat73,
    write_npy,
    write_npz,
)

import mri_permlrcs as pl
from mri_permlrcs.repair import search
from mri_permlrcs.repair.finding import Fault, Finding

SHAPE = (12, 16)
KSP, COORD = noise(3, 2, 5, 32), spokes(3, 5, 32, SHAPE)
SHIFT = np.random.default_rng(0).uniform(-0.3, 0.3, (3, 5, 1, 2)).astype(np.float32)
MOVED = COORD + SHIFT
GRID = fft2(noise(3, 2, *SHAPE) * 0.1 + np.hanning(12)[:, None] * np.hanning(16)).astype(np.complex64)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def finds(monkeypatch):
    """Makes `check` find that the first two readouts are swapped if `swap`, and that `change` corrects the rest."""

    def install(change, swap=False, verdict="inconsistent"):
        @dataclass(frozen=True, eq=False, repr=False)
        class Given(Finding):
            correctable = True

            def correct(self, scan):
                return change(self.restore(scan))

        def check(scan, **options):
            fields = vars(Finding.unchecked(scan)) | {"verdict": verdict}
            fields["perm"][:2] = [1, 0] if swap else [0, 1]
            return Given(**fields | {"corrections": (Fault("given", "It is given.", {"number": 1}),)})

        monkeypatch.setattr(search, "check", check)

    return install


def moved(scan):
    return scan.replace(coord=scan.coord + SHIFT)


def turned_and_silenced(scan):
    """Readout 3 is turned by 90 degrees, and readout 4 of frame 1 is left out."""
    ksp, present = scan.ksp.copy(), scan.present.copy()
    ksp[:, :, 3] *= 1j
    ksp[1, :, 4], present[1, 4] = 0, False
    return scan.replace(ksp=ksp, present=present)


def expected(values, turn=1j):
    values = values[:, :, [1, 0, *range(2, values.shape[2])]]
    values[:, :, 3] *= turn
    values[1, :, 4] = 0
    return values


@pytest.mark.parametrize(
    ("scan", "fixed"), [*((f"a{s}", f"b{s}") for s in (".npz", ".h5", ".mat")), ("a.npz", "b.h5"), ("a.h5", "b.cfl")]
)
def test_our_own_files_get_the_trajectory_the_samples_and_the_absent_readouts(scan, fixed, finds):
    pl.save(scan, pl.Scan(KSP, COORD, SHAPE))
    finds(lambda scan: moved(turned_and_silenced(scan)), swap=True)
    assert run("repair", scan, "-o", fixed) == 0
    back = pl.load(fixed, traj="b_traj" if fixed == "b.cfl" else None)
    kept = expected(KSP).any(axis=(1, 3))
    assert np.array_equal(back.ksp.swapaxes(1, 2)[back.present], expected(KSP).swapaxes(1, 2)[kept])
    np.testing.assert_allclose(back.coord[back.present], MOVED[kept], atol=1e-5)
    (record,) = json.loads(Path(f"{fixed}.corrections.json").read_text())["scans"]
    assert record["corrections"][0]["values"] == {"number": 1}


def test_bart_gets_the_trajectory_beside_unchanged_samples(finds, capsys):
    write_cfl(Path("a.cfl"), KSP, [10, 3, 2, 1])
    write_bart_traj(Path("t.cfl"), COORD)
    finds(moved)
    assert run("repair", "a", "--traj", "t", "-o", "b") == 0
    assert "b_traj.cfl" in capsys.readouterr().out
    assert Path("b.cfl").read_bytes() == Path("a.cfl").read_bytes()
    assert Path("b_traj.hdr").read_bytes() == Path("t.hdr").read_bytes()
    np.testing.assert_allclose(read_cfl(Path("b_traj.cfl")), read_cfl(write_bart_traj(Path("m.cfl"), MOVED)), atol=1e-5)
    assert run("repair", "a", "--traj", "b_traj", "-o", "b", "--force") == 2
    assert "is an input" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["a.mat", "t.mat"])
def test_a_complex_trajectory_keeps_its_units_its_precision_and_its_neighbours(name, finds):
    def radians(coord):
        return 2 * np.pi * (coord[..., 1].astype(float) / 16 + 1j * coord[..., 0] / 12).T

    write_mat5(name, k=radians(COORD), other=np.arange(3))
    write_mat5("a.mat", data=KSP.T, **{"k": radians(COORD), "other": np.arange(3)} if name == "a.mat" else {})
    finds(moved)
    reading = ["--axes=readout,spoke,coil,frame", "--traj", f"{name}:k", "--traj-units=radians", "--img-shape", *SHAPE]
    assert run("repair", "a.mat", *reading, "-o", "b.mat") == 0
    stored = scipy.io.loadmat("b.mat" if name == "a.mat" else "b_traj.mat")
    np.testing.assert_allclose(stored["k"], radians(MOVED), atol=1e-5)
    assert stored["k"].dtype == np.complex128 and stored["other"].tolist() == [[0, 1, 2]]


def test_density_weights_stay_in_a_flat_trajectory(finds):
    def listed(coord):
        return np.concatenate([coord[..., ::-1], np.abs(COORD[..., :1])], axis=-1).reshape(-1, 3).T

    write_npy("a.npy", ksp=KSP), write_npy("t.npy", k=listed(COORD))
    finds(moved)
    assert run("repair", "a.npy", "--axes=frame,coil,spoke,readout", "--traj=t.npy", "-o", "b.npy") == 0
    np.testing.assert_allclose(np.load("b_traj.npy"), listed(MOVED), atol=1e-5)
    assert np.array_equal(np.load("b_traj.npy")[2], listed(COORD)[2])


def test_a_shared_trajectory_stays_shared_if_it_can_and_else_gets_a_file_for_each_scan(finds, capsys):
    write_npy("a.npy", ksp=np.stack([KSP, KSP])), write_npy("t.npy", k=COORD[0])
    reading = ["--axes=slice,frame,coil,spoke,readout", "--traj=t.npy"]
    finds(lambda scan: scan.replace(coord=scan.coord + SHIFT[0]))
    assert run("repair", "a.npy", *reading, "-o", "b.npy") == 0
    np.testing.assert_allclose(np.load("b_traj.npy"), MOVED[0], atol=1e-5)
    finds(moved)
    assert run("repair", "a.npy", *reading, "-o", "c.npy") == 0
    assert "--traj c_traj_slice01.npy --img-shape 12 16 --part slice=1" in capsys.readouterr().out
    back = pl.load("c.npy", axes=reading[0][7:], traj="c_traj_slice01.npy", img_shape=SHAPE, part={"slice": 1})
    np.testing.assert_allclose(back.coord, COORD[0] + SHIFT, atol=1e-5)


def radial_acquisitions(coord):
    """In cycles per pixel with a weight; two averages; a discarded sample; and odd spokes flagged as backwards."""
    made = []
    for frame, spoke, average in np.ndindex(3, 5, 2):
        step, data = -1 if spoke % 2 else 1, KSP[frame, :, spoke] + average
        points = np.column_stack([(coord[frame, spoke] / SHAPE)[:, ::-1], np.arange(32)])
        fields = {"line": spoke, "discard_pre": 1, "flags": [ismrmrd.ACQ_IS_REVERSE] * (step < 0)}
        data, points = np.insert(data[:, ::step], 0, 7, axis=1), np.insert(points[::step], 0, 7, axis=0)
        made.append(acquisition(data, traj=points, counters={"repetition": frame, "average": average}, **fields))
    return made


def as_stream(path):
    with ismrmrd.File(path, "r") as file, open("a.mrd", "wb") as stream, ismrmrd.ProtocolSerializer(stream) as out:
        for item in [file["dataset"].header, *file["dataset"].acquisitions[:]]:
            out.serialize(item)


@pytest.mark.parametrize("suffix", [".h5", ".mrd"])
def test_each_acquisition_gets_its_trajectory(suffix, finds):
    write_ismrmrd("a.h5", radial_acquisitions(COORD), (16, 12, 1), kind="radial")
    as_stream("a.h5")
    finds(moved)
    assert run("repair", f"a{suffix}", "--traj-units=normalized", "-o", f"b{suffix}") == 0
    if suffix == ".h5":
        found = read_acquisitions("b.h5")
    else:
        with open("b.mrd", "rb") as stream:
            found = list(ismrmrd.ProtocolDeserializer(stream).deserialize())[1:]
    for item, wanted in zip(found, radial_acquisitions(MOVED), strict=True):
        assert bytes(item.getHead()) == bytes(wanted.getHead()) and np.array_equal(item.data, wanted.data)
        np.testing.assert_allclose(item.traj, wanted.traj, atol=1e-6)


def test_a_list_of_all_acquisitions_keeps_the_row_of_a_noise_scan(finds):
    made = [acquisition(KSP[k, :, j], line=j, counters={"repetition": k}) for k, j in np.ndindex(3, 5)]
    write_ismrmrd("a.h5", [acquisition(noise(2, 32), flags=[19]), *made], (16, 12, 1), kind="radial")
    write_npy("t.npy", k=np.insert(COORD.reshape(15, 32, 2), 0, 0, axis=0))
    finds(moved)
    assert run("repair", "a.h5", "--traj=t.npy", "-o", "b.h5") == 0
    assert Path("b.h5").read_bytes() == Path("a.h5").read_bytes()
    np.testing.assert_allclose(np.load("b_traj.npy"), np.insert(MOVED.reshape(15, 32, 2), 0, 0, axis=0), atol=1e-5)


def test_each_average_of_a_line_is_corrected_by_itself(finds):
    grids = [GRID, 2 * GRID]
    made = [item for n, grid in enumerate(grids) for item in grid_acquisitions(grid, counters={"average": n})]
    write_ismrmrd("a.h5", made, (16, 12, 1))
    finds(turned_and_silenced, swap=True)
    assert run("repair", "a.h5", "-o", "b.h5") == 0
    found = np.reshape([item.data for item in read_acquisitions("b.h5")], (2, 3, 12, 2, 16)).swapaxes(2, 3)
    assert np.array_equal(found, [expected(grid) for grid in grids])


@pytest.mark.parametrize("write", [write_hdf5, write_mat73, write_npz])
def test_samples_that_are_not_corrected_keep_their_double_precision(write, finds):
    grids = np.stack([GRID, GRID]).astype(complex) * np.reshape([np.pi, np.e], (2, 1, 1, 1, 1))
    write("a", data=grids)
    finds(turned_and_silenced, swap=True)
    assert run("repair", "a", "--axes=average,frame,coil,ky,readout", "-o", "b") == 0
    if write is write_npz:
        found = np.load("b")["data"]
    else:
        with h5py.File("b") as file:
            found = file["data"][:] if write is write_hdf5 else file["data"][:].view(complex).T
    wanted = np.array([expected(grid) for grid in grids])
    assert np.array_equal(np.delete(found, 3, 3), np.delete(wanted, 3, 3))
    np.testing.assert_allclose(found, wanted, rtol=1e-6)


def test_whole_numbers_are_rounded_and_never_overflow(finds, capsys):
    counts = np.rint(GRID * 20000 / np.abs(GRID).max())
    write_npy("a.npy", data=np.stack([counts.real, counts.imag], axis=-1).astype(np.int16))
    reading = ["repair", "a.npy", "--axes=frame,coil,ky,readout,complex"]
    finds(lambda scan: scan.replace(ksp=scan.ksp * np.complex64(np.exp(1j))))
    assert run(*reading, "-o", "b.npy") == 0
    assert np.load("b.npy").dtype == np.int16
    assert np.abs(np.load("b.npy") @ [1, 1j] - counts * np.exp(1j)).max() < 0.72
    finds(lambda scan: scan.replace(ksp=3 * scan.ksp))
    assert run(*reading, "-o", "c.npy") == 2
    assert "int16" in capsys.readouterr().err and not Path("c.npy").exists()


@pytest.mark.parametrize(("options", "reason"), [([], "share coord"), (["--fov=99", "--fov-shift=9"], "--fov-shift")])
def test_what_a_copy_cannot_hold_is_refused_and_can_be_converted(options, reason, finds, capsys):
    write_npz("a.npz", ksp=KSP, coord=COORD[0], img_shape=SHAPE)
    finds(moved)
    assert run("repair", "a.npz", *options, "-o", "b.npz") == 2
    message = capsys.readouterr().err
    assert reason in message and "one of .h5, .cfl, .mat" in message and os.listdir() == ["a.npz"]
    assert run("repair", "a.npz", *options, "-o", "b.mat") == 0
    np.testing.assert_allclose(pl.load("b.mat").coord, COORD[0] + SHIFT, atol=1e-5)


def test_a_correction_that_does_not_matter_never_costs_the_copy(finds, capsys):
    write_npz("a.npz", ksp=KSP, coord=COORD[0], img_shape=SHAPE)
    finds(moved, swap=True, verdict="misordered")
    assert run("repair", "a.npz", "-o", "b.npz") == 0
    assert "Only the order" in capsys.readouterr().out and sorted(os.listdir()) == ["a.npz", "b.npz", "b.npz.csv"]
    assert np.array_equal(np.load("b.npz")["ksp"], KSP[:, :, [1, 0, 2, 3, 4]])


def test_order_only_writes_the_order_with_a_warning_and_refuses_if_that_is_nothing(finds, capsys):
    pl.save("a.npz", pl.Scan(KSP, COORD, SHAPE))
    finds(moved)
    assert run("repair", "a.npz", "-o", "b.npz", "--order-only") == 2
    finds(moved, swap=True)
    assert run("repair", "a.npz", "-o", "b.npz", "--order-only") == 0
    assert "warning: Inconsistent" in capsys.readouterr().err
    back = pl.load("b.npz")
    assert np.array_equal(back.coord, COORD) and np.array_equal(back.ksp, KSP[:, :, [1, 0, 2, 3, 4]])
