"""The series that a simulation starts from: a phantom, or the user's own."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, require_count
from ..model.fourier import crop
from ..scan import Geometry, Scan, checked_img_shape, finite_array
from .choices import require_choice
from .grids import MAX_FACTOR, Grids
from .phantoms import PHANTOMS, Series

DEFAULT_SHAPE = (128, 128)
DEFAULT_FRAMES = 32


@dataclass(frozen=True, eq=False)
class Source:
    """A checked source, whose size is known before a phantom is drawn."""

    series: str | np.ndarray
    frames: int
    shape: tuple[int, ...]  # of an image of the whole body

    def make(self, grids: Grids, geometry: Geometry | None, rng: np.random.Generator) -> Series:
        """The series on the body's grid, with the geometry and the regions of the image."""
        if isinstance(self.series, str):
            phantom = PHANTOMS[self.series]((grids.body[0], grids.body[1]), self.frames, rng)
            regions = {name: grids.at_pixels(mask) for name, mask in phantom.regions.items()}
            geometry = geometry or grids.image_geometry(phantom.geometry, grids.body)
            return replace(phantom, geometry=geometry, regions=regions)
        return Series(
            crop(self.series, grids.body), grids.image_geometry(geometry or Geometry(), self.series.shape[1:])
        )


def checked_source(
    series: str | ArrayLike, shape: tuple[int, int] | None, frames: int | None, fine_grid: int, *, still: bool
) -> Source:
    """With `still`, all frames are made from the first, so there may be more than the series has."""
    require_count("fine grid", fine_grid, MAX_FACTOR)
    if isinstance(series, Scan):
        raise InputError("simulate_scan samples a series of images; to put errors into a Scan, use scramble")
    if isinstance(series, str):
        require_choice("phantom", series, PHANTOMS)
        frames = require_count("frames", DEFAULT_FRAMES if frames is None else frames)
        img_shape = checked_img_shape(DEFAULT_SHAPE if shape is None else shape, frames)
        if len(img_shape) != 2:
            raise InputError(f"the phantoms are 2D, so shape must be (y, x), not {img_shape}")
        return Source(series, frames, img_shape)

    img = finite_array("the series", series, np.complex64)
    if img.ndim not in (3, 4) or not img.size:
        raise InputError(f"the series must have shape (frames, y, x) or (frames, z, y, x), not {img.shape}")
    if shape is not None:
        raise InputError(f"shape applies only to phantoms; the series has its own, {img.shape[1:]}")
    frames = len(img) if frames is None else frames
    frames = require_count("frames", frames, None if still else len(img), "the frames of the series")
    img = img if still else img[:frames]
    if not (img[0] if still else img).any():
        raise InputError(f"the {'first frame of the ' if still else ''}series holds only zeros")
    *depth, rows, columns = checked_img_shape(img.shape[1:], frames)
    img = img.copy() if np.iscomplexobj(series) else img.real
    return Source(img, frames, (*depth, rows // fine_grid, columns // fine_grid))
