"""A part of a scan that is small enough to search at once, and the links that its geometry gives."""

import copy
from functools import cached_property
from itertools import pairwise, starmap

import numpy as np
import scipy.fft

from ...scan import Scan
from .evidence import Signals, agreement
from .links import Links, SampleNeighbours, line_links
from .places import Places
from .readouts import POOLED_CHANNELS, Readouts

_MOST_SLOTS = 1024
_RUN_OF_SLOTS = 960  # a multiple of the usual block sizes
_MOST_RUNS_OF_FRAMES = 4
_COILS = 4
_CORE = 4  # cycles per field of view
_LINKED_SAMPLES = 12_000
_LINE_VALUES = 250_000


class Stretch:
    """Consecutive frames and slots. Readouts are compared either across slots or across frames.

    Across slots, nothing in a slot helps to predict that slot, in any frame: it is the held-out evidence for an order
    that the frames share. Across frames, a whole frame is held out.
    """

    def __init__(self, places: Places, readouts: Readouts, origin: tuple[int, int] = (0, 0)) -> None:
        self.places, self.readouts, self.origin = places, readouts, origin

    @classmethod
    def of(cls, scan: Scan, frames: slice, slots: slice, *, coils: int = _COILS) -> "Stretch":
        present = scan.present[frames, slots]
        places = Places(scan.coord[frames, slots], present, np.arange(scan.frames)[frames])
        readouts = cls.of_arrays(places, scan.ksp[frames, :, slots], present, scan.noise, coils=coils).readouts
        return cls(places, readouts, (frames.start or 0, slots.start or 0))

    @classmethod
    def of_arrays(
        cls, places: Places, ksp: np.ndarray, present: np.ndarray, noise: np.ndarray | None, *, coils: int = _COILS
    ) -> "Stretch":
        return cls(places, Readouts.of(ksp, present, noise, channels=coils, step=float(np.median(places.step))))

    def holding(self, readouts: Readouts) -> "Stretch":
        """Other readouts in the same places, with the links that are known already."""
        other = copy.copy(self)
        other.readouts = readouts
        return other

    def merged_lines(self, readouts: Readouts) -> "tuple[Stretch, np.ndarray] | None":
        """One frame that holds each Cartesian line once, and the line in each (frame, slot). None if too many."""
        places = self.places
        assert places.lines is not None
        _, first, index = np.unique(places.lines[places.valid], axis=0, return_index=True, return_inverse=True)
        if len(first) > _MOST_SLOTS:
            return None
        line = np.zeros(places.valid.shape, int)
        line[places.valid] = index
        coord = places.coord[tuple(np.argwhere(places.valid)[first].T)]
        merged = readouts.merged(line, len(first))
        return Stretch(Places(coord[None], merged.present, places.times[:1]), merged), line

    def signals(self, readouts: Readouts, *, across_frames: bool = False, offset: int | None = None) -> Signals:
        """With an `offset`, every readout is also offered turned round."""
        if across_frames:
            return self._signals(readouts, self.samples, self.frame_links, offset)
        if self.places.fixed:
            return self._signals(readouts.pooled, self._pooled_samples, self.slot_links, offset)
        return self._signals(readouts, self.samples, self.slot_links, offset)

    def core(self, readouts: Readouts) -> Signals:
        """Linked across frames, and zero except near the centre of k-space, where motion changes little."""
        places = self.places
        if places.lines is None:
            samples, core = self.samples, np.tile(places.radius[self.samples] <= _CORE, (places.slots, places.frames))
        else:
            samples, core = places.central_samples(2 * _CORE), np.abs(places.lines).max(axis=-1).T <= _CORE
        signals = self._signals(readouts, samples, self.frame_links, None)
        return Signals(signals.values * core[..., None, None], signals.sure * core, signals.links)

    def core_agreement(self, readouts: Readouts) -> tuple[np.ndarray, np.ndarray]:
        return agreement(self.core(readouts), np.arange(self.places.slots))

    def core_fit(self, readouts: Readouts) -> float:
        found, promised = self.core_agreement(readouts)
        return float(found.sum() / promised.sum()) if promised.any() else np.nan

    def _signals(self, readouts: Readouts, samples: np.ndarray, links: Links, offset: int | None) -> Signals:
        versions = [readouts.weighted(samples, turn) for turn in ([None] if offset is None else [None, offset])]
        values, energy = (np.concatenate([version[i].swapaxes(0, 1) for version in versions]) for i in (0, 1))
        return self.linked(values, energy, links)

    def linked(self, values: np.ndarray, energy: np.ndarray, links: Links) -> Signals:
        """From weighted `values` (candidates, frames, samples, channels) and the `energy` of their signal."""
        if self.places.lines is None:
            values, energy = values.reshape(len(values), -1, 1, values.shape[-1]), energy.reshape(len(energy), -1)
        else:
            values, energy = scipy.fft.ifft(values, axis=2, norm="ortho"), energy.sum(axis=-1)
        return Signals(np.ascontiguousarray(values), np.sqrt(energy), links)

    @cached_property
    def samples(self) -> np.ndarray:
        """Those that are compared."""
        return self._samples(self.places.frames, self.readouts.values.shape[-1])

    @cached_property
    def slot_links(self) -> Links:
        places = self.places
        channels = self.readouts.values.shape[-1]
        if not places.fixed:
            if places.lines is None:
                return self.neighbours.links(across_frames=False)
            return line_links(places.lines, places.valid, places.times, across_frames=False, taps=4)
        frame, slot = places.valid.argmax(axis=0), np.arange(places.slots)
        valid, times = np.asarray(places.valid.any(axis=0, keepdims=True)), places.times[:1]
        if places.lines is None:
            coord = places.coord[frame, slot][None, :, self._pooled_samples]
            return SampleNeighbours(coord, valid, times).links(across_frames=False)
        taps = 4 if channels > 2 else 8
        return line_links(places.lines[frame, slot][None], valid, times, across_frames=False, taps=taps)

    @cached_property
    def frame_links(self) -> Links:
        if self.places.lines is None:
            return self.neighbours.links(across_frames=True)
        return line_links(self.places.lines, self.places.valid, self.places.times, across_frames=True, taps=0)

    @cached_property
    def neighbours(self) -> SampleNeighbours:
        return SampleNeighbours(self.places.coord[:, :, self.samples], self.places.valid, self.places.times)

    @cached_property
    def _pooled_samples(self) -> np.ndarray:
        return self._samples(1, POOLED_CHANNELS)

    def _samples(self, frames: int, channels: int) -> np.ndarray:
        readouts = frames * self.places.slots
        if self.places.lines is None:
            return self.places.telling_samples(max(_LINKED_SAMPLES // readouts, 8))
        return self.places.central_samples(int(np.clip(_LINE_VALUES // (readouts * channels) // 8 * 8, 32, 128)))


def slot_runs(scan: Scan, block_size: int | None) -> list[slice]:
    """The slots that are searched together. The work grows with the square of their number."""
    length = scan.readouts
    if length > _MOST_SLOTS:
        length = _RUN_OF_SLOTS if block_size is None else max(_RUN_OF_SLOTS // block_size, 1) * block_size
        length = min(length, 2 * _MOST_SLOTS)
    return [slice(start, min(start + length, scan.readouts)) for start in range(0, scan.readouts, length)]


def frame_runs(scan: Scan, slots: int, *, unit: str, every_frame: bool) -> list[slice]:
    """The frames that are searched together: all of them in turn, or a few runs spread over a long series."""
    fitting = (400_000 if unit == "sample" else 4_000_000) // (slots * scan.samples)
    length = max(min(max(50, 600 // slots), fitting, 4_000_000 // slots**2), 4)
    count = -(-scan.frames // length)
    # Each run starts on an even frame, so that all of them take the same parity for forward.
    runs = list(starmap(slice, pairwise([*(scan.frames * i // count // 2 * 2 for i in range(count)), scan.frames])))
    if every_frame or count <= _MOST_RUNS_OF_FRAMES:
        return runs
    return [runs[i] for i in np.linspace(0, count - 1, _MOST_RUNS_OF_FRAMES).round().astype(int)]
