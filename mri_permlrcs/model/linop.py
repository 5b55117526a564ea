"""The bridge to SigPy's Linops, both ways: our A_k as Linops, and a user's Linops as the A_k."""

import threading
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from sigpy.linop import Linop

from ..errors import InputError
from ..scan import Scan, check_coord_units, checked_img_shape, checked_maps, finite_array
from .density import crowding_weights
from .encoding import Encoding
from .fourier import EXACT, Fourier, plan_fourier


class FrameOperator(Linop):
    """A_k: coil sensitivities, if any, then the Fourier transform at one frame's samples. It computes in complex64."""

    def __init__(self, fourier: Fourier, mps: np.ndarray | None) -> None:
        self.fourier, self.mps = fourier, mps
        super().__init__((1 if mps is None else len(mps), *fourier.points_shape), fourier.img_shape)

    def _apply(self, input: np.ndarray) -> np.ndarray:
        image = _exactly(input, self.ishape)
        return self.fourier.forward(image[None] if self.mps is None else self.mps * image)

    def _adjoint_linop(self) -> Linop:
        return FrameOperatorAdjoint(self)


class FrameOperatorAdjoint(Linop):
    def __init__(self, forward: FrameOperator) -> None:
        self.forward = forward
        super().__init__(forward.ishape, forward.oshape)

    def _apply(self, input: np.ndarray) -> np.ndarray:
        coil_images = self.forward.fourier.adjoint(_exactly(input, self.ishape))
        return coil_images[0] if self.forward.mps is None else (self.forward.mps.conj() * coil_images).sum(0)

    def _adjoint_linop(self) -> Linop:
        return self.forward


def frame_operators(coord: ArrayLike, img_shape: Sequence[int], mps: ArrayLike | None = None) -> list[Linop]:
    """One Linop for each frame, from an image to (coils, readouts, samples). Without maps there is one coil.

    Args:
        coord: (frames, readouts, samples, ndim), in cycles per field of view. Whole numbers get the FFT.
        img_shape: the image's ndim sizes.
        mps: (coils, *img_shape).
    """
    shape = checked_img_shape(img_shape)
    points = finite_array("coord", coord, np.float32)
    if points.ndim != 4 or points.shape[-1] != len(shape) or not points.size:
        raise InputError(f"coord must have shape (frames, readouts, samples, {len(shape)}), not {points.shape}")
    check_coord_units(points, shape)
    maps = None if mps is None else checked_maps(mps, shape)
    return [FrameOperator(plan_fourier(frame, shape, EXACT), maps) for frame in points]


class LinopEncoding(Encoding):
    """A user's operators, each from an image to (coils, readouts, samples). The scan's coord only preconditions."""

    def __init__(self, operators: Sequence[Linop], scan: Scan) -> None:
        super().__init__((1, *scan.img_shape), scan.present, scan.coils, scan.samples)
        self._operators, self._coord = operators, scan.coord
        self._one_at_a_time = threading.Lock()  # nothing says that they are thread-safe

    def forward_frame(self, frame: int, image: np.ndarray) -> np.ndarray:
        with self._one_at_a_time:
            ksp = self._operators[frame](image[0].copy())
        return self.pack(ksp.reshape(-1, *self.data_shape[1::2]) * self.present[frame, :, None]).astype(np.complex64)

    def adjoint_frame(self, frame: int, data: np.ndarray) -> np.ndarray:
        adjoint = self._operators[frame].H
        ksp = np.ascontiguousarray(self.unpack(data) * self.present[frame, :, None]).reshape(adjoint.ishape)
        with self._one_at_a_time:
            return adjoint(ksp).astype(np.complex64)[None]

    def weights(self) -> np.ndarray:
        return crowding_weights(self._coord, self.present, np.ones((1, *self.frame_shape), np.complex64))


def checked_operators(operators: Sequence[Linop], scan: Scan) -> list[Linop]:
    if scan.mps is not None:
        raise InputError("give operators or mps, not both: the operators hold the coil maps")
    if not isinstance(operators, Sequence) or len(operators) != scan.frames:
        raise InputError(f"operators must be a list of {scan.frames} SigPy Linops, one for each frame")
    outputs = [scan.ksp.shape[1:], scan.ksp.shape[2:]] if scan.coils == 1 else [scan.ksp.shape[1:]]
    for k, operator in enumerate(operators):
        if not isinstance(operator, Linop):
            raise InputError(f"operators[{k}] must be a SigPy Linop, not {type(operator).__name__}")
        if tuple(operator.ishape) != scan.img_shape or tuple(operator.oshape) not in outputs:
            raise InputError(
                f"operators[{k}] maps {tuple(operator.ishape)} to {tuple(operator.oshape)}; "
                f"it must map img_shape {scan.img_shape} to (coils, readouts, samples) = {outputs[0]}"
            )
    return list(operators)


def _exactly(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """SigPy's own check lets an array with too few axes through."""
    if array.shape != tuple(shape):
        raise InputError(f"the operator takes shape {tuple(shape)}, not {array.shape}")
    return array
