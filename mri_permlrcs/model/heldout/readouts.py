"""Readouts made fit for comparison: few channels, no scale, and weights that follow their signal-to-noise ratio."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.sparse import csr_array
from scipy.special import gammaincinv

from ..coils import whitening_matrix

BASIS_CHANNELS = 6  # enough to unfold threefold acceleration, with some to spare
_ENVELOPE_WIDTH = 7  # cycles per field of view: wider than the speckle of k-space, narrower than its decay
_LEAST_WEIGHT = 0.05  # what seems to be noise may be weak signal, so it is never left out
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
        return cls(values, present, _noise_power(values), window_for(step, samples))

    @cached_property
    def power(self) -> np.ndarray:
        """(frames, slots, samples)."""
        return power_of(self.values)

    @cached_property
    def envelope(self) -> np.ndarray:
        """The power, smoothed along each readout."""
        smooth = uniform_filter1d(self.power, self.window, axis=-1, mode="reflect")
        return np.maximum(smooth, max(self.noise, 1e-12) / 4)

    @cached_property
    def strength(self) -> np.ndarray:
        """(frames,): each frame's signal as a share of the strongest."""
        signal = np.maximum(self.power.mean(axis=-1) - self.noise, 0).sum(axis=1)
        return np.asarray(np.sqrt(signal / max(signal.max(), 1e-30)) + 1e-3, np.float32)

    def flattened(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These samples at even power, with the noisy ones turned down, and the share of signal in each.

        A flat k-space is that of the object's edges, and its samples are alike only very near to each other.
        """
        envelope = self.envelope.take(samples, axis=2)
        signal = np.maximum(1 - self.noise / envelope, 0)
        gain = np.sqrt(np.maximum(signal, _LEAST_WEIGHT) / envelope)
        return self.values.take(samples, axis=2) * gain[..., None], signal

    def arranged(self, sources: np.ndarray) -> "Readouts":
        """With stored readout `sources[..., slot]` in each slot."""
        if (sources == np.arange(sources.shape[-1])).all():
            return self
        index = np.arange(len(self.values))[:, None], sources
        return replace(self, values=self.values[index], present=self.present[index])

    def merged(self, group: np.ndarray, count: int) -> "Readouts":
        """One frame, whose slots are the sums of the readouts in each `group`. Strong frames count for more."""
        weight = self.strength[:, None] * self.present
        weight /= np.sqrt(np.bincount(group.ravel(), weight.ravel() ** 2, count)).clip(1e-9)[group]
        sums = csr_array(
            (weight.astype(np.float32).ravel(), (group.ravel(), np.arange(group.size))), (count, group.size)
        )
        values = (sums @ self.values.reshape(group.size, -1).view(np.float32)).view(np.complex64)
        return replace(self, values=values.reshape(1, count, *self.values.shape[2:]), present=values.any(axis=1)[None])

    @cached_property
    def basis(self) -> "Readouts":
        """One frame, whose channels are the main patterns over frames and coils: A U, if every frame has the same A."""
        frames, slots, samples, coils = self.values.shape
        if frames == 1:
            return self
        if np.mean(self.present != self.present.any(axis=0)) > 0.1:  # the gaps would pass for patterns
            return self.merged(np.tile(np.arange(slots), (frames, 1)), slots)
        stride = (slots * samples // _COVARIANCE_VECTORS) | 1
        flat = self.values.reshape(frames, -1, coils)
        some = flat[:, ::stride].swapaxes(0, 1).reshape(-1, frames * coils)
        patterns = _principal(some, BASIS_CHANNELS, noise=self.noise / coils).reshape(frames, coils, -1)
        # Weak patterns are raised towards the strongest, each as far as its signal stands above the noise.
        power = np.median(np.abs(some @ patterns.reshape(frames * coils, -1)) ** 2, axis=0) + 1e-30
        scale = np.sqrt(power[0] / (power + 3 * self.noise / coils + 1e-3 * power[0]))
        values = np.zeros((slots * samples, len(scale)), np.complex64)
        for frame, pattern in zip(flat, patterns * scale.astype(np.float32), strict=True):
            values += frame @ pattern
        present = np.asarray(self.present.any(axis=0, keepdims=True))
        noise = self.noise / coils * float((scale**2).sum())
        return Readouts(values.reshape(1, slots, samples, -1), present, noise, self.window)


def window_for(step: float, samples: int) -> int:
    return int(min(_ENVELOPE_WIDTH / max(step, 0.05), samples)) | 1


def power_of(values: np.ndarray) -> np.ndarray:
    """Summed over the last axis."""
    parts = np.ascontiguousarray(values).view(np.float32)
    return np.einsum("...i,...i->...", parts, parts)


def _principal(vectors: np.ndarray, count: int, noise: float = 0) -> np.ndarray:
    """The matrix that maps rows like `vectors` to at most `count` principal components that stand above the noise."""
    vectors = np.ascontiguousarray(vectors, np.complex64)
    # Without this the few samples at the centre of k-space would decide alone.
    weights = 1 / np.maximum(power := power_of(vectors), max(float(np.median(power)), 1e-20))
    values, patterns = np.linalg.eigh((vectors.conj().T * weights) @ vectors)
    above = np.count_nonzero(values > 1.5 * noise * weights[power > 0].sum())
    return patterns[:, ::-1][:, : np.clip(above, 1, count)].astype(np.complex64)


def _noise_power(values: np.ndarray) -> float:
    """From the quietest runs of samples. Weak signal there counts as noise, which is the safe side."""
    length = min(16, values.shape[2])
    readouts = values.reshape(-1, *values.shape[2:])
    runs = power_of(readouts[:: (len(readouts) // 1024) | 1, : values.shape[2] // length * length]).reshape(-1, length)
    power = runs[runs.min(axis=1) > 0].mean(axis=1)
    if not power.size:
        return 0.0
    terms = length * values.shape[-1]
    return float(np.quantile(power, 0.1) * terms / gammaincinv(terms, 0.1))
