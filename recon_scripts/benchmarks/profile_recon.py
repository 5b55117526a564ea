"""Where a reconstruction spends its time, on one thread.

python recon_scripts/benchmarks/profile_recon.py scan.npz
"""

import cProfile
import os
import pstats
import sys
from collections import defaultdict
from pathlib import Path

import mri_permlrcs as pl

OUR_TRANSFORMS = (f"model/{name}.py" for name in ("fourier", "encoding", "pruned", "rough"))
TRANSFORMS = ("finufft", "pocketfft", "scipy/fft", "_matvecs", *OUR_TRANSFORMS)

if len(sys.argv) != 2:
    sys.exit(__doc__)

os.environ["OMP_NUM_THREADS"] = "1"  # cProfile sees one thread only
scan, reconstruct, profiler = pl.load(sys.argv[1]), pl.reconstruct, cProfile.Profile()
result = profiler.runcall(reconstruct, scan, show_pbar=False)

seconds: dict[str, float] = defaultdict(float)
for (file, _, function), (_, _, own, whole, _) in pstats.Stats(profiler).stats.items():  # type: ignore[attr-defined]
    if function == "shrink_patches":
        seconds["patch shrinkage"] += whole
    elif any(part in Path(file).as_posix() + function for part in TRANSFORMS):
        seconds["transforms and coil products"] += own
total = sum(result.seconds.values())
seconds["all else"] = total - sum(seconds.values())

print(f"{total:.1f} s on one thread")
for heading, parts in (("By stage", result.seconds), ("By kind of work", seconds)):
    print(f"{heading}:", ", ".join(f"{name} {value / total:.0%}" for name, value in parts.items()))
