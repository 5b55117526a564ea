"""Simulate a scrambled perfusion scan, reconstruct it with and without repair, and draw both in simulate.png.

python recon_scripts/simulate.py
"""

import mri_permlrcs as pl

simulation = pl.simulate_scan("perfusion", shape=(48, 48), frames=20, sampling="radial", coils=4, block_size=4)
series = {"Truth": simulation.img}
for name, repair in (("Stored order", False), ("Repaired", True)):
    result = pl.reconstruct(simulation.scan, repair=repair)
    scores = pl.score(simulation, result)
    print(f"{name}: {scores['readouts_right']:.0%} of the readouts right, NRMSE {scores['error']:.1%}")
    series[f"{name}: {scores['error']:.1%} NRMSE"] = result.img
pl.plot(series).savefig("simulate.png")
