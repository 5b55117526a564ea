"""Complete explanations of a stretch: a treatment of all its readouts, then the best arrangement under it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np

from ...threads import thread_map
from ..finding import CONFIDENT
from .evidence import Evidence, Signals, frame_phases, gain, unit_rows
from .frames import FrameSearch
from .patterns import named_reversals
from .places import Places
from .prior import STORED, Prior
from .readouts import Readouts
from .rules import DECISIVE
from .shared import SharedSearch
from .stretch import Stretch

OFFSETS = (0, 1, -1)
GOOD_FIT = 0.85
LEAST_CORE_FIT = 0.75
_POOR_FIT = 0.65
_REVERSALS_TRIED = 4
_LEAST_DELAY = 0.2  # samples


@dataclass(frozen=True, eq=False)
class Treatment:
    """What is undone before the readouts are arranged.

    Attributes:
        name, mask: a named reversal, and the stored readouts (frames, slots) that it turns round.
        offset: that of reversed readouts. If it is set, the search may also turn slots round one by one.
        start: (slots,), the slots that are turned round when that search begins.
        delay: in samples. It is undone only to judge the order.
    """

    name: str | None = None
    mask: np.ndarray | None = None
    offset: int | None = None
    start: np.ndarray | None = None
    delay: float = 0.0

    def apply(self, readouts: Readouts) -> Readouts:
        readouts = readouts.delayed(-self.delay)
        return readouts if self.mask is None else readouts.turned(self.mask, self.offset or 0)


@dataclass(frozen=True, eq=False)
class Attempt:
    """The best arrangement under one treatment. The arrays are (frames, places)."""

    stretch: Stretch
    treatment: Treatment
    sources: np.ndarray
    turned: np.ndarray
    confidence: np.ndarray
    reference: str
    ambiguous: bool
    doubtful: bool
    across_slots: Evidence = field(repr=False)
    arranged: Readouts = field(repr=False)

    @cached_property
    def across_frames(self) -> Evidence:
        places = np.arange(self.stretch.places.slots)
        return Evidence(self.stretch.signals(self.arranged, across_frames=True), places)

    @cached_property
    def fit(self) -> float:
        """The agreement of linked samples, as a share of what their distances promise; NaN if they promise nothing."""
        return float(np.fmin(self.across_slots.fit, self.across_frames.fit))

    @cached_property
    def core_fit(self) -> float:
        return self.stretch.core_fit(self.arranged)

    @property
    def changed(self) -> np.ndarray:
        """(places,): whether any frame has another readout there than was stored."""
        return np.asarray((self.turned | (self.sources != np.arange(self.sources.shape[1]))).any(axis=0))

    def advantage(self, other: "Attempt") -> float:
        """The log odds against `other`."""
        pairs = [(self.across_slots, other.across_slots), (self.across_frames, other.across_frames)]
        if self.stretch.places.fixed:  # the frames are pooled for the first, and blind to whole slots in the second
            frames_differ = self.stretch is not other.stretch or (self.turned ^ other.turned).var(axis=0).any()
            pairs = pairs[1:] if frames_differ else pairs[:1]
        return sum(min(new.nats, old.nats) * (new.score - old.score) for new, old in pairs)


def explain(stretch: Stretch, block_size: int | None, *, per_frame: bool) -> Attempt:
    """Search the readouts as they are, and under each treatment that promises better."""

    def better(best: Attempt, treatment: Treatment) -> Attempt:
        new = _attempt(stretch, treatment, block_size, per_frame)
        # Turning every spoke round only turns the image, and makes up for a delay.
        some_turned = new.turned.any() and not (stretch.places.straight and new.turned.mean() > 0.9)
        convincing = np.mean(new.confidence >= CONFIDENT) > 0.25 or not new.fit < GOOD_FIT
        plausible = treatment.delay or (some_turned and convincing)
        # Each turned slot must pay its way, or a turned image with a slightly better score would do.
        each = 2 + 0.1 * best.across_slots.nats * max(best.across_slots.score, 0) / stretch.places.slots
        cost = DECISIVE + each * max(new.turned.any(axis=0).sum() - best.turned.any(axis=0).sum(), 0)
        return new if plausible and new.advantage(best) > cost else best

    best = _attempt(stretch, Treatment(), block_size, per_frame)
    if (phases := frame_phases(stretch.core(best.arranged), stretch.places.frames)) is not None:
        steadied = _attempt(stretch.holding(stretch.readouts.dephased(phases)), Treatment(), block_size, per_frame)
        if steadied.advantage(best) > 0:
            stretch, best = steadied.stretch, steadied
    if abs(delay := _delay(stretch.places, stretch.readouts)) >= _LEAST_DELAY:
        best = better(best, Treatment(delay=delay))
    reversals = _reversals(stretch, best)[:_REVERSALS_TRIED] if stretch.places.samples > 3 else []
    for promise, treatment in reversals:
        if promise > max(0, 0.9 * reversals[0][0] * best.turned.any()) or (
            best.fit < _POOR_FIT and not best.core_fit > LEAST_CORE_FIT
        ):
            best = better(best, treatment)
    return _first_forward(best)


def _attempt(stretch: Stretch, treatment: Treatment, block_size: int | None, per_frame: bool) -> Attempt:
    places = stretch.places
    readouts = treatment.apply(stretch.readouts)
    prior = Prior.of(places, readouts, block_size)
    shared = SharedSearch(stretch.signals(readouts, offset=treatment.offset), places, prior).run(treatment.start)
    turned, sources = np.divmod(np.tile(shared.sources, (places.frames, 1)), places.slots)
    turned, confidence = turned > 0, np.broadcast_to(shared.confidence, sources.shape)
    ambiguous = shared.ambiguous
    if per_frame and places.frames > 1:
        backwards = np.take_along_axis(turned, np.argsort(sources), 1)
        readouts = readouts.turned(backwards, treatment.offset or 0)
        own = FrameSearch(stretch, readouts, block_size).run(sources)
        sources, confidence, ambiguous = own.sources, own.confidence, own.ambiguous
        arranged, turned = readouts.arranged(sources), np.take_along_axis(backwards, sources, 1)
        across_slots = Evidence(stretch.signals(arranged), np.arange(places.slots))
    else:
        arranged, across_slots = readouts.arranged(sources).turned(turned, treatment.offset or 0), shared.evidence
    reference = shared.reference if (sources == shared.sources % places.slots).mean() > 0.9 else STORED
    if treatment.mask is not None:
        turned = turned ^ np.take_along_axis(treatment.mask, sources, 1)
    return Attempt(
        stretch, treatment, sources, turned, confidence, reference, ambiguous, shared.doubtful, across_slots, arranged
    )


def _delay(places: Places, readouts: Readouts) -> float:
    """How many samples after the centre of a spoke its energy peaks."""
    centre = int(places.radius.argmin())
    if places.lines is not None or not places.straight or not 8 <= centre < places.samples - 8:
        return 0.0
    near = np.arange(centre - 8, centre + 9)
    spokes = readouts.values[:, :, near]
    fine = np.arange(-4, 4.01, 0.125)
    interpolation = np.sinc(fine[:, None] + centre - near).astype(np.float32)
    power = (np.abs(np.tensordot(interpolation, spokes, (1, 2))) ** 2).sum(axis=(1, 2, 3))
    nominal = (places.radius[centre - 1] - places.radius[centre + 1]) / (2 * places.step[centre])
    return float(fine[power.argmax()] - nominal)


def _reversals(stretch: Stretch, forward: Attempt) -> list[tuple[float, Treatment]]:
    """Treatments that turn readouts round, with the nats that they gain before any search, the best first."""
    places, slots = stretch.places, np.arange(stretch.places.slots)
    masks = named_reversals(places)
    if places.lines is not None:  # the others are their mirror images
        masks = {name: mask for name, mask in masks.items() if not mask[0, 0]}
    # Whole slots at fixed places agree with themselves in every frame, reversed or not.
    by_slot = {name: places.fixed and (mask == mask[0]).all() for name, mask in masks.items()}
    plain = {
        across_frames: Evidence(stretch.signals(stretch.readouts, across_frames=across_frames), slots)
        for across_frames in (True, False)
    }

    def promises(offset: int) -> list[tuple[float, Treatment]]:
        both = {across: stretch.signals(stretch.readouts, across_frames=across, offset=offset) for across in plain}
        trials = [(mask, not by_slot[name], Treatment(name, mask, offset)) for name, mask in masks.items()]
        if places.lines is not None:
            start = _backwards_slots(both[False])
            if start.any() and not any((mask == start).all() for mask in masks.values()):
                trials.append((start[None], False, Treatment(offset=offset, start=start)))
        found = [
            (plain[across].nats * (_score(both[across], mask) - plain[across].score) - DECISIVE, treatment)
            for mask, across, treatment in trials
        ]
        return [*found, (_single_turns(stretch, forward, offset), Treatment(offset=offset))]

    return sorted(chain(*thread_map(promises, OFFSETS)), key=lambda pair: -pair[0])


def _score(both: Signals, mask: np.ndarray) -> float:
    """Of the stored order, with the readouts in `mask` (frames or 1, slots) turned round."""
    slots, rows = both.slots, both.values.shape[1]
    turned = (mask[:1] if rows < len(mask) or (mask == mask[0]).all() else mask).T
    turned = turned.repeat(rows // turned.shape[1], axis=1)
    values = np.where(turned[..., None, None], both.values[slots:], both.values[:slots])
    return Evidence(Signals(values, both.sure[:slots], both.links), np.arange(slots)).score


def _single_turns(stretch: Stretch, forward: Attempt, offset: int) -> float:
    """The nats gained by giving each place the best reversed readout, where that beats the one that it has."""
    evidence = forward.across_slots
    turned = stretch.signals(forward.arranged, offset=offset).unit_vectors[evidence.slots :]
    gains = gain(unit_rows(evidence.predictions) @ turned.T).max(axis=1) - evidence.place_gains
    return float(np.maximum(evidence.nats * gains - DECISIVE, 0).sum()) or -DECISIVE


def _backwards_slots(both: Signals) -> np.ndarray:
    """Parallel lines have much the same profile across the object, whatever their order. Split them by its slant."""
    profiles = (np.abs(both.values) ** 2).sum(axis=1).reshape(2, both.slots, -1)
    slant = profiles[0] - profiles[1]
    side = np.linalg.eigh(slant @ slant.T)[1][:, -1]
    backwards = side * side[0] < 0
    return np.asarray(~backwards if backwards.mean() > 0.75 else backwards)


def _first_forward(attempt: Attempt) -> Attempt:
    """Turning all readouts round only mirrors or turns the image. Then most of them, or else the first, run forward."""
    places, turned = attempt.stretch.places, attempt.turned
    if not (turned.any() and places.straight):
        return attempt
    flip = turned.mean() > 0.75 or (turned.mean() > 0.25 and turned[0, attempt.sources[0].argmin()])
    if places.lines is None:  # unless that moves the centre of the spokes
        opposite = attempt.arranged.turned(np.ones(turned.shape, bool), attempt.treatment.offset or 0)
        excess = abs(_delay(places, attempt.arranged)) - abs(_delay(places, opposite))
        flip = excess > 0 if abs(excess) > 0.5 else flip
    return replace(attempt, turned=~turned) if flip else attempt
