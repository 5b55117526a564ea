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
