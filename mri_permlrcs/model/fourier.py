"""The centred orthonormal Fourier transform of a batch of images at a fixed set of points."""

import math
from abc import ABC, abstractmethod

import finufft
import numpy as np
import scipy.fft

from ..threads import split, thread_map

EXACT = 1e-5  # as close as single precision gets
FAST = 5e-4  # well below the noise of a scan at 40 dB, and reached on a small grid
CACHED_VALUES = 2**16  # images are worked on in groups of about this size


def is_cartesian(coord: np.ndarray) -> bool:
    return bool(np.abs(coord - np.rint(coord)).max() < 1e-4)


def centred_fft(images: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    return np.fft.fftshift(scipy.fft.fftn(np.fft.ifftshift(images, axes), axes=axes, norm="ortho"), axes)


def centred_ifft(grids: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    return np.fft.fftshift(scipy.fft.ifftn(np.fft.ifftshift(grids, axes), axes=axes, norm="ortho"), axes)


def crop(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A view of the middle of the last axes, in which index n // 2 stays the centre."""
    sizes = (*array.shape[: -len(shape)], *shape)
    starts = (n // 2 - m // 2 for n, m in zip(array.shape, sizes, strict=True))
    return array[tuple(slice(start, start + m) for start, m in zip(starts, sizes, strict=True))]


def filtered(images: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Multiply the spectrum of each image by `response`, which is in FFT order.

    A larger `response` means zero padding. Along an axis where it has size one, nothing is transformed.
    """
    result = np.empty(images.shape, np.complex64)
    sizes = [(axis, n) for axis, n in enumerate(response.shape, 1) if n > 1]
    response = response.astype(np.complex64)

    def filter_some(part: slice) -> None:
        spectra = images[part].astype(np.complex64)
        for axis, n in sizes:  # one by one, so that rows of padding alone are never transformed
            spectra = scipy.fft.fft(spectra, n, axis, overwrite_x=True)
        spectra *= response
        for axis, _ in reversed(sizes):
            spectra = scipy.fft.ifft(spectra, axis=axis, overwrite_x=True)
            spectra = spectra[*[slice(None)] * axis, : images.shape[axis]]
        result[part] = spectra

    thread_map(filter_some, split(len(images), CACHED_VALUES // response.size))
    return result


def resample(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Images on another grid over the same field of view, with the same k-space where both grids have it."""
    for axis, n in enumerate(shape, images.ndim - len(shape)):
        if (old := images.shape[axis]) == n:
            continue
        frequencies = np.arange(min(n, old)) - min(n, old) // 2
        shifts = np.exp(2j * np.pi * frequencies * (old // 2 / old - n // 2 / n)).astype(np.complex64)
        spectra = scipy.fft.fft(np.moveaxis(images, axis, 0), axis=0, norm="ortho")[frequencies]
        grids = np.zeros((*images.shape[:axis], n, *images.shape[axis + 1 :]), np.complex64)
        np.moveaxis(grids, axis, 0)[frequencies] = spectra * shifts.reshape(-1, *[1] * (images.ndim - 1))
        images = scipy.fft.ifft(grids, axis=axis, norm="ortho", overwrite_x=True)
    return images.astype(np.complex64, copy=False)


class Fourier(ABC):
    """Maps complex64 (batch, *img_shape) to (batch, *coord.shape[:-1]), with the batch spread over the cores."""

    def __init__(self, coord: np.ndarray, img_shape: tuple[int, ...]) -> None:
        self.img_shape = tuple(img_shape)
        self.points_shape = coord.shape[:-1]

    def forward(self, images: np.ndarray) -> np.ndarray:
        images = np.ascontiguousarray(images, np.complex64)
        samples = np.empty((len(images), math.prod(self.points_shape)), np.complex64)
        thread_map(lambda part: self._forward(images[part], samples[part]), split(len(images)))
        return samples.reshape(len(images), *self.points_shape)

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        samples = np.ascontiguousarray(samples, np.complex64).reshape(len(samples), -1)
        images = np.empty((len(samples), *self.img_shape), np.complex64)
        thread_map(lambda part: self._adjoint(samples[part], images[part]), split(len(samples)))
        return images

    @abstractmethod
    def _forward(self, images: np.ndarray, out: np.ndarray) -> None: ...

    @abstractmethod
    def _adjoint(self, samples: np.ndarray, out: np.ndarray) -> None: ...


class GridFourier(Fourier):
    """An FFT, read at whole-number points. A phase on the samples stands in for the shifts."""

    def __init__(self, coord: np.ndarray, img_shape: tuple[int, ...]) -> None:
        super().__init__(coord, img_shape)
        points = np.rint(coord).astype(np.int64).reshape(-1, len(img_shape))
        sizes = np.array(img_shape)
        self.index = np.ravel_multi_index(tuple(points.T), img_shape, mode="wrap")
        self.phase = np.exp(2j * np.pi * (points @ (sizes // 2 / sizes))).astype(np.complex64)

    def _forward(self, images: np.ndarray, out: np.ndarray) -> None:
        for image, samples in zip(images, out, strict=True):
            np.multiply(scipy.fft.fftn(image, norm="ortho").take(self.index), self.phase, out=samples)

    def _adjoint(self, samples: np.ndarray, out: np.ndarray) -> None:
        for values, image in zip(samples, out, strict=True):
            image.fill(0)
            np.add.at(image.reshape(-1), self.index, values * self.phase.conj())
            image[...] = scipy.fft.ifftn(image, norm="ortho", overwrite_x=True)


class NonUniformFourier(Fourier):
    """Single-precision FINUFFT. A plan serves both directions, and one thread at a time."""

    def __init__(self, coord: np.ndarray, img_shape: tuple[int, ...], tolerance: float) -> None:
        super().__init__(coord, img_shape)
        radians = coord.reshape(-1, len(img_shape)) * (2 * np.pi / np.array(img_shape))
        self._points = np.ascontiguousarray(radians.T, np.float32)
        self._tolerance = max(tolerance, 1e-7 * max(img_shape))  # FINUFFT refuses what rounding would spoil
        self._scale = np.float32(1 / math.sqrt(math.prod(img_shape)))
        self._idle_plans: list[finufft.Plan] = []

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_idle_plans": []}  # a plan holds pointers, and is made again when it is needed

    def _take_plan(self) -> finufft.Plan:
        try:
            return self._idle_plans.pop()
        except IndexError:
            oversampling = 1.2 if self._tolerance >= FAST else 2.0
            plan = finufft.Plan(
                2, self.img_shape, eps=self._tolerance, dtype="complex64", nthreads=1, upsampfac=oversampling
            )
            plan.setpts(*self._points)
            return plan

    def _forward(self, images: np.ndarray, out: np.ndarray) -> None:
        plan = self._take_plan()
        for image, samples in zip(images, out, strict=True):
            plan.execute(image, samples)
        out *= self._scale
        self._idle_plans.append(plan)

    def _adjoint(self, samples: np.ndarray, out: np.ndarray) -> None:
        plan = self._take_plan()
        for values, image in zip(samples, out, strict=True):
            plan.execute_adjoint(values * self._scale, image)
        self._idle_plans.append(plan)


def plan_fourier(coord: np.ndarray, img_shape: tuple[int, ...], tolerance: float = FAST) -> Fourier:
    """The FFT for whole-number coordinates, FINUFFT for any others."""
    if is_cartesian(coord):
        return GridFourier(coord, img_shape)
    return NonUniformFourier(coord, img_shape, tolerance)
