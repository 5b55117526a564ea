"""Readouts made fit for comparison: few channels, no scale, and weights that follow their signal-to-noise ratio."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d
from scipy.sparse import csr_array
from scipy.special import gammaincinv

from ...model.coils import whitening_matrix
from ..finding import turn_round

POOLED_CHANNELS = 6
_ENVELOPE_WIDTH = 7  # cycles per field of view
_LEAST_WEIGHT = 0.05
_COVARIANCE_VECTORS = 8192


@dataclass(frozen=True, eq=False)
class Readouts:
    """Nothing here depends on the order or direction of the readouts, so no hypothesis is favoured.

    Attributes:
        values: (frames, slots, samples, channels) complex64.
        present: (frames, slots).
        noise: the noise power in a sample, over all channels.
        window: the samples over which a readout's power is smoothed.
    """

    values: np.ndarray
    present: np.ndarray
    noise: float
    window: int

    @classmethod
    def of(
        cls, ksp: np.ndarray, present: np.ndarray, noise: np.ndarray | None, *, channels: int, step: float
    ) -> "Readouts":
        """From part of a scan whose samples lie `step` apart, in at most `channels` virtual coils."""
        frames, coils, slots, samples = ksp.shape
        scale = max(max(np.abs(frame.real).max(), np.abs(frame.imag).max()) for frame in ksp) or np.float32(1)
        mixing = np.eye(coils) if noise is None else whitening_matrix(noise)
        if coils > channels:
            stride = (frames * slots * samples // _COVARIANCE_VECTORS) | 1
            some = np.hstack([frame.reshape(coils, -1)[:, i % stride :: stride] for i, frame in enumerate(ksp)])
            mixing = _principal((mixing @ (some / scale)).T, channels).T @ mixing
        mixing = mixing.astype(np.complex64)
        values = np.empty((frames, slots, samples, len(mixing)), np.complex64)
        for frame, mixed, there in zip(ksp, values, present, strict=True):
            parts = np.ascontiguousarray(frame).view(np.float32) / scale
            np.matmul(parts.view(np.complex64).reshape(coils, -1).T, mixing.T, out=mixed.reshape(-1, len(mixing)))
            mixed[~there] = 0
        return cls(values, present, _noise_power(values), int(min(_ENVELOPE_WIDTH / max(step, 0.05), samples)) | 1)

    @cached_property
    def power(self) -> np.ndarray:
        """(frames, slots, samples)."""
        return _power(self.values)

    @cached_property
    def envelope(self) -> np.ndarray:
        """The power, smoothed along each readout."""
        smooth = uniform_filter1d(self.power, self.window, axis=-1, mode="reflect")
        return np.maximum(smooth, max(self.noise, 1e-12) / 4)

    @cached_property
    def gain(self) -> np.ndarray:
        """Flattens k-space, which sharpens its correlations, and then turns the noisy parts down."""
        return np.sqrt(np.maximum(1 - self.noise / self.envelope, _LEAST_WEIGHT) / self.envelope)

    @cached_property
    def strength(self) -> np.ndarray:
        """(frames,): each frame's signal as a share of the strongest."""
        signal = np.maximum(self.power.mean(axis=-1) - self.noise, 0).sum(axis=1)
        return np.asarray(np.sqrt(signal / max(signal.max(), 1e-30)) + 1e-3, np.float32)

    def weighted(self, samples: np.ndarray, offset: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Weighted `samples` of each readout, turned round if there is an `offset`, and their energy less the noise."""
        if offset is not None:
            samples = turn_round(np.arange(self.values.shape[2]), offset)[samples]
        values = self.values.take(samples, axis=2) * self.gain.take(samples, axis=2)[..., None]
        return values, _power(values) * np.maximum(1 - self.noise / self.envelope.take(samples, axis=2), 0)

    def turned(self, mask: np.ndarray, offset: int) -> "Readouts":
        """With the readouts in `mask` (frames, slots) turned round."""
        if not mask.any():
            return self
        values = self.values.copy()
        values[mask] = turn_round(values[mask].swapaxes(1, 2), offset).swapaxes(1, 2)
        return Readouts(values, self.present, self.noise, self.window)

    def delayed(self, samples: float) -> "Readouts":
        if not samples:
            return self
        ramp = np.exp(-2j * np.pi * samples * np.fft.fftfreq(self.values.shape[2])).astype(np.complex64)
        values = scipy.fft.ifft(scipy.fft.fft(self.values, axis=2) * ramp[:, None], axis=2)
        return Readouts(np.ascontiguousarray(values), self.present, self.noise, self.window)

    def dephased(self, phases: np.ndarray) -> "Readouts":
        """With a phase (frames,) taken off each frame."""
        return replace(self, values=self.values * phases.conj()[:, None, None, None])

    def arranged(self, sources: np.ndarray) -> "Readouts":
        """With stored readout `sources[frame, slot]` in each slot."""
        if (sources == np.arange(sources.shape[1])).all():
            return self
        index = np.arange(len(self.values))[:, None], sources
        return Readouts(self.values[index], self.present[index], self.noise, self.window)

    def merged(self, group: np.ndarray, count: int) -> "Readouts":
        """One frame, whose slots are the sums of the readouts in each `group`. Strong frames count for more."""
        weight = self.strength[:, None] * self.present
        weight /= np.sqrt(np.bincount(group.ravel(), weight.ravel() ** 2, count)).clip(1e-9)[group]
        sums = csr_array(
            (weight.astype(np.float32).ravel(), (group.ravel(), np.arange(group.size))), (count, group.size)
        )
        values = (sums @ self.values.reshape(group.size, -1).view(np.float32)).view(np.complex64)
        return Readouts(
            values.reshape(1, count, *self.values.shape[2:]), values.any(axis=1)[None], self.noise, self.window
        )

    @cached_property
    def pooled(self) -> "Readouts":
        """One frame, whose channels are the main patterns over frames and coils. For slots that stay in place."""
        frames, slots, samples, coils = self.values.shape
        if frames == 1:
            return self
        if np.mean(self.present != self.present.any(axis=0)) > 0.1:  # the gaps would pass for patterns
            return self.merged(np.tile(np.arange(slots), (frames, 1)), slots)
        stride = (slots * samples // _COVARIANCE_VECTORS) | 1
        flat = self.values.reshape(frames, -1, coils)
        some = flat[:, ::stride].swapaxes(0, 1).reshape(-1, frames * coils)
        patterns = _principal(some, POOLED_CHANNELS, noise=self.noise / coils).reshape(frames, coils, -1)
        # Weak patterns are raised towards the strongest, each as far as its signal stands above the noise.
        power = np.median(np.abs(some @ patterns.reshape(frames * coils, -1)) ** 2, axis=0) + 1e-30
        scale = np.sqrt(power[0] / (power + 3 * self.noise / coils + 1e-3 * power[0]))
        values = np.zeros((slots * samples, len(scale)), np.complex64)
        for frame, pattern in zip(flat, patterns * scale.astype(np.float32), strict=True):
            values += frame @ pattern
        present = np.asarray(self.present.any(axis=0, keepdims=True))
        noise = self.noise / coils * float((scale**2).sum())
        return Readouts(values.reshape(1, slots, samples, -1), present, noise, self.window)


def _power(values: np.ndarray) -> np.ndarray:
    parts = values.view(np.float32)
    return np.einsum("...i,...i->...", parts, parts)


def _principal(vectors: np.ndarray, count: int, noise: float = 0) -> np.ndarray:
    """The matrix that maps rows like `vectors` to at most `count` principal components that stand above the noise."""
    vectors = np.ascontiguousarray(vectors, np.complex64)
    # Without this the few samples at the centre of k-space would decide alone.
    weights = 1 / np.maximum(power := _power(vectors), max(float(np.median(power)), 1e-20))
    values, patterns = np.linalg.eigh((vectors.conj().T * weights) @ vectors)
    above = np.count_nonzero(values > 1.5 * noise * weights[power > 0].sum())
    return patterns[:, ::-1][:, : np.clip(above, 1, count)].astype(np.complex64)


def _noise_power(values: np.ndarray) -> float:
    """From the quietest stretches of the readouts. Weak signal there counts as noise, which is the safe side."""
    length = min(16, values.shape[2])
    readouts = values.reshape(-1, *values.shape[2:])
    readouts = readouts[:: (len(readouts) // 1024) | 1, : values.shape[2] // length * length]
    stretches = _power(np.ascontiguousarray(readouts)).reshape(-1, length)
    power = stretches[stretches.min(axis=1) > 0].mean(axis=1)
    if not power.size:
        return 0.0
    terms = length * values.shape[-1]
    return float(np.quantile(power, 0.1) * terms / gammaincinv(terms, 0.1))
