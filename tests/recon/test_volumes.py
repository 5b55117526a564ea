from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from direct import dft_matrix, distance, gaussian, magnitude_error, trajectory
from scan_files import run

import mri_permlrcs as pl
from mri_permlrcs.recon import images
from mri_permlrcs.recon.stack import find_stack

SHAPE = (24, 20)


def stacked(coord, partitions):
    """The 2D readouts at every kz, which changes fastest."""
    kz = np.broadcast_to(
        (np.arange(partitions) - partitions // 2)[:, None, None], (*coord.shape[:2], partitions, coord.shape[2], 1)
    )
    plane = np.broadcast_to(coord[:, :, None], (*kz.shape[:-1], 2))
    return np.concatenate([kz, plane], -1).reshape(len(coord), -1, coord.shape[2], 3).astype(np.float32)


def measured(coil_images, coord):
    """By the direct DFT, of (frames, coils, *shape)."""
    frames = zip(coil_images, coord, strict=True)
    ksp = [values.reshape(len(values), -1) @ dft_matrix(points, values.shape[1:]).T for values, points in frames]
    return np.reshape(ksp, (*coil_images.shape[:2], *coord.shape[1:3]))


@pytest.fixture(scope="module")
def stars():
    """A stack of stars whose first slice holds only noise, and its true series."""
    sim, rng = pl.simulate_scan(shape=SHAPE, frames=4, coils=3, readouts=14), np.random.default_rng(0)
    img = np.stack([weight * np.roll(sim.img, z, -1) for z, weight in enumerate([0, 0.7, 1, 0.5])], 1)
    mps = sim.mps[:, None] * (1 + 0.2 * np.outer([-1, 0, 1], np.arange(4) - 1.5))[..., None, None]
    coord = stacked(sim.clean.coord, 4)
    ksp = measured(img[:, None] * mps / np.linalg.norm(mps, axis=0), coord)
    return pl.Scan(ksp + 1e-3 * gaussian(rng, *ksp.shape), coord, img.shape[1:]), img


@pytest.mark.parametrize("partitions", [3, 4])
def test_a_slice_holds_the_2d_transform_of_its_own_image(partitions):
    rng = np.random.default_rng(1)
    plane, volume = trajectory("free", rng, (6, 8)), gaussian(rng, 3, 2, partitions, 6, 8)
    coord = stacked(plane, partitions)
    ksp, order = measured(volume, coord), rng.permutation(coord.shape[1])
    ksp[1, :, :partitions] = 0  # a frame with a readout less
    slices = dict(find_stack(pl.Scan(ksp[:, :, order], coord[:, order], volume.shape[2:])).slices())
    assert sorted(slices) == list(range(partitions))
    for z, scan in slices.items():
        assert scan.present.sum(1).tolist() == [5, 4, 5]
        assert distance(scan.ksp, measured(volume[:, :, z], scan.coord) * scan.present[:, None, :, None]) < 1e-4


def test_a_volume_is_no_stack_if_a_partition_is_turned_or_missing(stars):
    scan = stars[0]
    turned, repeated = scan.coord.copy(), scan.coord.copy()
    turned[:, ::4, :, 1] *= -1
    repeated[:, ::4, :, 0] += 1
    assert find_stack(scan.replace(coord=turned)) is None and find_stack(scan.replace(coord=repeated)) is None


def test_a_stack_of_stars_gives_its_volume_with_one_smooth_phase(stars):
    scan, truth = stars
    stages = []
    result = pl.reconstruct(
        scan, repair=False, show_pbar=False, callback=lambda progress: stages.append(progress.stage)
    )
    assert stages.count("slices") >= 4 and magnitude_error(result.img, truth) < 0.12
    assert np.abs(result.img[:, 0]).max() < 0.02 * np.abs(truth).max()
    assert distance(measured(result.img[:, None] * result.mps, scan.coord), scan.ksp) < 0.05
    assert np.abs(np.angle((result.mps[:, 1:-1].conj() * result.mps[:, 2:]).sum(0))).max() < 1e-3


def test_oversampled_slices_are_left_out(stars):
    scan = stars[0].replace(geometry=pl.Geometry(matrix=(2, 20, 20)))
    result = pl.reconstruct(scan, repair=False, show_pbar=False)
    assert magnitude_error(result.img, stars[1][:, 1:3, 2:-2]) < 0.12


def test_slabs_of_lines_join_without_seams(monkeypatch):
    plane = np.abs(pl.simulate_scan(shape=(24, 40), frames=4).img)
    sim = pl.simulate_scan(np.stack([plane * w for w in (0.5, 1, 0.8, 0.3)], 1), sampling="lines", coils=3, readouts=48)
    with ThreadPoolExecutor(2) as executor:
        slabs = pl.reconstruct(sim.clean, repair=False, show_pbar=False, executor=executor).img
    monkeypatch.setattr(images, "_SLAB", 40)
    whole = pl.reconstruct(sim.clean, repair=False, show_pbar=False).img
    assert not np.array_equal(slabs, whole)
    for columns in (slice(None), slice(19, 21)):
        errors = [magnitude_error(img[..., columns], sim.img[..., columns]) for img in (slabs, whole)]
        assert errors[0] < min(1.15 * errors[1], 0.1)


def test_a_lone_stack_shares_its_slices_among_dask_workers(stars, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.chdir(tmp_path)
    pl.save("stars.npz", stars[0])
    assert run("recon", "stars.npz", "--no-repair", "-o", "serial.npz") == 0
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, local_directory="dask"
    ) as cluster:
        assert run("recon", "stars.npz", "--no-repair", "-o", "dask.npz", "--scheduler", cluster.scheduler_address) == 0
        assert cluster.scheduler.n_tasks == 4
    assert distance(np.load("dask.npz")["img"], np.load("serial.npz")["img"]) < 1e-4


def test_an_executor_must_be_one(stars):
    with pytest.raises(pl.InputError, match="executor must be"):
        pl.reconstruct(stars[0], executor=2)
