"""Arrays as people store them, and arrays that are not what they are said to be."""

import struct
import subprocess
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
from lopsided import grid, images, radial, sampled, series
from scan_files import (
    grid_acquisitions,
    needs_program,
    noise,
    on_grid,
    read_cfl,
    relative_error,
    run,
    write_cfl,
    write_hdf5,
    write_ismrmrd,
    write_mat5,
    write_mat73,
    write_npy,
    write_npz,
)

import mri_permlrcs as pl
from mri_permlrcs.io.load import open_source
from mri_permlrcs.io.source import ReadOptions

pytestmark = pytest.mark.filterwarnings("error::mri_permlrcs.OrderWarning")
AXES = "frame,coil,ky,readout"
IMG = series((24, 32), 5)
GRID = grid(IMG, 4) + 1e-3 * noise(5, 4, 24, 32)
WHOLE = np.rint(GRID.astype(complex) * 2e8) + 1 + 1j  # too long for single precision
SWAP = [1, 0, *range(2, 24)]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_compressed(path, **arrays):
    scipy.io.savemat(path, arrays, do_compression=True)


def records(values, names):
    fields = [(values.imag if name[0] in "iI" else values.real).astype("i4") for name in names]
    return np.asarray(np.rec.fromarrays(fields, names=names))


def parts(values, axis):
    return np.stack([values.real, values.imag], axis).astype("i4")


def swapped(path, target, readouts=24, **options):
    """A repaired copy, in which the first two readouts have changed places."""
    source = open_source(path, ReadOptions(**options))
    origin = np.arange(readouts * 32).reshape(readouts, 32)[SWAP[:readouts]]
    source.write_reordered(Path(target), [({}, np.broadcast_to(origin, (5, readouts, 32)))])


