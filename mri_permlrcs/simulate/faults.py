"""Errors that no permutation of a frame's readouts explains."""

import math

import numpy as np

from ..errors import InputError
from .choices import DEFAULT_FAULT_SIZES, FAULTS, require_choice


def checked_size(fault: str | None, size: float | None, sampling: str, samples: int) -> float:
    """The size of the fault, once it is known to be possible with this sampling."""
    if fault is not None:
        require_choice("fault", fault, FAULTS)
        if sampling not in FAULTS[fault]:
            raise InputError(f"fault {fault!r} needs sampling {' or '.join(FAULTS[fault])}, not {sampling!r}")
    if size is None:
        size = DEFAULT_FAULT_SIZES.get(fault or "", 0.0)
    elif fault not in DEFAULT_FAULT_SIZES:
        raise InputError(f"fault size applies only to the faults {', '.join(DEFAULT_FAULT_SIZES)}")
    if not math.isfinite(size) or (fault == "stuck-counter" and not 0 < size < 1):
        raise InputError(f"fault size must be finite, and between 0 and 1 for a stuck counter, not {size}")
    if fault == "gradient-delay" and abs(size) > samples / 8:
        raise InputError(f"a gradient delay of {size} samples is more than an eighth of the readout")
    return size


def delayed(coord: np.ndarray, delay: float, *, from_rest: bool = False) -> np.ndarray:
    """Where the samples lie if the gradients lag. `from_rest`, no gradient plays before the readout starts."""
    samples = coord.shape[2]
    time = (np.arange(samples) - delay).clip(min=0 if from_rest else -np.inf)
    before = np.floor(time).astype(int).clip(0, samples - 2)
    step = coord[:, :, before + 1] - coord[:, :, before]
    return (coord[:, :, before] + (time - before)[:, None] * step).astype(np.float32)


def mislabel(
    fault: str | None, size: float, ksp: np.ndarray, coord: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The data and the coordinates as a wrong counter or loop stores them."""
    frames, coils, readouts, samples = ksp.shape
    match fault:
        case "running-index":
            coord = coord.copy()
            if coord.shape[-1] != 2:
                raise InputError("fault 'running-index' needs a 2D series")
            coord[..., 0] = (np.arange(readouts) - readouts // 2)[:, None]
        case "stuck-counter":
            last_good = max(readouts - 1 - math.ceil(size * readouts), 0)
            coord = coord[:, np.minimum(np.arange(readouts), last_good)]
        case "swapped-loops":
            acquired = ksp.transpose(2, 0, 1, 3).reshape(frames, readouts, coils, samples)
            ksp = np.ascontiguousarray(acquired.swapaxes(1, 2))
        case "frame-order":
            order = rng.permutation(frames)
            ksp, coord = ksp[order], coord[order]
    return ksp, coord
