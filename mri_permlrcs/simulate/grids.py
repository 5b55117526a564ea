"""The three grids of a simulation: the body's, the image's, and the one that the scan encodes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, require_count
from ..model.fourier import centred_fft, centred_ifft, crop
from ..scan import Geometry, checked_img_shape
from .choices import require_between

SMALLEST_SIDE = 8
MAX_FACTOR = 8


@dataclass(frozen=True)
class Grids:
    """All are centred on index n // 2. Only the last two axes, (y, x), differ between them."""

    unfolded: tuple[int, ...]  # the image of the whole body
    fine_grid: int
    phase_fov: float
    oversampling: int
    cartesian: bool

    def __post_init__(self) -> None:
        require_count("oversampling", self.oversampling, MAX_FACTOR)
        require_between("phase fov", self.phase_fov, 0.5, 1)  # so that at most two places share a pixel
        if self.phase_fov < 1 and not self.cartesian:
            raise InputError("phase fov needs a phase-encoding axis, so sampling 'lines' or 'full'")
        if min(self.image[-2:]) < SMALLEST_SIDE:
            raise InputError(
                f"images must be at least {SMALLEST_SIDE} pixels a side, not {self.image}; frames come first"
            )
        checked_img_shape(self.body)
        checked_img_shape(self.encoded)

    @property
    def body(self) -> tuple[int, ...]:
        """The grid of the series and the coils, from which the samples are taken."""
        return self._finer(self.unfolded)

    @property
    def image(self) -> tuple[int, ...]:
        *depth, rows, columns = self.unfolded
        return (*depth, math.ceil(self.phase_fov * rows - 1e-9), columns)

    @property
    def encoded(self) -> tuple[int, ...]:
        """The scan's `img_shape`. Oversampling widens it for lines; spokes and arms only get denser samples."""
        return (*self.image[:-1], self.image[-1] * (self.oversampling if self.cartesian else 1))

    def in_field_of_view(self, images: np.ndarray) -> np.ndarray:
        """Images of the body over the encoded field of view, scaled so that their transform gives the samples."""
        folded = self._folded(images)
        seen = np.zeros((len(images), *self._finer(self.encoded)), np.complex64)
        crop(seen, folded.shape)[...] = folded / self.fine_grid
        return seen

    def truth(self, series: np.ndarray, maps: np.ndarray) -> np.ndarray:
        """The root sum of squares of the coil images that the scan can show, with the phase that the maps give."""
        if self.body == self.image:
            return series
        conjugate = self.at_pixels(maps).conj()
        img = np.empty((len(series), *self.image), np.complex64)
        for frame, body in zip(img, series, strict=True):
            seen = self._band_limited(self._folded(maps * body))
            frame[...] = np.linalg.norm(seen, axis=0) * np.exp(1j * np.angle((conjugate * seen).sum(axis=0)))
        return img

    def at_pixels(self, values: np.ndarray) -> np.ndarray:
        """Values on the body's grid, read at the centres of the image's pixels."""
        y, x = self._first_pixel(values.shape)
        step, (rows, columns) = self.fine_grid, self.image[-2:]
        return values[..., y::step, x::step][..., :rows, :columns].copy()

    def wrapped_maps(self, maps: np.ndarray) -> np.ndarray | None:
        """The sensitivities at the place outside the field of view that folds onto each pixel; zero if none does."""
        if self.image == self.unfolded:
            return None
        outside = maps.copy()
        crop(outside, self._finer(self.image))[...] = 0
        return self.at_pixels(self._folded(outside))

    def image_geometry(self, geometry: Geometry, shape: tuple[int, ...]) -> Geometry:
        """The geometry of the image, from that of a series of this shape on the body's grid."""
        if shape == self.image:
            return geometry
        step, size, affine = self.fine_grid, geometry.voxel_size, geometry.affine
        if size is not None:
            size = (step * size[0], step * size[1], size[2])
        if affine is not None:
            y, x = self._first_pixel(shape)
            affine = affine @ np.array([[step, 0, 0, x], [0, step, 0, y], [0, 0, 1, 0], [0, 0, 0, 1]])
        return Geometry(size, geometry.frame_time, affine)

    def with_matrix(self, geometry: Geometry) -> Geometry:
        return geometry if self.encoded == self.image else replace(geometry, matrix=self.image)

    def _finer(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-2], *(self.fine_grid * n for n in shape[-2:]))

    def _first_pixel(self, shape: tuple[int, ...]) -> list[int]:
        return [n // 2 - self.fine_grid * (m // 2) for n, m in zip(shape[-2:], self.image[-2:], strict=True)]

    def _folded(self, images: np.ndarray) -> np.ndarray:
        total, rows = images.shape[-2], self.fine_grid * self.image[-2]
        if rows == total:
            return images
        before = total // 2 - rows // 2
        after = total - rows - before
        folded = images[..., before : before + rows, :].copy()
        folded[..., rows - before :, :] += images[..., :before, :]
        folded[..., :after, :] += images[..., before + rows :, :]
        return folded

    def _band_limited(self, images: np.ndarray) -> np.ndarray:
        if self.fine_grid == 1:
            return images
        spectrum = crop(centred_fft(images, (-2, -1)), self.image) / self.fine_grid
        if not self.cartesian:  # spokes and arms never reach the corners of k-space
            ky, kx = ((np.arange(n) - n // 2) / n for n in self.image)
            spectrum *= ky[:, None] ** 2 + kx**2 <= 0.25
        return centred_ifft(spectrum, (-2, -1))
