"""Coil sensitivities from one image for each coil.

Each coil image is fitted as (a local quadratic) x (the combined image), in Gaussian windows that are then blended.
A quadratic follows the maps to the edge of the body and of the field of view, and wide windows average away noise
and the ghosts that motion leaves in a temporal mean.
"""

import itertools
from collections.abc import Sequence
from functools import reduce

import numpy as np

from .coils import combine, covariance_of, normalised, principal_coils

_WINDOWS = 20  # the field of view over a window's standard deviation
_LEAST_WIDTH = 2.5  # pixels
_DEGREE = 2
_RIDGE = 1e-3  # on slopes and curvatures, which a window at the edge of the body hardly determines


def estimate_maps(
    coil_images: np.ndarray, guide: np.ndarray | None = None, img_shape: tuple[int, ...] | None = None
) -> np.ndarray:
    """Maps (coils, *img_shape) with a root sum of squares of one, by default on the grid of `coil_images`.

    They take their phase from `guide`, an earlier estimate, or else from the strongest virtual coil.
    """
    img_shape = img_shape or coil_images.shape[1:]
    if len(coil_images) == 1:
        return np.ones((1, *img_shape), np.complex64)
    if guide is None:
        strongest = np.tensordot(principal_coils(covariance_of(coil_images), 0)[0], coil_images, 1)
        guide = normalised(_local_ratio(coil_images, strongest, 0, strongest.shape))
    return normalised(_local_ratio(coil_images, combine(guide, coil_images), _DEGREE, img_shape))


def _local_ratio(coil_images: np.ndarray, image: np.ndarray, degree: int, shape: tuple[int, ...]) -> np.ndarray:
    """The piecewise polynomial s that best gives coil_images = s image, on a grid of `shape`."""
    windows, blends = zip(
        *(_axis_windows(*sizes, degree) for sizes in zip(image.shape, shape, strict=True)), strict=True
    )
    terms = [np.array(t) for t in itertools.product(range(degree + 1), repeat=image.ndim) if sum(t) <= degree]
    power, cross = np.abs(image) ** 2, coil_images * image.conj()

    gram = np.array([[_apply(windows, left + right, power) for left in terms] for right in terms], float)
    gram = np.moveaxis(gram, (0, 1), (-2, -1))
    weight = gram[..., :1, :1] + 1e-12 * gram.max() + 1e-30
    gram += weight * np.diag([1e-6] + [_RIDGE] * (len(terms) - 1))
    moments = np.moveaxis(np.array([_apply(windows, term, cross) for term in terms]), (0, 1), (-2, -1))
    coefficients = np.moveaxis(np.linalg.solve(gram, moments), (-2, -1), (0, 1)).astype(np.complex64)
    return reduce(np.add, (_apply(blends, term, c) for term, c in zip(terms, coefficients, strict=True)))


def _axis_windows(size: int, fine_size: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Window x distance^p: (powers, windows, size) to take moments, and (powers, fine_size, windows) to blend fits."""
    width = max(1 / _WINDOWS, _LEAST_WIDTH / size)
    centres = np.linspace(-0.5, 0.5, int(1 / width) + 2)[:, None]
    powers = np.arange(2 * degree + 1)[:, None, None]
    coarse, fine = (((np.arange(n) - n // 2) / n - centres) / width for n in (size, fine_size))
    # The cut-offs keep subnormal numbers, which are slow, out of the products.
    window = np.exp(-(coarse**2) / 2) * (np.abs(coarse) < 6)
    blend = np.exp(-(fine**2)) * (np.abs(fine) < 4)
    blend /= blend.sum(0)
    return (window * coarse**powers).astype(np.float32), (blend * fine**powers).swapaxes(1, 2).astype(np.float32)


def _apply(matrices: Sequence[np.ndarray], powers: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Multiply each image axis of `array` by that axis's matrix for its power."""
    for matrix, power in zip(matrices, powers, strict=True):
        array = np.tensordot(array, matrix[power], (-len(powers), 1))
    return array
