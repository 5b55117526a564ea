"""The phase of a series: smooth, rough, and changing with flow and breathing."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .anatomy import positions, random_field
from .choices import require_between
from .phantoms import Series
from .tissues import blood_share

_BREATHS = 1.5  # in a series, so that breathing and flow do not keep step


@dataclass(frozen=True)
class Phase:
    """In degrees: the standard deviation of the rough part, and the peaks of the others."""

    rough: float
    flow: float
    breathing: float

    def __post_init__(self) -> None:
        for name, degrees in vars(self).items():
            require_between(f"{name} phase", degrees, 0, 720, "degrees")

    def apply(self, img: np.ndarray, series: Series, rng: np.random.Generator) -> np.ndarray:
        """`img`, which was made from `series`, with these phases added."""
        if not (self.rough or self.flow or self.breathing):
            return img
        plane = (img.shape[-2], img.shape[-1])
        rough, speed = (random_field(plane, rng, cycles=cycles) for cycles in (3, 5))
        progress = np.arange(len(img), dtype=np.float32).reshape(-1, *[1] * (img.ndim - 1)) / len(img)
        # The chest's motion shifts the field most at one side of the body.
        breath = np.sin(np.pi * _BREATHS * progress) ** 4 * (1 + positions(plane)[0].astype(np.float32)) / 2
        degrees = self.rough * rough + self.breathing * breath
        if self.flow:
            velocity = blood_share(series, len(img)) * np.exp(0.3 * speed)
            if not velocity.any():
                raise InputError("flow phase needs a phantom, or a series that changes with time")
            degrees = degrees + self.flow * velocity / velocity.max() * np.sin(2 * np.pi * progress)
        return (img * np.exp(1j * np.radians(degrees))).astype(np.complex64, copy=False)


def smooth_phase(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """A unit phase factor with a tilt and a curvature along each axis, of a radian or so."""
    phase = sum(rng.uniform(-1.2, 1.2) * place + rng.uniform(-0.9, 0.9) * place**2 for place in positions(shape))
    return np.exp(1j * phase).astype(np.complex64)
