"""Errors that no rearrangement explains. Each is a rival to the best arrangement, judged by the same fit."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from ..scan import Scan
from .start.attempts import GOOD_FIT, LEAST_CORE_FIT, Attempt
from .start.evidence import Evidence, agreement
from .start.frames import FrameSearch
from .start.places import Places
from .start.prior import Prior
from .start.samples import evident_block_size
from .start.shared import SharedSearch
from .start.stretch import Stretch

_LEAST_FIT = 0.45  # below this the scan is inconsistent
_LEAST_FIT_TO_MOVE = 0.6
_DOUBTFUL_FIT = 0.7  # below this a repair must also halve the misfit of what it moves
_MOST_VALUES_COPIED = 2**22
_ANGLES_TRIED = 2**17
_REPORTED_DELAY = 0.5  # samples


@dataclass(frozen=True)
class Fault:
    pattern: str | None
    reason: str


FRAMES_DIFFER = Fault(
    "the order differs between frames",
    "No one order suits all frames: try --per-frame. A running number in place of the line index can look the same.",
)


def find_fault(scan: Scan, attempt: Attempt, *, per_frame: bool) -> Fault | None:
    """The first explanation that beats `attempt`, from the most specific to the least."""
    return (
        _peak_off_centre(attempt)
        or _stuck_counter(attempt)
        or _samples_misplaced(attempt)
        or _swapped_loops(scan, attempt)
        or _wrong_angle(scan.img_shape, attempt)
        or (None if per_frame else _frames_rearranged(attempt))
        or (misfit(attempt.fit, per_frame=per_frame, unit="readout") if _fits_badly(attempt) else None)
        or (None if per_frame else _frames_differ(attempt) or _wrong_line_index(attempt))
    )


def fits_badly(fit: float, core_fit: float, *, moved: bool) -> bool:
    """Motion spoils the fit too, but spares the core of k-space."""
    return fit < (_LEAST_FIT_TO_MOVE if moved else _LEAST_FIT) and not core_fit > LEAST_CORE_FIT


def _fits_badly(attempt: Attempt) -> bool:
    """A repair must make the readouts fit, not merely fit better."""
    changed, stretch = attempt.changed, attempt.stretch
    if not attempt.fit < _DOUBTFUL_FIT:
        return False
    if fits_badly(attempt.fit, attempt.core_fit, moved=bool(changed.any())):
        return True
    stored = stretch.readouts.delayed(-attempt.treatment.delay)
    before = agreement(stretch.signals(stored), np.arange(len(changed))), stretch.core_agreement(stored)
    after = attempt.across_slots.agreement, stretch.core_agreement(attempt.arranged)
    if not after[0][1][changed].any():
        return False
    gaps = [[(promised - found)[changed].sum() for found, promised in pair] for pair in zip(before, after, strict=True)]
    return not any(new < 0.5 * old for old, new in gaps)


def misfit(fit: float, *, per_frame: bool, unit: str) -> Fault:
    other_unit = "--unit sample if single samples" if unit == "readout" else "--unit readout if whole readouts"
    return Fault(
        None,
        f"In the best order found, samples at the same place agree only {max(fit, 0):.0%} as well as they should. "
        "Check the trajectory and the line index (a running number in its place does this). "
        f"Try {'' if per_frame else '--per-frame if frames differ in their order, '}"
        f"{other_unit} are misplaced, or another --block-size.",
    )


def delay_fault(attempt: Attempt) -> Fault | None:
    if abs(delay := attempt.treatment.delay) < _REPORTED_DELAY:
        return None
    return Fault(
        "gradient delay",
        f"The spokes agree better if shifted by about {abs(delay):.1f} samples: their centre comes "
        f"{'later' if delay > 0 else 'earlier'} than the trajectory says. Correct the trajectory.",
    )


def _peak_off_centre(attempt: Attempt) -> Fault | None:
    places, readouts = attempt.stretch.places, attempt.arranged
    power = uniform_filter1d(readouts.power[readouts.present].mean(axis=0), 3)
    central = places.radius <= places.radius.min() + 4
    if places.lines is not None or power.max() < 4 * max(readouts.noise, power[central].max()):
        return None
    return Fault(
        "the centre of k-space is elsewhere",
        f"The signal peaks at sample {power.argmax()}, but the trajectory passes the centre at sample "
        f"{places.radius.argmin()}. Half spokes may have been taken for full ones, or the reverse.",
    )


def _stuck_counter(attempt: Attempt) -> Fault | None:
    """Averages and navigators repeat a place too, but they agree with each other."""
    places = attempt.stretch.places
    _, group, sizes = np.unique(places.twins, return_inverse=True, return_counts=True)
    slots = np.flatnonzero((group == sizes.argmax()) & attempt.arranged.present.any(axis=0))
    if len(slots) < 3 or len(slots) <= min(2 * np.median(sizes), places.slots / 2):
        return None
    vectors = attempt.across_frames.signals.unit_vectors[slots]
    if (vectors @ vectors.T)[~np.eye(len(slots), dtype=bool)].mean() > 0.6:
        return None
    first = attempt.stretch.origin[1] + slots[0]
    return Fault(
        "stuck counter",
        f"{len(slots)} readouts of each frame, from readout {first} on, claim one place but hold different data.",
    )


def _swapped_loops(scan: Scan, attempt: Attempt) -> Fault | None:
    stretch, places = attempt.stretch, attempt.stretch.places
    if min(scan.frames, scan.readouts) < 2 or not attempt.across_frames.fit < 0.8:
        return None
    frames = max(_MOST_VALUES_COPIED // scan.ksp[0].size, 4)
    places = Places(places.coord[:frames], places.valid[:frames], places.times[:frames])
    frame, slot = places.times[:, None], stretch.origin[1] + np.arange(places.slots)
    for sources in (
        np.divmod(slot * scan.frames + frame, scan.readouts),
        np.divmod(frame * scan.readouts + slot, scan.frames)[::-1],
    ):
        ksp = scan.ksp[sources[0], :, sources[1]].swapaxes(1, 2)
        rival = Stretch.of_arrays(places, ksp, scan.present[sources] & places.valid, scan.noise)
        if _beats(rival, attempt, margin=0.15):
            return Fault(
                "line and frame loops swapped",
                "The data fit if the loops over readouts and frames are exchanged. Check the order of the axes.",
            )
    return None


def _wrong_angle(img_shape: tuple[int, ...], attempt: Attempt) -> Fault | None:
    """For one readout that is turned by a constant angle, take the angle from the data as they are stored."""
    stretch, places = attempt.stretch, attempt.stretch.places
    if places.lines is not None or places.fixed or len(img_shape) != 2 or not places.valid.all():
        return None
    tips = (places.coord[:, :, places.radius.argmax()] / img_shape @ np.array([1j, 1])).ravel()
    turns = np.angle(tips[1:] * tips[:-1].conj())
    # Some sequences keep a spoke's angle below 180 degrees, which reverses it.
    if len(turns) < 8 or np.ptp(np.angle(np.exp(1j * (turns - turns[0])))) > 1e-2:
        return None
    stated = float(np.angle(np.exp(1j * turns).sum()))
    readouts = stretch.readouts.delayed(-attempt.treatment.delay)
    for found in _angle_steps(stretch, stated):
        if abs(found - stated) * len(tips) < np.radians(3):
            return None
        error = np.exp(1j * (found - stated) * np.arange(len(tips))).reshape(*places.valid.shape, 1)
        points = (places.coord / img_shape @ np.array([1j, 1])) * error
        coord = (np.stack([points.imag, points.real], axis=-1) * img_shape).astype(np.float32)
        if _beats(Stretch(Places(coord, places.valid, places.times), readouts), attempt):
            return Fault(
                "wrong angle step",
                f"The data fit a step of about {abs(np.degrees(found)):.2f} degrees between readouts, but the "
                f"trajectory has {abs(np.degrees(stated)):.2f}. Correct the trajectory.",
            )
        if attempt.fit > GOOD_FIT + 0.05:
            break
    return None


def _angle_steps(stretch: Stretch, stated: float) -> list[float]:
    """Steps that bring readouts to one angle at the lags at which they are alike: one near `stated`, then any."""
    values = stretch.readouts.weighted(stretch.samples)[0].reshape(stretch.places.valid.size, -1)
    spectrum = scipy.fft.fft(values - values.mean(axis=0), 2 * len(values), axis=0)
    likeness = scipy.fft.ifft((np.abs(spectrum) ** 2).sum(axis=1))[: len(values)].real
    likeness[0] = 0
    # An object that turns by a step has its spectrum at the multiples of that step. The square root keeps a simple
    # fraction of a turn from winning with one tall peak that it counts many times.
    peaks = scipy.fft.fft(likeness, _ANGLES_TRIED).real
    peaks = np.sqrt(peaks - peaks.min())
    steps = np.arange(1, _ANGLES_TRIED // 2)
    score = np.sum([np.exp(-h / 16) * peaks[h * steps & (_ANGLES_TRIED - 1)] for h in range(1, 25)], axis=0)
    angles = np.copysign(2 * np.pi * steps / _ANGLES_TRIED, stated)
    near = np.abs(angles - stated) < np.radians(6)
    return list(dict.fromkeys([float(angles[near][score[near].argmax()]), float(angles[score.argmax()])]))


def _beats(rival: Stretch, attempt: Attempt, *, margin: float = 0.02) -> bool:
    fit = Evidence(rival.signals(rival.readouts, across_frames=True), np.arange(rival.places.slots)).fit
    return bool(fit > max(attempt.across_frames.fit + margin, _LEAST_FIT_TO_MOVE))


def _samples_misplaced(attempt: Attempt) -> Fault | None:
    if (size := evident_block_size(attempt.stretch.readouts)) is None:
        return None
    return Fault(
        "single samples are misplaced",
        f"The readouts break off after every {size} samples: try --unit sample --block-size {size}.",
    )


def _frames_rearranged(attempt: Attempt) -> Fault | None:
    stretch = attempt.stretch
    if not attempt.fit < _DOUBTFUL_FIT or stretch.places.frames < 3:
        return None
    sources = FrameSearch(stretch, stretch.readouts, None).guess()
    rival = stretch.holding(stretch.readouts.arranged(sources))
    return FRAMES_DIFFER if _beats(rival, attempt, margin=0.15) else None


def _frames_differ(attempt: Attempt) -> Fault | None:
    places = attempt.stretch.places
    found, promised = (
        part.reshape(places.slots, places.frames, -1).sum(-1) for part in attempt.across_frames.agreement
    )
    if np.count_nonzero(found < 0.7 * min(attempt.fit, 1) * promised - 0.1 * promised.mean()) < 2 and attempt.fit > 0.8:
        return None
    return FRAMES_DIFFER if FrameSearch(attempt.stretch, attempt.arranged, None).asks_for_moves() else None


def _wrong_line_index(attempt: Attempt) -> Fault | None:
    """Frames with different lines agree with each other even if all of them give a line the same wrong index."""
    places = attempt.stretch.places
    merged = None if places.lines is None or places.fixed else attempt.stretch.merged_lines(attempt.arranged)
    if merged is None:
        return None
    table = merged[0]
    search = SharedSearch(table.signals(table.readouts), table.places, Prior.of(table.places, table.readouts, None))
    found = search.run_nearby()
    count = np.count_nonzero(found.sources != search.stored.sources)
    # Lines from different frames differ by motion too, which a few swaps can seem to make up for.
    if count < max(6, 0.1 * search.slots) or found.evidence.score < 1.5 * search.stored.evidence.score:
        return None
    return Fault(
        "wrong line index",
        f"The frames agree with each other, but {count} lines of k-space fit better at another index, which not "
        "every frame has sampled. Check the table of line indices.",
    )
