"""Simulate a scrambled perfusion scan, and score its reconstruction with and without repair.

python recon_scripts/simulate.py
"""

import mri_permlrcs as pl

simulation = pl.simulate_scan("perfusion", shape=(48, 48), frames=20, sampling="radial", coils=4, block_size=4)
for name, repair in (("stored order", False), ("repaired", True)):
    scores = simulation.score(pl.reconstruct(simulation.scan, repair=repair))
    print(f"{name}: {scores['readouts_right']:.0%} of the readouts right, error {scores['error']:.1%}")
