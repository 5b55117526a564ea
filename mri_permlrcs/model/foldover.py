"""Where pixels hold signal from two places, as when anatomy wraps into the image, and need a second set of maps."""

import numpy as np
import scipy.ndimage

from .smooth import Windows

_QUIET = 0.1  # the share of the windows that is taken to hold only noise
_NEGLIGIBLE = 1e-4  # of the power: 1% in amplitude
_CALLED_FOR = 10  # times chance, in at least one window of a region
_FADE = (2, 4)  # times chance: the second set fades in between these


def find_overlap(
    left: np.ndarray, ghosts: np.ndarray, mean: np.ndarray, windows: Windows, *, on_trial: bool
) -> np.ndarray | None:
    """For each window, from 0 to 1, the need for a second set of maps. None means that there is none.

    A second source shows as a strong direction among the coils in what one set leaves. All images are (coils, *shape).

    Args:
        left: what the first set leaves of the coil images `mean`.
        ghosts: what it leaves of images that hold the same noise and motion artefacts, and no steady anatomy.
        on_trial: other data will judge the second set, so a hint is enough.
    """
    strongest, by_chance = (np.linalg.eigvalsh(windows.covariance(images[None]))[..., -1] for images in (left, ghosts))
    power = windows.mean((np.abs(mean) ** 2).sum(0))
    chance = np.maximum(scipy.ndimage.maximum_filter(by_chance, 3), np.quantile(strongest, _QUIET))
    excess = strongest / (chance + _NEGLIGIBLE * (power + power.mean()))
    clear = excess > (_FADE[0] if on_trial else _CALLED_FOR)
    if not clear.any():
        return None
    regions = scipy.ndimage.binary_propagation(clear, mask=excess > _FADE[0])
    return np.asarray(scipy.ndimage.maximum_filter(np.interp(excess, _FADE, (0, 1)) * regions, 3), np.float32)
