"""Readouts that hold only noise, where others at the same point of k-space hold a strong signal."""

import numpy as np

from ...scan import counted
from ..finding import Fault
from ..part import Part
from ..stream import Stream
from .angle_rules import stated_rule
from .angles import turns
from .correction import Correction, Fitting, Situation, Values

KIND = "readouts that hold only noise"
_SAMPLES = 15  # about the centre of each readout
_CHANCE = 5.0  # standard deviations of the mean power of noise
_LOUD = 3.0  # times the most that noise reaches: what the readout should have had
_MATTERS = 10.0  # the same. Below it, a readout that is faint by nature could pass for a silent one


def evident(now: Situation) -> Correction | None:
    """Among lines that are not yet in order, a quiet one may belong further out."""
    fault = _find(now.part) if now.part.places.distance is None else None
    return now.mending(fault, undo, 0) if fault else None


def measure(fitting: Fitting) -> Fault | None:
    return _find(fitting.before)


def _find(part: Part) -> Fault | None:
    places, readouts = part.places, part.readouts
    samples = places.central_samples(_SAMPLES)
    quiet = readouts.noise * (1 + _CHANCE / np.sqrt(len(samples) * readouts.values.shape[-1]))
    level = readouts.power[:, :, samples].mean(axis=-1)
    expected = _expected(part, level, readouts.present & (level < quiet), _LOUD * quiet)
    if not (silent := expected > _LOUD * quiet).any():
        return None
    found = np.column_stack(np.divmod(part.numbers[silent], part.scan.readouts))
    first = f"readout {found[0, 1]} of frame {found[0, 0]}"
    sentence = f"There is only noise in {counted(len(found), 'readout')}, starting with {first}."
    turn, leading = 0.0, int(silent.ravel().argmin()) * (part.numbers[0, 0] == 0)
    if leading and places.coord.shape[-1] == 2 and not places.fixed and turns(part):
        turn = -leading * stated_rule(part.stream.angles).step
        sentence += " Those at the very start are taken for noise scans, so the angles start after them."
    values = {"readouts": found.tolist(), "turn_degrees": float(np.degrees(turn))}
    return Fault(KIND, sentence, values, matters=bool(expected.max() > _MATTERS * quiet))


def _expected(part: Part, level: np.ndarray, asked: np.ndarray, least: float) -> np.ndarray:
    """The power that the `asked` readouts should have, by their copies and also by the nearest in their own frame.

    A contrast may pass through zero, and the object's shape may leave a line empty, so one alone counts for less.
    """
    places, present, brightness = part.places, part.readouts.present, part.readouts.strength**2
    # Readouts are copies if they pass the centre in one plane, or are the same line.
    point = np.rint(2 * places.coord[:, :, places.radius.argmin()] * (places.distance is not None)).astype(int)
    key, expected = point @ 8192 ** np.arange(point.shape[-1]), np.zeros(level.shape)
    if not (loud := present & (level > least)).any():
        return expected
    for frame, slot in np.argwhere(asked & (np.isin(key, key[loud]) | (places.frames == 1))):
        others = present.copy()
        others[frame, slot] = False
        copies, beside = np.nonzero(others & (key == key[frame, slot])), np.flatnonzero(others[frame])
        if beside.size:
            apart = np.linalg.norm(point[frame, beside] - point[frame, slot], axis=-1)
            in_frame = np.quantile(level[frame, beside[apart <= np.sort(apart)[:2][-1]]], 0.4, method="lower")
            # Brighter frames are scaled down, but fainter ones not up, since their noise would be too.
            in_time = level[copies] * (brightness[frame] / brightness[copies[0]]).clip(max=1)
            between = np.count_nonzero(apart <= 2) > 1  # with no copy, only the lines on both sides can speak
            expected[frame, slot] = min(np.median(in_time), in_frame) if in_time.size else between * in_frame / _MATTERS
    return expected


def undo(stream: Stream, values: Values) -> Stream:
    stream = stream.without(np.isin(stream.numbers, np.dot(values["readouts"], [stream.readouts, 1])))
    return stream.turned(np.radians(values["turn_degrees"])) if values["turn_degrees"] else stream
