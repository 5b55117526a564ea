"""A stack of stars beside its slices alone: time, memory, and whether Dask gives the serial result."""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.ndimage

import mri_permlrcs as pl
from mri_permlrcs.model.fourier import centred_fft

from .process import measure


def stack_of_stars(
    side: int, slices: int, coils: int, frames: int, spokes: int
) -> tuple[pl.Scan, list[pl.Scan], np.ndarray]:
    """A heart that narrows towards both ends, at 30 dB: the stack, each slice as a 2D scan, and the true magnitudes."""
    sim = pl.simulate_scan(shape=(side, side), frames=frames, coils=coils, readouts=spokes, oversampling=2)
    operators, coord = pl.frame_operators(sim.clean.coord, (side, side), sim.mps), sim.clean.coord
    zooms = 1 + 0.6 * np.linspace(-1, 1, slices) ** 2
    img = np.array(
        [[scipy.ndimage.affine_transform(x, [s, s], side / 2 * (1 - s), order=1) for x in sim.img] for s in zooms]
    )
    ksp = np.array([[operator(x) for operator, x in zip(operators, series, strict=True)] for series in img])
    sigma, rng = np.sqrt(np.mean(np.abs(img) ** 2) / coils / 2 / 1000), np.random.default_rng(0)
    for values in ksp:
        values += sigma * rng.standard_normal((*values.shape, 2), np.float32).view(np.complex64)[..., 0]
    points = np.empty((frames, slices, *coord.shape[1:3], 3), np.float32)
    points[..., 0], points[..., 1:] = (np.arange(slices) - slices // 2)[:, None, None], coord[:, None]
    stack = np.moveaxis(centred_fft(ksp, (0,)), 0, 2).reshape(frames, coils, slices * spokes, -1)
    scan = pl.Scan(stack, points.reshape(frames, slices * spokes, -1, 3), (slices, side, side))
    return scan, [pl.Scan(values, coord, (side, side)) for values in ksp], np.abs(img).swapaxes(0, 1)


def report(side: int, slices: int, coils: int, frames: int) -> Iterator[str]:
    """Markdown, line by line."""
    from distributed import LocalCluster

    scan, alone, truth = stack_of_stars(side, slices, coils, frames, spokes=21)
    yield "| Run | Error | Seconds | CPU seconds | Peak MB | Remark |"
    yield "|---|---:|---:|---:|---:|---|"

    start, cpu = time.perf_counter(), time.process_time()
    img = np.stack([pl.reconstruct(one, repair=False, show_pbar=False).img for one in alone], 1)
    times = f"{time.perf_counter() - start:.1f} | {time.process_time() - cpu:.1f}"
    yield f"| the slices alone | {pl.score(truth, img)['error']:.4f} | {times} | | unchecked, in one process |"

    with tempfile.TemporaryDirectory() as name:
        folder, scrambled = Path(name), pl.scramble(scan, block_size=7)
        pl.save(folder / "stars.npz", scrambled.scan)

        def recon(*options: str) -> tuple[pl.Result, str]:
            command = [sys.executable, "-m", "mri_permlrcs", "recon", "stars.npz", "-o", "result.npz", "--force"]
            cost, result = measure(*command, *options, folder=folder), pl.load_result(folder / "result.npz")
            error = pl.score(truth, result.img)["error"]
            return result, f"{error:.4f} | {cost.seconds:.1f} | {cost.cpu_seconds:.1f} | {cost.peak_mb:.0f}"

        serial, cells = recon()
        right, checking = np.mean(serial.perm == scrambled.perm), serial.seconds["order"]
        yield f"| the shuffled stack | {cells} | {right:.1%} of readouts right, after a check of {checking:.1f} s |"
        with LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, local_directory=name
        ) as cluster:
            parallel, cells = recon("--scheduler", cluster.scheduler_address)
        difference = np.abs(parallel.img - serial.img).max() / np.abs(serial.img).max()
        yield f"| on two Dask workers | {cells} | {difference:.1e} from serial; the client's costs |"
