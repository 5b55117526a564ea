"""Choose the reference scan that serves a scan, and bring it to that scan's field of view."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..scan import Scan
from .counters import LINE, PARTITION, group
from .flags import is_calibration, kept_count
from .grid import line_coord
from .roles import Role
from .spaces import DIRECTIONS, Encoding

SIEMENS_CENTRES = (6, 5)  # the user counters in which that vendor's converter puts the centre partition and line
SAME_FOV = 0.01
SAME_DIRECTION = 0.2  # allows for prospective motion correction


def candidates(heads: np.ndarray, roles: np.ndarray, imaging: np.ndarray) -> Iterator[np.ndarray]:
    """The indices of each set of lines that could be the reference of the `imaging` headers, the likeliest first."""
    first = imaging[0]
    usable = roles == Role.REFERENCE
    if not is_calibration(imaging).any():  # lines that are embedded only in the first echo serve the others too
        usable |= (roles == Role.IMAGING) & is_calibration(heads)
    which = np.flatnonzero(usable & (heads["idx"]["slice"] == first["idx"]["slice"]))
    which = which[_same_coils(heads[which], first) & _same_orientation(heads[which], first)]
    if not len(which):
        return
    lines = heads[which]
    counters = [(lines["idx"][name], first["idx"][name]) for name in ("contrast", "set")]
    counters.append((lines["encoding_space_ref"], first["encoding_space_ref"]))
    preference = [key for numbers, own in counters for key in (numbers != own, numbers)]
    sets = group(roles[which] != Role.REFERENCE, *preference, kept_count(lines).max() - kept_count(lines))
    for number in range(sets.max() + 1):
        yield which[sets == number]


def _same_coils(heads: np.ndarray, imaging: np.void) -> np.ndarray:
    masks, own = heads["channel_mask"], imaging["channel_mask"]
    stated = masks.any(axis=1) & own.any()
    return (heads["active_channels"] == imaging["active_channels"]) & ~(stated & (masks != own).any(axis=1))


def _same_orientation(heads: np.ndarray, imaging: np.void) -> np.ndarray:
    same = np.ones(len(heads), bool)
    for name in DIRECTIONS:
        stated = heads[name].any(axis=1) & imaging[name].any()
        same &= ~(stated & (np.abs(heads[name] - imaging[name]) > SAME_DIRECTION).any(axis=1))
    return same


def own_numbering(encoding: Encoding, heads: np.ndarray, *, shared: bool, siemens: bool) -> Encoding:
    """`encoding` with the centre of these lines. The limits of one that is `shared` describe the imaging lines."""
    centres, last_steps = [], []
    for axis, name in enumerate((PARTITION, LINE)):
        low, high = int(heads["idx"][name].min()), int(heads["idx"][name].max())
        own = int(heads["idx"]["user"][0, SIEMENS_CENTRES[axis]]) if siemens else 0
        centre = own if low < own <= high else encoding.centre(axis)
        centres.append(centre if low <= centre <= high or not shared else (low + high + 1) // 2)
        last_steps.append(high)
    return replace(encoding, centres=(centres[0], centres[1]), last_steps=(last_steps[0], last_steps[1]))


def fov_ratio(wanted: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Along each axis, 1 where the two agree or one is not stated."""
    ratio = np.divide(wanted, own, out=np.ones(len(own)), where=(wanted > 0) & (own > 0))
    return np.where(np.abs(ratio - 1) < SAME_FOV, 1, ratio)


def reference_scan(
    ksp: np.ndarray, coord: np.ndarray, img_shape: tuple[int, ...], ratio: np.ndarray, *, cartesian: bool
) -> Scan:
    """The scan in a field of view that is `ratio` times its own."""
    if (ratio[: -1 if cartesian else None] > 1).any():
        raise InputError("the reference scan has a smaller field of view, so it may be folded")
    if cartesian and ratio[-1] != 1:
        ksp, coord = _resampled(ksp, coord, img_shape[-1], ratio[-1])
        coord[..., :-1] *= ratio[:-1]
    else:
        coord = coord * ratio
    shape, reach = np.ceil(np.array(img_shape) * ratio - SAME_FOV), np.abs(coord).max(axis=(0, 1, 2))
    if (reach < shape / 16).all():  # so coarse that, on this grid, it would pass for one in other units
        shape = 2 * np.ceil(reach) + 2
    return Scan(ksp, coord, tuple(shape))


def _resampled(ksp: np.ndarray, coord: np.ndarray, width: int, ratio: float) -> tuple[np.ndarray, np.ndarray]:
    """Lines with more or less readout oversampling: their profiles are padded or cropped, and so stay on a grid."""
    kx = coord[..., -1]
    new = np.arange(np.ceil(kx.min() * ratio), np.ceil((kx.max() + 1) * ratio))
    x = (np.arange(width) - width // 2) / width
    x = x[(-ratio / 2 <= x) & (x < ratio / 2)]
    to_new = np.exp(-2j * np.pi * np.outer(x, new / ratio)) / width
    lines = np.zeros((*ksp.shape[:-1], len(new)), np.complex64)
    for start in np.unique(kx[..., 0]):
        matrix = np.exp(2j * np.pi * np.outer(start + np.arange(ksp.shape[-1]), x)) @ to_new
        frames, readouts = np.nonzero(kx[..., 0] == start)
        lines[frames, :, readouts] = ksp[frames, :, readouts] @ matrix
    return lines, line_coord(coord[:, :, 0, :-1], new)
