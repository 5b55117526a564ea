"""Small Pulseq sequences that play any straight readouts."""

from dataclasses import dataclass, field

import numpy as np
import pytest

pp = pytest.importorskip("pypulseq")

NY, NX = 12, 16
FOV = np.array([0.008, 0.18, 0.32])  # (z, y, x) in m
SYSTEM = pp.Opts(max_grad=1e9, max_slew=1e14)
KY, KX = np.arange(NY) - NY // 2, np.arange(NX) - NX // 2
RAMP, DWELL = 1e-4, 2e-5


def line(ky, kx=KX, kz=0):
    return np.column_stack(np.broadcast_arrays(kz, ky, kx)).astype(float)


@dataclass
class Builder:
    """Plays straight readouts, given as (samples, 3) in cycles along (z, y, x)."""

    fov: np.ndarray = field(default_factory=FOV.copy)
    sequence: object = field(default_factory=lambda: pp.Sequence(SYSTEM))
    position: np.ndarray = field(default_factory=lambda: np.zeros(3))

    def pulse(self, angle=0.2, use="excitation", **more):
        self.sequence.add_block(pp.make_block_pulse(angle, duration=1e-3, system=SYSTEM, use=use, **more))
        self.position = -self.position if use == "refocusing" else np.zeros(3)
        return self

    def read(self, points, **labels):
        step = points[1] - points[0]
        start = points[0] - step * (0.5 + RAMP / DWELL / 2)
        self._play((start - self.position) / self.fov / (1e-3 + RAMP), 1e-3)
        adc = pp.make_adc(len(points), dwell=DWELL, delay=RAMP, system=SYSTEM)
        marks = [pp.make_label(name, "SET", int(value)) for name, value in labels.items()]
        self._play(step / self.fov / DWELL, len(points) * DWELL, adc, *marks)
        self.position = start + step * (len(points) + RAMP / DWELL)
        return self

    def _play(self, amplitudes, flat_time, *events):
        shape = {"flat_time": flat_time, "rise_time": RAMP, "system": SYSTEM}
        gradients = [pp.make_trapezoid(c, amplitude=a, **shape) for c, a in zip("zyx", amplitudes, strict=True) if a]
        self.sequence.add_block(*gradients, *events, pp.make_delay(flat_time + 2 * RAMP))

    def write(self, path, *, fov=True):
        if fov:
            self.sequence.set_definition("FOV", list(self.fov[::-1]))
        self.sequence.write(str(path))
        return path


def gradient_echo(readouts, **fields):
    builder = Builder(**fields)
    for points in readouts:
        builder.pulse().read(points)
    return builder
