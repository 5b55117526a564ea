"""Readouts that were lost, or that are extra, so that every later one has the label of another.

Each readout is scored against the places that follow its own, and Viterbi's algorithm follows the running number.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import starmap

import numpy as np
from scipy.sparse import csr_array

from ...model.heldout.links import correlation_at
from ..finding import Fault
from ..judge import WELL_EXPLAINED, Judgement, unit_rows
from ..part import Part
from ..prior import Prior
from ..shared_order import shared_order
from ..stream import Stream
from .angle_rules import stated_rule
from .angles import turns
from .correction import NUMBER_COST, Correction, Fitting, Situation, Values

KIND = "lost or extra readouts"
_SLIPS = np.array(sorted(range(-16, 41), key=abs))  # in all, at any one place
_SLIP_COST = 0.6  # of one readout, in the sum of squared correlations
_FEW = 3
_MOST_SHARE = 0.003  # of the readouts. With more slips of odd sizes, the path would fit any disorder
_REFERENCE = 24  # spokes that fill the centre of k-space
_DIRECTIONS = 360
_RINGS = 8.0  # cycles per field of view
_ROUNDS = 3
_ENERGY = 0.3  # of the weight of a squared correlation
_STRAY = 0.5  # of the usual score
_STEADY = 0.8  # a slip parts two pairs of frames, and so takes at least a quarter from one
_FEW_LINES = 12
_COLUMNS = 32


def propose(now: Situation) -> Iterator[Correction]:
    """A slip also misleads the search for the order, so it is sought in the orders that a few frames have too."""
    part, sources, lost = now.part, now.judgement.sources, not now.judgement.explained > WELL_EXPLAINED
    if now.has(KIND) or (not lost and _frames_agree(part)):
        return
    orders, few = [], max(part.places.frames // 4, 2)
    if (fault := _track(now.judgement.arranged, lost=lost)) is None:
        return
    if sources.ndim == 1 and fault.values and fault.values["readouts"][0] == part.numbers[0, 0]:
        orders.append(np.roll(sources, fault.values["slips"][0]))
    if lost and sources.ndim == 1 and part.places.frames > few and not 0 < len(fault.values.get("slips", ())) <= _FEW:
        for start in np.unique(np.linspace(0, part.places.frames - few, 3).astype(int)):
            some = part.within(slice(start, start + few))
            orders.append(shared_order(some, Prior.of(some, now.search.block_size)).sources)
    others = [replace(now, judgement=Judgement(part, order)) for order in orders]
    found = [(fault, now), *((_track(other.judgement.arranged, lost=lost), other) for other in others)]
    if not (usable := [(one, trial) for one, trial in found if one and one.values]):
        return
    fault, trial = min(usable, key=lambda pair: _cost(pair[0].values["slips"]).sum())
    cost = len(fault.values["slips"]) * np.log(part.numbers.size) + NUMBER_COST * _cost(fault.values["slips"]).sum()
    yield trial.mending(fault, undo, cost, relabels=True, sources=trial.judgement.sources)


def _frames_agree(part: Part) -> bool:
    """Fixed lines that are as alike between any two frames as between most. It spares the work of following them."""
    if not part.places.fixed or part.places.lines is None or part.places.frames < 4:
        return False
    values = part.by_frame.values
    rows = unit_rows(values.reshape(*values.shape[:2], -1)).view(np.complex64)
    likeness = np.mean(np.abs(np.vecdot(rows[:, 1:], rows[:, :-1])) ** 2, axis=0)
    return bool(likeness.min() > _STEADY * np.median(likeness))


def evident(now: Situation) -> Correction | None:
    """Lines that were lost before the first leave every frame alike. Only a gap at the end and the peak show them."""
    if now.part.places.lines is None or not _missing_at_start(now.part, np.zeros(now.part.numbers.size, int)):
        return None
    fault = _track(now.part, lost=True)
    return now.mending(fault, undo, NUMBER_COST, relabels=True) if fault and fault.values else None


def measure(fitting: Fitting) -> Fault | None:
    """To the judge, frames whose lines are all one late only have another phase. A gap at the end confirms them."""
    part = fitting.before
    if fitting.values:
        fault = _track(part if part.places.lines is not None else fitting.undone(None), lost=True)
        return fault if fault is None or fault.values else _fault(part, fitting.values)
    fault = _track(part, lost=False) if part.places.lines is not None and _gap(part) else None
    return fault if fault and sum(fault.values.get("slips", ())) == _gap(part) else None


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
    """With `lost`, the labels may be of little use from the start. A fault with no values means too many slips."""
    places, numbers = part.places, part.numbers.ravel()
    if places.lines is not None and places.valid.all() and places.frames > 1 and places.slots == part.scan.readouts:
        path, fit = _follow_lines(part, lost)
    elif places.coord.shape[-1] == 2 and turns(part) and len(numbers) > max(_REFERENCE, places.slots * places.fixed):
        path, fit = _follow_spokes(part)
    else:
        return None
    # Steps that are skipped between all frames are those of dummy readouts, which come before the first frame too.
    if places.lines is None and places.frames > 2:
        path = path + max(int(np.median(np.diff(path)[places.slots - 1 :: places.slots])), 0)
    if not (where := np.flatnonzero(np.diff(path, prepend=0))).size:
        return None
    slips = np.diff(path, prepend=0)[where]
    if len(slips) - np.unique(slips, return_counts=True)[1].max() > _FEW + _MOST_SHARE * len(path):
        return Fault(KIND, "")
    # After n extra readouts, n places have two. The one that fits worse is extra, unless it is a plain repeat.
    extra = []
    for at, count in zip(where[slips < 0], -slips[slips < 0], strict=True):
        near = np.arange(max(at - count, 0), min(at + count, len(path)))
        extra += [n for n in near[np.argsort(fit[near])[:count]] if fit[n] < _STRAY * np.median(fit)]
    values = {"readouts": numbers[where].tolist(), "slips": slips.tolist(), "extra_readouts": numbers[extra].tolist()}
    return _fault(part, values | {"cartesian": places.lines is not None})


def _fault(part: Part, values: Values) -> Fault:
    told = [
        f"{abs(slip)} {'missing before' if slip > 0 else 'extra at'} readout {slot} of frame {frame}"
        for slip, frame, slot in zip(values["slips"], *np.divmod(values["readouts"], part.scan.readouts), strict=True)
    ]
    sentence = f"The readouts slip against their labels: {', '.join(told[:4])}{', and so on' * (len(told) > 4)}."
    return Fault(KIND, sentence, values)


def _follow_spokes(part: Part) -> tuple[np.ndarray, np.ndarray]:
    """Against the spokes before, interpolated round each ring. Returns the slip of each readout, and its score."""
    stream, places, count = part.stream, part.places, part.numbers.size
    samples = np.flatnonzero((places.radius > 0.7) & (places.radius <= _RINGS))
    samples = samples[:: len(samples) // 16 + 1]
    centre = stream.values[:, :, part.readouts.power.mean(axis=(0, 1)).argmax()].reshape(count, -1)
    signs = np.exp(-1j * np.angle(centre @ np.linalg.svd(centre, full_matrices=False)[2][0].conj()))
    data = (part.readouts.flattened(samples)[0].reshape(count, len(samples), -1) * signs[:, None, None]).astype(
        np.complex64
    )
    rows = unit_rows(data.reshape(count, -1)).view(np.complex64)
    directions = np.rint(_angles_at(stream, _SLIPS) * _DIRECTIONS / (2 * np.pi)).astype(int) % _DIRECTIONS
    chords = 2 * places.radius[samples, None] * np.sin(np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)
    kernel = correlation_at(np.square(chords, dtype=np.float32))

    def scored(known: np.ndarray, states: np.ndarray, wanted: slice) -> np.ndarray:
        at = directions[known, states[known]]
        weights = np.linalg.solve(
            kernel[:, at[:, None] - at] + np.eye(len(at), dtype=np.float32) / 4, data[known].swapaxes(0, 1)
        )
        predicted = kernel[:, np.arange(_DIRECTIONS)[:, None] - at] @ weights.view(np.float32)
        predicted = unit_rows(predicted.view(np.complex64).swapaxes(0, 1).reshape(_DIRECTIONS, -1)).view(np.complex64)
        return np.take_along_axis(np.abs(rows[wanted] @ predicted.conj().T) ** 2, directions[wanted], 1)

    # The spokes that are interpolated must surround the centre, which fixed ones do only as a whole frame.
    length = part.places.slots if part.places.fixed else _REFERENCE
    index, states, scores, done = np.arange(count), np.zeros(count, int), np.zeros((count, len(_SLIPS))), length
    while done < count:  # the latest are scored again, since a slip among them is not yet sure
        start, stop = done - length, min(done + length, count)
        scores[start:stop] = scored(index[max(done - 2 * length, 0) : done], states, slice(start, stop))
        states[start:stop], done = _best_path(scores[start:stop], states[start])[0], stop
    if states[: 2 * length].any():  # a slip among the first was in their own reference
        scores[:length] = scored(index[length : 3 * length], states, slice(length))
        states = _best_path(scores, None)[0]
    return _SLIPS[states] - _SLIPS[states[0]], scores[index, states]


def _follow_lines(part: Part, lost: bool) -> tuple[np.ndarray, np.ndarray]:
    """Against the other copies of each line. The first guess is from the energy that a line should have."""
    places, count = part.places, part.numbers.size
    index, (lines, line) = np.arange(count), places.distinct_lines
    rows = unit_rows(part.readouts.flattened(places.central_samples(_COLUMNS))[0].reshape(count, -1)).view(np.complex64)
    frame, slot = np.divmod(index[:, None] + _SLIPS, places.slots)
    labels = line[frame.clip(0, places.frames - 1), slot]  # past either end, the nearest frame is taken to repeat

    # A heart that beats stretches k-space, which looks like a slip for a part of one frame.
    weight = min(_FEW_LINES / places.slots, 1) if places.fixed else 1

    def followed(states: np.ndarray, known: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The copies of a line are summed in the phase of the last one. None is scored against itself."""
        for _ in range(_ROUNDS):
            own, sums = labels[index, states], np.zeros((len(lines), rows.shape[1]), np.complex64)
            sums[own[known]] = rows[known]
            aligned = rows * (known * np.exp(-1j * np.angle(np.vecdot(sums[own], rows))))[:, None]
            sums = (csr_array((np.ones(count), (own, index)), (len(lines), count)) @ aligned).astype(np.complex64)
            products, sizes = np.take_along_axis(rows @ sums.conj().T, labels, 1), np.vecdot(sums, sums).real[labels]
            others, itself = sums[own] - aligned, labels == own[:, None]
            products = np.where(itself, np.vecdot(others, rows)[:, None], products)
            sizes = np.where(itself, np.vecdot(others, others).real[:, None], sizes)
            likeness = np.abs(products) ** 2 / sizes.clip(0.5)
            # A line without a copy says nothing either way.
            likeness = np.where(sizes > 0.5, likeness, _STRAY * np.median(likeness[index, states]))
            before, (states, total), known = states, _best_path(likeness * weight, None), index >= 0
            if (before == states).all():
                break
        return total, states, likeness[index, states]

    starts = [(np.zeros(count, int), index >= 0)]
    if places.fixed:  # the copies before and after a slip differ, so one frame is the start
        starts = [(starts[0][0], index // places.slots == frame) for frame in (0, places.frames - 1)]
    elif lost:
        starts.append((_best_path(_ENERGY * _energy_scores(part, labels), None)[0], index >= 0))
    _, states, scores = max(starmap(followed, starts), key=lambda one: one[0])
    path = _SLIPS[states]
    if places.fixed:  # the frames agree as well if they all slip
        path = path - path[0] + _missing_at_start(part, path - path[0])
    return path, scores


def _gap(part: Part) -> int:
    """The readouts that are absent at the very end of the scan."""
    return int(part.readouts.present.ravel()[::-1].argmax()) * (part.numbers[-1, -1] == part.scan.present.size - 1)


def _missing_at_start(part: Part, path: np.ndarray) -> int:
    """As many lines as the end of the scan lacks beyond what `path` explains, if the energies then fit far better."""
    count = len(path)
    if (gap := _gap(part) - path[-1]) <= 0 or not part.places.valid.all():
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


def _cost(slips: np.ndarray | list[int]) -> np.ndarray:
    """Longer slips are rarer, and some of them hardly turn a golden-angle spoke at all."""
    return np.asarray(_SLIP_COST * np.abs(slips) ** 0.85)


def _best_path(scores: np.ndarray, start: int | None) -> tuple[np.ndarray, float]:
    """Viterbi's algorithm over (readouts, states), and its total. With no `start`, any is as dear as a slip."""
    usual, costs = start or 0, _cost(_SLIPS[:, None] - _SLIPS)
    gains = np.cumsum(np.vstack([np.zeros_like(scores[0]), scores - scores[:, [usual]]]), axis=0)
    if ((gains - np.minimum.accumulate(gains)).max(axis=0) <= costs[usual]).all():
        return np.full(len(scores), usual), float(scores[:, usual].sum())
    totals, states = -costs[usual] * (1 if start is None else 1e6), np.arange(len(_SLIPS))
    before = np.zeros(scores.shape, np.int8)
    for step, row in enumerate(scores):
        ways = totals - costs * (1 if step else 1e6)
        before[step] = ways.argmax(axis=1)
        totals = ways[states, before[step]] + row
    path = [totals.argmax()]
    for step in range(len(scores) - 1, 0, -1):
        path.append(before[step, path[-1]])
    return np.array(path[::-1], int), float(totals.max())
