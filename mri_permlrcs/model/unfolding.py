"""Whether a scan holds what it takes to undo its aliasing."""

import numpy as np

from ..scan import Scan
from .fourier import is_cartesian

_CALIBRATION_RADIUS = 3  # cycles per field of view; coil maps have most of their energy within it
_ALIASING_RADIUS = 31  # gaps beyond it blur the image more than they fold it
_UNFIT = 0.12  # of the energy; right maps leave a few percent, even with noise and motion
_ENOUGH = 0.75  # of the points: halfway between all of them and every second one


def why_folded(scan: Scan) -> str | None:
    """A sentence that says why the images of `scan` stay folded, or None if nothing shows that they will."""
    if not is_cartesian(scan.coord[scan.present]):
        return None
    share = _sampled_share(scan, _ALIASING_RADIUS)
    if share * scan.coils < _ENOUGH:
        return (
            f"The scan cannot be unfolded: all frames together sample {share:.0%} of k-space, which is too little "
            f"for {scan.coils} coil{'s' * (scan.coils > 1)}. Expect aliasing in the images."
        )
    calibrated = scan.coils == 1 or scan.mps is not None
    if not calibrated and _sampled_share(scan.reference or scan, _CALIBRATION_RADIUS) < _ENOUGH:
        return (
            f"The scan cannot be unfolded: the centre of {'the reference scan' if scan.reference else 'k-space'} has "
            "gaps in every frame, so it gives no coil maps. Expect aliasing in the images, unless you supply coil "
            "maps or calibration (ACS) lines."
        )
    return None


def why_unfit(misfit: float) -> str | None:
    """A sentence on maps that leave the share `misfit` of the coil images, if that is too much."""
    if misfit < _UNFIT:
        return None
    return (
        f"The coil maps do not fit the data: they leave {misfit:.0%} of the signal. Check that the maps or the "
        "reference scan have the coils, axes and field of view of the scan, and that the trajectory is (ky, kx)."
    )


def _sampled_share(scan: Scan, radius: int) -> float:
    """Of the grid points within `radius` of the centre. Partial Fourier leaves no gaps, and does not count."""
    points = np.rint(scan.coord[scan.present]).reshape(-1, len(scan.img_shape)).astype(int)
    low, high = np.maximum(points.min(0), -radius), np.minimum(points.max(0), radius)
    if (low > high).any():
        return 0.0
    sampled = np.zeros(high - low + 1, bool)
    sampled[*(points[((points >= low) & (points <= high)).all(1)] - low).T] = True
    return float(sampled.mean())
