"""Score the result that `recon` wrote against the truth that `simulate` wrote.

python recon_scripts/score.py scan.truth.npz result.npz
"""

import json
import sys

import mri_permlrcs as pl

if len(sys.argv) != 3:
    sys.exit(__doc__)

try:
    scores = pl.score(sys.argv[1], sys.argv[2])
except pl.InputError as error:
    sys.exit(f"error: {error}")
print(json.dumps({name: round(value, 4) for name, value in scores.items()}))
