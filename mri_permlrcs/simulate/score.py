"""How near a reconstruction is to the truth. Magnitudes are compared, since coil maps fix neither scale nor phase."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.ndimage

from ..errors import InputError
from ..scan import finite_array

MOVING = 0.2  # of the largest standard deviation over time
SSIM_WINDOW = 7


def score(truth: Any, result: Any) -> dict[str, float]:
    """Score a result. Each argument holds `img`, and perhaps `perm` and `reversed`, as attributes or as keys.

    Returns:
        error: the root-mean-square error of the magnitudes over that of the truth, after one scale factor.
        moving_error: the same, with the same factor, over the pixels that change with time.
        ssim: the mean structural similarity of the frames.
        readouts_right: the share of readouts with the right place and direction, if both hold a `perm`.
    """
    images = [_field(truth, "img"), _field(result, "img")]
    if images[0] is None or images[1] is None:
        raise InputError(f"the {'truth' if images[0] is None else 'result'} holds no img")
    true = np.abs(finite_array("the truth's img", images[0], np.complex64))
    found = matched_magnitude(true, finite_array("the result's img", images[1], np.complex64))
    moving = moving_region(true)
    scores = {
        "error": _relative_error(true, found),
        "moving_error": _relative_error(true[:, moving], found[:, moving]),
        "ssim": float(np.mean([_ssim(a, b, true.max()) for a, b in zip(true, found, strict=True)])),
    }
    if _field(truth, "perm") is not None and _field(result, "perm") is not None:
        scores["readouts_right"] = _share_right(truth, result)
    return scores


def matched_magnitude(truth: np.ndarray, img: np.ndarray) -> np.ndarray:
    """The magnitude of `img`, times the one factor that brings it nearest to that of `truth`."""
    if img.shape != truth.shape:
        raise InputError(f"the result has shape {img.shape}, and the truth {truth.shape}")
    found = np.abs(img).astype(float)
    return found * (np.vdot(found, np.abs(truth)) / (np.vdot(found, found) or 1))


def moving_region(truth: np.ndarray) -> np.ndarray:
    change = np.abs(truth).std(axis=0, dtype=float)
    return change >= MOVING * change.max()


def _field(holder: Any, name: str) -> np.ndarray | None:
    value = holder.get(name) if isinstance(holder, Mapping) else getattr(holder, name, None)
    return None if value is None else np.asarray(value)


def _relative_error(true: np.ndarray, found: np.ndarray) -> float:
    return float(np.linalg.norm(found - true) / np.linalg.norm(true.astype(float)))


def _ssim(true: np.ndarray, found: np.ndarray, peak: float) -> float:
    """With a uniform window and the usual constants, 0.01 and 0.03 of the peak."""

    def local(values: np.ndarray) -> np.ndarray:
        return scipy.ndimage.uniform_filter(values, SSIM_WINDOW)

    a, b = true.astype(float) / peak, found / peak
    mean_a, mean_b = local(a), local(b)
    product, squares = mean_a * mean_b, mean_a**2 + mean_b**2
    luminance = (2 * product + 0.01**2) / (squares + 0.01**2)
    structure = (2 * (local(a * b) - product) + 0.03**2) / (local(a**2 + b**2) - squares + 0.03**2)
    return float(np.mean(luminance * structure))


def _share_right(truth: Any, result: Any) -> float:
    true, found = _placements(truth), _placements(result)
    if any(a != b for a, b in zip(true.shape[::-1], found.shape[::-1], strict=False)):
        raise InputError(f"the result's perm has shape {found.shape} and the truth's {true.shape}: check --unit")
    return float(np.mean(true == found))


def _placements(holder: Any) -> np.ndarray:
    """One number for each stored readout's place and direction."""
    backwards = _field(holder, "reversed")
    return 2 * np.asarray(_field(holder, "perm")) + (0 if backwards is None else backwards)
