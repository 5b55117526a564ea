"""Gradient delays: sample n lies where the trajectory has sample n - S, with S a symmetric matrix in samples.

On spokes that moves each by S times its direction. Any other trajectory gets a delay on each axis.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...model.heldout.readouts import power_of
from ..finding import Fault
from ..judge import Judgement
from ..part import Part
from ..stream import Stream
from .correction import NUMBER_COST, Correction, Fitting, Situation, Values

KIND = "gradient delay"
_NAMES = ("x", "y", "cross", "z")
# Standard errors. Noise in the image and few groups of readouts let good scans reach 11, so fewer count only if the
# judge agrees or the misfit falls clearly.
_SIGNIFICANT, SIGNIFICANT_ALONE = 5.0, 13.0
_CLEAR = 0.85  # of the misfit
_LEAST = 0.012  # cycles per field of view: less adds under 1% of error to an image
_MATTERS = 0.05  # the same: streaks show from here on
_LEAST_CURVED = 0.08  # samples: twice the bias that the small image leaves on spirals
_UNFIT = 0.7  # of the data: half of their energy
_UNFIT_CURVED = 0.15  # the misfit of a spiral is so flat in its delay that more noise would steer it
_WORSE = 0.05  # of the signal: more than a small move of the samples changes by chance
_NEAR = 4  # samples
_AGREE = 0.3  # of the discord. Spokes of which half are reversed reach 0.5 with no delay
_MOST = 0.2  # of a spoke, as when a partial echo is stated as a whole one. A curved readout gets an eighth of it


def evident(now: Situation) -> Correction | None:
    """Spokes agree where they cross, whatever their order and their angles. That gives the mean of the delays."""
    places, values = now.part.places, now.part.readouts.values
    if places.distance is not None or not places.straight or places.slots < 3 or places.samples < 4 * _NEAR:
        return None
    spoke, centre = places.coord[tuple(np.argwhere(places.valid)[0])], int(places.radius.argmin())
    step = np.diff(spoke, axis=0).mean(axis=0)
    stated = centre - spoke[centre] @ step / (step @ step)  # it may pass the centre between two samples
    samples = np.arange(max(centre - 2 * _NEAR, 0), min(centre + 2 * _NEAR + 1, places.samples))
    lags = np.arange(-_NEAR, _NEAR, 1 / 16)
    apart = (stated + lags[:, None] - samples).astype(np.float32)
    between = (np.sinc(apart) * np.sinc(apart / (3 * _NEAR))) @ values[:, :, samples]
    common = power_of(between.sum(axis=1)) / now.part.readouts.present.sum(axis=1, keepdims=True).clip(1)
    discord = 1 - common.sum(axis=0) / power_of(between).sum(axis=(0, 1)).clip(1e-20)
    lag = float(lags[discord.argmin()])
    if abs(lag) * places.step[centre] < _MATTERS or discord.min() > _AGREE * discord[len(lags) // 2]:
        return None
    return now.if_gaining(now.mending(Fault(KIND, "", {"x_samples": lag, "y_samples": lag, "x_cycles": None}), undo, 0))


def propose(now: Situation) -> Iterator[Correction]:
    if any(one.fault.kind == KIND and one.cost for one in now.corrections[-1:]):  # an evident one is only the mean
        return
    if found := _estimate(now.judgement.arranged, None, thorough=False):
        yield now.mending(found, undo, 3 * NUMBER_COST)


def measure(fitting: Fitting) -> Fault | None:
    """Over half a circle the judge hardly sees a delay. But a real one leaves no less explained once it is undone."""
    fault = _estimate(part := fitting.undone(None), fitting.values, thorough=True)
    if fault and fault.matters and part.places.straight and not fitting.values:
        new, old = (Judgement(one, np.arange(part.places.slots)) for one in (fitting.undone(fault.values), part))
        return None if new.explained < old.explained - _WORSE else fault
    return fault


def undo(stream: Stream, values: Values) -> Stream:
    lags = np.array([values.get(f"{name}_samples", 0.0) for name in _NAMES])
    index: tuple = tuple(np.indices(stream.coord.shape[:3], sparse=True))
    return replace(stream, coord=_delayed(stream, index, lags, straight="x_cycles" in values))


def spoke_shifts(angles: np.ndarray, axes: int) -> np.ndarray:
    """(3, spokes, axes): how spokes in the plane move with each entry of the matrix."""
    y, x, none = np.sin(angles), np.cos(angles), np.zeros(len(angles))
    return np.array([[none, y, none], [none, none, x], [none, x, y]])[:, -axes:].swapaxes(1, 2)


def _estimate(part: Part, start: Values | None, *, thorough: bool) -> Fault | None:
    places, stream = part.places, part.stream
    if places.samples < 4 or places.rows is not None or not (fit := part.central).is_determined:
        return None
    used = np.array([True, True, places.straight, not fit.is_planar])

    def trajectory(some: np.ndarray, index: tuple = ()) -> np.ndarray:
        lags = np.zeros(len(_NAMES))
        lags[used] = some
        return _delayed(stream, index or fit.chosen, lags, straight=places.straight)

    # Where the signal peaks does not depend on the order, so it is a start also among shuffled readouts.
    late = int(part.readouts.power.mean(axis=(0, 1)).argmax() - places.radius.argmin())
    starts = [np.array([lag, lag, 0.0, lag])[used] for lag in {0, late}]
    if start:
        starts.append(np.array([start.get(f"{name}_samples", 0.0) for name in _NAMES])[used])
    lags, covariance = fit.steer(trajectory, min(starts, key=lambda some: fit.at(trajectory(some)).misfit))
    # Curved readouts that meet have the same heading and so the same error. Only the field of view shows it, faintly.
    if thorough and (not places.straight or fit.at(trajectory(lags)).misfit > _UNFIT * np.linalg.norm(fit.data)):
        first = lags * (np.abs(lags).max() > 1)  # how the frames differ would otherwise take up a large delay
        fit = part.at(trajectory(first, tuple(np.indices(places.coord.shape[:3], sparse=True)))).finer
        lags, covariance = fit.steer(trajectory, lags)
    # Samples apart, in cycles per field of view of the longer side.
    steps = np.diff(part.scan.coord[part.frames, part.slots][stream.present][:: stream.present.size // 64 + 1], axis=1)
    spacing = float(np.median(np.linalg.norm(steps / part.scan.img_shape, axis=-1))) * max(part.scan.img_shape[-2:])
    shift, least = np.abs(lags).max() * spacing, _LEAST if places.straight else _LEAST_CURVED * spacing
    if shift < least or np.abs(lags).max() > _MOST * places.samples / (1 if places.straight else 8):
        return None
    stated, left = (fit.at(trajectory(some)).misfit for some in (0 * lags, lags))
    judged = places.straight and bool(start or not thorough)
    # On curved readouts, one or two coils cannot tell a delay from the object's own phase.
    alone = SIGNIFICANT_ALONE if places.straight or start or fit.data.shape[1] > 2 else np.inf
    needed = _SIGNIFICANT if judged or left < _CLEAR * stated else alone
    if left > stated or lags @ np.linalg.pinv(covariance) @ lags < needed**2:
        return None
    # Far from any fit, or in noise, the standard errors mean nothing.
    unfit = _UNFIT if places.straight else _UNFIT_CURVED * (2 if start else 1)
    if thorough and not judged and left > unfit * np.linalg.norm(fit.data):
        return None

    found = dict(zip(np.compress(used, _NAMES), lags.tolist(), strict=True))
    values = {f"{name}_samples": lag for name, lag in found.items()}
    if places.straight:
        values |= {f"{name}_cycles": -lag * spacing for name, lag in found.items()}
    told = [f"{lag:.2f} along {name}" for name, lag in found.items() if name != "cross"]
    sentence = f"The gradients lag by {', '.join(told[:-1])} and {told[-1]}.".replace(" along", " samples along", 1)
    return Fault(KIND, sentence, values, matters=bool(shift > _MATTERS))


def _delayed(stream: Stream, index: tuple, lags: np.ndarray, *, straight: bool) -> np.ndarray:
    """Where the samples at `index` lie. A curved readout from the centre waits there until its gradients start."""
    (frame, slot, sample), coord, (along_x, along_y, cross, along_z) = index, stream.coord, lags
    waits = not straight and np.abs(coord[:, :, 0, -2:]).max() < 0.5
    points, slopes = [], []
    for axis, lag in zip(range(-1, -coord.shape[-1] - 1, -1), (along_x, along_y, along_z), strict=False):
        time = (sample - lag).clip(0 if waits else -np.inf)
        before = np.floor(time).astype(int).clip(0, coord.shape[2] - 2)
        start = coord[frame, slot, before, axis]
        slopes.append(coord[frame, slot, before + 1, axis] - start)
        points.append(start + (time - before).astype(np.float32) * slopes[-1])
    points[0] -= np.float32(cross / stream.aspect) * slopes[1]
    points[1] -= np.float32(cross * stream.aspect) * slopes[0]
    return np.stack(points[::-1], axis=-1)
