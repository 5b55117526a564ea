"""A user's coil maps."""

import numpy as np

from ..errors import InputError
from .atomic import PathLike
from .containers import find_array
from .formats.bart import MAP_SET, SLICE
from .source import Part

USUAL_NAMES = ("mps", "maps", "sens", "smaps", "csm", "dataset/csm")


def read_maps(
    name: PathLike,
    part: Part,
    coils: int,
    img_shape: tuple[int, ...] | None,
    *,
    x_first: bool,
    transposed: bool = False,
) -> np.ndarray:
    """Maps as (coils, *img_shape), from that layout or one with the coils last.

    With the coils last, the image axes run as the sizes demand. Where both ways fit, or `img_shape` is still
    unknown, they run as in the k-space: `x_first` or x last. BART's start with x, unless the scan is
    `transposed`.
    """
    file, variable = find_array(name, USUAL_NAMES, "--maps")
    shape = file.shapes[variable]
    if file.suffix == ".cfl":
        if shape[SLICE] > 1 and not 0 <= part.get("slice", -1) < shape[SLICE]:
            raise InputError(f"{file.path} holds maps for {shape[SLICE]} slices, which does not match the scan")
        chosen = {MAP_SET: 0, SLICE: part["slice"] if shape[SLICE] > 1 else 0}
        stored = np.squeeze(file.read(variable, tuple(chosen.get(d, slice(None)) for d in range(len(shape)))))
    else:
        stored = np.squeeze(file.read(variable))
    if "slice" in part and (file.suffix != ".cfl" or shape[SLICE] == 1):
        raise InputError("one set of --maps cannot serve several slices: give a .cfl with the slices on dimension 13")
    first, last = (stored[None], stored[..., None]) if coils == 1 else (stored, np.atleast_1d(stored))
    layouts = [first, last.T, np.moveaxis(last, -1, 0)] if x_first else [first, np.moveaxis(last, -1, 0), last.T]
    if file.suffix == ".cfl":
        layouts = [np.moveaxis(last, -1, 0) if transposed else last.T]
    elif coils == 1 and file.suffix == ".mat":
        layouts = layouts[1:]
    for maps in layouts:
        if maps.shape[:1] == (coils,) and (maps.shape[1:] == img_shape if img_shape else maps.ndim in (3, 4)):
            return np.ascontiguousarray(maps)
    image = f" and img_shape {img_shape}" if img_shape else ""
    raise InputError(f"the maps in {file.path} have shape {stored.shape}, which does not fit {coils} coils{image}")


def padded(maps: np.ndarray, img_shape: tuple[int, ...]) -> np.ndarray:
    """Maps of the image that is wanted, with their edge values in the oversampled margin."""
    margins = [(n // 2 - m // 2, n - m - (n // 2 - m // 2)) for n, m in zip(img_shape, maps.shape[1:], strict=True)]
    return np.pad(maps, [(0, 0), *margins], mode="edge")
