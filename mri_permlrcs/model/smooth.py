"""Smooth functions over the field of view, which can be read on a grid of any size.

`extent` is the field of view along each axis, over the widest side of the image that is shown.
"""

import itertools
from collections.abc import Sequence

import numpy as np

_WINDOWS = 20  # the widest side over a window's standard deviation
_LEAST_WIDTH = 1.5  # pixels
_MARGIN = 1.3  # cosines span so many fields of view, so a map need be neither periodic nor flat at the edge
_MOST_CYCLES = 8.5  # across the widest side
_MOST_TERMS = 700  # the cost of a fit grows with the cube of this


class Windows:
    """Overlapping Gaussian windows, for local statistics of images of `shape`."""

    def __init__(self, shape: tuple[int, ...], extent: np.ndarray) -> None:
        self._counts = [min(_WINDOWS * side, n / _LEAST_WIDTH) for side, n in zip(extent, shape, strict=True)]
        self._windows = [window / window.sum(0) for window in self._gaussians(shape, 1)]

    def mean(self, images: np.ndarray) -> np.ndarray:
        """(..., *shape) to (..., *windows)."""
        return along_axes(self._windows, images)

    def covariance(self, images: np.ndarray) -> np.ndarray:
        """(images, channels, *shape) to (*windows, channels, channels), summed over the images."""
        rows = [self.mean((channel[:, None] * images.conj()).sum(0)) for channel in images.swapaxes(0, 1)]
        return np.moveaxis(np.array(rows), (0, 1), (-2, -1))

    def blend(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """(..., *windows) to (..., *shape)."""
        return along_axes([window.T / window.sum(1) for window in self._gaussians(shape, 2)], values)

    def _gaussians(self, shape: tuple[int, ...], power: int) -> list[np.ndarray]:
        distances = (
            (_positions(n)[:, None] - np.linspace(-0.5, 0.5, int(count) + 2)) * count
            for n, count in zip(shape, self._counts, strict=True)
        )
        # The floor keeps subnormal numbers, which are slow, out of the products.
        return [np.exp(-np.minimum(power * d**2 / 2, 25)).astype(np.float32) for d in distances]


class Cosines:
    """Products of a cosine along each axis, slowest first. Sums over pixels are in double precision.

    Attributes:
        cycles: (terms,), how often each goes up and down across the widest side.
    """

    def __init__(self, shape: tuple[int, ...], extent: np.ndarray) -> None:
        steps = 1 / (2 * _MARGIN * extent)
        orders = np.indices(np.minimum(np.ceil(_MOST_CYCLES / steps).astype(int), shape)).reshape(len(shape), -1)
        cycles = np.linalg.norm(steps[:, None] * orders, axis=0)
        chosen = np.argsort(cycles, kind="stable")[: min(np.count_nonzero(cycles < _MOST_CYCLES), _MOST_TERMS)]
        self.cycles, self._orders = cycles[chosen], orders[:, chosen]
        self._sizes = self._orders.max(1) + 1
        # The product of two cosines is the mean of those with the sum and the difference of their orders.
        pairs = itertools.product(*((k[:, None] + k, abs(k[:, None] - k)) for k in self._orders))
        self._products = [np.ravel_multi_index(pair, 2 * self._sizes).astype(np.int32) for pair in pairs]

    def moments(self, images: np.ndarray) -> np.ndarray:
        """The sum of each image times each term: (..., *shape) to (..., terms)."""
        return along_axes(_cosines(images.shape[-len(self._sizes) :], self._sizes), images)[..., *self._orders]

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """The sum of `weights` times each pair of terms."""
        sums = along_axes(_cosines(weights.shape, 2 * self._sizes), weights).ravel() / len(self._products)
        return np.asarray(sum(sums[product] for product in self._products))

    def evaluate(self, coefficients: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """(..., terms) to (..., *shape), in single precision."""
        table = np.zeros((*coefficients.shape[:-1], *self._sizes), np.complex64)
        table[..., *self._orders] = coefficients
        return along_axes([matrix.T.astype(np.float32) for matrix in _cosines(shape, self._sizes)], table)


def along_axes(matrices: Sequence[np.ndarray], array: np.ndarray) -> np.ndarray:
    """Multiply each of the last axes of `array`, from the right, by its matrix."""
    for matrix in matrices:
        array = np.tensordot(array, matrix, (-len(matrices), 0))
    return array


def _positions(size: int) -> np.ndarray:
    return (np.arange(size) - size // 2) / size


def _cosines(shape: tuple[int, ...], counts: np.ndarray) -> list[np.ndarray]:
    angles = (np.pi * (_positions(n) / _MARGIN + 0.5) for n in shape)
    return [np.cos(np.outer(angle, np.arange(count))) for angle, count in zip(angles, counts, strict=True)]
