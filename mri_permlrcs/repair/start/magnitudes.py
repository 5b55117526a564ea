"""Guesses that need no model and no order: readouts that lie side by side have much the same magnitudes."""

import numpy as np

from ...model.heldout.readouts import Readouts

_LONGEST_STEP = 8  # slots; pairs further apart add little but work
_HINT = 2.5  # nats. A guess costs only time


def nearness(readouts: Readouts) -> np.ndarray:
    """(slots, slots): the log odds that two are neighbours, if the odds fall with the rank of each for the other."""
    level = np.log(readouts.power.mean(axis=0) + readouts.noise + 1e-30).astype(float)
    size = np.vecdot(level, level)
    rank = _ranks(size[:, None] + size - 2 * level @ level.T)
    return np.asarray(-np.log(rank * rank.T))


def likely_block_sizes(near: np.ndarray, worth: np.ndarray, count: int, *, hinted: bool) -> list[int]:
    """Sizes for which two readouts are nearer within a block than at the same distance across its edge.

    Consecutive spokes may lie far apart, so the `worth` of each in the other's place is asked too. The likeliest sizes
    come first. With `hinted`, those that chance could well have given are left out.
    """
    slots, fitting = np.arange(len(near)), -np.log(_ranks(-worth) * _ranks(-worth.T).T)
    steps, fitting = range(1, min(_LONGEST_STEP + 1, len(slots))), np.maximum(fitting, fitting.T)
    both = np.stack([fitting, fitting + near])
    likeness = [_ranks(both.diagonal(step, 1, 2)) / (len(slots) - step) for step in steps]

    def nats(block_size: int) -> float:
        within = [slots[:-step] // block_size == slots[step:] // block_size for step in steps[: block_size - 1]]
        weights = np.concatenate([pairs - pairs.mean() for pairs in within])
        contrasts = np.hstack(likeness[: len(within)]) @ weights / np.sqrt(weights @ weights / 12)
        return float(contrasts.max() * abs(contrasts.max()) / 2)

    # The odds of a block size fall with its square.
    scores = {block_size: nats(block_size) for block_size in range(2, len(slots) // 2 + 1)}
    sizes = sorted(scores, key=lambda size: 2 * np.log(size) - scores[size])[:count]
    return [size for size in sizes if scores[size] > _HINT or not hinted]


def _ranks(values: np.ndarray) -> np.ndarray:
    """SciPy's `rankdata` along the last axis. Importing that takes as long as the check of a cine."""
    rising, falling = (np.argsort(np.argsort(sign * values, kind="stable")) for sign in (1, -1))
    return np.asarray((rising - falling + values.shape[-1] + 1) / 2)
