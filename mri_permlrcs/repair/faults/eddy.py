"""A phase that follows the direction of each spoke, as B0 eddy currents or a mistimed shift of the field of view give.

At the centre of k-space a gradient delay gives the same, so the two are fitted together.
"""

from dataclasses import replace

import numpy as np

from ..finding import Fault
from ..stream import Stream
from .correction import Fitting, Values
from .delay import SIGNIFICANT_ALONE, spoke_shifts

KIND = "eddy-current phase"
_LEAST = 0.02  # radians: less adds under 1% of error to an image
_MATTERS = 0.1  # the same: shading and streaks show from here on


def measure(fitting: Fitting) -> Fault | None:
    part = fitting.undone(None)
    if not part.places.straight or part.places.rows is not None or part.places.samples < 4:
        return None
    if not ((fit := part.central).is_determined and fit.is_planar):
        return None
    angles = part.stream.angles[fit.chosen[:2]]
    shifts, turns = spoke_shifts(angles, fit.points.shape[1]), np.zeros((5, len(angles)))
    turns[3:] = np.cos(angles), np.sin(angles)
    found, covariance = fit.steer(lambda some: fit.points + np.tensordot(some[:3], shifts, 1), np.zeros(5), turns=turns)
    size = float(np.linalg.norm(phases := found[3:]))
    if size < _LEAST or phases @ np.linalg.pinv(covariance[3:, 3:]) @ phases < SIGNIFICANT_ALONE**2:
        return None
    x, y = np.degrees(phases).tolist()
    sentence = f"Eddy currents turn the phase of the spokes, by {x:.1f} degrees along x and {y:.1f} along y."
    return Fault(KIND, sentence, {"x_degrees": x, "y_degrees": y}, matters=size > _MATTERS)


def undo(stream: Stream, values: Values) -> Stream:
    phases = np.radians(values["x_degrees"] * np.cos(stream.angles) + values["y_degrees"] * np.sin(stream.angles))
    return replace(stream, values=stream.values * np.exp(-1j * phases).astype(np.complex64)[..., None, None])
