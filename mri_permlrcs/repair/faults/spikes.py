"""Spikes: samples that are far stronger than all those round them, in k-space and in time."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...model.heldout.readouts import power_of
from ...scan import counted
from ..finding import Fault, listed_ranges
from ..part import Part, frame_runs
from ..stream import Stream
from .correction import Correction, Fitting, Situation, Values

KIND = "spikes"
_ALONG = 5.0  # times the power of the samples a little way along the readout: worth a closer look
_ACROSS = 8.0  # times that of nearly all the nearest samples of other readouts, which speckle never is
_SUDDEN = 16.0  # times what the copies of a readout leave of the samples beside a burst
_GLARING = 100.0  # times the mean power of 6 or more neighbours, which chance exceeds once in 30 million samples
_NO_NOISE = 25.0  # times its power, which one channel of noise reaches once in 70 billion samples
_NEAREST = 24
_AS_FAR = 0.8  # of the distance from the centre
_AS_BRIGHT = 0.7  # of a frame's signal. Fainter frames say nothing about how strong its samples may be
_CENTRE = 2.0  # cycles per field of view. An object that fills the field of view has one strong sample within it
_LONGEST = 3  # samples in a burst
_VISIBLE = 2e-4  # of a frame's energy: stripes of 1.4% of its brightness
_MATTERS = 1e-3  # the same: 3%
_MOST = 200  # that are looked at in one run of frames
_REACH = 3  # samples on each side, from which a spike is replaced


def evident(now: Situation) -> Correction | None:
    """They would mislead every other estimate."""
    fault = _fault(now.part, np.argwhere(glaring(now.part))[:_MOST])
    return now.mending(fault, undo, 0) if fault else None


def glaring(part: Part) -> np.ndarray:
    """(frames, slots, samples): those that the readout alone gives away, whatever its place."""
    readouts, places = part.readouts, part.places
    around = (readouts.envelope * readouts.window - readouts.power) / max(readouts.window - 1, 1)
    away = np.abs(np.arange(places.samples) - places.radius.argmin()) * np.median(places.step) > _CENTRE
    return np.asarray((readouts.power > _GLARING * np.maximum(around, readouts.noise)) & away & (readouts.window > 6))


def measure(fitting: Fitting) -> Fault | None:
    whole, found = fitting.before, []
    for frames in frame_runs(whole.places.frames, whole.places.slots, whole.places.samples):
        part = whole.within(frames)
        found += [
            index + np.array([frames.start, 0, 0]) for index in _candidates(part)[:_MOST] if _stands_alone(part, *index)
        ]
    return _fault(whole, np.array(sorted(found, key=tuple)))


def _fault(part: Part, found: np.ndarray) -> Fault | None:
    if not len(found):
        return None
    frames, slots = np.divmod(part.numbers[found[:, 0], found[:, 1]], part.scan.readouts)
    striped = listed_ranges(np.isin(np.arange(frames.max() + 1), frames))
    values = {"samples": np.column_stack([frames, slots, found[:, 2]]).tolist()}
    shares = part.readouts.power[*found.T] / part.readouts.power.sum(axis=(1, 2))[found[:, 0]]
    sentence = f"Spikes stripe the images of frames {striped}: {counted(len(found), 'sample')} in all."
    return Fault(KIND, sentence, values, matters=bool(shares.max() > _MATTERS))


def undo(stream: Stream, values: Values) -> Stream:
    """Each is replaced by the best linear prediction from the samples beside it, as the frame's readouts teach it."""
    frames, slots, samples = np.transpose(values["samples"])
    mended, count = stream.values.copy(order="K"), stream.values.shape[2]
    for frame, slot in np.argwhere(np.isin(stream.numbers, numbers := frames * stream.readouts + slots)):
        spiked = samples[numbers == stream.numbers[frame, slot]]
        for sample in spiked:
            width = min(2 * _REACH + 1, count)
            span = np.arange(width) + np.clip(sample - _REACH, 0, count - width)
            known = ~np.isin(span, spiked)
            windows = sliding_window_view(stream.values[frame, max(slot - 16, 0) : slot + 16], width, axis=1)
            windows = windows.reshape(-1, *windows.shape[2:]).astype(complex)
            windows /= np.linalg.norm(windows, axis=(1, 2), keepdims=True) + 1e-300
            given, wanted = windows[..., known].reshape(len(windows), -1), windows[..., sample - span[0]]
            gram = given.conj().T @ given
            weights = np.linalg.solve(
                gram + (1e-3 * gram.trace().real / len(gram) + 1e-30) * np.eye(len(gram)), given.conj().T @ wanted
            )
            mended[frame, slot, sample] = stream.values[frame, slot, span[known]].T.ravel() @ weights
    return replace(stream, values=mended)