LAYOUTS = {
    "first axis": (write_hdf5, lambda k: {"k": parts(k, 0)}, {"axes": f"complex,{AXES}"}),
    "last axis": (write_mat5, lambda k: {"k": parts(k, -1)}, {"axes": f"{AXES},complex"}),
    "records in .npy": (write_npy, lambda k: {"k": records(k, ("re", "im"))}, {}),
    "records in .npz": (write_npz, lambda k: {"k": records(k, ("Imag", "Real"))}, {}),
    "records in HDF5": (write_hdf5, lambda k: {"k": records(k, ("r", "i"))}, {}),
    "a pair in .npz": (write_npz, lambda k: {"k_real": k.real, "k_imag": k.imag, "mask": k.real * 0}, {}),
    "a pair in v7.3": (write_mat73, lambda k: {"rawRe": k.real, "rawIm": k.imag}, {}),
    "a named pair": (write_compressed, lambda k: {"a": k.real, "b": k.imag}, {"variable": "a,b"}),
    "a struct": (write_mat5, lambda k: {"s": {"name": "x", "raw": {"te": [], "k": k}, "tr": 2}}, {}),
    "a compressed struct": (write_compressed, lambda k: {"s": {"k": k, "n": 0 * WHOLE}}, {"variable": "s.k"}),
    "a pair in a struct": (write_mat5, lambda k: {"s": {"re": k.real, "im": k.imag}}, {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_is_read_and_repaired_with_every_digit(layout):
    write, arrays, options = LAYOUTS[layout]
    write("a.mat", **arrays(WHOLE))
    write("wanted.mat", **arrays(WHOLE[:, :, SWAP]))
    options = {"axes": AXES} | options
    np.testing.assert_array_equal(on_grid(pl.load("a.mat", **options)), WHOLE.astype("c8"))
    swapped("a.mat", "b.mat", **options)
    np.testing.assert_equal(*(stored(name, write) for name in ("b.mat", "wanted.mat")))
    assert sorted(path.name for path in Path().iterdir()) == ["a.mat", "b.mat", "wanted.mat"]


def stored(path, write):
    """By the format's own library."""
    if write in (write_hdf5, write_mat73):
        with h5py.File(path) as file:
            return {name: item[()] for name, item in file.items()}
    if write in (write_npy, write_npz):
        return np.load(path) if write is write_npy else dict(np.load(path))
    return {name: item for name, item in scipy.io.loadmat(path, simplify_cells=True).items() if name[0] != "_"}


def test_whole_numbers_that_matlab_stores_as_int32_keep_every_digit():
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def content(values):
        body = (
            element(6, struct.pack("<II", 0x806, 0)) + element(5, struct.pack("<4i", *values.shape)) + element(1, b"k")
        )
        body += b"".join(element(5, part.tobytes(order="F")) for part in parts(values, 0))
        return b"MATLAB 5.0".ljust(116) + bytes(8) + b"\x00\x01IM" + element(14, body)

    Path("a.mat").write_bytes(content(WHOLE))
    swapped("a.mat", "b.mat", axes=AXES)
    assert Path("b.mat").read_bytes() == content(WHOLE[:, :, SWAP])


def test_a_struct_does_not_hide_the_variable_beside_it():
    write_mat5("a.mat", k=GRID, old={"k": 2 * GRID})
    np.testing.assert_array_equal(on_grid(scan := pl.load("a.mat", axes=AXES)), GRID)
    assert scan.notes == ("Of the file's arrays, k was taken for the k-space.",)


@pytest.mark.parametrize(
    ("write", "options", "advice"),
    [
        (lambda k: write_npy("a", k=k), {"axes": AXES}, ""),
        (lambda k: write_npy("a", k=k + 0j), {"axes": AXES}, ""),
        (lambda k: write_npz("a", ksp=k, coord=radial(5, 24, 16), img_shape=(16, 16)), {}, ""),
        (lambda k: write_cfl(Path("a.cfl"), k, [10, 3, 1, 0]), {}, ""),
        (lambda k: write_ismrmrd("a", grid_acquisitions(k), (32, 24, 1)), {}, ""),
        (lambda k: write_hdf5("a", k=np.stack([k, k], 1)), {"axes": AXES}, ".*axes='frame,complex,coil,ky,readout'$"),
        (lambda k: write_npz("a", p=k, q=k), {"axes": AXES, "variable": "p"}, ".*variable='REAL,IMAG'"),
    ],
)
def test_real_kspace_gets_one_refusal_in_every_layout(write, options, advice):
    write(GRID.real)
    with pytest.raises(
        pl.InputError, match=f"holds only real numbers, like an image or a mask; k-space is complex{advice}"
    ):
        pl.load("a", **options)


@pytest.mark.parametrize("share", [0.4, 0.85])
def test_a_mask_of_single_points(share):
    mask = np.random.default_rng(0).random((5, 1, 24, 32)) < share
    np.save("a.npy", GRID * mask)
    scan = pl.load("a.npy", axes=AXES)
    np.testing.assert_array_equal(on_grid(scan), GRID * mask)
    assert scan.ksp.any(axis=1)[scan.present].all() and "single points" in scan.notes[0]
    assert relative_error(images(scan), IMG) < 0.1
    swapped("a.npy", "b.npy", scan.readouts, axes=AXES)
    np.testing.assert_array_equal(pl.load("b.npy", axes=AXES).ksp, scan.ksp[:, :, SWAP[: scan.readouts]])


def test_a_round_shutter_leaves_the_lines_whole():
    np.save("a.npy", GRID * (np.hypot(*np.meshgrid(np.linspace(-1, 1, 32), np.linspace(-1, 1, 24))) < 1.1))
    assert pl.load("a.npy", axes=AXES).ksp.shape == GRID.shape


@pytest.mark.parametrize("dimensions", [(2, 1), (1, 2)])
def test_a_plane_on_bart_s_dimensions_1_and_2(dimensions):
    values, maps = GRID * (np.arange(24) % 3 != 1)[:, None], noise(4, 24, 32)
    write_cfl(Path("m.cfl"), maps, [3, *dimensions])
    scan = pl.load(write_cfl(Path("a.cfl"), values, [10, 3, *dimensions]), maps="m.cfl")
    np.testing.assert_array_equal(on_grid(scan), values)
    np.testing.assert_array_equal(scan.mps, maps)
    assert scan.readouts == 16


@needs_program("bart")
def test_bart_s_own_phantom_under_its_own_poisson_mask():
    for command in (
        "phantom -k -s 4 -x 32 k",
        "transpose 0 2 k t",
        "poisson -Y 32 -Z 32 -y 1.2 -z 1.2 -C 12 m",
        "fmac t m a",
    ):
        subprocess.run(["bart", *command.split()], check=True, capture_output=True)
    np.testing.assert_array_equal(on_grid(pl.load("a"))[0], read_cfl(Path("a.cfl")).squeeze().T)


def test_bart_sets_on_dimension_11_and_sizes_on_two_lines():
    path = write_cfl(Path("a.cfl"), GRID, [11, 3, 1, 0])
    path.with_suffix(".hdr").write_text("# Dimensions\n32 24 1\n4 1 1 1 1 1 1 1 5\n# Command\n1 2\n")
    np.testing.assert_array_equal(on_grid(pl.load(path, part={"set": 3})), GRID[3:4])


def test_upper_case_suffixes():
    write_cfl(Path("A.CFL"), GRID, [10, 3, 1, 0]).with_suffix(".hdr").rename("A.HDR")
    for name in ("A", "A.CFL", "A.HDR"):
        np.testing.assert_array_equal(on_grid(pl.load(name)), GRID)
    for output, magic in (("B.CFL", b""), ("B.MAT", b"MATLAB"), ("B.NPZ", b"PK"), ("B.H5", b"\x89HDF")):
        assert run("repair", "A.CFL", "-o", output) == 0
        assert Path(output).read_bytes().startswith(magic) and pl.load(output).frames == 5
    assert run("recon", "A.CFL", "-o", "C.NII.GZ", "--quick") == 0
    assert nibabel.load("C.NII.GZ").shape == (32, 24, 1, 5)
    assert run("repair", "A.CFL", "-o", "A.HDR", "--force") == 2


@pytest.mark.parametrize("size", [512, 1024, 2**17])
def test_hdf5_after_a_user_block(size):
    with h5py.File("a.h5", "w", userblock_size=size) as file, h5py.File("b.h5", "w", userblock_size=size) as other:
        file["k"] = GRID
        with h5py.File(write_ismrmrd("c.h5", grid_acquisitions(GRID), (32, 24, 1))) as plain:
            for name, item in plain["dataset"].items():
                other.create_dataset(f"dataset/{name}", data=item[:], dtype=item.dtype)
    for scan in (pl.load("a.h5", axes=AXES), pl.load("b.h5")):
        np.testing.assert_array_equal(on_grid(scan), GRID)


COORD = radial(2, 21, 16)
SPOKES = sampled(series((16, 16), 2), COORD)


@pytest.mark.parametrize("recovery", [1, np.linspace(0.4, 1, 21)[:, None]], ids=["steady", "recovering"])
def test_spokes_without_their_trajectory_are_no_grid(recovery):
    np.save("a.npy", SPOKES * recovery)
    write_cfl(Path("a.cfl"), SPOKES * recovery, [10, 3, 2, 1])
    for name, axes in (("a.npy", AXES), ("a.cfl", None)):
        with pytest.raises(pl.InputError, match="give its `traj`"):
            pl.load(name, axes=axes)


def test_lines_in_any_order_are_still_a_grid():
    rng = np.random.default_rng(0)
    np.save("a.npy", stored := np.stack([frame[:, rng.permutation(24)] for frame in GRID]))
    np.testing.assert_array_equal(pl.load("a.npy", axes=AXES).ksp, stored)


def test_physical_units_need_only_the_field_of_view():
    np.save("a.npy", SPOKES)
    np.save("traj.npy", COORD * 1000 / 200)
    with pytest.warns(pl.OrderWarning, match=r"steps of 2.50 .* `traj_units` and `fov`"):
        pl.load("a.npy", traj="traj.npy")
    with pytest.raises(pl.InputError, match="add `fov`"):
        pl.load("a.npy", traj="traj.npy", traj_units="1/m")
    scan = pl.load("a.npy", traj="traj.npy", traj_units="1/m", fov=200)
    np.testing.assert_allclose(scan.coord, COORD, atol=1e-5)
    assert (scan.img_shape, scan.geometry.voxel_size) == ((16, 16), (12.5, 12.5, 1))


def test_one_trajectory_serves_the_partitions_of_a_stack():
    np.save("a.npy", values := noise(2, 3, 4, 21, 32))
    np.save("traj.npy", COORD)
    scan = pl.load("a.npy", axes="frame,coil,kz,spoke,readout", traj="traj.npy")
    np.testing.assert_array_equal(scan.ksp.reshape(values.shape), values)
    np.testing.assert_array_equal(scan.coord[:, 21:42, :, 1:], COORD)
    assert (scan.img_shape, scan.coord[0, ::21, 0, 0].tolist()) == ((4, 16, 16), [-2, -1, 0, 1])


def in_c_order(path):
    values = np.ascontiguousarray(grid(series((24, 32), 10), 4).T)
    write_cfl(path, values, [0, 1, 3, 10]).write_bytes(values.tobytes())


@pytest.mark.parametrize(
    ("name", "write", "axes", "hint"),
    [
        ("a.mat", lambda path: write_mat73(path, k=grid(series((24, 32), 10), 4).T), AXES, "reverse of h5py's"),
        ("a.npy", lambda path: np.save(path, np.fft.fftshift(np.fft.ifft(GRID), -1)), AXES, "image space already"),
        ("a.cfl", lambda path: write_cfl(path, GRID, [10, 2, 1, 0]), None, "If those 4 entries are coils"),
        ("a.cfl", in_c_order, None, "NumPy writes C order"),
    ],
)
def test_axes_that_are_not_what_they_are_called(name, write, axes, hint):
    write(Path(name))
    with pytest.warns(pl.OrderWarning, match=hint):
        pl.load(name, axes=axes)
