"""Arrangements that give the same image, or nearly, only turned, shifted in phase or mirrored."""

import numpy as np

from ...model.heldout.places import Places

_MOST_SHIFTS = 256


def shifted(sources: np.ndarray, places: Places) -> np.ndarray:
    """`sources` under the cyclic shifts of the places, the shortest first, beginning with none."""
    slots, sequence = places.slots, places.sequence
    shifts = np.array(sorted(range(-((slots - 1) // 2), slots // 2 + 1), key=abs)[:_MOST_SHIFTS])
    return np.asarray(sources[sequence][(np.arange(slots) + shifts[:, None]) % slots][:, np.argsort(sequence)])


def mirrored(sources: np.ndarray, places: Places) -> np.ndarray:
    image = np.empty_like(sources)
    image[places.sequence] = sources[places.sequence[::-1]]
    return image


def blocks_backwards(sources: np.ndarray, block_size: int) -> np.ndarray:
    """What is left of a mirror image when nothing may leave its block. Mirrored filters hold it in place."""
    place = np.arange(sources.shape[-1])
    first = place // block_size * block_size
    return sources[..., np.minimum(first + block_size, len(place)) - 1 - (place - first)]
