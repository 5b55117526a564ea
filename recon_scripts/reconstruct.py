"""Find the order of a scan's readouts and reconstruct its series.

python recon_scripts/reconstruct.py scan.npz series.nii.gz
"""

import sys

import mri_permlrcs as pl

if len(sys.argv) != 3:
    sys.exit(__doc__)

result = pl.reconstruct(pl.load(sys.argv[1]))
print(result.finding.describe())
pl.save(sys.argv[2], result)
