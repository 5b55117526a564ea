"""Run one of the VARIANTS of ablation.py.

python run_variant.py NAME SCAN.npz CLEAN.npz BLOCK_SIZE RESULT.npz
"""

import runpy
import sys
from pathlib import Path

import numpy as np

import mri_permlrcs as pl

if __name__ == "__main__":
    name, scan, clean, block_size, result = sys.argv[1:]
    variants = runpy.run_path(str(Path(__file__).with_name("ablation.py")))["VARIANTS"]
    np.savez(result, img=variants[name](pl.load(scan), pl.load(clean), int(block_size)))
