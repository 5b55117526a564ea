"""Spokes or spiral arms that turned by another step than the trajectory says, or that slipped against their labels."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.fft

from ..judge import WELL_EXPLAINED, unit_rows
from ..part import Part
from .central import CentralFit, at_points, solve
from .correction import NUMBER_COST, Correction, Situation

_ANGLES_TRIED = 2**17
_HARMONICS = 24
_NEAR = np.radians(6)  # a step that was rounded or mistyped
_NEGLIGIBLE = np.radians(3)  # over the whole part: a heart that beats turns about as much
_CLEAR = 0.9  # of the misfit; a turn also makes up for a little of a changing contrast
_FEW_SLIPS, _MOST_SLIP = 3, 40  # readouts
_LEAST_REFERENCE = 14  # spokes that fill the centre of k-space
_SLIP_COST = 0.5  # in the sum of squared correlations


def propose_step(now: Situation) -> Iterator[Correction]:
    if (turning := _turning(now)) is None:
        return
    fit, stated = turning
    number = np.arange(fit.points[..., 0].size).reshape(*fit.points.shape[:2], 1)

    def turned(errors: np.ndarray, samples: tuple = ()) -> np.ndarray:
        """`errors` is what the angle has drifted by at the last readout."""
        drift = np.broadcast_to(errors[0] * number / number.size, fit.points.shape)
        return fit.turned(fit.points[samples], drift[samples])

    steps = [stated]
    if not now.judgement.explained > WELL_EXPLAINED or now.part.places.fixed:
        steps += [stated / 2, 2 * stated, *_likely_steps(now.part, stated)]
    starts = [np.array([(step - stated) * number.size]) for step in steps]
    start = min(starts, key=lambda errors: fit.misfit(turned(errors, fit.chosen)))
    errors = fit.steer(partial(turned, samples=fit.chosen), start, step=0.01)
    if abs(errors[0]) > _NEGLIGIBLE and fit.misfit(turned(errors, fit.chosen)) < _CLEAR * fit.misfit(
        fit.points[fit.chosen]
    ):
        found = abs(np.degrees(stated + errors[0] / number.size))
        yield Correction(
            "wrong angle step",
            f"The data fit a step of about {found:.2f} degrees between readouts, but the trajectory has "
            f"{abs(np.degrees(stated)):.2f}. The image turns by {abs(np.degrees(errors[0])):.0f} degrees over "
            f"{number.size} readouts. Correct the trajectory.",
            partial(at_points, points=turned(errors)),
            2 * NUMBER_COST,
            values={"step_degrees": float(found)},
        )


def propose_slips(now: Situation) -> Iterator[Correction]:
    """Follow the running number, readout by readout, against the image of the first ones."""
    if (turning := _turning(now)) is None:
        return
    most = _FEW_SLIPS if now.judgement.explained > WELL_EXPLAINED else _MOST_SLIP
    (fit, step), (frames, slots) = turning, now.part.readouts.present.shape
    number, count = fit.chosen[0] * slots + fit.chosen[1], frames * slots
    slips, points = np.arange(-max(most // 4, _FEW_SLIPS), most + 1), fit.points[fit.chosen]
    first = number < max(min(slots, 2 * _LEAST_REFERENCE), _LEAST_REFERENCE)
    image = solve(fit.matrix(points)[first], fit.data[first])
    sums = np.zeros((3, count, len(slips)))
    for index, slip in enumerate(slips):
        predicted = fit.matrix(fit.turned(points, slip * step)) @ image
        for total, (a, b) in zip(
            sums, ((predicted, fit.data), (predicted, predicted), (fit.data, fit.data)), strict=True
        ):
            total[:, index] = np.bincount(number, np.vecdot(a, b).real, count)
    path = slips[_best_path(sums[0].clip(0) ** 2 / (sums[1] * sums[2] + 1e-30), int(np.flatnonzero(slips == 0)[0]))]
    if (places := np.flatnonzero(np.diff(path)) + 1).size:
        told = [
            f"{abs(n)} {'missing' if n > 0 else 'extra'} before readout {slot} of frame {now.part.places.times[frame]}"
            for n, frame, slot in zip(path[places] - path[places - 1], *np.divmod(places, slots), strict=True)
        ]
        yield Correction(
            "lost or extra readouts",
            f"The readouts slip against their angles, as after lost or dummy readouts: {', '.join(told[:4])}"
            f"{', and so on' * (len(told) > 4)}. Correct the trajectory.",
            partial(at_points, points=fit.turned(fit.points, (path * step).reshape(frames, slots, 1))),
            len(places) * (NUMBER_COST + np.log(count)),
            values={"readouts": now.part.numbers.ravel()[places].tolist(), "slips": np.diff(path)[places - 1].tolist()},
        )


def _turning(now: Situation) -> tuple[CentralFit, float] | None:
    """If the readouts of each frame are one shape that turns by a constant step, that step."""
    part = now.judgement.arranged
    places = part.places
    if places.lines is not None or places.coord.shape[-1] > 2 or not places.valid.all() or places.slots < 2:
        return None
    fit = CentralFit(part)
    tips = fit.points[:, :, places.radius.argmax()]
    tips = tips.real + 1j * tips.imag / fit.aspect
    turns = tips[:, 1:] * tips[:, :-1].conj()
    steady = np.abs(np.angle(turns * turns.sum().conj())).max() < 1e-2
    return (fit, float(np.angle(turns.sum()))) if steady and fit.is_determined else None


def _likely_steps(part: Part, stated: float) -> list[float]:
    """Steps that bring readouts to one angle at the lags at which they are alike: one near `stated`, then any."""
    values = unit_rows(part.by_frame.values.swapaxes(0, 1).reshape(part.readouts.present.size, -1))
    spectrum = scipy.fft.rfft(values - values.mean(axis=0), 2 * len(values), axis=0)
    likeness = scipy.fft.irfft((np.abs(spectrum) ** 2).sum(axis=1))[: len(values)]
    likeness[0] = 0
    # An object that turns by a step has its spectrum at the multiples of that step. The square root keeps a simple
    # fraction of a turn from winning with one tall peak that it counts many times.
    peaks = scipy.fft.fft(likeness, _ANGLES_TRIED).real
    peaks, steps = np.sqrt(peaks - peaks.min()), np.arange(1, _ANGLES_TRIED // 2)
    score = sum(np.exp(-h / 16) * peaks[h * steps & (_ANGLES_TRIED - 1)] for h in range(1, _HARMONICS + 1))
    angles = np.copysign(2 * np.pi * steps / _ANGLES_TRIED, stated)
    return [float(angles[np.argmax(score * (np.abs(angles - stated) < reach))]) for reach in (_NEAR, np.inf)]


def _best_path(scores: np.ndarray, start: int) -> np.ndarray:
    """Viterbi's algorithm over (steps, states), with one cost for any change of state."""
    totals, before = np.where(np.arange(scores.shape[1]) == start, 0, -np.inf), []
    for row in scores:
        stays = totals >= totals.max() - _SLIP_COST
        before.append(np.where(stays, np.arange(len(row)), totals.argmax()))
        totals = np.maximum(totals, totals.max() - _SLIP_COST) + row
    path = [totals.argmax()]
    for choices in before[:0:-1]:
        path.append(choices[path[-1]])
    return np.array(path[::-1])
