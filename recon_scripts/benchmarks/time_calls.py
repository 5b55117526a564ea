"""The cost of calls within one process, without the imports, as JSON in costs.json.

python time_calls.py stages|again SCAN
"""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np

import mri_permlrcs as pl
import mri_permlrcs.recon.app  # so that no call pays for the imports


def stages(path: str) -> list[float]:
    """CPU seconds and added MB up to the end of the check, the same up to the images, and the images' own seconds."""

    def so_far() -> np.ndarray:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return np.array([time.process_time(), peak / 1e6])

    start = so_far()
    finding = pl.check(scan := pl.load(path))
    check = so_far() - start
    pl.reconstruct(scan, finding=finding, show_pbar=False)
    recon = so_far() - start
    return [*check, *recon, recon[0] - check[0]]


def again(path: str) -> list[float]:
    """The wall and CPU seconds of a second `reconstruct`, whose result goes to result.npz."""
    pl.reconstruct(scan := pl.load(path), show_pbar=False)
    wall, cpu = time.perf_counter(), time.process_time()
    result = pl.reconstruct(scan, show_pbar=False)
    costs = [time.perf_counter() - wall, time.process_time() - cpu]
    pl.save("result.npz", result, force=True)
    return costs


if __name__ == "__main__":
    Path("costs.json").write_text(json.dumps({"stages": stages, "again": again}[sys.argv[1]](sys.argv[2])))
