"""Arrangements that give the same image, or nearly, only turned, shifted in phase or mirrored."""

import numpy as np

from ...model.heldout.places import Places
from ..moves import assign

_MOST_SHIFTS = 256
_TURNS = 12


def shifted(sources: np.ndarray, places: Places) -> np.ndarray:
    """`sources` under the cyclic shifts of the places, the shortest first, beginning with none."""
    slots, sequence = places.slots, places.sequence
    shifts = np.array(sorted(range(-((slots - 1) // 2), slots // 2 + 1), key=abs)[:_MOST_SHIFTS])
    return np.asarray(sources[sequence][(np.arange(slots) + shifts[:, None]) % slots][:, np.argsort(sequence)])


def mirrored(sources: np.ndarray, places: Places) -> np.ndarray:
    image = np.empty_like(sources)
    image[places.sequence] = sources[places.sequence[::-1]]
    return image


def rotated(sources: np.ndarray, angles: np.ndarray) -> list[np.ndarray]:
    """Spokes at the `angles` of their places, each moved to a place that is about equally far round."""
    turns = np.arange(1, _TURNS) * 2 * np.pi / _TURNS
    return [sources[assign(np.exp(2 * np.cos(angles[:, None] - angles - turn)))] for turn in turns]


def blocks_backwards(sources: np.ndarray, block_size: int) -> np.ndarray:
    """What is left of a mirror image when nothing may leave its block. Mirrored filters hold it in place."""
    place = np.arange(sources.shape[-1])
    first = place // block_size * block_size
    return sources[..., np.minimum(first + block_size, len(place)) - 1 - (place - first)]
