"""Check the y and A of `solve`, and turn A into operators whose entries have a mean square of 1."""

import math
from collections.abc import Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from sigpy.linop import Linop, Reshape, Transpose

from ..errors import InputError
from .dense import DenseSensing, require_finite
from .frames import FrameSensing
from .linops import LinopSensing

_SAMPLED_FRAMES = 8


def prepare(y: ArrayLike, A: ArrayLike | Sequence[Linop], axis: int | None) -> tuple[np.ndarray, FrameSensing, float]:
    """A (q, m) copy of y in the working precision, the operators, and the gain by which they exceed A."""
    y = _numbers("y", y)
    require_finite("y", np.atleast_1d(y))
    if isinstance(A, list | tuple) and any(isinstance(linop, Linop) for linop in A):
        prepared = _from_linops(y, A, axis)
    elif axis is None:
        prepared = _from_matrices(y, _numbers("A", A))
    else:
        raise InputError("axis applies only when A is a list of Linops")
    if not y.any():
        raise InputError("y is all zeros, so there is nothing to fit")
    return prepared


def _from_matrices(y: np.ndarray, A: np.ndarray) -> tuple[np.ndarray, FrameSensing, float]:
    if A.ndim != 3 or A.size == 0:
        raise InputError(f"A must have the shape (q, m, n), with one matrix for each frame, not {A.shape}")
    if y.shape != A.shape[:2]:
        hint = "; transpose it" if y.shape == A.shape[1::-1] else ""
        raise InputError(f"y must have the shape (q, m) = {A.shape[:2]} to match A, not {y.shape}{hint}")
    sample = A[:: math.ceil(len(A) / _SAMPLED_FRAMES)]
    if not sample.any():
        sample = A[np.argmax(A.any(axis=(1, 2)))]
    size = _root_mean_square(sample)
    # Standard Gaussian matrices get the paper's step sizes to the last digit.
    gain = 1.0 if abs(size - 1) < 4 / math.sqrt(sample.size) else 1 / size
    dtype = _working_dtype(y, A, single=_is_single(y) and _is_single(A))
    return y.astype(dtype, order="C"), DenseSensing(A, dtype, gain), gain


def _from_linops(y: np.ndarray, linops: Sequence[Linop], axis: int | None) -> tuple[np.ndarray, FrameSensing, float]:
    if not all(isinstance(linop, Linop) for linop in linops):
        raise InputError("A mixes Linops with other things")
    ishape, oshape = tuple(linops[0].ishape), tuple(linops[0].oshape)
    if any((tuple(linop.ishape), tuple(linop.oshape)) != (ishape, oshape) for linop in linops):
        raise InputError("the Linops in A differ in their input or output shape")
    shaped, flat = (len(linops), *oshape), (len(linops), math.prod(oshape))
    if y.shape not in (shaped, flat):
        raise InputError(f"y must have the shape {shaped} to match A, not {y.shape}")
    if axis is None:
        arrange = Reshape(flat[1:], oshape)
    elif isinstance(axis, Integral) and -len(oshape) <= axis < len(oshape):
        axis %= len(oshape)
        arrange = Transpose(oshape, [axis, *(other for other in range(len(oshape)) if other != axis)])
    else:
        raise InputError(f"axis must be one of the {len(oshape)} axes of the Linops' output, not {axis!r}")

    probe = np.random.default_rng(0).standard_normal(ishape).astype(_working_dtype(y, y, single=_is_single(y)))
    sample = np.stack([linop(probe.copy()) for linop in linops])
    gain = float(np.linalg.norm(probe)) / _root_mean_square(sample)
    dtype = _working_dtype(y, sample, single=_is_single(sample))
    data = np.stack([arrange(frame).ravel() for frame in y.reshape(shaped)]).astype(dtype)
    return data, LinopSensing([arrange * linop for linop in linops], dtype, gain), gain


def _numbers(name: str, values: object) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"the frames of {name} differ in shape") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be an array of numbers, not of {array.dtype}")
    return array


def _is_single(values: np.ndarray) -> bool:
    return values.dtype.char in "efF"


def _working_dtype(y: np.ndarray, A: np.ndarray, *, single: bool) -> np.dtype:
    if np.iscomplexobj(y) or np.iscomplexobj(A):
        return np.dtype(np.complex64 if single else np.complex128)
    return np.dtype(np.float32 if single else np.float64)


def _root_mean_square(sample: np.ndarray) -> float:
    require_finite("A", sample)
    sizes = np.abs(sample).astype(float, copy=False).ravel()
    largest = float(sizes.max())
    if largest == 0:
        raise InputError("A is all zeros, so it measures nothing")
    sizes /= largest
    return largest * math.sqrt(sizes @ sizes / sizes.size)
