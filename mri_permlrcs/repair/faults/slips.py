"""Readouts that were lost, or that are extra, so that every later one has the label of another.

Each readout is scored against the places that follow its own, and Viterbi's algorithm follows the running number.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...model.central import Solution
from ..finding import Fault
from ..judge import WELL_EXPLAINED, unit_rows
from ..part import Part
from ..stream import Stream, turned
from .angle_rules import stated_rule
from .angles import turns
from .correction import NUMBER_COST, Correction, Fitting, Situation, Values

KIND = "lost or extra readouts"
_SLIPS = np.array(sorted(range(-16, 41), key=abs))  # in all, at any one place
_SLIP_COST = 0.5  # in the sum of squared correlations
_FIRST_SPOKES, _MOST_SPOKES = 12, 192  # that make the image against which the next ones are scored
_DIRECTIONS = 360
_ROUNDS = 3
_ENERGY = 0.3  # of the weight of a squared correlation
_STRAY = 0.5  # of the usual score
_COLUMNS = 32


def propose(now: Situation) -> Iterator[Correction]:
    if not now.has(KIND) and (
        fault := _track(now.judgement.arranged, lost=not now.judgement.explained > WELL_EXPLAINED)
    ):
        cost = len(fault.values["slips"]) * (NUMBER_COST + np.log(now.part.numbers.size))
        yield now.mending(fault, undo, cost, relabels=True)


def evident(now: Situation) -> Correction | None:
    """Lines that were lost before the first leave every frame alike. Only a gap at the end and the peak show them."""
    if now.part.places.lines is None or not _missing_at_start(now.part, np.zeros(now.part.numbers.size, int)):
        return None
    fault = _track(now.part, lost=True)
    return now.mending(fault, undo, NUMBER_COST, relabels=True) if fault else None


def measure(fitting: Fitting) -> Fault | None:
    return _track(fitting.before if fitting.before.places.lines is not None else fitting.undone(None), lost=True)


def undo(stream: Stream, values: Values) -> Stream:
    """Spokes get the angles that they were measured at. Lines move to their places, which keeps them on the grid."""
    numbers, shape = stream.numbers.ravel(), stream.present.shape
    path = np.append(0, np.cumsum(values["slips"]))[np.searchsorted(values["readouts"], numbers, "right")]
    if values["extra_readouts"]:
        stream = stream.without(np.isin(stream.numbers, values["extra_readouts"]))
    if not values["cartesian"]:
        return stream.turned((_angles_at(stream, path[:, None]) - stream.angles.reshape(-1, 1)).reshape(shape))
    target = np.arange(len(numbers)) + path
    kept = np.flatnonzero(stream.present.ravel() & (target >= 0) & (target < len(numbers)))
    old, new = np.unravel_index(kept, shape), np.unravel_index(target[kept], shape)
    values_, present = np.zeros_like(stream.values), np.zeros(shape, bool)
    values_[new], present[new] = stream.values[old], True
    return replace(stream, values=values_, present=present)


def _track(part: Part, *, lost: bool) -> Fault | None:
    """With `lost`, the labels may be of little use from the start."""
    places, numbers = part.places, part.numbers.ravel()
    if places.lines is not None and places.valid.all() and places.frames > 1 and places.slots == part.scan.readouts:
        path, fit = _follow_lines(part, lost)
    elif places.coord.shape[-1] == 2 and turns(part) and len(numbers) > 2 * _FIRST_SPOKES:
        path, fit = _follow_spokes(part)
    else:
        return None
    if not (where := np.flatnonzero(np.diff(path, prepend=0))).size:
        return None
    slips = np.diff(path, prepend=0)[where]
    # After n extra readouts, n places have two. The one that fits worse is extra, unless it is a plain repeat.
    extra = []
    for at, count in zip(where[slips < 0], -slips[slips < 0], strict=True):
        near = np.arange(max(at - count, 0), min(at + count, len(path)))
        extra += [n for n in near[np.argsort(fit[near])[:count]] if fit[n] < _STRAY * np.median(fit)]
    told = [
        f"{abs(slip)} {'missing before' if slip > 0 else 'extra at'} readout {slot} of frame {frame}"
        for slip, frame, slot in zip(slips, *np.divmod(numbers[where], part.scan.readouts), strict=True)
    ]
    sentence = f"The readouts slip against their labels: {', '.join(told[:4])}{', and so on' * (len(told) > 4)}."
    values = {"readouts": numbers[where].tolist(), "slips": slips.tolist(), "extra_readouts": numbers[extra].tolist()}
    return Fault(KIND, sentence, values | {"cartesian": places.lines is not None})


def _follow_spokes(part: Part) -> tuple[np.ndarray, np.ndarray]:
    """Against the image of the spokes before. Returns the slip of each readout, and its score there."""
    stream, fit, count = part.stream, part.central, part.numbers.size
    upright = turned(stream.coord[:2], -stream.angles[:2, :, None], stream.aspect).mean(axis=(0, 1))
    samples = np.flatnonzero(np.linalg.norm(upright, axis=-1) <= np.linalg.norm(fit.points, axis=-1).max())
    samples = samples[:: len(samples) // 24 + 1]
    weights = 0.3 + np.linalg.norm(upright[samples], axis=-1, keepdims=True)
    star = turned(upright[samples], np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)[:, None], stream.aspect)
    waves = fit.waves(star.reshape(-1, 2)).reshape(_DIRECTIONS, len(samples), -1) * weights
    data = (stream.values[:, :, samples] * weights).reshape(count, len(samples), -1)
    directions = np.rint(_angles_at(stream, _SLIPS) * _DIRECTIONS / (2 * np.pi)).astype(int) % _DIRECTIONS
    rows = unit_rows(data.reshape(count, -1)).view(np.complex64)

    def scored(known: np.ndarray, states: np.ndarray, wanted: slice) -> np.ndarray:
        """Each known spoke gets the size and the phase that its centre has in the others."""
        centres = data[known, weights.argmin()]
        gains = np.linalg.svd(centres, full_matrices=False)[0][:, :1, None]
        matrix = (waves[directions[known, states[known]]] * gains).reshape(-1, waves.shape[-1])
        image = Solution(matrix, data[known].reshape(len(matrix), -1)).image
        predicted = unit_rows((waves @ image).reshape(_DIRECTIONS, -1)).view(np.complex64)
        return np.take_along_axis(np.abs(rows[wanted] @ predicted.conj().T) ** 2, directions[wanted], 1)

    states, scores, done = np.zeros(count, int), np.zeros((count, len(_SLIPS))), _FIRST_SPOKES
    while done < count:  # the latest few are scored again, since a slip among them is not yet sure
        start, stop = done - min(done, 2 * _FIRST_SPOKES), min(done + min(2 * done, _MOST_SPOKES), count)
        scores[start:stop] = scored(np.arange(max(done - _MOST_SPOKES // 3, 0), done), states, slice(start, stop))
        states[start:stop], done = _best_path(scores[start:stop], states[start]), stop
    return _SLIPS[states], scores[np.arange(count), states]


def _follow_lines(part: Part, lost: bool) -> tuple[np.ndarray, np.ndarray]:
    """Against the other copies of each line. The first guess is from the energy that a line should have."""
    places, count = part.places, part.numbers.size
    index, (lines, line) = np.arange(count), places.distinct_lines
    rows = unit_rows(part.readouts.flattened(places.central_samples(_COLUMNS))[0].reshape(count, -1))
    target = index[:, None] + _SLIPS
    # Past either end, the nearest frame is taken to repeat.
    labels = line.ravel()[
        np.where(target >= count, count - places.slots, 0)
        + np.where((target < 0) | (target >= count), target % places.slots, target)
    ]
    states = np.zeros(count, int)
    if lost and not places.fixed:
        states = _best_path(_ENERGY * _energy_scores(part, labels), None)
    for _ in range(_ROUNDS):
        own, sums = labels[index, states], np.zeros((len(lines), rows.shape[1]), np.float32)
        np.add.at(sums, own, rows)
        products, sizes = np.take_along_axis(rows @ sums.T, labels, 1), np.vecdot(sums, sums)[labels]
        itself = (labels == own[:, None]) * np.vecdot(rows, rows)[:, None]
        likeness = (products - itself).clip(0) ** 2 / (sizes - itself * (2 * products - 1)).clip(0.5)
        before, states = states, _best_path(likeness, None)
        if (before == states).all():
            break
    path = _SLIPS[states]
    if places.fixed:  # the frames agree as well if they all slip
        path = path - path[0] + _missing_at_start(part, path - path[0])
    return path, likeness[index, states]


def _missing_at_start(part: Part, path: np.ndarray) -> int:
    """As many lines as the end of the scan lacks beyond what `path` explains, if the energies then fit far better."""
    present, count = part.readouts.present.ravel(), len(path)
    if (gap := int(present[::-1].argmax()) - path[-1]) <= 0 or not part.places.valid.all():
        return 0
    labels = part.places.distinct_lines[1].ravel()[(np.arange(count)[:, None] + path[:, None] + [0, gap]) % count]
    as_stated, slipped = _energy_scores(part, labels).sum(axis=0)
    return gap * int(slipped > as_stated / 2)


def _energy_scores(part: Part, labels: np.ndarray) -> np.ndarray:
    """How well each readout's energy suits the lines in `labels` (readouts, any). The best is 0."""
    readouts, (lines, line) = part.readouts, part.places.distinct_lines
    level = np.log(readouts.power.mean(axis=-1) / readouts.strength[:, None] ** 2 + 1e-30)
    distance = np.linalg.norm(lines, axis=-1)
    ranks = sum(np.searchsorted(np.sort(distance[line], axis=None), distance, side) for side in ("left", "right"))
    trend = np.quantile(level[readouts.present], 1 - ranks / 2 / line.size)
    return np.asarray(-np.log1p((level.reshape(-1, 1) - trend[labels]) ** 2) * readouts.present.reshape(-1, 1))


