"""A part of a scan that is small enough to judge at once."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, starmap

import numpy as np

from ..model.central import CentralFit, object_width
from ..model.heldout.links import correlation_at
from ..model.heldout.places import Places
from ..model.heldout.predictor import Signals
from ..model.heldout.readouts import BASIS_CHANNELS, Readouts, window_for
from ..scan import Scan
from .stream import Stream

MOST_SLOTS = 1024  # the work grows with the square of their number
_RUN_OF_SLOTS = 960  # a multiple of the usual block sizes
_COILS = 4
_SMALL = 0.4  # of the field of view: a body that is framed as usual measures 0.5 and more
_OVERSAMPLED = 0.9  # cycles per field of view between samples
_SHADOW = 32  # cycles per field of view, of which a shadow is made
_SAME_CENTRE = 2.5  # cycles per field of view
_LEAST_VOTE = 1e-3
_MOST_SAMPLES = {"readout": 1_000_000, "sample": 400_000}
_FRAMES = 50  # more add little evidence, unless they have few readouts
_LEAST_READOUTS = 600


@dataclass(frozen=True, eq=False)
class Part:
    """Consecutive frames and slots of `scan`. A slot is a position in the stored order, the same in every frame.

    Off the grid, `places` are in cycles per a field of view that the object about fills. One that reaches beyond it has
    a `width` above 1.
    """

    scan: Scan
    frames: slice
    slots: slice
    places: Places
    readouts: Readouts
    width: float = 1.0

    @classmethod
    def of(cls, scan: Scan, frames: slice, slots: slice, *, unit: str = "readout") -> "Part":
        present = scan.present[frames, slots]
        places = Places(scan.coord[frames, slots], present, np.arange(scan.frames)[frames])
        # Coils are all that predicts a line that never moves, or a single sample.
        channels = BASIS_CHANNELS if unit == "sample" or (places.fixed and places.lines is not None) else _COILS
        step = float(np.median(places.step))
        readouts = Readouts.of(scan.ksp[frames, :, slots], present, scan.noise, channels=channels, step=step)
        if places.rows is None and unit == "readout" and (share := _filled_share(places, readouts)) < 1:
            places = Places(places.coord * np.float32(share), present, places.times)
            readouts = replace(readouts, window=window_for(step * share, places.samples))
        elif places.rows is None and places.straight and 0 < step < _OVERSAMPLED:
            middle = readouts.values[:, :, places.central_samples(round(_SHADOW / step))]
            return cls(scan, frames, slots, places, readouts, object_width(middle, step))
        return cls(scan, frames, slots, places, readouts)

    @cached_property
    def by_slot(self) -> Signals:
        """The evidence for an order that the frames share."""
        return Signals.of(self.places, self.readouts, other_frames=False)

    @cached_property
    def by_frame(self) -> Signals:
        return Signals.of(self.places, self.readouts, other_frames=True)

    @cached_property
    def by_like_frame(self) -> Signals:
        """The evidence for an order of each frame."""
        # Noisy readouts get a weak vote, or those that happen to match would confirm each other.
        votes = self.by_frame.signal.mean(axis=-1).clip(_LEAST_VOTE)[..., None, None, None]
        return replace(self.by_frame, values=self.by_frame.values * votes, alike=True)

    @property
    def numbers(self) -> np.ndarray:
        """(frames, slots): the running number of each readout in the scan."""
        return self.places.times[:, None] * self.scan.readouts + np.arange(self.slots.start, self.slots.stop)

    @property
    def stream(self) -> Stream:
        readouts, shape = self.readouts, self.scan.img_shape
        arrays = readouts.values, self.places.coord, readouts.present, self.numbers
        return Stream(*arrays, self.scan.readouts, shape[-2] / shape[-1])

    @cached_property
    def central(self) -> CentralFit:
        return CentralFit(self.readouts.values, self.places.coord, self.readouts.present, self.width)

    @cached_property
    def finer(self) -> CentralFit:
        """With the changes from frame to frame, if there are enough samples for that."""
        fit = CentralFit(self.readouts.values, self.places.coord, self.readouts.present, self.width, changing=True)
        return fit if fit.is_determined else self.central

    def with_stream(self, stream: Stream) -> "Part":
        part = self if stream.coord is self.places.coord else self.at(stream.coord)
        return part if stream.values is self.readouts.values else part.holding(stream.values, stream.present)

    def within(self, frames: slice) -> "Part":
        """Some of its frames."""
        places, readouts, times = self.places, self.readouts, self.places.times[frames]
        if len(times) == places.frames:
            return self
        readouts = replace(readouts, values=readouts.values[frames], present=readouts.present[frames])
        places = Places(places.coord[frames], places.valid[frames], times)
        return replace(self, frames=slice(times[0], times[-1] + 1), places=places, readouts=readouts)

    def holding(self, values: np.ndarray, present: np.ndarray | None = None) -> "Part":
        """Other samples (frames, slots, samples, channels) in the same places."""
        values, present = (
            np.ascontiguousarray(values, np.complex64),
            self.readouts.present if present is None else present,
        )
        return replace(self, readouts=replace(self.readouts, values=values, present=present))

    def at(self, coord: np.ndarray) -> "Part":
        """The same samples in other places. Unless the centre moves far, the same ones are compared, which is fair."""
        places = Places(coord.astype(np.float32), self.places.valid, self.places.times)
        if self.places.radius[places.radius.argmin()] < _SAME_CENTRE:
            places.radius, places.step = self.places.radius, self.places.step
        return replace(self, places=places)

    def arranged(self, sources: np.ndarray) -> "Part":
        readouts = self.readouts.arranged(sources)
        return self if readouts is self.readouts else replace(self, readouts=readouts)

    def merged_lines(self) -> "Part":
        """One frame that holds each distinct Cartesian line once."""
        lines, line = self.places.distinct_lines
        first = np.unique(np.where(self.places.valid, line, len(lines)), return_index=True)[1][: len(lines)]
        coord = self.places.coord.reshape(-1, *self.places.coord.shape[2:])[first]
        merged = self.readouts.merged(line, len(lines))
        return replace(self, places=Places(coord[None], merged.present, self.places.times[:1]), readouts=merged)


def _filled_share(places: Places, readouts: Readouts) -> float:
    """How much of the field of view an object needs that is much smaller, else 1.

    Samples are alike over a distance that is the inverse of the object's size, whatever the order of the readouts.
    """
    path = np.append(0, places.step[:-1].cumsum())
    marks = np.unique(
        np.searchsorted(path, path[places.radius.argmin()] + np.arange(3, 24)).clip(max=places.samples - 1)
    )
    if len(marks) < 5 or places.radius.min() > _SAME_CENTRE:
        return 1.0
    values = readouts.flattened(marks)[0]
    alike = np.vdot(values[:, :, :-1], values[:, :, 1:]).real / max(
        np.vdot(values[:, :, 1:], values[:, :, 1:]).real, 1e-20
    )
    apart = np.float32(min(np.diff(path[marks]).mean(), 4))
    size = np.sqrt(np.log(np.clip(alike, 1e-3, 1)) / np.log(correlation_at(np.square(apart))))
    return float(np.clip(size / _SMALL, 0.1, 1)) if alike > 0.3 else 1.0


def slot_runs(scan: Scan, block_size: int | None) -> list[slice]:
    length = scan.readouts
    if length > MOST_SLOTS:
        length = _RUN_OF_SLOTS if block_size is None else max(_RUN_OF_SLOTS // block_size, 1) * block_size
        length = min(length, 2 * MOST_SLOTS)
    return [slice(start, min(start + length, scan.readouts)) for start in range(0, scan.readouts, length)]


def frame_runs(frames: int, slots: int, samples: int, unit: str = "readout") -> list[slice]:
    fitting = min(_MOST_SAMPLES[unit] // (slots * samples), 12 * MOST_SLOTS**2 // slots**2)
    count = -(-frames // max(min(max(_FRAMES, _LEAST_READOUTS // slots), fitting), 4))
    # Each run starts on an even frame, so that all of them take the same parity for forward.
    return list(starmap(slice, pairwise([*(frames * i // count // 2 * 2 for i in range(count)), frames])))
