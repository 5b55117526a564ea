"""A damaged or foreign file ends in our error, or reads as some scan: never in another exception."""

import contextlib
import os
import pickle
import signal

import numpy as np
import pytest
import scipy.io
from lopsided import write_stream
from scan_files import grid_acquisitions, noise, spokes, write_cfl, write_ismrmrd, write_mat73, write_twix

import mri_permlrcs as pl
from mri_permlrcs.io.formats.nifti import read_series, write_images
from mri_permlrcs.io.hdf5_guard import writing

GRID = noise(2, 2, 6, 8)
SCAN = pl.Scan(GRID, spokes(2, 6, 8, (8, 8)), (8, 8))
WRITERS = {
    "a.npz": lambda path: pl.save(path, SCAN),
    "a.mat": lambda path: pl.save(path, SCAN),
    "a.h5": lambda path: write_ismrmrd(path, grid_acquisitions(GRID), (8, 6, 1)),
    "a.mrd": lambda path: write_stream(path, grid_acquisitions(GRID), (8, 6, 1)),
    "a.cfl": lambda path: write_cfl(path, GRID, [10, 3, 1, 0]),
    "a.hdr": lambda path: write_cfl(path.with_suffix(".cfl"), GRID, [10, 3, 1, 0]),
    "a.dat": lambda path: pytest.importorskip("twixtools") and write_twix(path, GRID),
    "a.nii": lambda path: write_images(path, GRID[0]),
    "a.nii.gz": lambda path: write_images(path, GRID[0]),
    "grid.npy": lambda path: np.save(path, GRID),
    "grid.mat": lambda path: scipy.io.savemat(path, {"data": GRID}, do_compression=True),
    "grid_struct.mat": lambda path: scipy.io.savemat(path, {"raw": {"te": 2, "scan": {"data": GRID}}}),
    "grid_pair.mat": lambda path: scipy.io.savemat(path, {"k_re": GRID.real, "k_im": GRID.imag}),
    "grid_records.npy": lambda path: np.save(path, GRID.view([("re", "f4"), ("im", "f4")])),
    "grid73.mat": lambda path: write_mat73(path, data=GRID),
}


def read(path):
    if ".nii" in path.name:
        return read_series(path)
    return pl.load(path, axes="frame,coil,ky,readout" if path.name.startswith("grid") else None)


@pytest.fixture(params=WRITERS)
def path(request, tmp_path):
    WRITERS[request.param](path := tmp_path / request.param)
    read(path)
    return path


def test_truncated(path):
    content = path.read_bytes()
    for share in (0, 0.01, 0.1, 0.3, *[0.6, 0.95] * (path.suffix != ".hdr")):
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(pl.InputError):
            read(path)


@pytest.mark.filterwarnings("error", "ignore::mri_permlrcs.OrderWarning")
def test_overwritten(path):
    content, rng = path.read_bytes(), np.random.default_rng(0)
    used = np.flatnonzero(np.frombuffer(content, np.uint8))
    for _ in range(60):
        damaged, start = bytearray(content), rng.choice(used)
        length = min(rng.choice([1, 4, 64, 512]), len(content) - start)
        damaged[start : start + length] = bytes(int(length)) if rng.random() < 0.5 else rng.bytes(length)
        path.write_bytes(damaged)
        try:
            read(path)
        except pl.InputError as error:
            assert str(error).isprintable()


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "is empty"), (b"a,b\n1,2\n", "none of the known formats"), (pickle.dumps(GRID), "pickle")],
)
def test_foreign(tmp_path, content, cause):
    (tmp_path / "a.npz").write_bytes(content)
    with pytest.raises(pl.InputError, match=cause):
        pl.load(tmp_path / "a.npz")


def test_no_pickle_is_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "a.npz", ksp=np.array([Trap()]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(pl.InputError, match="pickle"):
            pl.load(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@contextlib.contextmanager
def room_for(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".cfl", ".mat"])
def test_a_full_disk_keeps_the_old_file(tmp_path, suffix):
    (path := tmp_path / f"a{suffix}").write_text("old")
    scan = pl.Scan(noise(8, 4, 30, 64), spokes(8, 30, 64, (64, 64)), (64, 64))
    with pytest.raises(OSError, match="nothing was written"), room_for(100_000):
        pl.save(path, scan, force=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_ctrl_c_waits_until_hdf5_has_closed_its_file(tmp_path):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), writing(tmp_path / "a.h5", new=True) as file:
            signal.raise_signal(signal.SIGINT)
            file["data"] = GRID
    finally:
        signal.signal(signal.SIGINT, handler)
    np.testing.assert_array_equal(pl.load(tmp_path / "a.h5", axes="frame,coil,ky,readout").ksp, GRID)
