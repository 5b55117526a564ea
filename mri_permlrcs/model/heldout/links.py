"""Which samples predict which. The links depend on the coordinates alone, and their weights also on B."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

LINKS = 8
_SEARCHED = 24
_REACH = 1.6  # cycles per field of view; samples further apart hardly correlate
_NUGGET = 0.15  # the share of a sample's power that no neighbour predicts
_SAME_COVARIANCE = 0.05  # a third of the nugget: the weights hardly change within it
_ALIKE = 0.85  # the covariance of two distant frames of a still object
_LEAST_ALIKE = 0.8  # of that, for each frame to the nearest link. Frames that seem less alike may be mislabelled
_MOST_STENCILS = 16
_LINE_REACH = 12  # lines; a filter needs twice as long a run of them to be learned


@dataclass(frozen=True, eq=False)
class Links:
    """A row is a Cartesian line, or one sample of any other readout. Each is predicted from a few other rows.

    Attributes:
        slot, frame, row: (slots, frames, rows, taps, links), where each link leads. Tap 0 leads to the same point of
            k-space, or near it. Each other tap leads to copies of one other line.
        near: the same shape: the correlation that the distance gives for a still object, and 0 for no link.
        among: (..., links, links), the same between the links.
        stencils, stencil: (stencils, taps - 1, axes), the distances to those other lines, and each row's entry in it.
    """

    slot: np.ndarray
    frame: np.ndarray
    row: np.ndarray
    near: np.ndarray
    among: np.ndarray
    stencils: np.ndarray
    stencil: np.ndarray
    _last: list[np.ndarray] = field(default_factory=list, init=False)

    def weights(self, temporal: np.ndarray) -> np.ndarray:
        """Kriging: the best linear prediction at each tap, for frames that covary as `temporal`."""
        if self._last and np.abs(temporal - self._last[0]).max() < _SAME_COVARIANCE:
            return self._last[1]
        frame, near, among = self._by_link
        wanted = near * temporal[np.arange(len(temporal))[:, None, None], frame]
        weights, wanted = np.moveaxis(_solve(among, temporal, frame, wanted), 0, -1), np.moveaxis(wanted, 0, -1)
        # Other lines make up for what the copies of a line leave unexplained.
        weights[..., 1:, :] *= 1 - np.vecdot(wanted[..., :1, :], weights[..., :1, :]).real[..., None]
        self._last[:] = temporal, np.ascontiguousarray(weights)
        return self._last[1]

    @cached_property
    def _by_link(self) -> tuple[np.ndarray, ...]:
        arrays = (
            np.moveaxis(self.frame, -1, 0),
            np.moveaxis(self.near, -1, 0),
            np.moveaxis(self.among, (-2, -1), (0, 1)),
        )
        return tuple(map(np.ascontiguousarray, arrays))

    def cover(self, temporal: np.ndarray, channels: int) -> np.ndarray:
        """(slots, frames, rows): the share of the signal that the links predict in any good scan.

        That is what the best link gives. The two lines beside a line give a third with one coil, and more with more.
        """
        own, frame, near = np.arange(len(temporal))[:, None, None], self.frame[..., 0, :], self.near[..., 0, :]
        lag = np.abs(frame - own).min(axis=-1, keepdims=True, where=near > 0, initial=len(temporal)).clip(1)
        best = (near**2 * np.clip(np.abs(temporal[own, frame]) / _ALIKE, _LEAST_ALIKE**lag, 1)).max(axis=-1)
        beside = np.count_nonzero(np.abs(self.stencils).sum(axis=-1) == 1, axis=-1)[self.stencil] >= 2
        return np.maximum(best, beside * channels / (channels + 2))

    @cached_property
    def coupling(self) -> np.ndarray:
        """(slots, slots): how much each slot draws on each other one."""
        slots = len(self.slot)
        distance = np.linalg.norm(self.stencils, axis=-1)[self.stencil]
        strength = self.near / (1 + 4 * np.insert(distance, 0, 0, axis=-1))[..., None]
        pairs = np.arange(slots).reshape(-1, 1, 1, 1, 1) * slots + self.slot
        return np.bincount(pairs.ravel(), strength.ravel(), slots * slots).reshape(slots, slots)


def _solve(among: np.ndarray, temporal: np.ndarray, frame: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Gaussian elimination on the upper triangles of all the small systems at once. LAPACK takes them one by one."""
    rows, wanted, count = [], wanted.copy(), len(wanted)
    for i in range(count):
        rows.append(among[i, i:] * temporal.take(frame[i:] * len(temporal) + frame[i]))
        rows[i][0] += _NUGGET
    for i, row in enumerate(rows):
        factors = row.conj() * (1 / row[0].real)
        for j in range(1, count - i):
            rows[i + j] -= factors[j] * row[j:]
        wanted[i + 1 :] -= factors[1:] * wanted[i]
    for i in reversed(range(count)):
        wanted[i] = (wanted[i] - (rows[i][1:] * wanted[i + 1 :]).sum(axis=0)) * (1 / rows[i][0].real)
    return wanted


