"""Small scans for the order tests. The errors are made here with plain indexing, not by the simulator."""

from functools import cache

import numpy as np

import mri_permlrcs as pl


@cache
def series(name="heart"):
    return pl.simulate_scan(name, shape=(48, 48), frames=12, sampling="lines", coils=1).img


@cache
def clean(sampling, *, name="heart", coils=4, snr=30, readouts=None, frames=8):
    return pl.simulate_scan(series(name)[:frames], sampling=sampling, coils=coils, snr=snr, readouts=readouts).scan


def local_permutation(length, block, seed=0):
    rng = np.random.default_rng(seed)
    return np.concatenate([start + rng.permutation(min(block, length - start)) for start in range(0, length, block)])


def stored_as(scan, perm):
    """stored = true[:, :, perm], with one `perm` or one for each frame."""
    perms = np.broadcast_to(perm, scan.present.shape)
    ksp = np.stack([frame[:, order] for frame, order in zip(scan.ksp, perms, strict=True)])
    return scan.replace(ksp=ksp, present=None)


def backwards(scan, mask, offset=0):
    """stored[i] = true[samples - 1 - i + offset] wherever `mask` (frames, readouts) is set."""
    index = (scan.samples - 1 - np.arange(scan.samples) + offset) % scan.samples
    mask = np.broadcast_to(mask, scan.present.shape)[:, None, :, None]
    return scan.replace(ksp=np.where(mask, scan.ksp[..., index], scan.ksp))


def untouched(finding):
    return not finding.moved.any() and not finding.reversed.any()
