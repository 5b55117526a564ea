"""Mixing of coil channels: noise whitening and compression."""

import numpy as np

from ..errors import InputError


def whitening_matrix(noise: np.ndarray) -> np.ndarray:
    """W (coils, coils) such that W @ noise is uncorrelated, and has the mean power of `noise` in every channel.

    W is Hermitian, so each new channel stays as near to one coil as it can.
    """
    coils, count = noise.shape
    samples = noise.astype(np.complex128)
    covariance = samples @ samples.conj().T / max(count, 1)
    power = np.trace(covariance).real / coils
    if not power > 0:
        raise InputError("the noise scan holds only zeros")
    # Few samples give a poor covariance, and a dead channel a singular one.
    trust = count / (count + coils)
    values, vectors = np.linalg.eigh(trust * covariance / power + (1 - trust) * np.eye(coils))
    return ((vectors / np.sqrt(values)) @ vectors.conj().T).astype(np.complex64)


def principal_coils(covariance: np.ndarray, keep: float, least: int = 1) -> np.ndarray:
    """Unitary rows (..., virtual, coils), strongest first: the fewest that hold the share `keep` of the energy.

    `covariance` is (..., coils, coils). All of a stack get the same number of rows, and no fewer than `least`.
    """
    values, vectors = np.linalg.eigh(covariance)
    energy = values[..., ::-1].reshape(-1, values.shape[-1]).sum(0).cumsum()
    count = max(int(np.count_nonzero(energy[:-1] < keep * energy[-1])) + 1, least)
    return vectors[..., ::-1][..., :count].conj().swapaxes(-1, -2).astype(np.complex64)


def covariance_of(channels: np.ndarray) -> np.ndarray:
    """Of (coils, ...), summed over all else."""
    rows = channels.reshape(len(channels), -1)
    return rows @ rows.conj().T


def mix_coils(matrix: np.ndarray, ksp: np.ndarray) -> np.ndarray:
    """Apply (virtual, coils) to ksp (frames, coils, readouts, samples)."""
    mixed = np.empty((len(ksp), len(matrix), *ksp.shape[2:]), np.complex64)
    for frame, out in zip(ksp, mixed, strict=True):
        np.matmul(matrix, frame.reshape(len(frame), -1), out=out.reshape(len(out), -1))
    return mixed


def root_sum_of_squares(mps: np.ndarray) -> np.ndarray:
    return np.linalg.norm(mps, axis=0)


def normalised(mps: np.ndarray) -> np.ndarray:
    """Maps with a root sum of squares of one, or of zero where they vanish."""
    strength = root_sum_of_squares(mps)
    return mps / np.where(strength > 0, strength, 1)


def expand(map_sets: np.ndarray, images: np.ndarray) -> np.ndarray:
    """The coil images of maps (sets, coils, ...) and an image for each set. Other axes may stand for the coils."""
    coil_images = map_sets[0] * images[0]
    for mps, image in zip(map_sets[1:], images[1:], strict=True):
        coil_images += mps * image
    return coil_images


def combine(map_sets: np.ndarray, coil_images: np.ndarray) -> np.ndarray:
    """The adjoint of `expand`."""
    return (map_sets.conj() * coil_images).sum(1)
