"""Where a series holds fat and blood, and how its water relaxes: known for a phantom, guessed for any other."""

import numpy as np
import scipy.ndimage
import scipy.special

from .anatomy import TISSUES
from .phantoms import BLOOD, Series

# T1 and T2* in ms, of the size seen at 1.5 T.
FAT_TIMES = (280.0, 40.0)
_TIMES = {
    "muscle": (900, 27),
    "lung": (1200, 3),
    "liver": (580, 24),
    "stomach": (2500, 150),
    "myocardium": (1000, 33),
    "defect": (1250, 18),
    "bone": (450, 9),
    **dict.fromkeys((*BLOOD, "vessel"), (1550, 120)),
}
_TINY = 1e-12


def fat_share(series: Series, frames: int) -> np.ndarray:
    """(frames, *shape), from 0 to 1. Without a phantom, fat is what is bright and does not change."""
    if series.chest is not None:
        return _phantom_mean(series, {"fat": 1}, frames, among=TISSUES)
    fat = scipy.special.expit((_brightness(series.img) - 0.7) / 0.04) * (1 - _change(series.img)) ** 2
    return np.broadcast_to(fat, (frames, *fat.shape))


def blood_share(series: Series, frames: int) -> np.ndarray:
    """(frames, *shape), from 0 to 1. Without a phantom, blood is what changes."""
    if series.chest is not None:
        return _phantom_mean(series, BLOOD, frames, among=TISSUES)
    return np.broadcast_to(_change(series.img), (frames, *series.img.shape[1:]))


def water_times(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """T1 and T2* in the first frame, in ms. Without a phantom, both grow with the brightness."""
    if series.chest is None:
        brightness = _brightness(series.img)
        return 500 + 1100 * brightness, 15 + 65 * brightness
    rates = ({name: 1 / times[i] for name, times in _TIMES.items()} for i in (0, 1))
    t1, t2_star = (1 / (_phantom_mean(series, rate, 1, among=tuple(_TIMES))[0] + _TINY) for rate in rates)
    return t1, t2_star


def _phantom_mean(series: Series, values: dict[str, float], frames: int, *, among: tuple[str, ...]) -> np.ndarray:
    """The mean of the tissues' values in each pixel of the first frames, counting only the tissues `among`."""
    chest = series.chest
    assert chest is not None
    picture = chest.paint(values) / (chest.paint(dict.fromkeys(among, 1)) + _TINY)
    return np.array([chest.view(picture, **pose) for pose in series.poses[:frames]])


def _brightness(img: np.ndarray) -> np.ndarray:
    mean = _blurred(np.abs(img).mean(axis=0), 0.7)
    return np.minimum(mean / float(np.quantile(mean[mean > 0], 0.99)), 1)


def _change(img: np.ndarray) -> np.ndarray:
    magnitude = np.abs(img)
    change = _blurred(magnitude.std(axis=0), max(img.shape[-2:]) / 64)
    return change / max(change.max(), 1e-3 * magnitude.max())  # so that rounding does not pass for motion


def _blurred(image: np.ndarray, pixels: float) -> np.ndarray:
    return scipy.ndimage.gaussian_filter(image, (0,) * (image.ndim - 2) + (pixels, pixels))
