"""A scanner's noise scans, as samples for pre-whitening."""

from collections.abc import Iterable

import ismrmrd
import numpy as np

from .flags import has_flag

MAX_NOISE_ACQUISITIONS = 512


def find_noise_scans(heads: np.ndarray, imaging: np.void) -> np.ndarray:
    """The indices of those with the coils of the `imaging` header."""
    alike = heads["active_channels"] == imaging["active_channels"]
    return np.flatnonzero(alike & has_flag(heads, ismrmrd.ACQ_IS_NOISE_MEASUREMENT))[:MAX_NOISE_ACQUISITIONS]


def noise_samples(scans: Iterable[np.ndarray], heads: np.ndarray, imaging: np.void) -> np.ndarray | None:
    """(coils, samples) of all `scans`, scaled to the bandwidth of the imaging data."""
    pieces = []
    for data, head in zip(scans, heads, strict=True):
        dwell, wanted = float(head["sample_time_us"]), float(imaging["sample_time_us"])
        pieces.append(data * ((dwell / wanted) ** 0.5 if dwell > 0 and wanted > 0 else 1))
    return np.concatenate(pieces, axis=1) if any(piece.any() for piece in pieces) else None
