"""The rules by which radial sequences turn their spokes."""

import math
import re
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .choices import ANGLE_RULES

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_RAGA = {233: 144, 377: 233, 419: 55}  # the distinct angles, and how many of them make a step
_NAME = re.compile(r"(uniform|golden|(?:turns|tiny-golden|raga)(?=-\d))(?:-(?!360$)([1-9]\d{0,2}))?(-360|-mod-180)?")


@dataclass(frozen=True)
class AngleRule:
    """Readout n lies at n steps.

    Attributes:
        turns: if not 0, each frame starts afresh, a share 1 / turns of a step further than the one before.
        half_circle: angles are taken modulo 180 degrees, so that some spokes run backwards.
    """

    step: float
    turns: int = 0
    half_circle: bool = False

    @classmethod
    def named(cls, name: object, readouts: int) -> "AngleRule":
        """For frames of so many `readouts`."""
        match = _NAME.fullmatch(name) if isinstance(name, str) else None
        family, number, ending = match.groups() if match else (None, None, None)
        count, circle = int(number or 1), 360 if ending == "-360" else 180
        if family is None or (family in ("uniform", "golden")) != (number is None):
            raise InputError(f"angle rule must be one of {ANGLE_RULES}; not {name!r}")
        if family in ("uniform", "turns"):
            return cls(circle / readouts, count, ending == "-mod-180")
        if family != "raga":
            return cls(circle / (GOLDEN_RATIO + count - 1), 0, ending == "-mod-180")
        jump = _RAGA.get(count) or _RAGA.get(count // 2 if count % 2 == 0 else 0)
        if jump is None or ending is not None:
            raise InputError(f"a RAGA rule has {', '.join(map(str, _RAGA))} angles or twice as many, not {name!r}")
        return cls(360 * jump / count)

    def degrees(self, numbers: np.ndarray, readouts: int) -> np.ndarray:
        """The angles of the readouts with these running numbers."""
        if self.turns:
            numbers = numbers % readouts + numbers // readouts % self.turns / self.turns
        return self.step * numbers % 180 if self.half_circle else self.step * numbers
