"""The rules by which sequences turn their spokes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..stream import wrapped

_GOLDEN_RATIO = (1 + np.sqrt(5)) / 2
_MOST_TINY = 15
_MOST_TURNS = 13
_RAGA = ((233, 144), (377, 233), (419, 55))  # rational golden angles: the distinct angles, and how many make a step
_LONGEST_STRIDE = 2000
_EXACT = np.radians(2e-3)  # what single precision leaves of a stated angle


@dataclass(frozen=True)
class Rule:
    """Spoke j of frame f has the angle j x step + (f mod turns) x frame_step, in radians.

    Attributes:
        stride: the steps from the start of one frame to that of the next, if they are a whole number.
        half_circle: the angle is taken modulo pi.
    """

    step: float
    frame_step: float
    name: str | None = None
    stride: int | None = None
    turns: int | None = None
    half_circle: bool = False

    @classmethod
    def running(cls, step: float, stride: int, name: str | None = None) -> "Rule":
        return cls(step, step * stride, name, stride)

    def named(self, spokes: int) -> "Rule":
        """With the name of its step, if that has one."""
        names = (name for name, step in named_steps(spokes).items() if abs(step - self.step) < 1e-6)
        return replace(self, name=next(names, None))

    def angles(self, frames: np.ndarray, spokes: np.ndarray) -> np.ndarray:
        angles = spokes * self.step + (frames % self.turns if self.turns else frames) * self.frame_step
        return np.asarray((angles + 1e-9) % np.pi if self.half_circle else angles)


def named_steps(spokes: int) -> dict[str, float]:
    """For `spokes` in a frame. The commonest come first."""
    golden = {
        "golden angle" if n == 1 else f"tiny golden angle {n}": np.pi / (_GOLDEN_RATIO + n - 1)
        for n in range(1, _MOST_TINY + 1)
    }
    return {
        **golden,
        "uniform over half a circle": np.pi / spokes,
        "uniform over a whole circle": 2 * np.pi / spokes,
        **{f"doubled {name}": 2 * step for name, step in golden.items()},
        **{f"RAGA {count * n}": 2 * np.pi * index / (count * n) for count, index in _RAGA for n in (1, 2)},
    }


def turning_rules(spokes: int) -> Iterator[Rule]:
    """Uniform spokes that turn by a part of their step from frame to frame, and then start afresh."""
    for circle, turns in product((np.pi, 2 * np.pi), range(2, _MOST_TURNS + 1)):
        yield Rule(circle / spokes, circle / spokes / turns, turns=turns)


def stated_rule(angles: np.ndarray) -> Rule:
    """The rule nearest to `angles` (frames, spokes)."""

    def usual(turns: np.ndarray) -> float:
        if not turns.size:
            return 0.0
        middle = np.sort(turns := wrapped(turns).ravel())[turns.size // 2]
        return float(middle + wrapped(turns - middle).mean(where=np.abs(wrapped(turns - middle)) < 1e-2))

    step, frame_step, spokes = usual(np.diff(angles)), usual(np.diff(angles, axis=0)), angles.shape[1]
    strides = np.array([spokes, *range(_LONGEST_STRIDE)])
    fitting = strides[np.abs(wrapped(strides * step - frame_step)) < _EXACT]
    return Rule(step, frame_step, stride=int(fitting[0]) if fitting.size else None)
