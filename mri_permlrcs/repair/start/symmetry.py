"""Arrangements that give the same image, or nearly, only turned, shifted in phase or mirrored."""

import numpy as np

from .places import Places

_MOST_SHIFTS = 256


def shifted(sources: np.ndarray, places: Places, *, turning: bool = False) -> np.ndarray:
    """`sources` under the cyclic shifts of the places, the shortest first, beginning with none.

    With `turning`, a spoke that passes the end of half a turn comes back reversed.
    """
    slots, sequence = places.slots, places.sequence
    shifts = np.array(sorted(range(-((slots - 1) // 2), slots // 2 + 1), key=abs)[:_MOST_SHIFTS])
    laps, index = np.divmod(np.arange(slots) + shifts[:, None], slots)
    images = sources[sequence][index]
    if turning and places.straight and places.lines is None:
        images = (images + slots * laps) % (2 * slots)
    return images[:, np.argsort(sequence)]


def mirrored(sources: np.ndarray, places: Places) -> np.ndarray:
    image, sequence = np.empty_like(sources), places.sequence
    image[sequence] = sources[sequence[::-1]]
    return image


def blocks_backwards(sources: np.ndarray, block_size: int) -> np.ndarray:
    """What is left of a mirror image when nothing may leave its block. Mirrored filters hold it in place."""
    place = np.arange(sources.shape[-1])
    first = place // block_size * block_size
    return sources[..., np.minimum(first + block_size, len(place)) - 1 - (place - first)]


def equivalents(sources: np.ndarray, places: Places, *, turning: bool) -> np.ndarray:
    """Those of fixed places, beginning with `sources`. With `turning`, readouts may be turned round."""
    images = np.vstack([shifted(image, places, turning=turning) for image in (sources, mirrored(sources, places))])
    return np.vstack([images, (images + places.slots) % (2 * places.slots)]) if turning and places.straight else images
