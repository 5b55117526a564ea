"""How densely k-space is sampled, for preconditioning."""

import itertools
import math

import numpy as np
import scipy.fft
import scipy.sparse

from ..threads import split, thread_map
from .fourier import CACHED_VALUES, is_cartesian

# Added to each sample's crowding, so that a weak coil's isolated samples, which are mostly noise, stay modest.
_CROWDING_FLOOR = 0.3
_KERNEL_PIXELS = 32


def grid_reader(coord: np.ndarray, shape: tuple[int, ...]) -> scipy.sparse.csr_array:
    """The matrix that reads a periodic grid in FFT order at coord, by linear interpolation."""
    points = coord.reshape(-1, len(shape))
    if is_cartesian(points):
        index = np.ravel_multi_index(tuple(np.rint(points.T).astype(int)), shape, mode="wrap")[:, None]
        weights = np.ones(index.shape, np.float32)
    else:
        below = np.floor(points.T)
        shares = np.stack([1 + below - points.T, points.T - below])
        corners = list(itertools.product((0, 1), repeat=len(shape)))
        cells = below.astype(int)
        index = np.stack([np.ravel_multi_index(tuple(cells + np.c_[list(c)]), shape, mode="wrap") for c in corners], 1)
        weights = np.stack([shares[corner, range(len(shape))].prod(0) for corner in corners], 1)
    starts = np.arange(len(points) + 1) * index.shape[1]
    return scipy.sparse.csr_array((weights.ravel(), index.ravel(), starts), (len(points), math.prod(shape)))


def sample_counts(coord: np.ndarray, weights: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The samples in each cell of k-space, in FFT order, over all frames. `weights` is (frames, readouts)."""
    per_sample = np.repeat(weights.astype(np.float32).ravel(), coord.shape[2])
    return (grid_reader(coord, shape).T @ per_sample).reshape(shape)


def undersampling(coord: np.ndarray, present: np.ndarray, shape: tuple[int, ...]) -> float:
    """The cells of k-space over those that the frames sample between them."""
    return 1 / float(np.minimum(sample_counts(coord, present, shape), 1).mean())


def crowding_weights(coord: np.ndarray, present: np.ndarray, mps: np.ndarray) -> np.ndarray:
    """Weights (frames, readouts, coils, samples) that bring the spectrum of each A_k A_k^H near to one.

    A sample's crowding is sum_j |<a_i, a_j>|^2 / |a_i|^2 over the rows a_j of its frame's A_k: its inverse is the
    best diagonal preconditioner in the least-squares sense. `mps` is (sets, coils, *img_shape), and coord
    may cover only the first axes of the image.
    """
    shape = mps.shape[2 : 2 + coord.shape[-1]]
    axes = tuple(range(1, len(shape) + 1))
    response = scipy.fft.rfftn(_overlap_kernels(mps, shape), axes=axes)

    def weigh(frames: slice) -> np.ndarray:
        """Several frames at once, each with a grid of its own."""
        reader, count, cells = grid_reader(coord[frames], shape), frames.stop - frames.start, math.prod(shape)
        index = reader.indices.reshape(count, -1) + cells * np.arange(count)[:, None]
        reader = scipy.sparse.csr_array((reader.data, index.ravel(), reader.indptr), (reader.shape[0], count * cells))
        counts = reader.T @ np.repeat(present[frames], coord.shape[2]).astype(np.float32)
        spectra = scipy.fft.rfftn(counts.reshape(count, *shape), axes=axes)
        crowding = [reader @ scipy.fft.irfftn(own * spectra, shape, axes).ravel() for own in response]
        at_samples = np.stack([values.reshape(count, *coord.shape[1:3]) for values in crowding], 2)
        return present[frames, :, None, None] / (at_samples + np.float32(_CROWDING_FLOOR))

    return np.concatenate(thread_map(weigh, split(len(coord), CACHED_VALUES // math.prod(shape))))


def _overlap_kernels(mps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """For each coil, the crowding that a sample adds at each distance in k-space: (coils, *shape), in FFT order."""
    strides = (1, 1, *(max(n // _KERNEL_PIXELS, 1) for n in mps.shape[2:]))
    coarse = mps[tuple(slice(None, None, stride) for stride in strides)].swapaxes(0, 1)
    axes = tuple(range(1, len(shape) + 1))
    coarse_shape = coarse.shape[2 : 2 + len(shape)]
    distances = np.ix_(*(np.rint(scipy.fft.fftfreq(n, 1 / n)).astype(int) for n in coarse_shape))
    kernels = np.zeros((len(coarse), *shape), np.float32)
    for own, kernel in zip(coarse, kernels, strict=True):
        power = np.abs(scipy.fft.fftn((own * coarse.conj()).sum(1), axes=axes, norm="ortho")) ** 2
        kernel[distances] = power.sum(0).reshape(*coarse_shape, -1).sum(-1) / max(np.vdot(own, own).real, 1e-20)
    return kernels
