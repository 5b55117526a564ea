"""EPI lines of the two polarities that differ by a shift and a phase, which gives a Nyquist ghost."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.fft
from scipy.optimize import minimize

from ...model.heldout.likelihood import spatial_misfit
from ..finding import Fault
from ..judge import DECISIVE
from ..part import Part
from ..stream import Stream, wrapped
from .correction import NUMBER_COST, Correction, Fitting, Situation, Values

KIND = "odd-even mismatch"
_MOST_SHOTS = 8
_FINE = 32  # shifts tried within one sample
_COLUMNS = 64
_FRAMES = 2
_MATTERS = 0.06  # radians, or samples: a ghost of about 3%
_FAINT = 0.5  # the same. The judge sees more than this, and noise alone may favour so large a change


def propose(now: Situation) -> Iterator[Correction]:
    if now.has(KIND) or not _may_be_epi(now.part):
        return
    part = _strongest(now.judgement.arranged)
    for fault in _guesses(part):
        if fault.matters and _shows_throughout(part, fault.values):
            yield now.mending(fault, undo, 3 * NUMBER_COST)


def _shows_throughout(part: Part, values: Values) -> bool:
    """In both halves of k-space. A few strong lines alone can gain from any pattern."""
    halves = zip(*(np.array_split(_lines(part, one), 2, axis=1) for one in (None, values)), strict=True)
    return all(spatial_misfit(old)[0] - spatial_misfit(new)[0] > DECISIVE for old, new in halves)


def _strongest(part: Part) -> Part:
    first = min(int(part.readouts.strength.argmax()), max(part.places.frames - _FRAMES, 0))
    return part.within(slice(first, first + _FRAMES))


def _lines(part: Part, values: Values | None) -> np.ndarray:
    mended = undo(part.stream, values) if values else part.stream
    return _hybrid(part, mended.values, mended.coord)


def _may_be_epi(part: Part) -> bool:
    places = part.places
    return places.fixed and places.rows is not None and places.rows.shape[-1] == 1 and places.slots >= 8


def _guesses(part: Part) -> Iterator[Fault]:
    """Each line relates to the next as all lines do. From one polarity to the other that relation gains the phase."""
    places, sequence = part.places, _sequence(part)
    lines = _hybrid(part, part.readouts.basis.values)[0]
    lines /= np.linalg.norm(lines, axis=(1, 2), keepdims=True) + 1e-20
    relations = (lines[:-1, :, :, None].conj() * lines[1:, :, None]).reshape(len(lines) - 1, lines.shape[1], -1)
    found, rank = [], np.arange(places.slots)
    patterns = [
        (n, (rank + start) // n % 2) for n in range(1, min(_MOST_SHOTS, len(rank) // 4) + 1) for start in range(n)
    ]
    for shots, other in patterns:
        up, down, same = (relations[np.diff(other) == step].sum(axis=0) for step in (1, -1, 0))
        twice = shots == 1  # with no pairs of one polarity, only the difference of the two steps shows
        turn = np.vecdot(down, up) if twice else np.vecdot(same, up) + np.vecdot(down, same)
        spectrum = scipy.fft.fft(np.insert(turn, (len(turn) + 1) // 2, np.zeros((_FINE - 1) * len(turn))))
        peak = np.abs(spectrum).argmax()
        shift, phase = scipy.fft.fftfreq(len(spectrum))[peak] * len(turn), np.angle(spectrum[peak])
        gain = np.abs(spectrum[peak]) - spectrum[0].real
        found.append((gain, shots, np.sort(sequence[other > 0]), shift / (1 + twice), phase / (1 + twice)))
    # The gains of one shot and of several are not on one scale, so the best of each is put to the judge.
    for _, shots, slots, shift, phase in found[:1] + sorted(found[1:], key=lambda one: one[0])[-1:]:
        yield _fault(part, shots, (slots + part.slots.start).tolist(), shift, phase)


def measure(fitting: Fitting) -> Fault | None:
    if not _may_be_epi(fitting.before):
        return None
    part = _strongest(fitting.undone(None))

    def misfit(values: Values) -> float:
        return spatial_misfit(_lines(part, values))[0]

    start = min(filter(None, [fitting.values, *(fault.values for fault in _guesses(part))]), key=misfit)
    faint = np.hypot(np.radians(start["phase_degrees"]), start["shift_samples"]) < _FAINT
    if not (fitting.values or (faint and _shows_throughout(part, start))):
        return None

    def fault(numbers: np.ndarray) -> Fault:
        return _fault(part, start["shots"], start["readouts"], *numbers)

    numbers = np.array([start["shift_samples"], np.radians(start["phase_degrees"])])
    options = {"initial_simplex": numbers + 0.1 * np.eye(3, 2), "xatol": 2e-3, "fatol": np.inf}
    return fault(minimize(lambda x: misfit(fault(x).values), numbers, method="Nelder-Mead", options=options).x)


def undo(stream: Stream, values: Values) -> Stream:
    """On a grid the samples of one polarity are shifted. Off it, the trajectory is delayed by half the shift."""
    other, shift = np.isin(stream.numbers % stream.readouts, values["readouts"]), values["shift_samples"]
    lines = stream.values[other] * np.complex64(np.exp(-1j * np.radians(values["phase_degrees"])))
    if values["cartesian"]:
        ramp = np.exp(-2j * np.pi * shift * scipy.fft.fftfreq(lines.shape[1])).astype(np.complex64)
        lines = scipy.fft.fft(scipy.fft.ifft(lines, axis=1) * ramp[:, None], axis=1)
    else:
        coord, velocity = stream.coord.copy(), np.gradient(stream.coord[..., -1], axis=2)
        speed = np.abs(velocity) / np.abs(velocity).max()
        coord[..., -1] -= np.where(other, shift, -shift)[..., None] / 2 * speed
        stream = replace(stream, coord=coord)
    mended = stream.values.copy(order="K")
    mended[other] = lines
    return replace(stream, values=mended)


def _fault(part: Part, shots: int, slots: list[int], shift: float, phase: float) -> Fault:
    which = "Every other line is" if shots == 1 else f"Every other group of {shots} lines is"
    degrees = float(np.degrees(wrapped(phase)))
    values = {"shots": shots, "shift_samples": float(shift), "phase_degrees": degrees, "readouts": slots}
    return Fault(
        KIND,
        f"{which} shifted by {shift:.2f} samples and turned by {degrees:.1f} degrees against the rest, "
        "as in EPI without phase correction. That gives a Nyquist ghost.",
        values | {"cartesian": part.places.lines is not None},
        matters=bool(np.hypot(wrapped(phase), shift) > _MATTERS),
    )


def _sequence(part: Part) -> np.ndarray:
    assert part.places.rows is not None
    return np.argsort(part.places.rows[0, :, 0], kind="stable")


def _hybrid(part: Part, values: np.ndarray, coord: np.ndarray | None = None) -> np.ndarray:
    """(frames, lines from the lowest up, columns, channels): the middle of each line, transformed along itself."""
    places, sequence = part.places, _sequence(part)
    if places.lines is not None:
        samples = places.central_samples(_COLUMNS)
        middle = scipy.fft.ifftshift(values[:, sequence[:, None], samples], axes=2)
        return np.asarray(scipy.fft.ifft(middle, axis=2))
    along = (places.coord if coord is None else coord)[0, sequence, :, -1]
    phases = along[:, None] * (2 * np.pi * scipy.fft.fftfreq(_COLUMNS)[:, None]).astype(np.float32)
    taper = np.abs(np.gradient(along, axis=1)) * np.cos(np.pi * (along / _COLUMNS).clip(-0.5, 0.5))
    return np.asarray(((np.cos(phases) + 1j * np.sin(phases)) * taper[:, None]) @ values[:, sequence])
