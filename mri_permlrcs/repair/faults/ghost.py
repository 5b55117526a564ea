"""EPI lines of the two polarities that differ by a shift and a phase, which gives a Nyquist ghost."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.fft

from ..part import Part
from .correction import NUMBER_COST, Correction, Situation

_MOST_SHOTS = 8
_FINE = 32  # shifts tried within one sample


def propose(now: Situation) -> Iterator[Correction]:
    """Each line relates to the next as all lines do. From one polarity to the other that relation gains the phase."""
    places, fit = now.part.places, now.judgement.by_slot
    if not places.fixed or places.lines is None or places.lines.shape[-1] > 1 or places.slots < 4:
        return
    lines = fit.values[places.sequence, 0, 0]
    relations = (lines[:-1, :, :, None].conj() * lines[1:, :, None]).reshape(len(lines) - 1, lines.shape[1], -1)
    found = []
    for shots in range(1, min(_MOST_SHOTS, places.slots // 4) + 1):
        for start in range(shots):
            other = (np.arange(places.slots) + start) // shots % 2
            up, down, same = (relations[np.diff(other) == step].sum(axis=0) for step in (1, -1, 0))
            twice = shots == 1  # with no pairs of one polarity, only the difference of the two steps shows
            turn = np.vecdot(down, up) if twice else np.vecdot(same, up) + np.vecdot(down, same)
            spectrum = scipy.fft.fft(np.insert(turn, (len(turn) + 1) // 2, np.zeros((_FINE - 1) * len(turn))))
            peak = np.abs(spectrum).argmax()
            shift, phase = scipy.fft.fftfreq(len(spectrum))[peak] * len(turn), np.angle(spectrum[peak])
            gain = np.abs(spectrum[peak]) - spectrum[0].real
            found.append((gain, shots, other, shift / (1 + twice), phase / (1 + twice)))
    # The gains of one shot and of several are not on one scale, so the best of each is put to the judge.
    for _, shots, other, shift, phase in found[:1] + sorted(found[1:], key=lambda one: one[0])[-1:]:
        mask = now.as_stored(other[np.argsort(places.sequence)] > 0)
        which = "Every other line is" if shots == 1 else f"Every other group of {shots} lines is"
        yield Correction(
            "odd-even mismatch",
            f"{which} shifted by {shift:.2f} samples and turned by {np.degrees(phase):.0f} degrees against the rest, "
            "as in EPI without phase correction. That gives a Nyquist ghost.",
            partial(_aligned, mask=mask, shift=shift, phase=phase),
            3 * NUMBER_COST,
            values={"shots": shots, "shift_samples": float(shift), "phase_degrees": float(np.degrees(phase))},
        )


def _aligned(part: Part, mask: np.ndarray, shift: float, phase: float) -> Part:
    values = part.readouts.values.copy()
    ramp = np.exp(-1j * (phase + 2 * np.pi * shift * scipy.fft.fftfreq(values.shape[2]))).astype(np.complex64)
    values[mask] = scipy.fft.fft(scipy.fft.ifft(values[mask], axis=1) * ramp[:, None], axis=1)
    return part.holding(values)
