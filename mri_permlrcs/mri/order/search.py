"""Is a scan's order wrong, where, and how surely?"""

from dataclasses import replace

import numpy as np

from ...errors import InputError, require_count
from ...threads import serial_blas
from ..scan import Scan
from .attempts import explain
from .finding import CONFIDENT, Finding
from .stretch import Stretch


def check(scan: Scan, *, block_size: int | None = None, unit: str = "readout", per_frame: bool = False) -> Finding:
    """Find the order of a scan's readouts from the data alone."""
    if unit not in ("readout", "sample"):
        raise InputError(f"unit must be 'readout' or 'sample', not {unit!r}")
    blank = Finding.unchecked(scan, unit=unit, per_frame=per_frame)
    if block_size is not None:
        require_count("block size", block_size, blank.perm.shape[-1], f"the {unit}s in a frame")
    if unit == "sample":
        return replace(blank, verdict="cannot tell", reason="Single samples are not searched yet.")
    with serial_blas():
        best = explain(Stretch(scan, slice(None if per_frame else 40), slice(None)), block_size, per_frame=per_frame)
    perm = np.argsort(best.sources)
    turned, confidence = (np.take_along_axis(values, perm, 1) for values in (best.turned, best.confidence))
    if not per_frame and (turned == turned[0]).all():
        perm, turned, confidence = perm[0], turned[0], confidence[0]
    moved = perm != np.arange(scan.readouts)
    return Finding(
        perm,
        turned,
        best.treatment.offset or 0,
        confidence,
        (confidence < CONFIDENT) & ~moved,
        block_size,
        unit,
        "misordered" if moved.any() or turned.any() else "in order",
        None,
        f"Fit {best.across_slots.fit:.2f} {best.across_frames.fit:.2f} {best.reference} {best.treatment.delay} {best.ambiguous}.",
    )
