"""A part of a scan that is small enough to search at once, and the links that its geometry gives."""

from functools import cached_property

import numpy as np
import scipy.fft

from ..scan import Scan
from .evidence import Signals
from .links import Links, SampleNeighbours, line_links
from .places import Places
from .readouts import POOLED_CHANNELS, Readouts

_COILS = 4
_LINKED_SAMPLES = 12_000
_LINE_VALUES = 250_000


class Stretch:
    """Consecutive frames and slots. Readouts are compared either across slots or across frames.

    Across slots, nothing in a slot helps to predict that slot, in any frame: it is the held-out evidence for an order
    that the frames share. Across frames, a whole frame is held out.
    """

    def __init__(self, scan: Scan, frames: slice, slots: slice, *, coils: int = _COILS) -> None:
        self.frames, self.slots, self.img_shape = frames, slots, scan.img_shape
        present = scan.present[frames, slots]
        self.places = Places(scan.coord[frames, slots], present, np.arange(scan.frames)[frames])
        step = float(np.median(self.places.step))
        self.readouts = Readouts.of(scan.ksp[frames, :, slots], present, scan.noise, channels=coils, step=step)

    def signals(self, readouts: Readouts, *, across_frames: bool = False, offset: int | None = None) -> Signals:
        """With an `offset`, every readout is also offered turned round."""
        pooled = self.places.fixed and not across_frames
        if pooled:
            readouts = readouts.pooled
        samples = self._pooled_samples if pooled else self.samples
        versions = [readouts.weighted(samples, turn) for turn in ([None] if offset is None else [None, offset])]
        values, sure = (np.concatenate([version[i].swapaxes(0, 1) for version in versions]) for i in (0, 1))
        if self.places.lines is None:
            values, sure = values.reshape(len(values), -1, 1, values.shape[-1]), sure.reshape(len(sure), -1)
        else:
            values, sure = scipy.fft.ifft(values, axis=2, norm="ortho"), sure.sum(axis=-1)
        links = self.frame_links if across_frames else self.slot_links
        return Signals(np.ascontiguousarray(values), np.sqrt(sure), links)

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
                return self._neighbours.links(across_frames=False)
            return line_links(places.lines, places.valid, places.times, across_frames=False, taps=4)
        frame, slot = places.valid.argmax(axis=0), np.arange(places.slots)
        valid, times = places.valid.any(axis=0)[None], places.times[:1]
        if places.lines is None:
            coord = places.coord[frame, slot][None, :, self._pooled_samples]
            return SampleNeighbours(coord, valid, times).links(across_frames=False)
        taps = 4 if channels > 2 else 8
        return line_links(places.lines[frame, slot][None], valid, times, across_frames=False, taps=taps)

    @cached_property
    def frame_links(self) -> Links:
        places = self.places
        if places.lines is None:
            return self._neighbours.links(across_frames=True)
        return line_links(places.lines, places.valid, places.times, across_frames=True, taps=0 if places.fixed else 2)

    @cached_property
    def _neighbours(self) -> SampleNeighbours:
        return SampleNeighbours(self.places.coord[:, :, self.samples], self.places.valid, self.places.times)

    @cached_property
    def _pooled_samples(self) -> np.ndarray:
        return self._samples(1, POOLED_CHANNELS)

    def _samples(self, frames: int, channels: int) -> np.ndarray:
        readouts = frames * self.places.slots
        if self.places.lines is None:
            return self.places.telling_samples(max(_LINKED_SAMPLES // readouts, 8))
        return self.places.central_samples(int(np.clip(_LINE_VALUES // (readouts * channels) // 8 * 8, 32, 128)))
