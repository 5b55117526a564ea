"""Following the running number: each readout is scored against the places near its own, for Viterbi's algorithm."""

from itertools import starmap

import numpy as np
from scipy.sparse import csr_array

from ...model.heldout.links import correlation_at
from ..judge import unit_rows
from ..part import Part
from ..stream import Stream
from .angle_rules import stated_rule

_SLIPS = np.array(sorted(range(-16, 41), key=abs))  # in all, at any one place
_SLIP_COST = 0.6  # of one readout, in the sum of squared correlations
REFERENCE_SPOKES = 24  # spokes that fill the centre of k-space
_DIRECTIONS = 360
_RINGS = 8.0  # cycles per field of view
_ROUNDS = 3
_ENERGY = 0.3  # of the weight of a squared correlation
STRAY = 0.5  # of the usual score
_FEW_LINES = 12  # in a frame. With more, each counts for less
_COLUMNS = 32


def follow_spokes(part: Part) -> tuple[np.ndarray, np.ndarray]:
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
    directions = np.rint(angles_at(stream, _SLIPS) * _DIRECTIONS / (2 * np.pi)).astype(int) % _DIRECTIONS
    chords = 2 * places.radius[samples, None] * np.sin(np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)
    kernel = correlation_at(np.square(chords, dtype=np.float32))

    def scored(known: np.ndarray, states: np.ndarray, wanted: slice) -> np.ndarray:
        known = known[:: len(known) // (4 * REFERENCE_SPOKES) | 1]
        at = directions[known, states[known]]
        weights = np.linalg.solve(
            kernel[:, at[:, None] - at] + np.eye(len(at), dtype=np.float32) / 4, data[known].swapaxes(0, 1)
        )
        predicted = kernel[:, np.arange(_DIRECTIONS)[:, None] - at] @ weights.view(np.float32)
        predicted = unit_rows(predicted.view(np.complex64).swapaxes(0, 1).reshape(_DIRECTIONS, -1)).view(np.complex64)
        return np.take_along_axis(np.abs(rows[wanted] @ predicted.conj().T) ** 2, directions[wanted], 1)

    # The spokes that are interpolated must surround the centre, which fixed ones do only as a whole frame.
    length = part.places.slots if part.places.fixed else REFERENCE_SPOKES
    index, states, scores, done = np.arange(count), np.zeros(count, int), np.zeros((count, len(_SLIPS))), length
    while done < count:  # the latest are scored again, since a slip among them is not yet sure
        start, stop = done - length, min(done + length, count)
        scores[start:stop] = scored(index[max(done - 2 * length, 0) : done], states, slice(start, stop))
        states[start:stop], done = _best_path(scores[start:stop], states[start])[0], stop
    if states[: 2 * length].any():  # a slip among the first was in their own reference
        scores[:length] = scored(index[length : 3 * length], states, slice(length))
        states = _best_path(scores, None)[0]
    return _SLIPS[states] - _SLIPS[states[0]], scores[index, states]


def follow_lines(part: Part, lost: bool) -> tuple[np.ndarray, np.ndarray]:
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
            likeness = np.where(sizes > 0.5, likeness, STRAY * np.median(likeness[index, states]))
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
        path = path - path[0] + missing_at_start(part, path - path[0])
    return path, scores


def gap_at_end(part: Part) -> int:
    """The readouts that are absent at the very end of the scan."""
    return int(part.readouts.present.ravel()[::-1].argmax()) * (part.numbers[-1, -1] == part.scan.present.size - 1)


def missing_at_start(part: Part, path: np.ndarray) -> int:
    """As many lines as the end of the scan lacks beyond what `path` explains, if the energies then fit far better."""
    count = len(path)
    if (gap := gap_at_end(part) - path[-1]) <= 0 or not part.places.valid.all():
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


def angles_at(stream: Stream, slips: np.ndarray) -> np.ndarray:
    """(readouts, any): the stated angles so many readouts later. Past either end the frames turn on as they did."""
    angles, (frames, slots) = stream.angles, stream.present.shape
    rule = stated_rule(angles)
    frame, slot = np.divmod(np.arange(angles.size)[:, None] + slips, slots)
    known = frame.clip(0, frames - 1)
    return np.asarray(angles[known, slot] + (frame - known) * (rule.frame_step if frames > 1 else slots * rule.step))


def slip_cost(slips: np.ndarray | list[int]) -> np.ndarray:
    """Longer slips are rarer, and some of them hardly turn a golden-angle spoke at all."""
    return np.asarray(_SLIP_COST * np.abs(slips) ** 0.85)


def _best_path(scores: np.ndarray, start: int | None) -> tuple[np.ndarray, float]:
    """Viterbi's algorithm over (readouts, states), and its total. With no `start`, any is as dear as a slip."""
    usual, costs = start or 0, slip_cost(_SLIPS[:, None] - _SLIPS)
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