def sample_links(coord: np.ndarray, valid: np.ndarray, *, other_frames: bool) -> Links:
    """Links to the nearest samples of other slots, or of other frames, for an object that fills the field of view."""
    shape = (coord.shape[1], coord.shape[0], coord.shape[2])
    points = np.ascontiguousarray(coord.swapaxes(0, 1), np.float32).reshape(-1, coord.shape[-1])
    slot, frame, _ = np.indices(shape, np.int32).reshape(3, -1)
    real, group = np.flatnonzero(valid[frame, slot]), frame if other_frames else slot
    tree, found = KDTree(points[real], balanced_tree=False), np.full((len(points), _SEARCHED), -1)
    found[real] = np.append(real, -1)[tree.query(points[real], _SEARCHED, distance_upper_bound=_REACH)[1]]
    found, usable = _first(found, (found >= 0) & (group[found] != group[:, None]), LINKS)
    apart = points[found] - points[:, None]
    distance = np.einsum("nmd,nmd->nm", apart, apart)
    between = distance[:, :, None] + distance[:, None] - 2 * apart @ apart.swapaxes(1, 2)
    near, among = correlation_at(distance) * usable, correlation_at(between) * (usable[:, None] & usable[..., None])
    arrays = (array.reshape(*shape, 1, *array.shape[1:]) for array in (*np.unravel_index(found, shape), near, among))
    return Links(*arrays, np.zeros((1, 0, 1), int), np.zeros(shape, int))  # type: ignore[call-arg]


def line_links(
    lines: np.ndarray, valid: np.ndarray, allowed: np.ndarray, *, other_frames: bool, taps: int, copies: int = LINKS
) -> Links:
    """Links to the copies of each Cartesian line that are nearest in time, and to those of the `taps` nearest lines.

    Slot i may draw on slot j if `allowed[i, j]`; with `other_frames` that says the same of frames.
    """
    frames, slots, _ = lines.shape
    slot, frame = np.indices((slots, frames)).reshape(2, -1)
    real, group = valid[frame, slot], frame if other_frames else slot
    distinct, line = np.unique(
        np.where(real[:, None], lines[frame, slot], lines[valid][0]), axis=0, return_inverse=True
    )
    extended = _beyond_the_edges(distinct)
    holds = np.zeros((len(allowed), len(extended) + 1), np.float32)
    holds[group[real], line[real]] = holds[:, len(distinct) : -1] = 1
    ranks = np.arange(2, 4 * taps + 3)
    nearby = KDTree(extended).query(distinct, ranks, distance_upper_bound=_LINE_REACH + 0.5)[1][line]
    nearby, found = _first(nearby, (allowed.astype(np.float32) @ holds > 0)[group[:, None], nearby], taps)
    shifts = (extended[nearby] - distinct[line, None]) * found[..., None]
    order = np.argsort(shifts @ (4 * _LINE_REACH) ** np.arange(shifts.shape[-1]), axis=1)  # so that stencils repeat
    stencils, stencil = _common_stencils(np.take_along_axis(shifts, order[..., None], 1))

    others = (
        KDTree(distinct).query(distinct[line, None] + stencils[stencil], distance_upper_bound=0.5)[1]
        if taps
        else nearby
    )
    wanted = np.column_stack([line, np.where(stencils[stencil].any(axis=-1), others, -1)])
    count = min(copies, int(np.bincount(line[real]).max()))
    tree = KDTree((2 * frames * line + frame)[real, None])
    targets = (2 * frames * wanted + frame[:, None]).reshape(-1, 1)
    links = np.append(np.flatnonzero(real), -1)[tree.query(targets, 2 * count + 1, distance_upper_bound=frames)[1]]
    own = np.repeat(np.arange(len(line)), taps + 1)[:, None]
    links, usable = _first(links, (links >= 0) & allowed[group[own], group[links]] & real[own], count)
    shape = (slots, frames, 1, taps + 1, count)
    near = usable.astype(np.float32).reshape(shape)
    where = np.unravel_index(links.reshape(shape), shape[:3])
    return Links(*where, near, near[..., None] * near[..., None, :], stencils, stencil.reshape(shape[:3]))  # type: ignore[call-arg]


def _common_stencils(shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each stencil needs a filter of its own, so a rare one gives way to the common one that shares most taps."""
    stencils, stencil, counts = np.unique(shifts, axis=0, return_inverse=True, return_counts=True)
    common = stencils[np.argsort(-counts, kind="stable")[:_MOST_STENCILS]]
    shared = (stencils[:, None, :, None] == common[:, None]).all(axis=-1).any(axis=-1)
    nearness = (shared / (1 + np.abs(stencils).sum(axis=-1)[:, None])).sum(axis=-1)
    exact = (stencils[:, None] == common).all(axis=(2, 3))
    return common, (nearness + exact).argmax(axis=1)[stencil]


def _beyond_the_edges(lines: np.ndarray) -> np.ndarray:
    """With their reflections appended. Those hold no data, but let the outermost lines share the others' filters."""
    for axis in range(lines.shape[1]):
        along, step = lines[:, axis, None], 2 * np.eye(lines.shape[1], dtype=int)[axis]
        for distance in (along - along.min(), along - along.max()):
            near = (distance != 0) & (np.abs(distance) <= _LINE_REACH)
            lines = np.vstack([lines, (lines[: len(along)] - step * distance)[near[:, 0]]])
    return lines


def _first(values: np.ndarray, usable: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first `count` usable values in each row, padded with zeros, and which of them are real."""
    order = np.argsort(~usable, axis=1, kind="stable")[:, :count]
    usable = np.take_along_axis(usable, order, 1)
    return np.where(usable, np.take_along_axis(values, order, 1), 0), usable


def correlation_at(squared_distance: np.ndarray) -> np.ndarray:
    """A Gaussian with the curvature of sinc, which is the transform of an object that fills the field of view."""
    return np.exp(np.float32(-1.5) * squared_distance)
