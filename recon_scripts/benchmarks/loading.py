"""Time `load` on one Cartesian scan in each format: python recon_scripts/benchmarks/loading.py"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

import mri_permlrcs as pl

LINES = 200
# A process of its own, so that the time includes the imports.
LOAD = """
import sys, time
start = time.perf_counter()
import mri_permlrcs as pl
scan = pl.load(sys.argv[1])
print(scan.present.sum(), time.perf_counter() - start)
"""


def random_scan(acquisitions: int, coils: int, samples: int) -> pl.Scan:
    shape = (-(-acquisitions // LINES), coils, LINES, 2 * samples)
    ksp = np.random.default_rng(0).random(shape, np.float32).view(np.complex64)
    coord = np.moveaxis(np.indices((LINES, samples)), 0, -1) - (LINES // 2, samples // 2)
    return pl.Scan(ksp, coord, (LINES, samples))


def store_one_by_one(source: Path, target: Path) -> None:
    """A chunk for each acquisition, as scanners' converters write it. That is the slowest layout to read."""
    with h5py.File(source) as old, h5py.File(target, "w") as new:
        new.create_dataset("dataset/data", data=old["dataset/data"][:], chunks=(1,), maxshape=(None,))
        old.copy("dataset/xml", new["dataset"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--acquisitions", type=int, default=20_000)
    parser.add_argument("--coils", type=int, default=8)
    parser.add_argument("--samples", type=int, default=256)
    args = parser.parse_args()
    scan = random_scan(args.acquisitions, args.coils, args.samples)
    print("| Format | Acquisitions | File (MB) | Load (s) |\n|---|---|---|---|")
    for name, suffix in (("ISMRMRD", ".h5"), ("BART", ".cfl"), ("MATLAB", ".mat"), ("NumPy", ".npz")):
        with tempfile.TemporaryDirectory() as folder:
            path = pl.save(Path(folder, f"scan{suffix}"), scan)[0]
            if suffix == ".h5":
                store_one_by_one(path, path := path.with_stem("chunked"))
            runs = [subprocess.check_output([sys.executable, "-c", LOAD, path], text=True).split() for _ in range(3)]
            count, seconds = sorted(runs, key=lambda run: float(run[1]))[1]
            print(f"| {name} | {count} | {path.stat().st_size / 1e6:.0f} | {float(seconds):.2f} |", flush=True)


if __name__ == "__main__":
    main()
