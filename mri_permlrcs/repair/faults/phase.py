"""A phase for each readout, as from an unstable receiver or a failed shift of the field of view."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..judge import Fit, Judgement
from ..part import Part
from .correction import Correction, Situation

_PHASE_COST = 3.0  # nats to state a phase to 20 degrees
_ROUNDS = 4
_GROUP = 4  # columns over which the relation of two lines hardly changes
_MOST_MOTION = 0.125  # of the field of view
_STEADY = 0.4  # radians, as a root mean square. Breathing leaves up to half as much beside its ramp


def propose(now: Situation) -> Iterator[Correction]:
    shared = now.part.places.fixed and _spread(now.judgement.fits[-1]) < _STEADY

    def fit_with(phases: np.ndarray) -> Fit:
        judgement = Judgement(_steadied(now.part, now.as_stored(phases)), now.judgement.sources)
        return judgement.by_slot if shared else judgement.fits[-1]

    fit = now.judgement.by_slot if shared else now.judgement.fits[-1]
    if _spread(fit) < _STEADY:
        return
    # An object that shifts between frames gives the lines a ramp of phase, and is no fault of the scan.
    if fit.signals.other_frames and (lines := now.part.places.lines) is not None:
        ramps, shifted = np.zeros(lines.shape[:2]), fit
        for _ in range(2 * _ROUNDS):
            shifted = fit_with(ramps := ramps + _ramps(_overlap(shifted), lines[..., -1]) / 2)
        if _spread(shifted) < _STEADY:
            return
    phases = _first_guess(now, fit)
    for _ in range(_ROUNDS):  # half steps, since each readout's neighbours move too
        phases = phases + np.angle(_overlap(fit_with(phases))) / 2
    spread = np.degrees(np.angle(np.exp(1j * phases) * np.exp(-1j * phases).sum(axis=1, keepdims=True)).std())
    yield Correction(
        "readout phase",
        f"Each readout has a phase of its own, {spread:.0f} degrees on average, as from an unstable receiver or a "
        "failed shift of the field of view. That gives ghosts or streaks.",
        partial(_steadied, phases=now.as_stored(phases)),
        _PHASE_COST * fit.correlation.size,
        values={"spread_degrees": float(spread)},
    )


def _overlap(fit: Fit) -> np.ndarray:
    """The complex correlation of each readout with its prediction."""
    return np.vecdot(fit.predicted.view(np.complex64), fit.units(fit.values).view(np.complex64))


def _spread(fit: Fit) -> float:
    """The root mean square of the readouts' phases, beyond what chance gives."""
    overlap = _overlap(fit)
    excess = np.mean(overlap.imag**2 + overlap.real.clip(max=0) ** 2) - 1 / fit.freedom
    return float(np.sqrt(max(excess, 0) / max(np.mean(np.abs(overlap) ** 2), 1e-12)))


def _ramps(overlap: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """For each frame, the phases of the shift that brings its lines nearest to their predictions."""
    ramps = 2 * np.pi * lines[..., None] * np.linspace(-_MOST_MOTION, _MOST_MOTION, 8 * np.abs(lines).max() + 1)
    best = np.abs(overlap[:, None] @ np.exp(-1j * ramps)).argmax(axis=2, keepdims=True)
    return np.take_along_axis(ramps, best, 2)[..., 0]


def _first_guess(now: Situation, fit: Fit) -> np.ndarray:
    """(frames or 1, places). Predictions from readouts whose phases are all wrong would not show the way."""
    places, values = fit.signals.places, now.judgement.arranged.readouts.values
    if places.distance is None:  # all readouts pass the centre of k-space, and should agree there
        centre = values[:, :, places.radius.argmin()]
        return np.angle(np.vecdot(np.linalg.svd(centre, full_matrices=False)[2][:, :1], centre))
    if not places.fixed or places.lines is None or places.slots < 3 or fit.values.shape[3] < _GROUP:
        return np.zeros(places.slots)
    # Each line relates to the next as all lines do, up to their phases.
    lines = fit.values[places.sequence, :, 0, : fit.values.shape[3] // _GROUP * _GROUP].swapaxes(0, 1)
    lines = lines.reshape(*lines.shape[:2], -1, _GROUP, lines.shape[-1])
    relations = (lines[:, :-1].conj().mT @ lines[:, 1:]).reshape(len(lines) * (places.slots - 1), -1)
    steps = relations @ relations[np.linalg.norm(relations, axis=1).argmax()].conj()
    for _ in range(_ROUNDS):
        steps = relations @ (relations.conj().T @ (steps / np.abs(steps).max().clip(1e-20)))
    steps = np.angle(steps * steps.sum().conj()).reshape(len(lines), -1)
    return np.insert(steps.cumsum(axis=1), 0, 0, axis=1)[:, np.argsort(places.sequence)]


def _steadied(part: Part, phases: np.ndarray) -> Part:
    return part.holding(part.readouts.values * np.exp(-1j * phases).astype(np.complex64)[..., None, None])
