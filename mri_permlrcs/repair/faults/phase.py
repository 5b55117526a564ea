"""A phase for each readout, as from an unstable receiver or a failed shift of the field of view."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from ...model.heldout.covariance import temporal_covariance
from ...model.heldout.likelihood import spatial_misfit, temporal_misfit
from ...scan import Scan
from ..finding import Fault
from ..judge import Fit, Judgement
from ..part import Part, frame_runs
from ..stream import Stream, wrapped
from .correction import Correction, Fitting, Situation, Values
from .smooth_phase import anchored, likeliest_ramp

KIND = "readout phase"
_PHASE_COST = 2.0  # nats to state a phase to 20 degrees, if they spread by 40
_SCATTER_COST = 0.3  # nats more for each, if they may be anywhere
_MOST_ROUNDS = 10
_DAMPING = 0.7  # each readout's neighbours move too
_SETTLED = 0.02  # radians
_MOST_STEPS = 60
_COLUMNS = 48
_CENTRE = 0.5  # cycles per field of view
_GROUP = 4  # columns over which the relation of two lines hardly changes
_MOST_MOTION = 0.125  # of the field of view
_EVIDENT = 0.45  # radians: half as much again as motion leaves
_LOUD = 30.0  # times the noise, which then gives under a third of that
_STEADY = 0.3  # radians, as a root mean square. Breathing leaves up to 0.2 beside its ramp


def evident(now: Situation) -> Correction | None:
    """Spokes show their phases at the centre of k-space, in any order. Those of fixed spokes hide from the judge.

    Others are left to it, since phases that are taken out before a delay take up a part of it.
    """
    part = now.part
    if part.places.distance is not None or not part.places.fixed:
        return None
    centre = part.readouts.power.mean(axis=(0, 1)).argmax()
    power, phases = part.readouts.power[:, :, centre], _centre_phases(part)
    # A delay or an eddy current gives a phase that changes smoothly with the angle, so neighbours are compared.
    turns = np.take_along_axis(np.sqrt(power) * np.exp(1j * phases), np.argsort(part.stream.angles), 1)
    pairs = turns[:, 1:] * turns[:, :-1].conj()
    if pairs.real.sum() >= np.cos(_EVIDENT) ** 2 * np.abs(pairs).sum() or power.mean() < _LOUD * part.readouts.noise:
        return None
    return now.if_gaining(now.mending(_fault(part, phases), undo, 0))


def propose(now: Situation) -> Iterator[Correction]:
    if now.has(KIND):
        return
    part, shared = now.judgement.arranged, _is_shared(now.judgement)
    fit = now.judgement.by_slot if shared else now.judgement.fits[-1]
    if _spread(fit) < _STEADY:
        return
    # An object that shifts between frames gives the lines a ramp of phase, and is no fault of the scan.
    if fit.signals.other_frames and (lines := part.places.lines) is not None:
        ramps, shifted = np.zeros(lines.shape[:2]), fit
        for _ in range(_MOST_ROUNDS):
            shifted = _fit(part, ramps := ramps + _ramps(_overlap(shifted), lines[..., -1]) / 2, shared)
        if _spread(shifted) < _STEADY:
            return
    yield now.mending(_fault(part, _from_best_start(part, fit, shared)), undo, _PHASE_COST * fit.correlation.size)


def measure(fitting: Fitting) -> Fault | None:
    whole, phases = fitting.undone(None), []
    for frames in frame_runs(whole.places.frames, whole.places.slots, whole.places.samples):
        part = whole.within(frames)
        if part.places.distance is None and part.central.is_determined:
            found = _by_centre(part)
        else:
            shared = _is_shared(judgement := Judgement(part, np.arange(part.places.slots)))
            found = _from_best_start(part, judgement.by_slot if shared else judgement.fits[-1], shared)
            if part.places.lines is not None and part.places.lines.shape[-1] == 1:
                found = anchored(_by_likelihood(part, found), found, part.places.lines[..., 0])
        found = np.broadcast_to(found, part.places.valid.shape)
        phases.append(found if (found == found[0]).all() else found + _frame_phases(_steadied(part, found)))
    fault = _fault(whole, np.vstack(phases))
    return fault if np.radians(fault.values["spread_degrees"]) > _STEADY else None


def undo(stream: Stream, values: Values) -> Stream:
    phases = np.radians(values["phases_degrees"])
    frames, slots = np.divmod(stream.numbers - values["first_readout"], stream.readouts)
    known = (frames >= 0) & ((frames < len(phases)) | (len(phases) == 1)) & (slots < phases.shape[1])
    turn = np.exp(-1j * known * phases[frames % len(phases), slots % phases.shape[1]]).astype(np.complex64)
    return replace(stream, values=stream.values * turn[..., None, None])


def turned_further(fault: Fault, phases: np.ndarray, scan: Scan) -> Fault:
    """`phases` (frames, readouts) are those that its correction leaves in the lines of `scan`."""
    before = np.radians(fault.values["phases_degrees"])
    total = wrapped(anchored(before + phases, before, np.rint(scan.coord[:, :, 0, 0]).astype(int)))
    return replace(fault, values=fault.values | {"phases_degrees": np.degrees(total).round(2).tolist()})


def _fault(part: Part, phases: np.ndarray) -> Fault:
    phases = wrapped(np.atleast_2d(phases))
    phases = phases[: 1 if (phases == phases[0]).all() else None]
    spread = np.degrees(np.angle(np.exp(1j * phases) * np.exp(-1j * phases).sum(axis=1, keepdims=True)).std())
    values = {"spread_degrees": float(spread), "first_readout": int(part.numbers[0, 0])}
    return Fault(
        KIND,
        f"Each readout has a phase of its own, {spread:.0f} degrees on average, as from an unstable receiver or a "
        "failed shift of the field of view. That gives ghosts or streaks.",
        values | {"phases_degrees": np.degrees(phases).round(2).tolist()},
    )


def _is_shared(judgement: Judgement) -> bool:
    """Whether all frames have the same phases."""
    return judgement.part.places.fixed and _spread(judgement.fits[-1]) < _STEADY


def _fit(part: Part, phases: np.ndarray, shared: bool) -> Fit:
    judgement = Judgement(_steadied(part, phases), np.arange(part.places.slots))
    return judgement.by_slot if shared else judgement.fits[-1]


def _from_best_start(part: Part, fit: Fit, shared: bool) -> np.ndarray:
    """A chain from line to line needs no start, but wanders where few coils cannot show it. So it must gain clearly."""
    found = _by_prediction(part, guess := _first_guess(part, fit), shared)
    if part.places.distance is None or not guess.any():
        return found
    near = _by_prediction(part, 0 * guess, shared)
    chained, stored = (Judgement(_steadied(part, one), np.arange(part.places.slots)) for one in (found, near))
    return found if chained.advantage(stored) > _SCATTER_COST * found.size else near


def _by_prediction(part: Part, phases: np.ndarray, shared: bool) -> np.ndarray:
    for _ in range(_MOST_ROUNDS):
        overlap = _overlap(_fit(part, phases, shared))
        phases = phases + _DAMPING * np.angle(overlap)
        if np.average(np.angle(overlap) ** 2, weights=np.abs(overlap) ** 2 + 1e-12) < _SETTLED**2:
            break
    return phases


def _by_centre(part: Part) -> np.ndarray:
    """All readouts pass the centre of k-space, and agree there whatever moves. The image says how they near it."""
    phases, coord = _centre_phases(part), part.places.coord
    near = np.nonzero(part.central.inside & (np.linalg.norm(coord, axis=-1) < 2 * _CENTRE + part.places.radius.min()))
    weights = np.exp(-np.sum(coord[near] ** 2, axis=-1) / _CENTRE**2)
    for _ in range(2):
        steadied = _steadied(part, phases)
        fit, measured = steadied.central, steadied.readouts.values[near]
        predicted = fit.waves(coord[near]) @ fit.stated.image * fit.courses[near[0]]
        own = np.zeros((len(phases), measured.shape[1]), complex)  # what the frame has beyond the mean image
        np.add.at(own, near[0], weights[:, None] * (measured - predicted))
        predicted += own[near[0]] / np.bincount(near[0], weights)[near[0], None]
        overlap = np.zeros(phases.shape, complex)
        np.add.at(overlap, near[:2], weights * np.vecdot(predicted, measured))
        phases = phases + np.angle(overlap)
    return phases


def _by_likelihood(part: Part, phases: np.ndarray) -> np.ndarray:
    """Frames that agree with each other can still share a wrong phase of each line, which its neighbours show."""
    places, steadied = part.places, _steadied(part, phases)
    if places.fixed and phases.shape[0] == places.frames > 1 and phases.ndim > 1:
        lines, spread = _hybrid(steadied, places.sequence), np.s_[:, np.argsort(places.sequence)]
        phases = phases + _descend(lines, (spatial_misfit, temporal_misfit), phases[:, places.sequence])[spread]
        return phases
    distinct, line = places.distinct_lines
    table = np.zeros(
        (1, np.ptp(distinct) + 1, *(merged := _hybrid(steadied.merged_lines(), slice(None))).shape[2:]), np.complex64
    )
    table[:, rows := distinct[:, 0] - distinct.min()] = merged
    turns = np.zeros(table.shape[1], complex)
    np.add.at(turns, rows[line], np.broadcast_to(np.exp(1j * phases), line.shape))
    return np.asarray(phases + _descend(table, (spatial_misfit,), np.angle(turns)[None])[0, rows[line]])


def _frame_phases(part: Part) -> np.ndarray:
    """(frames, 1): those that leave the frames real multiples of each other, since a contrast may change its sign."""
    signals = part.by_frame
    squares = np.linalg.eigh(temporal_covariance(signals.values, signals.cells, alike=False) ** 2)[1][:, -1:]
    return np.asarray(np.angle(squares * squares.sum().conj()) / 2)


def _hybrid(part: Part, slots: np.ndarray | slice) -> np.ndarray:
    return np.fft.ifft(part.readouts.values[:, slots][:, :, part.places.central_samples(_COLUMNS)], axis=2)


def _descend(lines: np.ndarray, misfits: tuple[Callable, ...], taken: np.ndarray) -> np.ndarray:
    """The phases that are left in `lines`, from which `taken` are gone. Of those that fit alike, the least in all."""

    # Smooth changes of phase hardly change the fit, so a descent needs steps of its own for them.
    frames, count = taken.shape
    waves = np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(count)) / count)
    smooth = waves / np.sqrt(frames) / (0.02 + np.arange(count) / count)
    centre = np.angle(np.exp(1j * taken).sum(axis=1, keepdims=True))
    # As likely as the spread of the phases makes it: the concentration of a von Mises distribution.
    alike = np.cos(taken - centre).mean()
    prior = alike * (2 - alike**2) / (1.01 - alike**2)

    def phases_of(flat: np.ndarray) -> np.ndarray:
        return np.asarray(flat[count:].reshape(taken.shape) * np.sqrt(count) + smooth @ flat[:count]) * 1e-2

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        phases = phases_of(flat)
        found = [misfit(lines * np.exp(-1j * phases).astype(np.complex64)[..., None, None]) for misfit in misfits]
        nats, slope = (np.sum(each, axis=0) for each in zip(*found, strict=True))
        slope = prior * np.sin(taken - centre + phases) - slope
        pull = np.concatenate([slope.sum(axis=0) @ smooth, slope.ravel() * np.sqrt(count)]) * 1e-2
        return nats - prior * np.cos(taken - centre + phases).sum(), pull

    options = {"maxiter": _MOST_STEPS, "ftol": 0}
    return phases_of(minimize(objective, np.zeros(count + taken.size), jac=True, method="L-BFGS-B", options=options).x)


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


def _first_guess(part: Part, fit: Fit) -> np.ndarray:
    """(frames or 1, places). Predictions from readouts whose phases are all wrong would not show the way."""
    places = fit.signals.places
    if places.distance is None:
        return _centre_phases(part)
    if not places.fixed or places.lines is None or places.slots < 3 or fit.values.shape[3] < _GROUP:
        return np.zeros(places.slots)
    # The copies of a line agree, and each line relates to the next as all lines do, up to their phases.
    lines = fit.values[places.sequence, :, 0, : fit.values.shape[3] // _GROUP * _GROUP]
    copies = np.linalg.eigh((flat := lines.reshape(*lines.shape[:2], -1)) @ flat.conj().mT)[1][:, :, -1]
    lines = np.einsum("lf,lfxc->lxc", copies.conj(), lines).reshape(len(lines), -1, _GROUP, lines.shape[-1])
    relations = (lines[:-1].conj().mT @ lines[1:]).reshape(len(lines) - 1, -1)
    steps = np.linalg.svd(relations, full_matrices=False)[0][:, 0]
    phases = np.angle(copies.T) + np.append(0, np.angle(steps).cumsum())
    phases -= likeliest_ramp(phases, ranks := np.arange(len(lines))) * ranks
    return np.asarray(phases[:, np.argsort(places.sequence)])


def _centre_phases(part: Part) -> np.ndarray:
    """The readouts of a frame agree at the centre of k-space, and the frames as nearly as their contrast allows."""
    centre = part.readouts.values[:, :, part.readouts.power.mean(axis=(0, 1)).argmax()]
    mixes = np.linalg.svd(centre, full_matrices=False)[2][:, 0]
    usual = np.linalg.svd(mixes, full_matrices=False)[2][0]
    return np.angle(np.vecdot(mixes[:, None], centre) * np.vecdot(usual, mixes)[:, None])


def _steadied(part: Part, phases: np.ndarray) -> Part:
    return part.holding(part.readouts.values * np.exp(-1j * phases).astype(np.complex64)[..., None, None])
