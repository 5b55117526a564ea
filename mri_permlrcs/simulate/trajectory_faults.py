"""Trajectory errors for samples that cannot be measured again: the stated coordinates are made wrong instead."""

import numpy as np

from ..errors import InputError
from ..model.fourier import is_cartesian
from ..repair.finding import Fault
from ..scan import Scan
from .faults import delayed
from .gradient_faults import HALF_SPOKES, Delay, angle_truth

TRAJECTORY_FAULTS = ("wrong-angle", "rounded-angle", "half-spokes", "gradient-delay")


def sampling_of(scan: Scan) -> str:
    """The simulator's sampling that the scan is most like."""
    coord = scan.coord[scan.present]
    if is_cartesian(coord):
        return "full" if scan.readouts >= np.prod(scan.img_shape[:-1]) else "lines"
    return "radial" if scan.samples > 2 and np.abs(np.diff(coord, 2, axis=1)).max() < 1e-2 else "spiral"


def misstate(fault: str, size: float, scan: Scan) -> tuple[Scan, Scan]:
    """The scan with its true coordinates, and with those that it states under the fault."""
    if fault == "half-spokes":
        return _half_spokes(scan)
    if fault != "gradient-delay":
        return scan, scan.replace(coord=_turned(scan, size if fault == "wrong-angle" else _rounding_of_step(scan)))
    if not is_cartesian(scan.coord[scan.present]):
        return scan, scan.replace(coord=delayed(scan.coord, -size))
    # Lines must stay on their grid, and the shift theorem moves their samples exactly.
    ramp = np.exp(2j * np.pi * size * np.fft.fftfreq(scan.samples))
    stored = scan.replace(ksp=np.fft.fft(np.fft.ifft(scan.ksp) * ramp.astype(np.complex64)))
    return stored.replace(coord=delayed(scan.coord, size)), stored


def misstated_truth(fault: str | None, size: float, scan: Scan) -> list[Fault]:
    """What there is to find after `misstate`."""
    if fault in ("wrong-angle", "rounded-angle"):
        return [angle_truth(_step(scan))]
    if fault == "gradient-delay" and not is_cartesian(scan.coord[scan.present]):
        return [Delay(size, size).truth()]
    return [HALF_SPOKES] * (fault == "half-spokes")


def _in_plane(scan: Scan) -> np.ndarray:
    """kx + i ky in cycles per pixel, where a turn is a product."""
    return scan.coord[..., -1] / scan.img_shape[-1] + 1j * scan.coord[..., -2] / scan.img_shape[-2]


def _turned(scan: Scan, degrees: float) -> np.ndarray:
    """Coordinates by which each readout turns `degrees` less than it really did."""
    count = (scan.present.cumsum() - 1).reshape(*scan.present.shape, 1)
    points, coord = _in_plane(scan) * np.exp(-1j * np.radians(degrees * count)), scan.coord.copy()
    coord[..., -1], coord[..., -2] = points.real * scan.img_shape[-1], points.imag * scan.img_shape[-2]
    return coord


def _step(scan: Scan) -> float:
    ends = _in_plane(scan)[scan.present][:, -1]
    return float(np.median(np.degrees(np.angle(ends[1:] * ends[:-1].conj())))) if len(ends) > 1 else 0.0


def _rounding_of_step(scan: Scan) -> float:
    step = _step(scan)
    if abs(step - round(step)) < 1e-3:
        raise InputError(f"the scan turns by {round(step)} degrees a readout, which fault 'rounded-angle' cannot round")
    return step - round(step)


def _half_spokes(scan: Scan) -> tuple[Scan, Scan]:
    centre = int(np.abs(_in_plane(scan)[scan.present]).mean(axis=0).argmin())
    if abs(centre - scan.samples / 2) > 1:
        raise InputError("fault 'half-spokes' needs spokes that cross the centre of k-space at their middle")
    halves = scan.replace(ksp=scan.ksp[..., centre:], coord=scan.coord[:, :, centre:])
    step = scan.coord[:, :, 1:2] - scan.coord[:, :, :1]
    return halves, halves.replace(coord=scan.coord[:, :, :1] + 2 * step * np.arange(halves.samples)[:, None])
