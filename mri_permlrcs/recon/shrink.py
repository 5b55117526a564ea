"""The prior of the refinement: small patches are of low rank over time, and their components are sparse in the DCT."""

from functools import cache, reduce

import numpy as np
import scipy.fft

from ..threads import thread_map

_PATCH_SIDE = {2: 8, 3: 4}
_MOST_FRAMES = 40  # in a patch, which keeps the cost linear in the length of the series
_COMPONENT_THRESHOLD = 0.5  # of the largest singular value of a patch of noise
_COEFFICIENT_THRESHOLD = 1.4


def shrink_patches(series: np.ndarray, level: float, rng: np.random.Generator) -> None:
    """Remove noise from a complex64 series, in place. `level` is the noise's size in a real or imaginary part.

    The patches lie on a grid with a random shift. Real and imaginary parts share a patch's temporal basis but are
    shrunk apart, so an image whose phase the maps have taken loses its imaginary noise, and any other keeps its phase.
    """
    frames, *shape = series.shape
    side = _PATCH_SIDE[len(shape)]
    shifts = rng.integers(side, size=len(shape))
    spans = np.array_split(np.roll(np.arange(frames), rng.integers(frames)), -(-frames // _MOST_FRAMES))

    def shrink_strip(task: tuple[np.ndarray, int]) -> None:
        span, start = task
        strip = series[span, max(start, 0) : start + side]
        before = [max(-start, 0), *shifts[1:]]
        padding = [(b, -(b + n) % side) for b, n in zip(before, strip.shape[1:], strict=True)]
        shrunk = _shrink_tiles(np.pad(strip, [(0, 0), *padding], "symmetric"), side, level)
        inside = (slice(b, b + n) for b, n in zip(before, strip.shape[1:], strict=True))
        series[span, max(start, 0) : start + side] = shrunk[:, *inside]

    thread_map(shrink_strip, [(span, start) for span in spans for start in range(-shifts[0], shape[0], side)])


def _shrink_tiles(strip: np.ndarray, side: int, level: float) -> np.ndarray:
    frames, ndim = len(strip), strip.ndim - 1
    tiled = strip.reshape(frames, *(size for n in strip.shape[1:] for size in (n // side, side)))
    order = (*range(1, 2 * ndim, 2), 0, *range(2, 2 * ndim + 1, 2))
    patches = np.ascontiguousarray(tiled.transpose(order))
    parts = patches.view(np.float32).reshape(-1, frames, 2 * side**ndim)
    shrunk = _shrink_parts(parts, _dct_matrix(side, ndim), level)
    return shrunk.view(np.complex64).reshape(patches.shape).transpose(np.argsort(order)).reshape(strip.shape)


def _shrink_parts(parts: np.ndarray, dct: np.ndarray, level: float) -> np.ndarray:
    """`parts` is (patches, frames, pixels x 2), with real and imaginary values in turn."""
    count, frames, values = parts.shape
    limit = np.float32((_COMPONENT_THRESHOLD * level * (np.sqrt(values / 2) + np.sqrt(frames))) ** 2)
    energies, basis = np.linalg.eigh(parts @ parts.swapaxes(1, 2))
    kept = max(int(np.count_nonzero(energies.max(0) > limit)), 1)
    basis = basis[..., -kept:]

    components = np.ascontiguousarray(basis.swapaxes(1, 2)) @ parts
    coefficients = (components.reshape(-1, values) @ dct.T).reshape(-1, values // 2)
    power = np.square(coefficients)
    coefficients *= 1 - limit / np.maximum(power.sum(1, keepdims=True), limit)
    coefficients *= power
    power += np.float32((_COEFFICIENT_THRESHOLD * level) ** 2)
    coefficients /= power
    return basis @ (coefficients.reshape(-1, values) @ dct).reshape(count, -1, values)


@cache
def _dct_matrix(side: int, ndim: int) -> np.ndarray:
    """Takes a patch's interleaved values to the DCT of its real part, followed by that of its imaginary part."""
    patch = reduce(np.kron, [scipy.fft.dct(np.eye(side), axis=0, norm="ortho")] * ndim)
    return np.vstack([np.kron(patch, [1, 0]), np.kron(patch, [0, 1])]).astype(np.float32)
