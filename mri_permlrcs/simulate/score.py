"""How near a reconstruction is to the truth. Magnitudes are compared, since coil maps fix neither scale nor phase."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.ndimage

from ..errors import InputError
from ..repair.finding import Fault
from ..scan import finite_array
from .fault_scores import fault_scores

MOVING = 0.2  # of the largest standard deviation over time
SSIM_WINDOW = 7
FAULTS_VERSION = 2  # only of a truth file that lists faults, so that earlier releases read all others


def score(truth: Any, result: Any) -> dict[str, float]:
    """Each argument is an array of images, or holds `img`, `perm` and `reversed` or some of them, also as keys."""
    images, orders = ([_field(holder, name) for holder in (truth, result)] for name in ("img", "perm"))
    scores = {} if images[0] is None or images[1] is None else _image_scores(images[0], images[1])
    if orders[0] is not None and orders[1] is not None:
        scores["readouts_right"] = _share_right(truth, result)
    if not scores:
        name, holder = ("truth", truth) if images[0] is None else ("result", result)
        raise InputError(
            f"the {name} holds no img, and the two do not both hold a perm: it is a {type(holder).__name__}"
        )
    if (true := _faults(truth)) and (found := _faults(result)) is not None:
        scores |= fault_scores(true, found)
    return scores


def fault_arrays(faults: Sequence[Fault]) -> dict[str, np.ndarray]:
    """For a truth file: the faults as the bytes of a JSON list."""
    text = json.dumps([asdict(fault) for fault in faults]).encode()
    return {"corrections": np.frombuffer(text, np.uint8), "format_version": np.array(FAULTS_VERSION)} if faults else {}


def _faults(holder: Any) -> Sequence[Fault] | None:
    if isinstance(holder, Mapping):
        return holder.get("corrections")
    return getattr(getattr(holder, "finding", holder), "corrections", None)


def _image_scores(truth: np.ndarray, img: np.ndarray) -> dict[str, float]:
    true = np.abs(finite_array("the truth's img", truth, np.complex64))
    if true.ndim not in (3, 4) or not true.any():
        raise InputError(
            f"the truth must be a series (frames, y, x) or (frames, z, y, x), and not all zero: {true.shape}"
        )
    found = matched_magnitude(true, finite_array("the result's img", img, np.complex64))
    moving = moving_region(true)
    return {
        "error": _relative_error(true, found),
        "moving_error": _relative_error(true[:, moving], found[:, moving]),
        "ssim": float(np.mean([_ssim(a, b, true.max()) for a, b in zip(true, found, strict=True)])),
    }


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
    if isinstance(holder, np.ndarray):
        holder = {"img": holder}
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
        raise InputError(
            f"the result's perm has shape {found.shape} and the truth's {true.shape}: "
            "one moves readouts and the other samples, or they are of different scans"
        )
    return float(np.mean(true == found))


def _placements(holder: Any) -> np.ndarray:
    """One number for each stored readout's place and direction."""
    backwards = _field(holder, "reversed")
    return 2 * np.asarray(_field(holder, "perm")) + (0 if backwards is None else backwards)
