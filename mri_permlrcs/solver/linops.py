"""Operators that are given as a list of SigPy Linops."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike
from sigpy.linop import Linop

from ..errors import InputError
from .frames import FrameSensing, collapse


@dataclass(eq=False)
class LinopSensing(FrameSensing):
    """A_k = gain * linops[k], on flat vectors. They run one at a time, since they may share state."""

    linops: Sequence[Linop]  # the first axis of their output counts the slots
    dtype: np.dtype
    gain: float = 1.0
    summed: int = 1  # slots that are added into each slot of the output

    def __post_init__(self) -> None:
        self._slots, *rest = self.linops[0].oshape
        self.width = math.prod(rest)
        rows = math.ceil(self._slots / self.summed) * self.width
        self.shape = (len(self.linops), rows, math.prod(self.linops[0].ishape))

    def forward(self, series: np.ndarray) -> np.ndarray:
        data = self._apply(self.linops, series)
        return data if self.summed == 1 else collapse(data, self.summed, self.width)

    def adjoint(self, data: np.ndarray) -> np.ndarray:
        spread = data.reshape(len(data), -1, self.width)[:, np.arange(self._slots) // self.summed]
        return self._apply([linop.H for linop in self.linops], spread)

    def every(self, stride: int, dtype: DTypeLike | None = None) -> "LinopSensing":
        return replace(self, linops=self.linops[::stride], dtype=self.dtype if dtype is None else np.dtype(dtype))

    def collapsed(self, block_size: int) -> "LinopSensing":
        return replace(self, summed=self.summed * block_size)

    def _apply(self, linops: Sequence[Linop], values: np.ndarray) -> np.ndarray:
        values = values.astype(self.dtype, order="C")
        outputs = [linop(value.reshape(linop.ishape)).ravel() for linop, value in zip(linops, values, strict=True)]
        result = (np.stack(outputs) * self.gain).astype(self.dtype, copy=False)
        if not np.isfinite(result).all():
            raise InputError("the operators in A return NaN or infinite values")
        return result
