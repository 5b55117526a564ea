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
_QUIET = 3.0  # times the noise. The mean over several samples and channels hardly ever passes it
_LOUD = 10.0  # times the readout's own power: what it should have had


def evident(now: Situation) -> Correction | None:
    """Among lines that are not yet in order, a quiet one may belong further out."""
    fault = _find(now.part) if now.part.places.distance is None else None
    return now.mending(fault, undo, 0) if fault else None


def measure(fitting: Fitting) -> Fault | None:
    return _find(fitting.before)


def _find(part: Part) -> Fault | None:
    places, readouts = part.places, part.readouts
    level = readouts.envelope[:, :, places.radius.argmin()]
    # Readouts share a point if they pass the centre in one plane, or are the same line.
    point = np.rint(2 * places.coord[:, :, places.radius.argmin()] * (places.distance is not None)).astype(int)
    _, group = np.unique(point.reshape(level.size, -1) @ 8192 ** np.arange(point.shape[-1]), return_inverse=True)
    relative, group = level / readouts.strength[:, None] ** 2, group.reshape(level.shape)
    silent = readouts.present & (level < _QUIET * readouts.noise)
    for one in np.unique(group[silent]):
        members = (group == one) & readouts.present
        # A faint frame may have nothing to show. The noise of faint frames says nothing about a bright one.
        expected = np.minimum(np.median(relative[members]) * readouts.strength[:, None] ** 2, np.median(level[members]))
        for frame in np.flatnonzero(members.sum(axis=1) > 2):
            expected[frame] = np.median(level[frame, members[frame]])
        silent &= ~members | ((expected > _LOUD * _QUIET * readouts.noise) & (members.sum() > 2))
    if places.distance is not None:  # a line that only some contrasts light up has quiet neighbours too
        for frame, slot in np.argwhere(silent):
            others = np.flatnonzero(readouts.present[frame] & ~silent[frame])
            nearest = others[np.argsort(np.linalg.norm(point[frame, others] - point[frame, slot], axis=-1))[:2]]
            silent[frame, slot] = level[frame, nearest].max(initial=0) > _LOUD * readouts.noise
    if not silent.any():
        return None
    found = np.column_stack(np.divmod(part.numbers[silent], part.scan.readouts))
    first = f"readout {found[0, 1]} of frame {found[0, 0]}"
    sentence = f"There is only noise in {counted(len(found), 'readout')}, starting with {first}."
    turn, leading = 0.0, int(silent.ravel().argmin()) * (part.numbers[0, 0] == 0)
    if leading and places.coord.shape[-1] == 2 and not places.fixed and turns(part):
        turn = -leading * stated_rule(part.stream.angles).step
        sentence += " Those at the very start are taken for noise scans, so the angles start after them."
    return Fault(KIND, sentence, {"readouts": found.tolist(), "turn_degrees": float(np.degrees(turn))})


def undo(stream: Stream, values: Values) -> Stream:
    stream = stream.without(np.isin(stream.numbers, np.dot(values["readouts"], [stream.readouts, 1])))
    return stream.turned(np.radians(values["turn_degrees"])) if values["turn_degrees"] else stream
