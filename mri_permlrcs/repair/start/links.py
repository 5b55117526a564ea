"""Which samples predict which: a sparse graph over k-space that depends on the coordinates alone."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

_NEIGHBOURS = 8
_SEARCHED = 24
_REACH = 1.6  # cycles per field of view; samples further apart hardly correlate
_CLOSE = 0.7  # samples nearer than this agree whatever the object
_CELL = 0.7
_NUGGET = 0.15  # the share of a sample's power that no neighbour predicts
_NEARBY_LINE_LINKS = 2


@dataclass(frozen=True, eq=False)
class Links:
    """Row r of place a is predicted by the sum of `weight` * (row `row` of the readout at `place`, through `tap`).

    A row is a frame for Cartesian lines, and a sample of a frame otherwise. Tap 0 passes the data unchanged; the
    others are filters that are learned from the scan, one for each distance between lines.

    Attributes:
        place, row, tap, weight: (slots, rows, links).
        correlation: the same shape; what a link would measure on a still object without noise, or 0 if that depends
            on the object.
    """

    place: np.ndarray
    row: np.ndarray
    tap: np.ndarray
    weight: np.ndarray
    correlation: np.ndarray

    @cached_property
    def taps(self) -> int:
        return int(self.tap.max(initial=0)) + 1

    @cached_property
    def coupling(self) -> np.ndarray:
        """(slots, slots): how much each place draws on each other one."""
        slots = len(self.place)
        pairs = np.arange(slots)[:, None, None] * slots + self.place
        return np.bincount(pairs.ravel(), np.abs(self.weight).ravel(), slots * slots).reshape(slots, slots)

    def backwards(self, sequence: np.ndarray, taps: int | None) -> "Links":
        """Only those of the first `taps` that lead to a place earlier in `sequence`."""
        rank = np.argsort(sequence)
        weight = self.weight * (rank[self.place] < rank[:, None, None])
        kept = weight.any(axis=(0, 1)) & (self.tap[0, 0] < (taps or self.taps))
        kept[0] = True
        tap = np.unique(np.append(0, self.tap[0, 0, kept]), return_inverse=True)[1][1:]
        place, row, weight, correlation = (part[..., kept] for part in (self.place, self.row, weight, self.correlation))
        return Links(place, row, np.broadcast_to(tap, place.shape), weight, correlation)


class SampleNeighbours:
    """The nearest samples of any trajectory, weighted by kriging for an object that fills the field of view."""

    def __init__(self, coord: np.ndarray, valid: np.ndarray, times: np.ndarray, *, searched: int = _SEARCHED) -> None:
        frames, self._slots, samples, ndim = coord.shape
        self._rows = frames * samples
        self._points = np.ascontiguousarray(coord.swapaxes(0, 1), np.float32).reshape(-1, ndim)
        self._slot, frame, _ = np.indices((self._slots, frames, samples), np.int32).reshape(3, -1)
        self._time = times[frame].astype(np.float32)
        self._real = np.flatnonzero(valid[frame, self._slot])
        points = self._points[self._real]
        _, found = KDTree(points, balanced_tree=False).query(points, searched, distance_upper_bound=_REACH)
        self._found = np.full((len(frame), searched), -1, np.int32)
        self._found[self._real] = np.append(self._real, -1)[found]

    def blur(self, values: np.ndarray, passes: int) -> np.ndarray:
        """Average (slots x rows, channels) over all samples within about a cycle, however many there are."""
        parts = values.view(np.float32)
        for _ in range(passes):
            parts = self._spread @ (self._spread.T @ parts)
        return parts.view(np.complex64)

    @cached_property
    def _spread(self) -> csr_array:
        """Shares each sample among the corners of its cell in a grid."""
        cells, fractions = np.divmod(self._points[self._real] / _CELL, 1)
        corners = np.array(list(product((0, 1), repeat=cells.shape[1])))
        weight = np.where(corners, fractions[:, None], 1 - fractions[:, None]).prod(axis=-1).ravel()
        nodes = (cells - cells.min(axis=0)).astype(int)[:, None] + corners
        node = np.unique(
            np.ravel_multi_index(tuple(nodes.T), nodes.max(axis=(0, 1)) + 1).T.ravel(), return_inverse=True
        )[1]
        # A node with few samples mostly hands each one back to itself, so it counts for less.
        weight = (weight / np.sqrt(np.bincount(node, weight) + 40)[node]).astype(np.float32)
        return csr_array((weight, (self._real.repeat(len(corners)), node)), (len(self._points), node.max() + 1))

    def links(self, *, across_frames: bool) -> Links:
        """Links to other frames if `across_frames`, else to other slots."""
        group = self._time if across_frames else self._slot
        near, usable = _first(self._found, (self._found >= 0) & (group[self._found] != group[:, None]), _NEIGHBOURS)
        apart = self._points[near] - self._points[:, None]
        lag = self._time[near] - self._time[:, None]
        distance = np.einsum("nmd,nmd->nm", apart, apart)
        correlation = _spatial(distance) * usable
        between = distance[:, :, None] + distance[:, None] - 2 * apart @ apart.swapaxes(1, 2)
        covariance = _spatial(between) * _temporal(lag[:, :, None] - lag[:, None]) * usable[:, None] * usable[..., None]
        covariance += np.float32(_NUGGET) * np.eye(near.shape[1], dtype=np.float32)
        weight = np.linalg.solve(covariance, (correlation * _temporal(lag))[..., None])
        arrays = (*np.divmod(near, self._rows), np.zeros_like(near), weight, correlation * (distance < _CLOSE**2))
        return Links(*(array.reshape(self._slots, self._rows, -1) for array in arrays))


def line_links(
    lines: np.ndarray, valid: np.ndarray, times: np.ndarray, *, across_frames: bool, taps: int, copies: int = 8
) -> Links:
    """Links to `copies` of the same Cartesian line and to `taps` nearby ones, in other frames or other slots."""
    frames, slots, _ = lines.shape
    slot, frame = np.indices((slots, frames)).reshape(2, -1)
    real = valid[frame, slot]
    group = frame if across_frames else slot
    span = float(np.ptp(times) + 1)
    points = np.column_stack([2 * span * lines[frame, slot], times[frame]])
    tree = KDTree(points[real])

    parts = []
    for tap, shift in enumerate(_shifts(lines[valid], taps)):
        count = min(_NEARBY_LINE_LINKS if tap else copies, frames if tap else frames + 3)
        lag, found = tree.query(points + np.append(2 * span * shift, 0), 2 * count + 1, distance_upper_bound=span)
        found = np.append(np.flatnonzero(real), -1)[found]
        usable = (found >= 0) & (group[found] != group[:, None]) & real[:, None]
        lag, _ = _first(lag, usable, count)
        near, usable = _first(found, usable, count)
        weight = usable * (0.5 + np.exp(-lag / 3))
        if not tap:
            # Nearby lines count as one more copy of the same line.
            total = weight.sum(axis=1, keepdims=True) + 1
        weight /= total * (weight.sum(axis=1, keepdims=True).clip(1e-6) if tap else 1)
        parts.append((*np.divmod(near, frames), np.full_like(near, tap), weight, usable * (tap == 0)))
    place, row, tap_of, weight, correlation = (
        np.concatenate(arrays, axis=1).reshape(slots, frames, -1) for arrays in zip(*parts, strict=True)
    )
    return Links(place, row, tap_of, weight.astype(np.float32), correlation.astype(np.float32))


def _shifts(lines: np.ndarray, taps: int) -> list[np.ndarray]:
    """No shift, then the `taps` shortest ones that often lead from a sampled line to another."""
    sampled = np.unique(lines, axis=0)
    tree = KDTree(sampled)
    reach = 12 if lines.shape[1] == 1 else 3
    shifts = np.array(list(product(range(-reach, reach + 1), repeat=lines.shape[1])))
    shifts = shifts[np.lexsort((np.abs(shifts)[:, 0], (shifts**2).sum(axis=1)))]
    found: list[np.ndarray] = []
    for shift in shifts:
        if len(found) <= taps and np.mean(tree.query(sampled + shift)[0] == 0) > 0.2:
            found.append(shift)
    return found


def _first(values: np.ndarray, usable: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first `count` usable values in each row, padded with zeros, and which of them are real."""
    order = np.argsort(~usable, axis=1, kind="stable")[:, :count]
    usable = np.take_along_axis(usable, order, 1)
    return np.where(usable, np.take_along_axis(values, order, 1), 0), usable


def _spatial(squared_distance: np.ndarray) -> np.ndarray:
    return np.exp(np.float32(-1.5) * squared_distance)


def _temporal(lag: np.ndarray) -> np.ndarray:
    return np.float32(0.85) + np.float32(0.45) / (3 + np.abs(lag))
