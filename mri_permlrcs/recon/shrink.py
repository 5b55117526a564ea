"""The prior of the refinement: small patches are of low rank over time, and their components are sparse in the DCT."""

from functools import cache, reduce

import numpy as np
import scipy.fft

from ..threads import thread_map

_PATCH_SIDE = {2: 8, 3: 4}
_MOST_FRAMES = 40  # in a patch, which keeps the cost linear in the length of the series
_COMPONENT_THRESHOLD = 0.48  # of the largest singular value of a patch of noise
_COEFFICIENT_THRESHOLD = 1.38
_BAND_VALUES = 2**17  # complex values that are worked on at once, so that they stay in the cache
_NEIGHBOURS = 8  # patches along a band that start from one basis
_OWN_VECTORS = 10


def shrink_patches(series: np.ndarray, level: float, rng: np.random.Generator) -> None:
    """Remove noise from contiguous complex64 frames, in place. `level` is its size in a real or imaginary part.

    The patches lie on a grid with a random shift. Real and imaginary parts share a patch's temporal basis but are
    shrunk apart, so an image whose phase the maps have taken loses its imaginary noise, and any other keeps its phase.
    """
    frames, *shape = series.shape
    side = _PATCH_SIDE[len(shape)]
    shifts = rng.integers(side, size=len(shape))
    spans = np.array_split(np.roll(np.arange(frames), rng.integers(frames)), -(-frames // _MOST_FRAMES))
    rows, inside = _rows_of_patches(shape[:-1], shifts[:-1], side)
    width, before = shape[-1], shifts[-1]
    columns = np.pad(np.arange(width), (before, -(before + width) % side), "symmetric")
    margin = np.r_[:before, before + width : len(columns)]
    across, along = _dct_matrices(side, len(shape))
    lines = series.reshape(frames, -1, width)

    def shrink_band(task: tuple[np.ndarray, slice]) -> None:
        span, band = task
        padded = np.empty((len(rows[band]), len(span), len(across), len(columns)), np.complex64)
        middle = padded[..., before : before + width].view(np.float32)
        values = lines[span[:, None], rows[band, None]]
        np.matmul(across, values.view(np.float32), out=middle)
        padded[..., margin] = padded[..., before + columns[margin]]
        tiles = padded.view(np.float32).reshape(len(padded), -1, len(columns) // side, 2 * side).swapaxes(1, 2)
        spectra = (tiles @ along).reshape(*tiles.shape[:2], len(span), -1)
        _shrink_spectra(spectra, side, level)
        np.matmul(spectra.reshape(tiles.shape), along.T.copy(), out=tiles)
        np.matmul(across.T.copy(), middle, out=values.view(np.float32))
        for row, own, shrunk in zip(rows[band], inside[band], values, strict=True):
            lines[span[:, None], row[own]] = shrunk if own.all() else shrunk[:, own]

    most = max(_BAND_VALUES // (len(spans[0]) * len(across) * width), 1)
    thread_map(shrink_band, [(span, slice(i, i + most)) for span in spans for i in range(0, len(rows), most)])


def _rows_of_patches(shape: list[int], shifts: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row of patches, the flat indices of its image rows, and which of them are no mirrored padding."""
    index, inside = np.zeros((1, 1), int), np.ones((1, 1), bool)
    for size, shift in zip(shape, shifts, strict=True):
        places = np.arange(-shift, size + (-shift - size) % side).reshape(-1, side)
        own = (places >= 0) & (places < size)
        for row, real in zip(places[:: max(len(places) - 1, 1)], own[:: max(len(places) - 1, 1)], strict=True):
            row[:] = np.pad(row[real], (real.argmax(), real[::-1].argmax()), "symmetric")
        index = np.kron(index * size, np.ones_like(places)) + np.kron(np.ones_like(index), places)
        inside = np.kron(inside, own)
    return index, inside


def _shrink_spectra(spectra: np.ndarray, side: int, level: float) -> None:
    """`spectra` is (rows, patches, frames, pixels x 2)."""
    frames, values = spectra.shape[2:]
    limit = np.float32((_COMPONENT_THRESHOLD * level * (np.sqrt(values / 2) + np.sqrt(frames))) ** 2)
    basis = _temporal_bases(spectra, limit)
    coefficients = basis @ spectra
    power = np.square(coefficients)
    parts = _part_indicators(side, values)
    gain = (1 - limit / np.maximum(power.reshape(-1, values) @ parts, limit)) @ parts.T
    coefficients *= power
    power += np.float32((_COEFFICIENT_THRESHOLD * level) ** 2)
    coefficients /= power
    coefficients *= gain.reshape(power.shape)
    np.matmul(basis.swapaxes(-1, -2), coefficients, out=spectra)


def _temporal_bases(spectra: np.ndarray, limit: np.float32) -> np.ndarray:
    """For each patch, orthonormal time courses as rows: near to its leading singular vectors, and then the rest.

    An eigendecomposition for each patch would cost more than all else. So neighbours share one, from which each patch
    takes two steps of orthogonal iteration. Last courses that hold less than `limit` in every patch are left out.
    """
    gram = spectra @ spectra.copy().swapaxes(-1, -2)  # the copy avoids BLAS's symmetric product, which is slower here
    patches = gram.shape[1]
    together = np.add.reduceat(gram.sum(0), np.arange(0, patches, _NEIGHBOURS))
    shared = np.linalg.eigh(together)[1][..., ::-1].repeat(_NEIGHBOURS, 0)[:patches]
    start = np.ascontiguousarray(shared.swapaxes(1, 2))
    gram = start @ gram @ shared
    double = gram.astype(float)
    turn = np.linalg.qr(double @ double[..., :_OWN_VECTORS], "complete")[0].swapaxes(-1, -2).astype(np.float32, "C")
    strong = np.flatnonzero(np.vecdot(turn @ gram, turn).max((0, 1)) > limit)
    return turn[..., : strong.max(initial=0) + 1, :] @ start


@cache
def _part_indicators(side: int, values: int) -> np.ndarray:
    """(values, 2): ones where a patch's spectrum is of its real part, and where it is of its imaginary part."""
    return np.tile(np.eye(2, dtype=np.float32).repeat(side, 0), (values // (2 * side), 1))


@cache
def _dct_matrices(side: int, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """The DCT across a patch's rows, and that along them, which puts a row's real parts before its imaginary ones."""
    dct = scipy.fft.dct(np.eye(side, dtype=np.float32), axis=0, norm="ortho")
    along = np.hstack([np.kron(dct.T, part[:, None]) for part in np.eye(2, dtype=np.float32)])
    return reduce(np.kron, [dct] * (ndim - 1)), np.ascontiguousarray(along)
