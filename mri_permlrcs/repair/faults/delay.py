"""Gradient delays: each sample lies S dk/dn from where the trajectory says, with S a symmetric matrix in samples."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.fft

from ..part import Part
from .central import CentralFit, at_points
from .correction import NUMBER_COST, Correction, Situation

_MOST_DELAY = 4  # samples that the peak is sought from the centre
_GROSS = 0.7  # of the misfit: half of its energy
_CLEAR = 0.95  # of the misfit; three numbers gain up to a few percent by fitting motion


def propose(now: Situation) -> Iterator[Correction]:
    part = now.judgement.arranged
    if part.places.lines is not None or part.places.samples < 4:
        return
    if not (fit := CentralFit(part)).is_determined:
        yield from _one_delay(now)
        return
    velocity = np.gradient(fit.points, axis=-1)

    def delayed(delays: np.ndarray, samples: tuple = ()) -> np.ndarray:
        (along_x, along_y, cross), x, y = delays, velocity[samples].real, velocity[samples].imag
        return np.asarray(
            fit.points[samples] + along_x * x + cross * y / fit.aspect + 1j * (along_y * y + cross * x * fit.aspect)
        )

    # Where the signal peaks does not depend on the order, so it is a start also among shuffled readouts.
    near = np.abs(np.arange(part.places.samples) - (centre := part.places.radius.argmin())) <= _MOST_DELAY
    late = (part.readouts.power.mean(axis=(0, 1)) * near).argmax() - centre
    start = min((np.array([d, d, 0.0]) for d in {0, -late}), key=lambda d: fit.misfit(delayed(d, fit.chosen)))
    delays = fit.steer(partial(delayed, samples=fit.chosen), start, step=0.02)
    left = fit.misfit(delayed(delays, fit.chosen)) / max(fit.misfit(fit.points[fit.chosen]), 1e-30)
    if 0 < left < _CLEAR:
        x, y, cross = -delays
        yield Correction(
            "gradient delay",
            f"The gradients lag by {x:.2f} samples along x and {y:.2f} along y. Correct the trajectory.",
            partial(at_points, points=delayed(delays)),
            # Spiral arms are all bent alike, and disagree only at the very centre, which the judge leaves out.
            3 * NUMBER_COST + len(fit.data) * np.log(left) * (left < _GROSS),
            relabels=left < _GROSS,
            values={"x_samples": float(x), "y_samples": float(y), "cross_samples": float(cross)},
        )


def _one_delay(now: Situation) -> Iterator[Correction]:
    """For EPI with its trajectory, which has few samples near the centre: one delay for both axes, by trial."""
    if now.part.places.distance is None or not now.part.places.fixed or now.judgement.sources.ndim > 1:
        return
    basis = replace(now.part, places=now.part.places.of_one_frame, readouts=now.part.readouts.basis)

    def total(lag: float) -> float:
        return now.judgement.by_slot.total_of(_earlier(basis, lag).by_slot.values[now.judgement.sources])

    if abs(lag := max(np.arange(-_MOST_DELAY, _MOST_DELAY + 0.1, 0.25), key=total)) > 0:
        yield Correction(
            "gradient delay",
            f"The gradients lag by about {lag:.1f} samples. Correct the trajectory.",
            partial(_earlier, lag=lag),
            NUMBER_COST,
            values={"x_samples": float(lag), "y_samples": float(lag), "cross_samples": 0.0},
        )


def _earlier(part: Part, lag: float) -> Part:
    ramp = np.exp(2j * np.pi * lag * scipy.fft.fftfreq(part.places.samples)).astype(np.complex64)
    return part.holding(scipy.fft.ifft(scipy.fft.fft(part.readouts.values, axis=2) * ramp[:, None], axis=2))
