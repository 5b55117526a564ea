"""The one measure of every hypothesis: how well the model predicts each readout while that readout is held out."""

from functools import cached_property

import numpy as np

from ..model.heldout.predictor import Predictor, Signals, to_samples
from ..model.heldout.readouts import power_of
from .part import Part

DECISIVE = 15.0  # nats: odds of three million to one, so that no study of good scans meets one by chance
# The share of the signal that the model must explain. Good scans reach 0.7 and more, even with breathing or late
# echoes, and scans whose readouts are shuffled or at the wrong angles seldom pass 0.5.
EXPLAINED = 0.6
WELL_EXPLAINED = 0.9  # so little is left that no fault of the whole scan can hide in it
MODEL_ERROR = 0.03  # of the evidence: mirror images of measured scans differ by up to 1%
# The evidence of one readout grows only with its logarithm beyond this many nats. Noise obeys the model, but motion
# and field drift do not, so a readout that fits well anyway gains little by fitting a bit better.
_SATURATION = 30.0
_COUNTED_TWICE = 0.5  # two linked readouts each predict the other
_CORE = (1.0, 8.0)  # cycles per field of view. Inside, all readouts are alike; outside, motion spoils the fit
_CLEAR = 0.8  # the share of signal from which a sample's misfit is the model's, and not the noise's
_LEAST_COVER = 0.3
_LEAST_SAMPLES = 40


class Fit:
    """The model, fitted with stored readout `sources[..., i]` in place i.

    What is judged as one is a slot over all frames, or a single readout if the signals hold out frames.
    """

    def __init__(self, signals: Signals, sources: np.ndarray, saturation: float = _SATURATION) -> None:
        self.signals, self.sources, self._saturation = signals, sources, saturation
        self.values = arrange(signals.values, sources)
        self.predictor = Predictor(signals, self.values)
        self.predictions = self.predictor.predict(self.values)

    def units(self, values: np.ndarray) -> np.ndarray:
        """Real vectors of length 1 (or 0), whose products are correlations: (frames or 1, slots, features)."""
        values = values.swapaxes(0, 1) if self.signals.other_frames else values[None]
        return unit_rows(values.reshape(*values.shape[:2], -1))

    @cached_property
    def stored(self) -> np.ndarray:
        return self.units(self.signals.values)

    @cached_property
    def predicted(self) -> np.ndarray:
        return self.units(self.predictions)

    @cached_property
    def correlation(self) -> np.ndarray:
        """(frames or 1, places), of each readout with its prediction."""
        return np.vecdot(self.predicted, self.units(self.values))

    @cached_property
    def freedom(self) -> float:
        return freedom(self.units(self.values), self.predicted)

    def nats(self, correlation: np.ndarray) -> np.ndarray:
        return evidence(correlation, _COUNTED_TWICE * self.freedom, self._saturation)

    @cached_property
    def worth(self) -> np.ndarray:
        """(frames or 1, places, stored readouts): the evidence for each pairing, with the predictions held."""
        return self.nats(self.predicted @ self.stored.swapaxes(1, 2))

    def total(self, sources: np.ndarray) -> float:
        """The evidence for another arrangement, with the predictions made afresh but the model as it is."""
        return self.total_of(arrange(self.signals.values, sources))

    def total_of(self, values: np.ndarray) -> float:
        """The same for any `values` in the places."""
        return float(self.nats(np.vecdot(self.units(self.predictor.predict(values)), self.units(values))).sum())

    def advantage(self, other: "Fit") -> float:
        """The log-likelihood ratio against `other`."""
        count = _COUNTED_TWICE * min(self.freedom, other.freedom)
        return float(evidence(self.correlation, count).sum() - evidence(other.correlation, count).sum())

    @cached_property
    def explained(self) -> float:
        """Near the centre of k-space, the signal that is predicted over what the sampling allows. NaN if unknown."""
        signals, places = self.signals, self.signals.places
        radius = np.linalg.norm(places.coord[:, :, signals.samples], axis=-1).swapaxes(0, 1)
        signal, cover = arrange(signals.signal, self.sources), self.predictor.cover
        chosen = (radius > _CORE[0]) & (radius <= _CORE[1]) & (signal > _CLEAR) & (cover > _LEAST_COVER)
        if np.count_nonzero(chosen) < _LEAST_SAMPLES:
            return np.nan
        measured, predicted = (to_samples(v, places) * chosen[..., None] for v in (self.values, self.predictions))
        shape = (*chosen.shape[:2], -1)
        correlation = np.vecdot(unit_rows(measured.reshape(shape)), unit_rows(predicted.reshape(shape))).clip(0)
        power = power_of(measured).sum(axis=-1).clip(1e-20)
        # Flattening leaves a sample signal x (1 - signal) of noise, which is in the prediction too.
        clear = (1 - (chosen * signal * (1 - signal)).sum(axis=-1) / power).clip(0.1)
        allowed = (chosen * cover).sum(axis=-1) / chosen.sum(axis=-1).clip(1) * clear**2
        return min(float((correlation**2 * power).sum() / (allowed * power).sum()), 1.0)


