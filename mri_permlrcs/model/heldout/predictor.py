"""The prediction of every readout from the others, for any order, under a covariance that was learned in one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
from scipy.sparse import csr_array

from .covariance import line_filters, temporal_covariance
from .links import LINKS, Links, line_links, sample_links
from .places import Places
from .readouts import Readouts

# Bounds on the work. More samples add little evidence, since they lie further out, where k-space is weak and sparse.
_LINKED_SAMPLES = 12_000
_LINE_VALUES = 100_000
_FIXED_LINE_VALUES = 50_000
_COLUMNS = (32, 128)
_COPIES_IF_ALIKE = 24  # of a line. In a decaying series the frames that know best are far away
_FILTER_SIZE = 16  # taps times channels


@dataclass(frozen=True, eq=False)
class Signals:
    """Flattened readouts as they are stored, with what is held out when one of them is predicted.

    Attributes:
        values: (slots, frames, rows, columns, channels). A Cartesian line is one row, transformed into columns along
            the readout. Any other readout has a row for each sample, and one column.
        signal: (slots, frames, samples), the share of the power that is not noise.
        samples: those of a readout that are used.
        other_frames: a readout's frame is held out. Otherwise its slot is, in all frames.
        alike: the frames are taken to differ only by a phase and by time. A B that is learned would let frames with
            orders of their own form groups that each agree within themselves.
    """

    values: np.ndarray
    signal: np.ndarray
    samples: np.ndarray
    places: Places
    other_frames: bool
    alike: bool = False

    @classmethod
    def of(cls, places: Places, readouts: Readouts, *, other_frames: bool, every_sample: bool = False) -> "Signals":
        if places.fixed and not (other_frames or every_sample):
            places, readouts = places.of_one_frame, readouts.basis
        count = places.frames * places.slots
        if every_sample:
            samples = np.arange(places.samples)
        elif places.lines is None:
            choose = places.central_samples if places.fixed and other_frames else places.telling_samples
            samples = choose(max(_LINKED_SAMPLES // count, 8))
        else:
            columns = (
                (_FIXED_LINE_VALUES if places.fixed else _LINE_VALUES) // (count * readouts.values.shape[-1]) // 8 * 8
            )
            samples = places.central_samples(int(np.clip(columns, *_COLUMNS)))
        values, signal = (array.swapaxes(0, 1) for array in readouts.flattened(samples))
        return cls(to_rows(values, places), signal, samples, places, other_frames)

    @property
    def taps(self) -> int:
        """The other lines that predict a line. If every frame has the same lines, other frames do better."""
        if self.places.lines is None or (self.other_frames and self.places.fixed):
            return 0
        if not self.places.fixed:
            return 2 * self.places.lines.shape[-1]
        return int(np.clip(_FILTER_SIZE // self.values.shape[-1], 4 * self.places.lines.shape[-1], 8))

    @cached_property
    def links(self) -> Links:
        places, copies = self.places, _COPIES_IF_ALIKE if self.alike and self.places.lines is not None else LINKS
        key = self.other_frames, self.taps, len(self.samples), copies
        if key not in places.links:
            if places.lines is None:
                links = sample_links(places.coord[:, :, self.samples], places.valid, other_frames=self.other_frames)
            else:
                others = ~np.eye(places.frames if self.other_frames else places.slots, dtype=bool)
                links = line_links(
                    places.lines, places.valid, others, other_frames=self.other_frames, taps=self.taps, copies=copies
                )
            places.links[key] = links
        return places.links[key]

    @cached_property
    def cells(self) -> np.ndarray:
        """(slots, frames, rows): a number for the nearest point of the grid."""
        places = self.places
        points = places.coord[:, :, self.samples] if places.lines is None else places.lines[:, :, None]
        keys = np.rint(points).astype(np.int64) @ 8192 ** np.arange(points.shape[-1])
        return np.unique(keys.swapaxes(0, 1), return_inverse=True)[1].reshape(self.values.shape[:3])


class Predictor:
    """The model, fitted to the `arranged` values of some signals. Other `links` may stand in for theirs."""

    def __init__(self, signals: Signals, arranged: np.ndarray, links: Links | None = None) -> None:
        self.links = links = links or signals.links
        temporal = temporal_covariance(arranged, signals.cells, alike=signals.alike)
        self._weights, self._temporal, self._channels = links.weights(temporal), temporal, arranged.shape[-1]
        self._within_slot = links.frame * arranged.shape[2] + links.row
        self._filters = None
        self._bank: tuple[int, np.ndarray] | None = None
        if links.stencils.size:
            assert signals.places.lines is not None
            table, lines = _mean_lines(arranged, signals.places, np.linalg.eigh(temporal)[1][:, -1])
            self._filters = line_filters(table, lines, links.stencils)

    @property
    def cover(self) -> np.ndarray:
        return self.links.cover(self._temporal, self._channels)

    def predict(self, values: np.ndarray) -> np.ndarray:
        """Every readout of `values`, which are in place, from the others."""
        return self._filtered(_product(self._matrix, values), self.links.stencil, values.shape)

    def predict_at(self, places: np.ndarray, sources: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """The readouts at `places` (n,), each under its own arrangement in `sources` (n, slots)."""
        source = sources[np.arange(len(places)).reshape(-1, 1, 1, 1, 1), self.links.slot[places]]
        matrix = self._sparse(source, self._within_slot[places], self._weights[places])
        return self._filtered(_product(matrix, stored), self.links.stencil[places], (len(places), *stored.shape[1:]))

    def predict_one(self, place: int, sources: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """`predict_at` for one place, under arrangements that all have -1 in the same places that are still empty."""
        if self._filters is not None and stored.shape[1] == 1 and not self._weights[place, :, :, 0].any():
            return self._from_filtered_lines(place, sources, stored)
        slot, count = self.links.slot[place], len(sources)
        used = (self._weights[place] != 0) & (sources[0, slot] >= 0)
        columns = sources[:, slot[used]] * self.links.stencil[0].size + self._within_slot[place][used]
        starts = np.append(0, np.tile(np.count_nonzero(used, axis=-1).ravel(), count).cumsum())
        weights, shape = np.tile(self._weights[place][used], count), (len(starts) - 1, self.links.stencil.size)
        gathered = _product(csr_array((weights, columns.ravel(), starts), shape), stored)
        return self._filtered(gathered, self.links.stencil[[place] * count], (count, *stored.shape[1:]))

    def _from_filtered_lines(self, place: int, sources: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """With one frame it is quicker to filter each stored line once, and keep it."""
        assert self._filters is not None
        stencil, channels = self.links.stencil[place, 0, 0], stored.shape[-1]
        if self._bank is None or self._bank[0] != stencil:
            filters = self._filters[stencil].reshape(stored.shape[-2], -1, channels, channels).swapaxes(0, 1)
            self._bank = stencil, np.ascontiguousarray((stored[:, 0, 0].swapaxes(0, 1) @ filters).swapaxes(1, 2))
        predicted = np.zeros((len(sources), *stored.shape[-2:]), np.complex64)
        for passed, slots, weights in zip(
            self._bank[1], self.links.slot[place, 0, 0, 1:], self._weights[place, 0, 0, 1:], strict=True
        ):
            for slot, weight in zip(slots[weights != 0], weights[weights != 0], strict=True):
                predicted += passed[sources[:, slot]] * weight
        return predicted[:, None, None]

    @cached_property
    def _matrix(self) -> csr_array:
        return self._sparse(self.links.slot, self._within_slot, self._weights)

    def _sparse(self, slot: np.ndarray, within: np.ndarray, weights: np.ndarray) -> csr_array:
        rows, used = self.links.stencil[0].size, weights != 0
        starts = np.append(0, np.count_nonzero(used, axis=-1).cumsum())
        shape = (len(starts) - 1, self.links.stencil.size)
        return csr_array((weights[used], (slot * rows + within)[used], starts), shape)

    def _filtered(self, gathered: np.ndarray, stencil: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        if self._filters is None:
            return gathered.reshape(shape)
        gathered = gathered.reshape(stencil.size, -1, *shape[-2:])
        predicted = gathered[:, 0].copy()
        for index in np.unique(stencil):
            rows = np.flatnonzero(stencil == index)
            others = gathered[rows, 1:].transpose(2, 0, 1, 3).reshape(shape[-2], len(rows), -1)
            predicted[rows] += (others @ self._filters[index]).swapaxes(0, 1)
        return predicted.reshape(shape)


def _product(matrix: csr_array, values: np.ndarray) -> np.ndarray:
    """With the rows of `values`. For long rows, SciPy's real products are several times as fast as its complex ones."""
    rows = values.reshape(-1, values[0, 0, 0].size)
    if values.shape[-2] == 1:
        return np.asarray(matrix @ rows)
    product = (matrix.real @ rows.view(np.float32)).view(np.complex64)
    if matrix.data.imag.any():
        product += (matrix.imag @ (1j * rows).view(np.float32)).view(np.complex64)
    return np.asarray(product)


def to_rows(values: np.ndarray, places: Places) -> np.ndarray:
    """(slots, frames, samples, channels) to the layout of `Signals.values`."""
    if places.lines is None:
        return np.ascontiguousarray(values[:, :, :, None])
    return np.ascontiguousarray(scipy.fft.ifft(values, axis=2, norm="ortho")[:, :, None])


def to_samples(values: np.ndarray, places: Places) -> np.ndarray:
    """The inverse of `to_rows`."""
    return values[:, :, :, 0] if places.lines is None else scipy.fft.fft(values[:, :, 0], axis=2, norm="ortho")


def _mean_lines(values: np.ndarray, places: Places, course: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each distinct line of the series' main component, whose `course` over the frames is given, and where it lies."""
    lines, line = places.distinct_lines
    weights = (course.conj()[:, None] * places.valid).T.ravel()
    weights /= np.sqrt(np.bincount(line.T.ravel(), np.abs(weights) ** 2) + 1e-12)[line.T.ravel()]
    sums = csr_array((weights, (line.T.ravel(), np.arange(line.size))), (len(lines), line.size))
    return (sums @ values.reshape(line.size, -1)).reshape(len(lines), *values.shape[-2:]), lines
