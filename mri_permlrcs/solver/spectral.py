"""Starts and rank estimates from the spectrum of the matrix whose columns are A_k^H y_k."""

import numpy as np
import scipy.linalg

from .frames import FrameSensing

# Strong directions that A may have of its own, such as the mean of a matrix of zeros and ones.
_OUTLIERS = 2


def normalise_frames(data: np.ndarray) -> np.ndarray:
    """Scale each frame to a mean square of 1, so that no frame outvotes the rest. Empty frames stay empty."""
    size = np.sqrt(np.vecdot(data, data).real / data.shape[1])[:, None]
    return data / np.where(size > 0, size, 1)


def spectral_basis(sensing: FrameSensing, data: np.ndarray, rank: int) -> np.ndarray:
    """The top left singular vectors of [A_1^H y_1, ..., A_q^H y_q]: (n, rank)."""
    columns = sensing.adjoint(data).T
    gram = _smaller_gram(columns)
    vectors = scipy.linalg.eigh(gram, subset_by_index=(len(gram) - rank, len(gram) - 1))[1][:, ::-1]
    return vectors if len(gram) == len(columns) else np.linalg.qr(columns @ vectors)[0]


def collapsed_start(collapsed: FrameSensing, sums: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """U and B of lines 1 to 6 of the paper's Algorithm 1."""
    U = spectral_basis(collapsed, sums, rank)
    return U, (np.linalg.pinv(collapsed.project(U)) @ sums[:, :, None])[:, :, 0].T


def count_components(sensing: FrameSensing, data: np.ndarray) -> int:
    """How many singular values stand above those of the same data with random signs, which hold no signal."""
    data = normalise_frames(data)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), data.shape)
    powers, chance = (np.linalg.eigvalsh(_smaller_gram(sensing.adjoint(values).T)) for values in (data, data * signs))
    # The top eigenvalue of a random matrix fluctuates in proportion to its size to the power -2/3.
    limits = chance[::-1][: _OUTLIERS + 1] * (1 + 6 * len(chance) ** (-2 / 3))
    return max(int(np.count_nonzero(powers > limit)) - skipped for skipped, limit in enumerate(limits))


def _smaller_gram(matrix: np.ndarray) -> np.ndarray:
    return matrix @ matrix.conj().T if len(matrix) <= matrix.shape[1] else matrix.conj().T @ matrix
