"""The simulator's errors, inflicted on a scan that exists already."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..repair.finding import Fault
from ..scan import Scan
from . import faults
from .gradient_faults import Delay
from .misorder import Misorder, describe_errors, describe_faults, draw_misorder
from .noise import complex_normal
from .receiver_faults import ReceiverFaults
from .scan import random_streams
from .score import fault_arrays, score
from .slips import Slips
from .trajectory_faults import TRAJECTORY_FAULTS, misstate, misstated_truth, sampling_of

# The keywords of `scramble`, for a scan without errors.
DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(("block_size", "order", "reverse", "fault", "fault_size", "delay")),
    **dict.fromkeys(("offset", "lost_readouts", "extra_readouts", "seed"), 0),
    **asdict(ReceiverFaults()),
    "share": 1.0,
    "unit": "readout",
    "per_frame": False,
}


@dataclass(frozen=True, eq=False, repr=False)
class Scrambled:
    """A scan with known errors. It is a `Simulation` without true images.

    Attributes:
        scan: the scan as stored, with the errors.
        clean: the same samples in order, with the coordinates at which they were really measured.
        perm, reversed, offset: the ordering error, as a `Finding` that was right would give it.
        corrections: the faults beyond the order, with the kinds and values of `Finding.corrections`.
    """

    scan: Scan
    clean: Scan
    perm: np.ndarray
    reversed: np.ndarray
    offset: int
    corrections: tuple[Fault, ...] = ()

    def __repr__(self) -> str:
        lines = [f"Scrambled: {self.scan.describe()}", f"ordering errors: {describe_errors(self)}"]
        return "\n  ".join(lines + describe_faults(self))

    def score(self, result: Any) -> dict[str, float]:
        """The share `readouts_right`, and the faults' scores, of a `Finding` or a `Result`."""
        return score(self, result)

    def truth_arrays(self) -> dict[str, np.ndarray]:
        """What a truth file holds."""
        order = {name: np.asarray(getattr(self, name)) for name in ("perm", "reversed", "offset")}
        return order | fault_arrays(self.corrections)


def scramble(
    scan: Scan,
    *,
    fault: str | None,
    fault_size: float | None,
    seed: int,
    delay: Sequence[float] | None = None,
    lost_readouts: int = 0,
    extra_readouts: int = 0,
    **errors: Any,
) -> Scrambled:
    """`errors` holds the keywords of `draw_misorder`, and any of `ReceiverFaults`."""
    streams, sampling, count = random_streams(seed), sampling_of(scan), int(scan.present.sum())
    rng, (slip_rng, receiver_rng) = streams[4], streams[11:]
    size = faults.checked_size(fault, fault_size, sampling, scan.samples)
    receiver = ReceiverFaults(**{each.name: errors.pop(each.name, each.default) for each in fields(ReceiverFaults)})
    receiver.require_fit(sampling, count, scan.readouts, scan.samples)
    slips = Slips.drawn(count, lost_readouts, extra_readouts, slip_rng)
    clean, stored = misstate(fault, size, scan) if fault in TRAJECTORY_FAULTS else (scan, scan)
    truth = misstated_truth(fault, size, scan)
    if delay is not None:
        lag = Delay.checked(delay, sampling, scan.samples, fault)
        stored, truth = stored.replace(coord=(-lag).applied(stored.coord, scan.img_shape)), [*truth, lag.truth()]
    error = draw_misorder(stored.frames, stored.readouts, stored.samples, rng, **errors)
    stored, received = receiver.applied(stored, partial(_noise_like, scan), receiver_rng)
    stored = _mislabelled(fault, size, stored, rng)
    error = _among_present(error, stored.present)
    corrections = (*truth, *slips.truth(), *received)
    return Scrambled(error.stored(slips.applied(stored)), clean, error.perm, error.reversed, error.offset, corrections)


def _mislabelled(fault: str | None, size: float, scan: Scan, rng: np.random.Generator) -> Scan:
    if fault is None or fault in TRAJECTORY_FAULTS:
        return scan
    if fault == "frame-order":
        order = rng.permutation(scan.frames)
        return scan.replace(ksp=scan.ksp[order], coord=scan.coord[order], present=scan.present[order])
    if fault == "swapped-loops" and not scan.present.all():
        raise InputError("fault 'swapped-loops' needs the same number of readouts in all frames")
    ksp, coord = faults.mislabel(fault, size, scan.ksp, scan.coord, rng)
    return scan.replace(ksp=ksp, coord=coord)


def _noise_like(scan: Scan, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """As strong in each coil as the noise scan, or else as the outermost tenth of the samples."""
    quiet = scan.noise
    if quiet is None:
        radius = np.linalg.norm(scan.coord / scan.img_shape, axis=-1)
        outermost = (radius >= np.quantile(radius[scan.present], 0.9)) & scan.present[..., None]
        quiet = scan.ksp.swapaxes(0, 1)[:, outermost]
    return np.asarray(np.sqrt(np.mean(np.abs(quiet) ** 2, axis=1, keepdims=True) / 2) * complex_normal(shape, rng))


def _among_present(error: Misorder, present: np.ndarray) -> Misorder:
    """The error with absent readouts taken out of its cycles, since their places have no coordinates."""
    movable = present if error.perm.ndim == 2 else np.asarray(present[present.any(axis=1)].all(axis=0))
    movable = movable.repeat(error.perm.shape[-1] // present.shape[1], axis=-1)
    perm = np.where(movable, error.perm, np.arange(movable.shape[-1]))
    while (stranded := movable & ~np.take_along_axis(movable, perm, -1)).any():
        perm = np.where(stranded, np.take_along_axis(error.perm, perm, -1), perm)
    return replace(error, perm=perm, reversed=error.reversed & movable)
