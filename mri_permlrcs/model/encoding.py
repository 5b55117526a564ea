"""The operators A_k: coil sensitivities, then the Fourier transform at frame k's readouts."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.sparse

from ..solver.sensing import Sensing
from ..threads import thread_map
from .coils import covariance_of, expand, mix_coils, principal_coils
from .density import crowding_weights
from .fourier import CACHED_VALUES, FAST, Fourier, GridFourier, centred_fft, centred_ifft, is_cartesian, plan_fourier
from .pruned import PrunedDft, best_folds
from .rough import RoughFourier

_FEW_POINTS = 0.5  # in a frame, for each pixel; the interpolation matrices of more would outweigh the series


class Encoding(Sensing):
    """A_k for every frame. Its data are (frames, readouts, coils, samples), with zeros at absent readouts.

    `pack` makes such data from k-space. It is unitary, and acts within each readout.
    A frame x_k has `frame_shape`: an image for each set of coil maps.
    """

    def __init__(self, frame_shape: tuple[int, ...], present: np.ndarray, coils: int, samples: int) -> None:
        self.frame_shape, self.img_shape = frame_shape, frame_shape[1:]
        self.present = present
        self.data_shape = (*present.shape, coils, samples)
        self.shape = (len(present), math.prod(self.data_shape[1:]), math.prod(frame_shape))

    @abstractmethod
    def forward_frame(self, frame: int, image: np.ndarray) -> np.ndarray:
        """A_k x: an image to (readouts, coils, samples)."""

    @abstractmethod
    def adjoint_frame(self, frame: int, data: np.ndarray) -> np.ndarray:
        """A_k^H y: (readouts, coils, samples) to an image."""

    @abstractmethod
    def weights(self) -> np.ndarray:
        """Positive weights W, broadcast over the data, under which A_k^H W A_k is well conditioned."""

    def compressed(self, data: np.ndarray, keep: float, least: int = 1) -> tuple["Encoding", np.ndarray]:
        """The same problem in the virtual coils that hold the share `keep` of the maps' energy, `least` or more."""
        return self, data

    def roughened(self) -> "Encoding":
        """A faster form that is up to 1% off, or this one if there is none."""
        return self

    def pack(self, ksp: np.ndarray) -> np.ndarray:
        """(..., coils, readouts, samples) to this encoding's data."""
        return np.ascontiguousarray(ksp.swapaxes(-3, -2))

    def unpack(self, data: np.ndarray) -> np.ndarray:
        return data.swapaxes(-3, -2)

    def forward(self, series: np.ndarray) -> np.ndarray:
        return np.stack(thread_map(lambda k: self.forward_frame(k, series[k]), range(len(series))))

    def adjoint(self, data: np.ndarray) -> np.ndarray:
        return np.stack(thread_map(lambda k: self.adjoint_frame(k, data[k]), range(len(data))))

    def project(self, U: np.ndarray) -> np.ndarray:
        basis = np.ascontiguousarray(U.T, np.complex64).reshape(-1, *self.frame_shape)
        projected = np.empty((self.shape[0], len(basis), *self.data_shape[1:]), np.complex64)
        thread_map(lambda i: self._sample_all_frames(basis[i], projected[:, i]), range(len(basis)))
        return projected.reshape(self.shape[0], len(basis), -1).swapaxes(1, 2)

    def backproject(self, residual: np.ndarray, B: np.ndarray) -> np.ndarray:
        data = residual.reshape(self.data_shape)
        weights = B.conj()[:, :, None] * self.present
        images = thread_map(lambda row: self._sum_all_frames(data, row.astype(np.complex64)), weights)
        return np.stack(images).reshape(len(B), -1).T

    def _sample_all_frames(self, image: np.ndarray, out: np.ndarray) -> None:
        """Write A_k image to out[k] for every k."""
        for frame, data in enumerate(out):
            data[...] = self.forward_frame(frame, image)

    def _sum_all_frames(self, data: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sum over k of A_k^H data[k], with each readout scaled by its entry of `weights`."""
        total = np.zeros(self.frame_shape, np.complex64)
        for frame, values in enumerate(data):
            total += self.adjoint_frame(frame, values * weights[frame, :, None, None])
        return total


class PointEncoding(Encoding):
    """Any trajectory. A basis image is transformed once, at the points of all frames."""

    def __init__(self, coord: np.ndarray, mps: np.ndarray, present: np.ndarray, tolerance: float) -> None:
        super().__init__((len(mps), *mps.shape[2:]), present, mps.shape[1], coord.shape[2])
        self._coord, self._tolerance = coord, tolerance
        self._mps, self._conjugate_mps = mps, mps.conj()

    @cached_property
    def _frames(self) -> list[Fourier]:
        return thread_map(self._plan, self._coord)

    @cached_property
    def _all_frames(self) -> Fourier:
        return self._plan(self._coord)

    def _plan(self, coord: np.ndarray) -> Fourier:
        return plan_fourier(coord, self.img_shape, self._tolerance)

    def roughened(self) -> Encoding:
        few = self._coord[0, ..., 0].size <= _FEW_POINTS * math.prod(self.img_shape)
        if len(self.img_shape) > 2 or not few or is_cartesian(self._coord):
            return self
        return _RoughEncoding(self._coord, self._mps, self.present, self._tolerance)

    def weights(self) -> np.ndarray:
        return crowding_weights(self._coord, self.present, self._mps)

    def compressed(self, data: np.ndarray, keep: float, least: int = 1) -> tuple[Encoding, np.ndarray]:
        mix = principal_coils(covariance_of(self._mps.swapaxes(0, 1)), keep, least)
        return PointEncoding(self._coord, mix_coils(mix, self._mps), self.present, self._tolerance), mix @ data

    def forward_frame(self, frame: int, image: np.ndarray) -> np.ndarray:
        ksp = self._frames[frame].forward(expand(self._mps, image))
        return ksp.swapaxes(0, 1) * self.present[frame, :, None, None]

    def adjoint_frame(self, frame: int, data: np.ndarray) -> np.ndarray:
        return self._combine(self._frames[frame].adjoint(data.swapaxes(0, 1) * self.present[frame, :, None]))

    def _sample_all_frames(self, image: np.ndarray, out: np.ndarray) -> None:
        out[...] = np.moveaxis(self._all_frames.forward(expand(self._mps, image)), 0, 2)
        out[~self.present] = 0

    def _sum_all_frames(self, data: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._combine(
            self._all_frames.adjoint(np.multiply(np.moveaxis(data, 2, 0), weights[..., None], order="C"))
        )

    def _combine(self, coil_images: np.ndarray) -> np.ndarray:
        return (self._conjugate_mps * coil_images).sum(1)


class _RoughEncoding(PointEncoding):
    def _plan(self, coord: np.ndarray) -> Fourier:
        return RoughFourier(coord, self.img_shape)


class LineEncoding(Encoding):
    """Whole Cartesian lines along the last axis, in hybrid space: `pack` does the readout transform, once."""

    def __init__(self, coord: np.ndarray, mps: np.ndarray, present: np.ndarray) -> None:
        super().__init__((len(mps), *mps.shape[2:]), present, mps.shape[1], mps.shape[-1])
        self._coord = coord
        self._phase_shape = self.img_shape[:-1]
        self._phase_axes = tuple(range(len(self._phase_shape)))
        self._coil_maps = np.ascontiguousarray(mps)
        lines = GridFourier(coord[:, :, 0, :-1], self._phase_shape)
        self._lines = lines.index.reshape(present.shape)
        self._phases = lines.phase.reshape(present.shape) * present
        self._folds = best_folds(self.img_shape[0], present.shape[1]) if len(self._phase_shape) == 1 else None
        group = max(CACHED_VALUES // math.prod(self.img_shape), 1)
        self._coil_groups = [slice(first, first + group) for first in range(0, mps.shape[1], group)]

    @cached_property
    def _mps(self) -> np.ndarray:
        """With the coils next to last, as in the data."""
        return np.ascontiguousarray(np.moveaxis(self._coil_maps, 1, -2))

    @cached_property
    def _conjugate_mps(self) -> np.ndarray:
        return self._mps.conj()

    @cached_property
    def _conjugate_coil_maps(self) -> np.ndarray:
        return self._coil_maps.conj()

    @cached_property
    def _frames(self) -> list[PrunedDft]:
        size, folds = self.img_shape[0], self._folds or 1
        return [PrunedDft(size, folds, *frame) for frame in zip(self._lines, self._phases, strict=True)]

    @staticmethod
    def fits(coord: np.ndarray, img_shape: tuple[int, ...], present: np.ndarray) -> bool:
        lines, width = coord[present], img_shape[-1]
        return (
            coord.shape[2] == width
            and is_cartesian(lines)
            and np.abs(lines[..., -1] - (np.arange(width) - width // 2)).max() < 0.5
            and np.abs(lines[..., :-1] - lines[:, :1, :-1]).max() < 0.5
        )

    def columns(self, positions: slice) -> "LineEncoding":
        """The encoding of these positions along the readout alone."""
        return LineEncoding(self._coord[:, :, :1], self._coil_maps[..., positions], self.present)

    def pack(self, ksp: np.ndarray) -> np.ndarray:
        data = np.empty(ksp.swapaxes(-3, -2).shape, np.complex64)
        for frame in np.ndindex(ksp.shape[:-3]):  # the transform's copies stay small
            data[frame] = centred_ifft(ksp[frame], (-1,)).swapaxes(0, 1)
        return data

    def unpack(self, data: np.ndarray) -> np.ndarray:
        return centred_fft(super().unpack(data), (-1,))

    def weights(self) -> np.ndarray:
        return crowding_weights(self._coord[:, :, :1, :-1], self.present, self._coil_maps)

    def compressed(self, data: np.ndarray, keep: float, least: int = 1) -> tuple[Encoding, np.ndarray]:
        # Each position along the readout is a problem of its own, which few of the coils reach.
        columns = np.ascontiguousarray(self._mps.reshape(-1, *self.data_shape[2:]).T)
        mix = principal_coils(columns @ columns.conj().swapaxes(1, 2), keep, least)
        mps = np.moveaxis(mix @ columns, 0, -1).reshape(-1, *self.frame_shape).swapaxes(0, 1)
        mixed = np.empty((*data.shape[:2], mix.shape[1], data.shape[3]), np.complex64)
        thread_map(lambda k: np.copyto(mixed[k], (mix @ np.ascontiguousarray(data[k].T)).T), range(len(data)))
        return LineEncoding(self._coord, mps, self.present), mixed

    def forward_frame(self, frame: int, image: np.ndarray) -> np.ndarray:
        if self._folds is None:
            return self._all_lines(image)[self._lines[frame]] * self._phases[frame, :, None, None]
        data = np.empty(self.data_shape[1:], np.complex64)
        for coils in self._coil_groups:
            data[:, coils] = self._frames[frame].forward(expand(self._coil_maps[:, coils], image)).swapaxes(0, 1)
        return data

    def adjoint_frame(self, frame: int, data: np.ndarray) -> np.ndarray:
        if self._folds is None:
            return self._from_lines(data[None], self._lines[None, frame], self._phases[None, frame].conj())
        image = np.zeros(self.frame_shape, np.complex64)
        for coils in self._coil_groups:
            products = self._conjugate_coil_maps[:, coils] * self._frames[frame].adjoint(data[:, coils].swapaxes(0, 1))
            for product in products.swapaxes(0, 1):
                image += product
        return image

    def _sample_all_frames(self, image: np.ndarray, out: np.ndarray) -> None:
        grid = self._all_lines(image)
        for data, lines, phases in zip(out, self._lines, self._phases, strict=True):
            np.multiply(grid[lines], phases[:, None, None], out=data)

    def _sum_all_frames(self, data: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._from_lines(data, self._lines, weights * self._phases.conj())

    def _all_lines(self, image: np.ndarray) -> np.ndarray:
        coil_images = expand(self._mps, image[..., None, :])
        grid = scipy.fft.fftn(coil_images, axes=self._phase_axes, norm="ortho", overwrite_x=True)
        return grid.reshape(-1, *self.data_shape[2:])

    def _from_lines(self, data: np.ndarray, lines: np.ndarray, weights: np.ndarray) -> np.ndarray:
        # A sparse product adds up lines that were measured more than once.
        shape = (math.prod(self._phase_shape), lines.size)
        scatter = scipy.sparse.csc_array((weights.ravel(), lines.ravel(), np.arange(lines.size + 1)), shape)
        grid = (scatter @ data.reshape(lines.size, -1)).reshape(self._mps.shape[1:])
        return self._combine(scipy.fft.ifftn(grid, axes=self._phase_axes, norm="ortho", overwrite_x=True))

    def _combine(self, coil_images: np.ndarray) -> np.ndarray:
        return (self._conjugate_mps * coil_images.reshape(self._mps.shape[1:])).sum(-2)


def plan_encoding(coord: np.ndarray, mps: np.ndarray, present: np.ndarray, tolerance: float = FAST) -> Encoding:
    """The fastest encoding for coord (frames, readouts, samples, ndim) and maps (sets, coils, *img_shape)."""
    if LineEncoding.fits(coord, mps.shape[2:], present):
        return LineEncoding(coord, mps, present)
    return PointEncoding(coord, mps, present, tolerance)