def _candidates(part: Part) -> np.ndarray:
    """(count, 3): the samples that stand out along their readouts, and among the strong ones in their cell."""
    power, count = part.readouts.power, part.places.samples
    least = np.maximum(_VISIBLE * power.sum(axis=(1, 2), keepdims=True), _NO_NOISE * part.readouts.noise)
    strong = np.argwhere(power > least) if count > 4 * _LONGEST else np.zeros((0, 3), int)
    level = power / part.readouts.strength[:, None, None].clip(0.3) ** 2
    own, around = power[*strong.T], _along(part, strong)
    points = np.rint(part.places.coord[*strong.T]).astype(int)
    cell = np.unique(points @ 8192 ** np.arange(points.shape[1]), return_inverse=True)[1]
    usual, crowd = (
        np.exp(np.bincount(cell, np.log(level[*strong.T])) / np.bincount(cell))[cell],
        np.bincount(cell)[cell],
    )
    crowded = (level[*strong.T] > _ALONG * usual) & (own > _ALONG / 2 * around)
    strong = strong[np.where(crowd > _LONGEST, crowded, own > _ALONG * around)]
    return np.asarray(strong[np.argsort(-np.linalg.norm(part.places.coord[*strong.T], axis=-1), kind="stable")])


def _about(samples: np.ndarray | int, count: int) -> np.ndarray:
    """A run round each sample, of which a burst is the lesser part."""
    reach = 2 * _LONGEST
    return np.asarray(np.clip(samples, reach, count - 1 - reach) + np.arange(-reach, reach + 1))


def _along(part: Part, samples: np.ndarray) -> np.ndarray:
    """The usual power of the readout about each of `samples` (count, 3)."""
    beside = _about(samples[:, 2:], part.places.samples)
    return np.asarray(np.median(part.readouts.power[samples[:, :1], samples[:, 1:2], beside], axis=1))


def _stands_alone(part: Part, frame: int, slot: int, sample: int) -> bool:
    """The peak of a periodic object also shows in the other frames, and at the opposite point of k-space."""
    readouts, coord = part.readouts, part.places.coord
    point, own = coord[frame, slot, sample], readouts.power[frame, slot, sample]
    apart = np.abs(coord[:, :, [sample, -1 - sample]] - point).sum(axis=-1).min(axis=-1)
    apart[~readouts.present | (readouts.strength < _AS_BRIGHT * readouts.strength[frame])[:, None]] = np.inf
    apart[frame, slot] = np.inf
    frames, slots = np.unravel_index(
        np.argsort(apart, axis=None)[: min(_NEAREST, np.isfinite(apart).sum())], apart.shape
    )
    distance = np.linalg.norm(coord[frames, slots] - point, axis=-1).ravel()
    nearest = np.argsort(distance)[:_NEAREST]
    if not nearest.size or (distance[nearest[0]] > 0.3 and np.linalg.norm(point) <= _CENTRE):
        return False
    nearest = nearest[distance[nearest] <= distance[nearest[min(3, len(nearest) - 1)]] + 0.5]
    usual = np.quantile(readouts.power[frames, slots].ravel()[nearest], 0.9)
    if np.linalg.norm(point) < 1:  # the peak of k-space is sudden by nature, and changes most with the contrast
        return bool(own > _GLARING * usual)
    if (same := np.abs(coord[frames, slots] - coord[frame, slot]).max(axis=(1, 2)) < 0.1).any():
        closest = np.flatnonzero(same)[np.argsort(np.abs(frames[same] - frame))[:2]]
        copies = readouts.values[frames[closest], slots[closest]]
        return bool(own > _ACROSS / 2 * usual) and _is_sudden(readouts.values[frame, slot], copies, sample)
    if own <= _ACROSS * usual:
        return False
    if distance[nearest[0]] <= 0.3:
        return True
    # With no copy to compare, neither a line that is a little out of place nor a peak among its like may pass.
    power, radius = readouts.power[frame], np.linalg.norm(coord[frame], axis=-1)
    opposite = power[np.linalg.norm(coord[frame] + point, axis=-1) < _CENTRE].max(initial=0)
    if own <= _ACROSS * max(opposite, _ALONG * _along(part, np.array([[frame, slot, sample]]))[0]):
        return False
    alike = (radius > _AS_FAR * radius[slot, sample]) & (_ACROSS * power > own)
    return bool(np.count_nonzero(alike & ~glaring(part.within(slice(frame, frame + 1)))[0]) <= 2 * _LONGEST)


def _is_sudden(readout: np.ndarray, copies: np.ndarray, sample: int) -> bool:
    """Motion and contrast change a readout all along, so its copies in other frames miss more than a burst."""
    run = _about(sample, len(readout))
    own, others, beside = readout[run], np.moveaxis(copies[:, run], 0, -1), np.abs(run - sample) >= _LONGEST
    left = power_of(own - others @ np.linalg.lstsq(others[beside].reshape(-1, len(copies)), own[beside].ravel())[0])
    return bool(left[sample - run[0]] > _SUDDEN * np.sort(left)[-_LONGEST - 1])
