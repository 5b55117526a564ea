"""Gradient delays beside `bart estdelay -R`, the ghosts of EPI scans, and faults put into measured Cartesian scans.

python recon_scripts/benchmarks/fault_measures.py delays --seeds 8
python recon_scripts/benchmarks/fault_measures.py ghosts SCAN ... --figure ghosts.png
python recon_scripts/benchmarks/fault_measures.py inflicted SCAN ...
"""

import argparse
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import binary_dilation, binary_fill_holes

import mri_permlrcs as pl

SPACING = 0.5  # cycles per field of view between the samples of a twice oversampled spoke
RING_SIZES = (1.5, 3)  # the samples about the centre in which it seeks the crossings: its default, and more
MOTIONS: dict[str, dict[str, Any]] = {
    "still": {},
    "beating, with flow and breathing": {"flow_phase": 60, "breathing_phase": 45},
}
INFLICTED: dict[str, dict[str, Any]] = {
    "ghost": {"ghost_shift": 0.8, "ghost_phase": 30, "shots": 4},
    "spikes": {"spikes": 3},
    "phase": {"readout_phase": 40},
}


def ring(scan: pl.Scan) -> np.ndarray:
    """BART's lags in samples, as (x, y, cross) for each of the `RING_SIZES`, from all the spokes of the scan."""
    coord = scan.coord.reshape(-1, scan.samples, 2)
    arrays = {
        "traj": np.stack([coord[..., 0], coord[..., 1], 0 * coord[..., 0]]).transpose(0, 2, 1),
        "ksp": np.hstack(list(scan.ksp)).T[None],
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            Path(folder, f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
            Path(folder, f"{name}.cfl").write_bytes(array.astype("<c8").tobytes(order="F"))
        commands = [["bart", "estdelay", "-R", "-r", str(size), *arrays] for size in RING_SIZES]
        runs = [subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True) for command in commands]
    return -np.array([run.stdout.split()[-1].split(":") for run in runs], float)


def delays(seeds: int) -> None:
    for motion, physics in MOTIONS.items():
        errors = []
        for seed in range(seeds):
            lags = np.random.default_rng(seed).uniform(-1, 1, 3) * [1.5, 1.5, 0.2]
            series: Any = pl.simulate_scan(shape=(64, 64), frames=12, coils=1, seed=seed).img
            series = series if physics else series[:1].repeat(12, axis=0)
            scan = pl.simulate_scan(series, snr=20, oversampling=2, delay=lags.tolist(), seed=seed, **physics).scan
            (fault,) = pl.check(scan).corrections
            ours = [fault.values[f"{name}_samples"] for name in ("x", "y", "cross")]
            errors.append(SPACING * np.abs(np.vstack([ours, ring(scan)]) - lags).max(axis=1))
        for name, column in zip(
            ("ours", *(f"bart estdelay -R -r {size}" for size in RING_SIZES)), np.transpose(errors), strict=True
        ):
            print(f"{motion}, {name}: mean {column.mean():.4f}, worst {column.max():.4f} cycles per field of view")


def ghosts(paths: list[str], figure: str | None) -> None:
    """The level is the mean where the object's ghost would fall beside it, over the mean within the object."""
    pairs = []
    for path in paths:
        finding = pl.check(scan := pl.load(path))
        pair = [
            np.abs(pl.reconstruct(scan, finding=finding, correct=made, show_pbar=False).img[0])
            for made in (False, True)
        ]
        body = binary_fill_holes(pair[1] > 0.4 * np.percentile(pair[1], 99))
        ghost = np.roll(body, len(body) // 2, axis=0) & ~binary_dilation(body, iterations=3)
        before, after = (image[ghost].mean() / image[body].mean() for image in pair)
        print(f"{Path(path).name}: {before:.1%} before, {after:.1%} after. {finding.pattern}")
        pairs.append(pair)
    if figure:
        from matplotlib.figure import Figure

        sheet = Figure(figsize=(2.6 * len(pairs), 5.2), layout="constrained")
        for column, pair in zip(sheet.subplots(2, len(pairs), squeeze=False).T, pairs, strict=True):
            for axes, image in zip(column, pair, strict=True):
                axes.imshow(image, cmap="gray", vmin=0, vmax=np.percentile(pair[1], 99) / 2)
                axes.axis("off")
        sheet.savefig(figure, dpi=90)


def inflicted(paths: list[str]) -> None:
    """How far the images are from those of the undamaged scan, without the corrections and with them."""
    for path in paths:
        scan, cells = pl.load(path), []
        undamaged = pl.reconstruct(scan, show_pbar=False).img
        for name, options in INFLICTED.items():
            damaged = pl.scramble(scan, **options).scan
            images = (pl.reconstruct(damaged, repair=repair, show_pbar=False).img for repair in (False, True))
            cells.append(f"{name} " + " to ".join(f"{pl.score(undamaged, img)['error']:.1%}" for img in images))
        print(f"{Path(path).name}: {'; '.join(cells)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("delays", "ghosts", "inflicted"))
    parser.add_argument("scans", nargs="*")
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--figure", help="draw the EPI images before and after, at twice their brightness")
    args = parser.parse_args()
    if args.what == "delays":
        delays(args.seeds)
    elif args.what == "inflicted":
        inflicted(args.scans)
    else:
        ghosts(args.scans, args.figure)


if __name__ == "__main__":
    main()
