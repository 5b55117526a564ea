"""Spokes that start at the centre of k-space, where the trajectory has them cross it."""

from dataclasses import replace

import numpy as np

from ..finding import Fault
from ..stream import Stream
from .correction import NUMBER_COST, Correction, Fitting, Situation, Values

KIND = "half spokes"
_START = 1 / 8  # of a readout
_CLEARLY = 10.0  # times the power at the stated centre


def evident(now: Situation) -> Correction | None:
    places = now.part.places
    if places.distance is not None or not places.symmetric:
        return None
    profile = now.part.readouts.power.mean(axis=(0, 1))
    peak = int(profile.argmax())
    if peak > _START * places.samples or profile[peak] < _CLEARLY * profile[places.radius.argmin()]:
        return None
    return now.mending(_fault({"centre_sample": peak}), undo, NUMBER_COST, relabels=True)


def measure(fitting: Fitting) -> Fault | None:
    return _fault(fitting.values) if fitting.values else None


def undo(stream: Stream, values: Values) -> Stream:
    """They keep their direction and their reach."""
    count, centre = stream.coord.shape[2], values["centre_sample"]
    first, last = stream.coord[:, :, :1], stream.coord[:, :, -1:]
    along = (np.arange(count, dtype=np.float32)[:, None] - centre) * count / (2 * (count - centre) * (count - 1))
    return replace(stream, coord=np.where(first == last, first, along * (last - first)))


def _fault(values: Values) -> Fault:
    sentence = f"The readouts are half spokes, which leave the centre of k-space at sample {values['centre_sample']}."
    return Fault(KIND, sentence, values)
