"""Gradient delays: each sample lies S dk/dn from where the trajectory says, with S a symmetric matrix in samples."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .central import CentralFit, at_points
from .correction import NUMBER_COST, Correction, Situation

_MOST_DELAY = 4  # samples that the peak is sought from the centre
_GROSS = 0.7  # of the misfit: half of its energy
_CLEAR = 0.95  # of the misfit; three numbers gain up to a few percent by fitting motion


def propose(now: Situation) -> Iterator[Correction]:
    part = now.judgement.arranged
    if part.places.lines is not None or part.places.samples < 4 or not (fit := CentralFit(part)).is_determined:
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
