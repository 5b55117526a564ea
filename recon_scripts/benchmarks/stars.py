"""A stack of stars beside its slices alone: time, memory, and whether Dask gives the serial result."""

import os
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

_WORKER = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TOP_PAD_": str(2**26)}  # as docs/batch.md advises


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
    rng = np.random.default_rng(0)
    img *= rng.uniform(0.4, 1, (slices, 1, 1, 1)).astype(np.float32)  # so that every kz holds signal
    ksp = np.array([[operator(x) for operator, x in zip(operators, series, strict=True)] for series in img])
    sigma = np.sqrt(np.mean(np.abs(img) ** 2) / coils / 2 / 1000)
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
    yield "| Run | Error | Seconds | Of them the check | CPU seconds | Peak MB |"
    yield "|---|---:|---:|---:|---:|---:|"

    start, cpu = time.perf_counter(), time.process_time()
    results = [pl.reconstruct(one, show_pbar=False) for one in alone]
    seconds, checking = time.perf_counter() - start, sum(result.seconds["order"] for result in results)
    times = f"{seconds:.1f} | {checking:.1f} | {time.process_time() - cpu:.1f}"
    error = pl.score(truth, np.stack([result.img for result in results], 1))["error"]
    yield f"| the slices alone, in one process | {error:.4f} | {times} | |"

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pl.save(folder / "stars.npz", scan)

        def recon(*options: str) -> tuple[np.ndarray, str]:
            command = [sys.executable, "-m", "mri_permlrcs", "recon", "stars.npz", "-o", "result.npz", "--force"]
            cost, result = measure(*command, *options, folder=folder), pl.load_result(folder / "result.npz")
            times = f"{cost.seconds:.1f} | {result.seconds['order']:.1f} | {cost.cpu_seconds:.1f}"
            return result.img, f"{pl.score(truth, result.img)['error']:.4f} | {times} | {cost.peak_mb:.0f}"

        serial, cells = recon()
        yield f"| the stack | {cells} |"
        os.environ.update(_WORKER)
        with LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, local_directory=name
        ) as cluster:
            parallel, cells = recon("--scheduler", cluster.scheduler_address)
        yield f"| the stack, as the client of two Dask workers | {cells} |"
    yield f"\nDask's result is at most {np.abs(parallel - serial).max() / np.abs(serial).max():.1e} of the peak off."
    scrambled = pl.scramble(scan, block_size=7)
    finding = pl.check(scrambled.scan)
    right = np.mean(finding.perm == scrambled.perm)
    yield f"Shuffled in blocks of 7, the stack is called {finding.verdict}, and {right:.1%} of its readouts end right."
