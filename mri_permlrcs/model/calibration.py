"""Coil maps and the mean image, from the centre of k-space of a scan that is in order."""

import math

import numpy as np
import scipy.ndimage

from ..scan import Scan
from .centre import central_part, relative_extent
from .coils import combine, expand
from .density import sample_counts
from .foldover import find_overlap
from .fourier import filtered, is_cartesian
from .gridding import Gridding
from .linear import solve_normal
from .maps import SmoothMaps
from .smooth import Cosines, Windows

_ROUNDS = 3
_IMAGE_STEPS = 8
_RIDGE = 1e-4  # keeps rounding errors out of what was not sampled
_FAINT = 0.1  # of the mean power
_COMPONENTS = 3  # of the series over time; weaker ones hold more ghosts than signal
_TAPER = 0.2  # of the width of k-space
_SECOND_SET_GAIN = 1.5  # in misfit: more than a few steps gain by fitting noise
_COVER_POWER = 4  # lines that are sampled in every second place then weigh 1/16


class Calibration:
    """Fits ksp[k] = gains[k] F_k (mps x mean) on the centre of `scan`, by turns for the mean and the maps.

    Maps that the scan has, or that its reference scan gives, stay as they are.

    Attributes:
        centre: the part of the scan that is fitted.
        gains: (frames,), each frame's brightness and phase, with a mean power of one.
        mps, mean: (sets, coils, *shape) and (sets, *shape), on the grid of `centre`.
        adapts: the maps come from the scan's own samples, and `follow_series` can improve them.
    """

    def __init__(self, scan: Scan, centre: Scan) -> None:
        self._scan, self.centre = scan, centre
        uniform = Gridding(centre, np.ones(centre.frames))
        rough = solve_normal(uniform.normal, uniform.images(centre.ksp), steps=4)
        self.gains = frame_gains(uniform.predict(rough), centre.ksp)
        self.gains /= np.sqrt(np.mean(np.abs(self.gains) ** 2))
        self._gridding = Gridding(centre, self.gains)
        self._gridded = self._gridding.images(centre.ksp)
        self._measured = solve_normal(self._gridding.normal, self._gridded, steps=4)
        self._estimated = scan.mps is None and scan.coils > 1
        self.adapts = self._estimated and scan.reference is None
        if self.adapts:
            self._windows = Windows(centre.img_shape, relative_extent(scan))
            self._cosines = Cosines(centre.img_shape, relative_extent(scan))
            self._taper, self._cover = _edge_taper(centre.img_shape), _gap_free_cover(centre)
            self._widen(self._estimate(None), centre.ksp)
        elif self._estimated and scan.reference is not None:
            self._follow_reference(central_part(scan.reference))
        else:
            self.mps = self.maps_for(centre)
            self.mean = self._fit_mean(self._measured)

    def maps_for(self, part: Scan) -> np.ndarray:
        """The maps on the grid of the scan or of its centre."""
        if self._estimated:
            return self._maps.on_grid(part.img_shape)
        return np.ones((1, 1, *part.img_shape), np.complex64) if part.mps is None else part.mps[None]

    def misfit(self, blur: float = 0) -> float:
        """The share of the mean coil images' energy that the maps leave, after a `blur` in fields of view."""
        images = np.stack([self._gridded - self._gridding.normal(expand(self.mps, self.mean)), self._gridded])
        sigma = (0, 0, *(blur * n for n in self.centre.img_shape))
        left, whole = (float(np.linalg.norm(z)) for z in scipy.ndimage.gaussian_filter(images, sigma, mode="wrap"))
        return (left / max(whole, 1e-30)) ** 2

    def follow_series(self, basis: np.ndarray, B: np.ndarray, residual: np.ndarray) -> float:
        """Fit the maps to a series, as basis images times B, that leaves this `residual` of the k-space.

        What changes over time leaves ghosts in a mean, or cancels in it, and either biases the maps.
        Returns the share of the first set's coil images that the new first set does not give.
        """
        mix, sizes, courses = np.linalg.svd(B / math.sqrt(B.shape[1]), full_matrices=False)
        images = np.tensordot((mix * sizes).T[:_COMPONENTS], basis, 1)
        before = self.mps[0] * images[0, 0]
        coil_images = np.stack([expand(self.mps, image) for image in images])
        for component, course in zip(coil_images, courses * math.sqrt(B.shape[1]), strict=False):
            gridding = Gridding(self.centre, course)
            component += self._correction(gridding, gridding.images(residual))
        self.mps = self._maps.fit(coil_images)
        if self._widen(coil_images[0], residual):
            return 1
        after = expand(self.mps[:1], combine(self.mps[:1], before))
        return float(np.linalg.norm(after - before) / np.linalg.norm(before))

    def _follow_reference(self, reference: Scan) -> None:
        """One set of maps can bend to fit a blurred and folded reference, so the scan's own samples judge a second."""
        shape = tuple(map(max, reference.img_shape, self.centre.img_shape))
        source = Calibration(self._scan.replace(reference=None), reference.replace(img_shape=shape, mps=None))
        first = source._maps
        misfit = self._adopt(first)
        widened = source._widen(source._blurred(), reference.ksp, on_trial=True)
        if widened and self._adopt(source._maps) * _SECOND_SET_GAIN > misfit:
            self._adopt(first)

    def _adopt(self, maps: SmoothMaps) -> float:
        """Take these maps, and return their misfit."""
        self._maps, self.mps = maps, maps.on_grid(self.centre.img_shape)
        self.mean = self._fit_mean(self._measured)
        return self.misfit()

    def _blurred(self) -> np.ndarray:
        """Coil images from the part of k-space that has no gaps. They are blurred, but not aliased."""
        return filtered(self._measured, self._cover * self._taper)

    def _estimate(self, overlap: np.ndarray | None) -> np.ndarray:
        """Fit new maps, and return the coil images that they were fitted to."""
        coil_images = self._blurred()
        self._maps = SmoothMaps(coil_images[None], self._windows, self._cosines, overlap)
        self.mps = self._maps.mps
        for _ in range(_ROUNDS):
            coil_images = expand(self.mps, self._fit_mean(coil_images))
            coil_images += self._correction(self._gridding, self._gridded - self._gridding.normal(coil_images))
            self.mps = self._maps.fit(coil_images[None])
        self.mean = combine(self.mps, coil_images)
        return coil_images

    def _widen(self, mean: np.ndarray, residual: np.ndarray, *, on_trial: bool = False) -> bool:
        """Start again with two sets if one leaves more of the coil images `mean` than `residual` can by chance."""
        if len(self.mps) > 1 or not is_cartesian(self.centre.coord):  # off a grid, what lies outside does not wrap
            return False
        gridding = self._gridding
        varying = residual - gridding.predict(solve_normal(gridding.normal, gridding.images(residual), steps=4))
        # Random signs keep the noise and the ghosts of motion in a mean, and cancel the anatomy.
        varying *= np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(varying), 1, 1, 1))
        images = (mean, self._correction(gridding, gridding.images(varying)))
        left, ghosts = outside = np.stack([filtered(self._maps.outside(z), self._cover) for z in images])
        for axis in np.flatnonzero(np.less(self.centre.img_shape, self._scan.img_shape)):
            # A coarse pixel at the border spans both edges of the field of view, and a fine one does not.
            along = np.moveaxis(outside, 2 + axis, 0)
            along[:2] = along[-2:] = 0
        overlap = find_overlap(left, ghosts, mean, self._windows, on_trial=on_trial)
        if overlap is not None:
            self._estimate(overlap)
        return overlap is not None

    def _fit_mean(self, coil_images: np.ndarray) -> np.ndarray:
        """SENSE, from the image of `coil_images` on."""
        # Radial samples leave ghosts in the corners undetermined. Slowing faint pixels keeps those empty.
        power = scipy.ndimage.gaussian_filter((np.abs(coil_images) ** 2).sum(0), 0.7)
        support = power / (power + _FAINT * power.mean())

        def normal(image: np.ndarray) -> np.ndarray:
            return combine(self.mps, self._gridding.normal(expand(self.mps, image))) + _RIDGE * image

        start = combine(self.mps, coil_images)
        rhs = combine(self.mps, self._gridded) - normal(start) + _RIDGE * start
        return start + solve_normal(normal, rhs, steps=_IMAGE_STEPS, precondition=support.__mul__)

    def _correction(self, gridding: Gridding, gridded_residual: np.ndarray) -> np.ndarray:
        return filtered(solve_normal(gridding.normal, gridded_residual, steps=2), self._taper)


def frame_gains(predicted: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """For each frame, the factor that takes `predicted` nearest to `measured`."""
    pairs = [(np.vdot(p, m), np.vdot(p, p).real) for p, m in zip(predicted, measured, strict=True)]
    return np.array([overlap / power if power > 0 else 0 for overlap, power in pairs], np.complex64)


def _edge_taper(shape: tuple[int, ...]) -> np.ndarray:
    """Falls to zero at the edge of k-space, where maps mix in signal from beyond that no image on the grid has."""
    ramps = (np.minimum((0.5 - np.abs(np.fft.fftfreq(n))) / _TAPER, 1) if n > 8 else np.ones(n) for n in shape)
    return np.asarray(math.prod(np.sin(np.pi / 2 * ramp) ** 2 for ramp in np.ix_(*ramps)))


def _gap_free_cover(scan: Scan) -> np.ndarray:
    """A filter that is one where the frames together leave no gaps in k-space, and falls to zero where they do."""
    sampled = np.minimum(sample_counts(scan.coord, scan.present, scan.img_shape), 1)
    cover = scipy.ndimage.gaussian_filter(sampled, 1.5, mode="wrap")
    return np.asarray((cover / cover.max()) ** _COVER_POWER)
