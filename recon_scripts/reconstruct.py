"""Find the order of a scan's readouts, reconstruct its series, and draw both in reconstruct.png.

python recon_scripts/reconstruct.py scan.npz series.nii.gz
"""

import sys

import mri_permlrcs as pl

if len(sys.argv) != 3:
    sys.exit(__doc__)

try:
    result = pl.reconstruct(sys.argv[1])
    pl.save(sys.argv[2], result)
except pl.InputError as error:
    sys.exit(f"error: {error}")
print(result.finding.describe())
pl.plot(result).savefig("reconstruct.png")
