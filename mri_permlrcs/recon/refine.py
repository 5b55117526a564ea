"""The last stage: what a low rank leaves, fitted under the patch prior."""

import math

import numpy as np
import scipy.ndimage
from sigpy.alg import Alg, ConjugateGradient

from ..model.density import undersampling
from ..model.encoding import Encoding
from ..model.linear import largest_eigenvalue
from ..scan import Scan
from ..threads import thread_map
from .shrink import shrink_patches

_STEP = 1.25  # times the inverse of the largest eigenvalue; with full momentum the limit is 4/3
_FIRST_LEVEL = 2.3  # times the size of the first gradient step, which is mostly aliasing
_LEVEL_RANGE = 100  # a faster descent of the level than this leaves aliasing behind
_LAG = 3
_LAST_MOMENTUM = 0.5  # full momentum to the end would carry noise into what was not sampled
_BRAKING_STEPS = 5
_SETTLING_STEPS = 3
_ANCHOR = 0.25  # each step at the last level goes back by this share, so no number of them can drift away
_PHASE_BLUR = 1.4  # pixels
# The change in an iteration, over the level, that moving the patches causes by itself: at first and at last.
_CALM = (0.25, 0.5)
_PATIENCE = 3
_MOST_STRETCH = 4
_STEPS_PER_ROOT = 6.5
_STEPS_RANGE = (5, 40)
_LEAST_SQUARES_STEPS = 30


def refinement_steps(scan: Scan) -> int:
    """An accelerated method needs steps in proportion to the root of the undersampling."""
    frame = scan.present.sum(1).argmax()
    factor = undersampling(scan.coord[frame, None], scan.present[frame, None], scan.img_shape)
    return round(np.clip(_STEPS_PER_ROOT * math.sqrt(factor), *_STEPS_RANGE))


