"""Score the .npz that `recon` wrote against the truth that `simulate` wrote.

python recon_scripts/score.py scan.truth.npz result.npz
"""

import json
import sys

import numpy as np

from mri_permlrcs.simulate.score import score

if len(sys.argv) != 3:
    sys.exit(__doc__)

with np.load(sys.argv[1]) as truth, np.load(sys.argv[2]) as result:
    print(json.dumps({name: round(value, 4) for name, value in score(truth, result).items()}))