def _angles_at(stream: Stream, slips: np.ndarray) -> np.ndarray:
    """(readouts, any): the stated angles so many readouts later. Past either end the frames turn on as they did."""
    angles, (frames, slots) = stream.angles, stream.present.shape
    rule = stated_rule(angles)
    frame, slot = np.divmod(np.arange(angles.size)[:, None] + slips, slots)
    known = frame.clip(0, frames - 1)
    return np.asarray(angles[known, slot] + (frame - known) * (rule.frame_step if frames > 1 else slots * rule.step))


def _best_path(scores: np.ndarray, start: int | None) -> np.ndarray:
    """Viterbi's algorithm over (readouts, states), with one cost for any change. None is a free `start`."""
    usual = start or 0
    gains = np.cumsum(np.vstack([np.zeros_like(scores[0]), scores - scores[:, [usual]]]), axis=0)
    if (gains - np.minimum.accumulate(gains)).max() < _SLIP_COST:
        return np.full(len(scores), usual)
    totals = np.where(np.arange(scores.shape[1]) == usual, 0, -_SLIP_COST if start is None else -np.inf)
    leaders, stays = np.zeros(len(scores), int), np.zeros(scores.shape, bool)
    for step, row in enumerate(scores):
        leaders[step] = totals.argmax()
        stays[step] = totals >= (least := totals[leaders[step]] - _SLIP_COST)
        totals = np.maximum(totals, least) + row
    path = [totals.argmax()]
    for step in range(len(scores) - 1, 0, -1):
        path.append(path[-1] if stays[step, path[-1]] else leaders[step])
    return np.array(path[::-1])