class Judgement:
    """A part in one arrangement, judged with slots held out and with frames held out."""

    def __init__(self, part: Part, sources: np.ndarray) -> None:
        self.part, self.sources = part, sources

    @cached_property
    def arranged(self) -> Part:
        return self.part.arranged(self.sources)

    @cached_property
    def by_slot(self) -> Fit:
        if self.sources.ndim == 1:
            return Fit(self.part.by_slot, self.sources)
        return Fit(self.arranged.by_slot, np.arange(self.part.places.slots))

    @cached_property
    def by_frame(self) -> Fit:
        return Fit(self.part.by_frame, self.sources)

    @property
    def fits(self) -> list[Fit]:
        return [self.by_slot, self.by_frame] if self.part.places.frames > 1 else [self.by_slot]

    def advantage(self, other: "Judgement") -> float:
        """The log-likelihood ratio against `other`."""
        gains = [new.advantage(old) for new, old in zip(self.fits, other.fits, strict=True)]
        # Copies of a readout agree whatever is done to all of them, and a little more if it brings other samples in.
        if len(gains) > 1 and self.part.places.fixed and self.part is not other.part:
            gains[1] *= abs(gains[1]) > MODEL_ERROR * other.by_frame.total(other.sources)
        return sum(gains)

    @property
    def share(self) -> float:
        """The mean share of a readout that is predicted, noise included."""
        return float(np.mean([np.mean(fit.correlation.clip(0) ** 2) for fit in self.fits]))

    @cached_property
    def misfit(self) -> np.ndarray:
        """(frames, stored readouts): the share of each one's flattened power that its prediction leaves."""
        fit = self.fits[-1]
        measured, predicted = (unit_rows(v.reshape(*v.shape[:2], -1)) for v in (fit.values, fit.predictions))
        by_place = np.broadcast_to(1 - np.vecdot(measured, predicted).T.clip(0) ** 2, self.part.readouts.present.shape)
        places = np.broadcast_to(np.argsort(self.sources), by_place.shape)
        return np.where(self.part.readouts.present, np.take_along_axis(by_place, places, 1), np.nan)

    @property
    def explained(self) -> float:
        """The share of the signal that the model explains, from 0 to about 1. NaN if the sampling cannot show it."""
        # Where all frames have the same readouts, frames that disagree may only differ in their contrast.
        if self.part.places.fixed and not np.isnan(self.by_slot.explained):
            return self.by_slot.explained
        return float(np.fmin.reduce([fit.explained for fit in self.fits]))


def evidence(correlation: np.ndarray, freedom: float, saturation: float = _SATURATION) -> np.ndarray:
    """The nats for y = c x prediction + noise, with c > 0, against y = noise, in `freedom` complex dimensions.

    A negative correlation counts a little against, so that a search has a slope to follow where nothing matches.
    """
    square = np.square(correlation) * np.where(correlation > 0, np.float32(0.995), np.float32(0.1))
    nats = saturation * np.log1p(-freedom / saturation * np.log1p(-square))
    return np.copysign(nats, correlation).astype(float)


def freedom(measured: np.ndarray, predicted: np.ndarray) -> float:
    """How many independent complex numbers a readout is worth, from chance agreement with the predictions.

    A real match has no imaginary part, so that part shows the size of chance whether or not the order is right.
    """
    measured, predicted = (units.reshape(-1, units.shape[-1]) for units in (measured, predicted))
    some = slice(None, None, (len(measured) // 128) | 1)
    measured, predicted = measured[some], predicted[some]
    residual = measured - predicted * np.vecdot(measured, predicted)[:, None]
    residual /= np.linalg.norm(residual, axis=1, keepdims=True).clip(1e-6)
    chance = np.abs(residual @ (1j * np.ascontiguousarray(predicted).view(np.complex64)).view(np.float32).T)
    chance, most = chance[chance > 0], measured.shape[1] / 2
    # The upper quartile of |N(0, 1)| is 1.15.
    return min(most, 0.5 * (1.15 / float(np.quantile(chance, 0.75))) ** 2) if chance.size > 8 else most / 8


def unit_rows(values: np.ndarray) -> np.ndarray:
    """Complex vectors along the last axis as real ones of length 1, or 0."""
    rows = np.ascontiguousarray(values).view(np.float32)
    return np.asarray(rows / np.sqrt(np.vecdot(rows, rows)).clip(1e-15)[..., None])


def arrange(values: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """`values` (slots, frames, ...) with stored readout `sources[..., i]` in place i."""
    return values[sources] if sources.ndim == 1 else values[sources.T, np.arange(len(sources))]
