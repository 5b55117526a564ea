"""Slow, plain references for the MRI tests."""

import numpy as np


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def dft_matrix(coord, shape):
    """Row j gives the centred orthonormal transform of a flattened image at the j-th point of coord."""
    pixels = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
    cycles = (coord.reshape(-1, len(shape)) / np.array(shape)) @ pixels.T
    return np.exp(-2j * np.pi * cycles) / np.sqrt(np.prod(shape))


def distance(value, reference):
    return np.linalg.norm(value - reference) / np.linalg.norm(reference)


def magnitude_error(img, truth):
    """With no scale factor fitted, so a wrong scale counts."""
    return distance(np.abs(img), np.abs(truth))


def trajectory(kind, rng, shape, frames=3, readouts=5):
    """ "lines" may repeat a line; "grid" is scattered whole numbers; "free" is anywhere."""
    size = np.array(shape)
    coord = rng.uniform(-size / 2, size / 2, (frames, readouts, shape[-1], len(shape)))
    if kind == "free":
        return coord.astype(np.float32)
    coord = np.rint(coord)
    if kind == "lines":
        coord[..., :-1] = coord[:, :, :1, :-1]
        coord[..., -1] = np.arange(shape[-1]) - shape[-1] // 2
    return coord.astype(np.float32)
