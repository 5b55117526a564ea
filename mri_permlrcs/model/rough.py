"""A non-uniform Fourier transform that gives up accuracy for speed."""

import math
from functools import cache

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.special

from .fourier import Fourier

_WIDTH = 4  # cells of the grid
_OVERSAMPLING = 1.22
_TABLE_STEPS = 2048  # in a cell


class RoughFourier(Fourier):
    """A padded FFT, read by a sparse matrix of Kaiser-Bessel weights. It is for 2D, and is 0.7% off.

    With the batch as the last axis, SciPy's FFT and sparse product take two thirds of FINUFFT's time or less.
    """

    def __init__(self, coord: np.ndarray, img_shape: tuple[int, ...]) -> None:
        super().__init__(coord, img_shape)
        self._grid_shape, self._scale, tables = _gridding_tables(self.img_shape)
        cells, weights = [], []
        for points, n, size, table in zip(coord.reshape(-1, 2).T, img_shape, self._grid_shape, tables, strict=True):
            first, share = np.divmod(points.astype(float) * size / n - _WIDTH / 2 + 1, 1)
            near = first.astype(np.int32)[:, None] + np.arange(_WIDTH, dtype=np.int32)
            cells.append(near % size)
            # The signs move the origin to the middle of the grid, where the image lies.
            weights.append(table[(share * _TABLE_STEPS + 0.5).astype(int)] * (1 - 2 * (near & 1)).astype(np.float32))
        index = cells[0][:, :, None] * self._grid_shape[1] + cells[1][:, None]
        starts = np.arange(len(index) + 1, dtype=np.int32) * _WIDTH**2
        values = (weights[0][:, :, None] * weights[1][:, None]).ravel()
        self._reader = scipy.sparse.csr_array(
            (values, index.ravel(), starts), (len(index), math.prod(self._grid_shape))
        )
        self._writer = self._reader.T
        self._rows, self._columns = (
            slice(size // 2 - n // 2, size // 2 - n // 2 + n)
            for size, n in zip(self._grid_shape, img_shape, strict=True)
        )

    def _forward(self, images: np.ndarray, out: np.ndarray) -> None:
        grid = np.zeros((*self._grid_shape, len(images)), np.complex64)
        for number, image in enumerate(images):
            np.multiply(image, self._scale, out=grid[self._rows, self._columns, number])
        grid[self._rows] = scipy.fft.fft(grid[self._rows], axis=1, overwrite_x=True)
        grid = scipy.fft.fft(grid, axis=0, overwrite_x=True)
        out[...] = (self._reader @ grid.reshape(-1, len(images)).view(np.float32)).view(np.complex64).T

    def _adjoint(self, samples: np.ndarray, out: np.ndarray) -> None:
        grid = (self._writer @ samples.T.copy().view(np.float32)).view(np.complex64).reshape(*self._grid_shape, -1)
        rows = scipy.fft.ifft(grid, axis=0, norm="forward", overwrite_x=True)[self._rows]
        images = scipy.fft.ifft(rows, axis=1, norm="forward", overwrite_x=True)[:, self._columns]
        for number, image in enumerate(out):
            np.multiply(images[..., number], self._scale, out=image)


@cache
def _gridding_tables(img_shape: tuple[int, ...]) -> tuple[tuple[int, ...], np.ndarray, list[np.ndarray]]:
    """The padded grid, the factor on the image that undoes the kernel's shading, and the kernel for each axis."""
    sizes, scales, tables = [], [], []
    for n in img_shape:
        sizes.append(size := 2 * scipy.fft.next_fast_len(math.ceil(_OVERSAMPLING * n / 2), real=True))
        beta = np.pi * math.sqrt((_WIDTH * (1 - n / size / 2)) ** 2 - 0.8)  # Beatty et al., IEEE TMI 24, 799 (2005)
        distances = np.linspace(0, 1, _TABLE_STEPS + 1)[:, None] + _WIDTH / 2 - 1 - np.arange(_WIDTH)
        tables.append(scipy.special.i0(beta * np.sqrt(1 - (2 * distances / _WIDTH) ** 2)).astype(np.float32))
        root = np.sqrt(beta**2 - (np.pi * _WIDTH * (np.arange(n) - n // 2) / size) ** 2)
        scales.append(root / (_WIDTH * np.sinh(root) * math.sqrt(n)))
    return tuple(sizes), np.outer(*scales).astype(np.complex64), tables
