"""A small mean image, fitted to the centre of k-space. Its misfit is smooth in the trajectory, and so can steer it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

# The radius in cycles per field of view, and the pixels along each axis: two for each cycle, and a margin.
_SIZES = {2: (4.5, 12), 3: (2.6, 7)}
_CHANGING_SIZE = (3.5, 12)  # a wider margin, since a spiral's delay shows only in what lies outside the field of view
_MOST_SAMPLES = 2500
_RIDGE = 3e-5
_CORE = 3.0  # cycles per field of view
_CORE_SAMPLES = 600  # in a frame
_RANK = 4
_CHANGE = 0.3  # the size of the further images against the first, for the ridge
_COURSE_UPDATES = 2
_MOST_STEPS = 8
_SETTLED = 2e-3  # cycles per field of view
_HELD = 0.99  # of the energy of a shadow
_FEW_FRAMES = 3  # with more, each angle comes at many times
_FADING_TERMS = 3
_GROUPS = 16  # of readouts, whose errors are taken as independent


class CentralFit:
    """Of a stack, the central plane is fitted. `values` are (frames, slots, samples, channels).

    The image is `width` fields of view wide.
    With `changing` there are a few images, each with its course over the frames. That takes twenty times as long.

    Attributes:
        inside: (frames, slots, samples), the samples near the centre.
        chosen: the indices of those that are fitted.
        points: (chosen, ndim), where the scan says that they lie.
    """

    def __init__(
        self, values: np.ndarray, coord: np.ndarray, present: np.ndarray, width: float, *, changing: bool = False
    ) -> None:
        self.is_planar = coord.shape[-1] == 2 or np.abs(coord[:, :, -1, 0] - coord[:, :, 0, 0]).max() < 1e-3
        self._axes = 2 if self.is_planar else 3
        changing &= self.is_planar
        reach, self._side = _CHANGING_SIZE if changing else _SIZES[self._axes]
        self._width = width
        radius = width * np.sqrt(np.einsum("...i,...i->...", coord, coord))
        self.inside = (radius <= reach) & (np.abs(coord[..., : -self._axes]) < 0.51).all(axis=-1) & present[..., None]
        some = np.random.default_rng(0).permutation(np.flatnonzero(self.inside))[:_MOST_SAMPLES]
        self.chosen = np.unravel_index(np.sort(some), self.inside.shape)
        self.points = coord[self.chosen]
        # Samples crowd at the centre and are strongest there, but it is the others that show where they lie.
        self.weights = (0.3 + radius[self.chosen])[:, None].astype(np.float32)
        self.data = values[self.chosen] * self.weights
        self.courses = _gains(values, radius, self.inside)
        if changing:
            self.courses = self._first_courses(values, coord, self.inside & (radius < _CORE))
            for _ in range(_COURSE_UPDATES * self.is_determined):
                self._update_courses()

    @property
    def is_determined(self) -> bool:
        return bool(len(self.data) > 1.25 * self._side**self._axes * self.courses.shape[1] and self.data.any())

    @cached_property
    def pixels(self) -> np.ndarray:
        """(axes, pixels): the phase that each pixel gains in one cycle per field of view."""
        grid = np.indices((self._side,) * self._axes).reshape(self._axes, -1) - (self._side - 1) / 2
        return (-2 * np.pi * self._width * grid / self._side).astype(np.float32)

    def waves(self, points: np.ndarray) -> np.ndarray:
        """(points, pixels): the Fourier transform."""
        phases = points[:, -self._axes :, None].astype(np.float32) * self.pixels[-1, : self._side]
        waves, *others = (np.cos(phases) + 1j * np.sin(phases)).swapaxes(0, 1)
        for other in others:
            waves = (waves[:, :, None] * other[:, None]).reshape(len(points), -1)
        return np.asarray(waves)

    def _first_courses(self, values: np.ndarray, coord: np.ndarray, core: np.ndarray) -> np.ndarray:
        """(frames, rank): the main patterns among blurred images of the frames."""
        images = np.zeros((len(values), self._side**2, values.shape[-1]), np.complex64)
        for image, frame, points, some in zip(images, values, coord, core, strict=True):
            chosen = np.random.default_rng(0).permutation(np.count_nonzero(some))[:_CORE_SAMPLES]
            waves = self.waves(points := points[some][chosen])
            weights = np.cos(np.pi / 2 * self._width * np.linalg.norm(points, axis=-1) / _CORE) ** 2
            weights /= (np.abs(waves @ waves.conj().T / len(image)) ** 2).sum(axis=1)  # the density of the samples
            image[...] = waves.conj().T @ (weights[:, None] * frame[some][chosen])
        rank = np.clip(len(images) // 2, 1, _RANK)
        courses = np.linalg.svd(images.reshape(len(images), -1), full_matrices=False)[0][:, :rank]
        return np.asarray(courses * np.append(1, [_CHANGE] * (rank - 1)) / np.abs(courses).max(), np.complex64)

    def _update_courses(self) -> None:
        """Least squares for each frame, with the images held."""
        rank, images = self.courses.shape[1], self._solution(self.points).image
        parts = (self.waves(self.points) * self.weights) @ images.reshape(rank, -1, images.shape[-1])
        for frame in np.unique(self.chosen[0]):
            own = self.chosen[0] == frame
            self.courses[frame] = np.linalg.lstsq(parts[:, own].reshape(rank, -1).T, self.data[own].ravel())[0]

    def at(self, points: np.ndarray) -> "Solution":
        """The fit if the chosen samples lie at `points`."""
        if np.array_equal(points, self.points):
            return self.stated
        return self._solution(points)

    @cached_property
    def stated(self) -> "Solution":
        return self._solution(self.points)

    def _solution(self, points: np.ndarray) -> "Solution":
        gains = self.weights * self.courses[self.chosen[0]]
        return Solution((gains[:, :, None] * self.waves(points)[:, None]).reshape(len(points), -1), self.data)

    def steer(
        self,
        trajectory: Callable[[np.ndarray], np.ndarray],
        values: np.ndarray,
        steps: int = _MOST_STEPS,
        turns: np.ndarray | None = None,
    ) -> tuple[np.ndarray, ...]:
        """Gauss-Newton for the `values` whose `trajectory` (chosen, ndim) fits best. Returns their covariance too.

        That comes from how far groups of readouts disagree, so it holds motion as well as noise. A change of 0.01 in
        a value must be small. `turns` (values, chosen) are the phases that one unit of each gives the samples.
        """
        count = len(values)
        turns = np.zeros((count, len(self.data))) if turns is None else turns
        logs = np.vstack([1j * turns, self._fading]).astype(np.complex64)  # of the gain that each value gives a sample
        values = np.append(values, np.zeros(len(self._fading)))
        for _ in range(steps):
            fit = self.at(points := trajectory(values[:count]))
            if (gains := values @ logs).any():
                gains = np.exp(gains.real.clip(-3, 3) + 1j * gains.imag)  # data that nothing fits would drive it on
                fit = Solution(fit.matrix * gains.astype(np.complex64)[:, None], self.data)
            nudged = values[:count] + 0.01 * np.eye(len(values), count)
            moves = np.stack([trajectory(some) - points for some in nudged]) / 0.01
            pixels = np.tile(self.pixels, self.courses.shape[1])
            gradient = np.stack([fit.matrix @ (1j * phase[:, None] * fit.image) for phase in pixels])
            slopes = np.einsum("vna,anc->nvc", moves[..., -self._axes :].astype(np.float32), gradient)
            slopes += logs.T[..., None] * (fit.data - fit.residual)[:, None]
            slopes = fit.left_of(slopes.reshape(len(points), -1)).reshape(slopes.shape)
            flat = slopes.swapaxes(0, 1).reshape(len(values), -1)
            inverse = np.linalg.pinv((flat.conj() @ flat.T).real.astype(float), rcond=1e-6)
            pulls = np.vecdot(slopes, fit.residual[:, None]).real @ inverse
            values = values + pulls.sum(axis=0)
            if max(np.abs(np.tensordot(pulls.sum(axis=0), each, 1)).max() for each in (moves, logs)) < _SETTLED:
                break
        # Frames share their motion, and the copies of a readout share the error of the model.
        groups = (np.arange(len(pulls)) * _GROUPS // len(pulls), self.chosen[1] % _GROUPS)
        sums = [(group == np.unique(group)[:, None]) @ (pulls - pulls.mean(axis=0))[:, :count] for group in groups]
        unfitted = max(1 - fit.matrix.shape[1] / len(points), 0.05)  # the image takes up the rest of the errors
        return values[:count], np.mean([each.T @ each for each in sums], axis=0) / unfitted

    @cached_property
    def _fading(self) -> np.ndarray:
        """(terms, chosen): ways in which the log of the signal may drift within a few long frames.

        It does so on its way to the steady state. Where the angle rises with time, that would pass for a delay.
        """
        frames, slots, _ = self.inside.shape
        time = 2 * (self.chosen[0] * slots + self.chosen[1]) / (frames * slots) - 1
        return np.polynomial.legendre.legvander(time, _FADING_TERMS * (frames <= _FEW_FRAMES)).T[1:]


def object_width(values: np.ndarray, step: float) -> float:
    """In fields of view, from the shadows that the middles of straight readouts cast. It is from 1 to 2.

    Readouts are oversampled because a body reaches beyond the field of view, and an image that lacks a part is biased.
    """
    some = values.reshape(-1, *values.shape[2:])[:: values[..., 0, 0].size // 256 | 1]
    count = some.shape[1]
    shadow = (np.abs(np.fft.fft(some * np.hanning(count + 2)[1:-1, None], axis=1)) ** 2).sum(axis=(0, 2))
    distance = np.abs(np.fft.fftfreq(count, step))
    energy = np.cumsum((shadow - shadow.min())[np.argsort(distance)])
    return float(np.clip(2 * np.sort(distance)[np.searchsorted(energy, _HELD * energy[-1])], 1, 2))


def _gains(values: np.ndarray, radius: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """(frames, 1): how the signal changes from frame to frame at the centre."""
    passing = inside.any(axis=2, keepdims=True) & (radius.min(axis=2, keepdims=True) < 1)
    if not passing.any():
        return np.ones((len(values), 1), np.complex64)
    nearest = np.take_along_axis(values, radius.argmin(axis=2)[..., None, None], 2)[:, :, 0]
    centre = (nearest * passing).sum(axis=1) / passing.sum(axis=1).clip(1)
    gains = np.linalg.svd(centre, full_matrices=False)[0][:, :1]
    return np.asarray(gains / np.abs(gains).max(), np.complex64)


@dataclass(frozen=True, eq=False)
class Solution:
    """Least squares for `data = matrix @ image`."""

    matrix: np.ndarray
    data: np.ndarray

    @cached_property
    def _factor(self) -> tuple[np.ndarray, bool]:
        gram = scipy.linalg.blas.cherk(1, self.matrix.T).conj().astype(complex)
        gram += (_RIDGE * gram[0, 0].real + 1e-20) * np.eye(len(gram))
        return scipy.linalg.cho_factor(gram, check_finite=False)  # type: ignore[no-any-return]

    def image_of(self, data: np.ndarray) -> np.ndarray:
        projected = (data.conj().T @ self.matrix).conj().T
        return np.asarray(scipy.linalg.cho_solve(self._factor, projected, check_finite=False), np.complex64)

    def left_of(self, data: np.ndarray) -> np.ndarray:
        return np.asarray(data - self.matrix @ self.image_of(data))

    @cached_property
    def image(self) -> np.ndarray:
        return self.image_of(self.data)

    @cached_property
    def residual(self) -> np.ndarray:
        return np.asarray(self.data - self.matrix @ self.image)

    @property
    def misfit(self) -> float:
        return float(np.linalg.norm(self.residual))
