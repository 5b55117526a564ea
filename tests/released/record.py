"""Record a release in a new folder named after its version. What an earlier release recorded is never changed.

PYTHONPATH=UNPACKED_RELEASE python tests/released/record.py
"""

import json
import os
import shutil
import tempfile
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import numpy as np
from interface import SECTIONS, digest, run

import mri_permlrcs as pl

AFFINE = np.array([[0, -3, 0, 7], [2, 0, 0, -8], [0, 0, 5, 9], [0, 0, 0, 1.0]])
RECIPE = """format_version = 1
series = "perfusion"
shape = [8, 10]
frames = 4
coils = 2
sampling = "lines"
readouts = 6
snr = 25
block-size = 3
reverse = "lines"
seed = 3
"""
SIZES = {"shape": [16, 20], "frames": 4, "coils": 3}
SIMULATIONS = [
    {},
    {"series": "perfusion", "sampling": "lines", "readouts": 8, "block_size": 4, "share": 0.5, "seed": 1},
    {"series": "relaxation", "sampling": "full", "order": "centric", "reverse": "lines", "offset": 1, "seed": 2},
    {"sampling": "tiny-golden", "block_size": 3, "per_frame": True, "snr": 10, "rank": 2},
    {"sampling": "fixed-radial", "block_size": 2, "unit": "sample", "coils": 1},
    {"sampling": "spiral", "order": "inverse-interleaved", "reverse": "frames", "offset": -1},
    {"sampling": "full", "order": "echo-train", "shape": [17, 15]},
    {"sampling": "lines", "fault": "running-index"},
    {"sampling": "lines", "fault": "stuck-counter", "fault_size": 0.25},
    *({"fault": fault} for fault in ("swapped-loops", "wrong-angle", "rounded-angle", "half-spokes", "frame-order")),
    {"fault": "gradient-delay", "fault_size": 0.5},
]


def write_scans(folder):
    rng = np.random.default_rng(0)
    for name, sampling in (("lines", "lines"), ("spokes", "radial")):
        truth = pl.simulate_scan(shape=(8, 10), frames=3, coils=2, readouts=5, sampling=sampling)
        present = np.arange(5) < np.array([[5], [5], [4]])
        scan = truth.scan.replace(
            ksp=truth.scan.ksp * present[:, None, :, None],
            present=present,
            mps=truth.mps,
            noise=0.01 * rng.standard_normal((2, 32, 2)) @ [1, 1j],
            geometry=replace(truth.scan.geometry, voxel_size=(2, 3, 5), frame_time=0.25, affine=AFFINE, matrix=(8, 6)),
        )
        for suffix in (".npz", ".mat", ".h5", ".cfl"):
            pl.save(folder / f"{name}{suffix}", scan)


def write_results(folder):
    """A sidecar's fingerprint holds the time of its input, which a checkout does not keep, so that is set to 0."""
    for name in ("lines.npz", "spokes.npz"):
        os.utime(folder / name, ns=(0, 0))
    run("recon", folder / "lines.npz", folder / "spokes.npz", "-o", folder / "{name}.result.npz")


def write_simulations(folder):
    (folder / "recipe.toml").write_text(RECIPE)
    run("simulate", folder / "recipe.toml", "-o", folder / "recipe.npz")
    cases = [SIZES | options for options in SIMULATIONS]
    lines = [json.dumps({"options": options, "digest": digest(pl.simulate_scan(**options))}) for options in cases]
    (folder / "simulations.jsonl").write_text("\n".join(lines) + "\n")


def write_interface(folder):
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        sections = {name: describe() for name, describe in SECTIONS.items()}
        shutil.copy("runtime.unfinished.jsonl", folder)
    (folder / "interface.json").write_text(json.dumps(sections, indent=1) + "\n")


if __name__ == "__main__":
    folder = Path(__file__).resolve().with_name(pl.__version__)
    folder.mkdir()
    for write in (write_scans, write_results, write_simulations, write_interface):
        write(folder)
    print(f"Recorded {Path(pl.__file__).parent} in {folder}")
