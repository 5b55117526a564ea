"""Block-local permutations, held as index vectors: stored = true[:, perm]."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def block_slices(slots: int, block_size: int) -> list[slice]:
    """Consecutive blocks that cover range(slots). The last may be short."""
    return [slice(start, min(start + block_size, slots)) for start in range(0, slots, block_size)]


def invert(perm: np.ndarray) -> np.ndarray:
    """The inverse along the last axis: true = stored[:, invert(perm)]."""
    return np.argsort(perm, axis=-1)


def unpermute(stored: np.ndarray, perm: np.ndarray) -> np.ndarray:
    """(q, m) data in true order. Each entry of `perm` stands for m / len(perm) consecutive values."""
    return stored.reshape(len(stored), len(perm), -1).take(invert(perm), 1).reshape(stored.shape)


def random_permutation(slots: int, block_size: int, rng: np.random.Generator) -> np.ndarray:
    """A uniform draw from the permutations that keep every slot in its block."""
    return np.lexsort((rng.random(slots), np.arange(slots) // block_size))


def block_scores(y: np.ndarray, predicted: np.ndarray, block_size: int) -> list[np.ndarray]:
    """For each block, the matrix of Re <stored slot i, predicted slot j>, summed over the frames.

    Both arrays are (q, slots) or (q, slots, ...).
    """
    dtype = np.result_type(y, predicted)
    stored, model = _real_runs(y, dtype), _real_runs(predicted, dtype)
    frames, slots, width = stored.shape
    blocks = block_slices(slots, block_size)
    if width >= frames:
        # Long runs are multiplied where they lie; short ones are worth gathering into one row for each slot.
        return [(stored[:, block] @ model[:, block].swapaxes(1, 2)).sum(0, dtype=float) for block in blocks]
    stored, model = (runs.swapaxes(0, 1).reshape(slots, -1) for runs in (stored, model))
    return [stored[block] @ model[block].T for block in blocks]


def assign_blocks(scores: list[np.ndarray]) -> np.ndarray:
    """The permutation with the greatest total score. Rows are stored slots, and a tie leaves a block in order."""
    parts, start = [], 0
    for score in scores:
        rows, columns = linear_sum_assignment(score, maximize=True)
        parts.append(start + (columns if score[rows, columns].sum() > score[rows, rows].sum() else rows))
        start += len(score)
    return np.concatenate(parts)


def best_permutation(y: np.ndarray, predicted: np.ndarray, block_size: int) -> np.ndarray:
    """The block-local perm that minimises |y - predicted[:, perm]|."""
    return assign_blocks(block_scores(y, predicted, block_size))


def _real_runs(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """(q, slots, width) real, with the two parts of a complex number side by side."""
    runs = np.ascontiguousarray(values, dtype).reshape(*values.shape[:2], -1)
    return runs.view(runs.real.dtype)