class Refinement(Alg):
    """Accelerated, weighted gradient steps on sum_k |y_k - A_k x_k|^2, each followed by `shrink_patches`.

    The level of shrinkage falls geometrically from that of the aliasing to that of the noise, and more slowly while
    the series still changes by much against it. The result is the mean of the iterates at the last level.

    Args:
        start: the first series, which is overwritten.
        mean: an image with the series' usual phase. That phase is set aside, so the iterates are nearly real.
        noise: the root mean square of a sample's noise.
        lamda: a factor on the last level.
        steps: the fewest iterations over which the level falls.
        max_iter: the iterations in all. None stops soon after the last level is reached.
    """

    def __init__(
        self,
        encoding: Encoding,
        data: np.ndarray,
        start: np.ndarray,
        mean: np.ndarray,
        *,
        noise: float,
        lamda: float,
        steps: int,
        max_iter: int | None,
    ) -> None:
        super().__init__(max_iter or steps * _MOST_STRETCH + _SETTLING_STEPS)
        self._lamda, self._most_settled = lamda, max_iter or _SETTLING_STEPS
        self._steps = min(steps, self.max_iter)
        self._steps_left: float = self._steps - 1
        self._encoding, self._data = encoding, data
        self._energy = float(np.vdot(data, data).real)
        self._weights = encoding.weights()
        fullest = np.argsort(encoding.present.sum(1), kind="stable")[-2:]
        self._weights *= _STEP / max(thread_map(self._largest_eigenvalue, fullest))
        self._noise = noise * self._noise_gain(fullest[-1])
        smooth = scipy.ndimage.gaussian_filter(mean, _PHASE_BLUR, axes=range(1, mean.ndim))
        self._phase = np.exp(1j * np.angle(smooth)).astype(np.complex64)
        self._conjugate_phase = self._phase.conj()
        start *= self._conjugate_phase
        self._latest, self._previous, self._mean, self._anchor = start, start.copy(), start, start
        self._settled = 0
        self._rng = np.random.default_rng(0)
        self.history: list[float] = []

    def series(self) -> np.ndarray:
        """The result, which takes the memory of the iterates."""
        self._mean *= self._phase
        return self._mean

    def _update(self) -> None:
        brake = float(np.interp(self._steps_left, (0, _BRAKING_STEPS), (_LAST_MOMENTUM, 1)))
        momentum = min(self.iter / (self.iter + _LAG), brake)
        sums = np.sum(thread_map(lambda k: self._descend(k, momentum), range(len(self._data))), 0)
        self._latest, self._previous = self._previous, self._latest
        self.history.append(math.sqrt(sums[0] / self._energy))
        self._lower_level(*np.sqrt(sums[1:] / self._latest.size))
        for series in self._latest.swapaxes(0, 1):
            shrink_patches(series, float(self._level), self._rng)
        if self._steps_left <= 0:
            self._settle()

    def _done(self) -> bool:
        return self.iter >= self.max_iter or self._settled > self._most_settled

    def _lower_level(self, push: float, drift: float) -> None:
        """`push` and `drift` are the root mean squares of the gradient step and of the last iteration's change."""
        if self.iter == 0:
            first = max(_FIRST_LEVEL * push, 1e-12)
            last = self._lamda * max(self._noise, first / _LEVEL_RANGE)
            self._level = max(first, last)
            self._fall = (last / self._level) ** (1 / max(self._steps - 1, 1))
            return
        calm = float(np.interp(self._steps_left, (0, self._steps), _CALM[::-1]))
        unrest = max(drift / (calm * self._level), 1) ** _PATIENCE
        slowest = max(1 / _MOST_STRETCH, self._steps_left / (self.max_iter - self.iter))
        stride = min(max(1 / unrest, slowest), self._steps_left)
        self._level *= self._fall**stride
        self._steps_left -= stride

    def _settle(self) -> None:
        """Add the latest iterate to the mean, which evens out the patches' edges, and hold it near the first few."""
        self._settled += 1
        if self._settled == 1:
            self._mean = self._latest.copy()
        for mean, latest in zip(self._mean, self._latest, strict=True):
            mean += (latest - mean) / self._settled
        if self._settled == _SETTLING_STEPS + 2:
            self._anchor = self._mean.copy()
        if self._settled >= _SETTLING_STEPS + 2:
            self._latest += _ANCHOR * (self._anchor - self._latest)

    def _descend(self, frame: int, momentum: float) -> tuple[float, float, float]:
        """Overwrite the older iterate with the extrapolated one after its gradient step.

        Returns the squared norms of the residual, of the step, and of the last iteration's change.
        """
        latest, image = self._latest[frame], self._previous[frame]
        image -= latest
        drift = float(np.vdot(image, image).real)
        image *= -momentum
        image += latest
        residual = self._residual(frame, self._encoding.forward_frame(frame, image * self._phase))
        weighted = residual * self._weights[frame]
        step = self._encoding.adjoint_frame(frame, weighted)
        step *= self._conjugate_phase
        push, pull = float(np.vdot(step, step).real), _STEP * float(np.vdot(residual, weighted).real)
        # The eigenvalue came from two frames. Where it is too low, this ratio shows it before anything diverges.
        image += step if push <= pull else step * (pull / push)
        return float(np.vdot(residual, residual).real), push, drift

    def _residual(self, frame: int, predicted: np.ndarray) -> np.ndarray:
        return np.asarray(self._data[frame] - predicted)

    def _largest_eigenvalue(self, frame: int) -> float:
        def normal(image: np.ndarray) -> np.ndarray:
            return self._encoding.adjoint_frame(
                frame, self._weights[frame] * self._encoding.forward_frame(frame, image)
            )

        return largest_eigenvalue(normal, self._encoding.frame_shape, steps=8)

    def _noise_gain(self, frame: int) -> float:
        """The root mean square of a gradient step on white noise of unit size."""
        noise = np.random.default_rng(0).standard_normal(self._data.shape[1:], np.float32).astype(np.complex64)
        step = self._encoding.adjoint_frame(frame, self._weights[frame] * noise)
        return float(np.linalg.norm(step)) / math.sqrt(step.size)


class LeastSquares(ConjugateGradient):
    """Conjugate gradients on sum_k |y_k - A_k x_k|^2 alone. What the samples leave open stays as it is in `start`."""

    def __init__(self, encoding: Encoding, data: np.ndarray, start: np.ndarray, max_iter: int | None) -> None:
        self._encoding, self._data = encoding, data
        self.history: list[float] = []
        rhs = encoding.adjoint(data)
        exact = 1e-6 * float(np.linalg.norm(rhs))  # beyond this, steps only follow rounding errors
        super().__init__(self._normal, rhs, start, max_iter=max_iter or _LEAST_SQUARES_STEPS, tol=exact)

    def series(self) -> np.ndarray:
        return np.asarray(self.x)

    def _normal(self, series: np.ndarray) -> np.ndarray:
        return self._encoding.adjoint(self._encoding.forward(series))

    def _update(self) -> None:
        super()._update()
        residual = self._data - self._encoding.forward(self.x)
        self.history.append(float(np.linalg.norm(residual) / np.linalg.norm(self._data)))
