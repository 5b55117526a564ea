"""How near the faults that were found are to those that were inflicted."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..repair.finding import Fault

Values = dict[str, Any]


def fault_scores(true: Sequence[Fault], found: Sequence[Fault]) -> dict[str, float]:
    """A kind's own scores are given only if it was both inflicted and found."""
    wanted, named = ({each.kind: each.values for each in faults if each.kind} for faults in (true, found))
    scores = {
        "faults_found": len(wanted.keys() & named.keys()) / len(wanted),
        "false_faults": float(len(named.keys() - wanted.keys())),
    }
    for kind, compare in _COMPARISONS.items():
        if wanted.get(kind) and named.get(kind):
            scores |= compare(wanted[kind], named[kind])
    return scores


def _wrapped(degrees: Any) -> np.ndarray:
    return np.asarray((np.asarray(degrees) + 180) % 360 - 180)


def _delay(true: Values, found: Values) -> dict[str, float]:
    """Spokes have one spacing of their samples, so their error is also given in cycles per field of view."""
    error = max(abs(found.get(name, 0) - value) for name, value in true.items())
    cycles, samples = (np.hypot(found.get(f"x_{unit}", 0), found.get(f"y_{unit}", 0)) for unit in ("cycles", "samples"))
    return {"delay_error_samples": error} | ({"delay_error_cycles": float(error * cycles / samples)} if cycles else {})


def _angle_step(true: Values, found: Values) -> dict[str, float]:
    """The sense of rotation only mirrors the image, so no data show it."""
    errors = _wrapped(found["step_degrees"] * np.array([1, -1]) - true["step_degrees"])
    return {"step_error_degrees": float(np.abs(errors).min())}


def _slips(true: Values, found: Values) -> dict[str, float]:
    return {"slips_right": _overlap(*(np.column_stack([each["readouts"], each["slips"]]) for each in (true, found)))}


def _ghost(true: Values, found: Values) -> dict[str, float]:
    """Which polarity counts as right is a choice, and the other choice turns both signs."""
    signs = np.array([1, -1])
    shifts = np.abs(signs * found["shift_samples"] - true["shift_samples"])
    phases = np.abs(_wrapped(signs * found["phase_degrees"] - true["phase_degrees"]))
    nearer = np.argmin(180 * shifts + phases)  # a shift of one sample is 180 degrees at the image's edge
    shift, phase = shifts[nearer], phases[nearer]
    return {"ghost_shift_error_samples": float(shift), "ghost_phase_error_degrees": float(phase)}


def _readout_phase(true: Values, found: Values) -> dict[str, float]:
    """A phase that all readouts of a frame share is one of its image."""
    wanted, given = np.array(true["phases_degrees"]), np.array(found["phases_degrees"])
    phases, (frame, readout) = np.zeros(wanted.shape), divmod(found.get("first_readout", 0), wanted.shape[1])
    phases[frame : None if len(given) == 1 else frame + len(given), readout : readout + given.shape[1]] = given
    turns = np.exp(1j * np.radians(phases - wanted))
    errors = np.degrees(np.angle(turns * turns.sum(axis=1, keepdims=True).conj()))
    return {"readout_phase_error_degrees": float(np.sqrt(np.mean(errors**2)))}


def _eddy_phase(true: Values, found: Values) -> dict[str, float]:
    return {"eddy_phase_error_degrees": float(np.hypot(*(found[name] - value for name, value in true.items())))}


def _overlap(true: Any, found: Any) -> float:
    """The places that are in both lists, over those that are in either."""
    wanted, named = ({tuple(place) for place in places} for places in (true, found))
    return len(wanted & named) / len(wanted | named)


_COMPARISONS: dict[str, Callable[[Values, Values], dict[str, float]]] = {
    "gradient delay": _delay,
    "wrong angle step": _angle_step,
    "lost or extra readouts": _slips,
    "odd-even mismatch": _ghost,
    "readout phase": _readout_phase,
    "eddy-current phase": _eddy_phase,
    "spikes": lambda true, found: {"spikes_right": _overlap(true["samples"], found["samples"])},
    "readouts that hold only noise": lambda true, found: {
        "noise_readouts_right": _overlap(true["readouts"], found["readouts"])
    },
}
