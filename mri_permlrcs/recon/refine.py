"""The last stage: what a low rank leaves, fitted under the patch prior."""

import math

import numpy as np
import scipy.ndimage
from sigpy.alg import Alg

from ..model.density import undersampling
from ..model.encoding import Encoding
from ..model.linear import largest_eigenvalue
from ..scan import Scan
from ..threads import thread_map
from .shrink import shrink_patches

_STEP = 1.25  # times the inverse of the largest eigenvalue; with full momentum the limit is 4/3
_FIRST_LEVEL = 2.5  # times the size of the first gradient step, which is mostly aliasing
_LAST_LEVEL = 1.0  # times the noise in a gradient step
_LEVEL_RANGE = 100  # a faster descent of the level than this leaves aliasing behind
_LAG = 3
_PHASE_BLUR = 3  # pixels
# The change in an iteration, over the level, that moving the patches causes by itself: at first and at last.
_CALM = (0.25, 0.5)
_PATIENCE = 3
_MOST_STRETCH = 4
_STEPS_PER_ROOT = 6.5
_STEPS_RANGE = (8, 40)


def refinement_steps(scan: Scan) -> int:
    """An accelerated method needs steps in proportion to the root of the undersampling."""
    frame = scan.present.sum(1).argmax()
    factor = undersampling(scan.coord[frame, None], scan.present[frame, None], scan.img_shape)
    return round(np.clip(_STEPS_PER_ROOT * math.sqrt(factor), *_STEPS_RANGE))


class Refinement(Alg):
    """Accelerated, weighted gradient steps on sum_k |y_k - A_k x_k|^2, each followed by `shrink_patches`.

    The level of shrinkage falls geometrically from that of the aliasing to that of the noise.

    Args:
        start: the first series, which is overwritten.
        mean: an image with the series' usual phase. That phase is set aside, so the iterates are nearly real.
        noise: the root mean square of a sample's noise.
        steps: the iterations over which the level falls.
        patient: let it fall more slowly while the series still changes by much against it.
    """

    def __init__(
        self,
        encoding: Encoding,
        data: np.ndarray,
        start: np.ndarray,
        mean: np.ndarray,
        *,
        noise: float,
        steps: int,
        patient: bool,
    ) -> None:
        super().__init__(steps * _MOST_STRETCH if patient else steps)
        self._steps, self._patient = steps, patient
        self.steps_left: float = steps - 1
        self._encoding, self._data = encoding, data
        self._energy = float(np.vdot(data, data).real)
        self._weights = encoding.weights()
        fullest = np.argsort(encoding.present.sum(1), kind="stable")[-2:]
        self._weights *= _STEP / max(thread_map(self._largest_eigenvalue, fullest))
        self._noise = noise * self._noise_gain(fullest[-1])
        self._phase = np.exp(1j * np.angle(scipy.ndimage.gaussian_filter(mean, _PHASE_BLUR))).astype(np.complex64)
        self._conjugate_phase = self._phase.conj()
        start *= self._conjugate_phase
        self._latest, self._previous = start, start.copy()
        self._rng = np.random.default_rng(0)
        self.history: list[float] = []

    def series(self) -> np.ndarray:
        """The result, which takes the memory of the iterates. The mean of the last two evens out the patches' edges."""
        if self.iter > 1:
            self._latest += self._previous
            self._latest /= 2
        self._latest *= self._phase
        return self._latest

    def _update(self) -> None:
        momentum = self.iter / (self.iter + _LAG)
        sums = np.sum(thread_map(lambda k: self._descend(k, momentum), range(len(self._data))), 0)
        self._latest, self._previous = self._previous, self._latest
        self.history.append(math.sqrt(sums[0] / self._energy))
        push, drift = np.sqrt(sums[1:] / self._latest.size)
        if self.iter == 0:
            self._level = max(_FIRST_LEVEL * push, _LAST_LEVEL * self._noise, 1e-12)
            last = max(_LAST_LEVEL * self._noise, self._level / _LEVEL_RANGE)
            self._fall = (last / self._level) ** (1 / max(self._steps - 1, 1))
        else:
            calm = float(np.interp(self.steps_left, (0, self._steps), _CALM[::-1]))
            unrest = max(drift / (calm * self._level), 1) ** _PATIENCE if self._patient else 1
            stride = min(max(1 / unrest, 1 / _MOST_STRETCH), self.steps_left)
            self._level *= self._fall**stride
            self.steps_left -= stride
        shrink_patches(self._latest, float(self._level), self._rng)

    def _done(self) -> bool:
        return self.iter > 0 and self.steps_left <= 0

    def _descend(self, frame: int, momentum: float) -> tuple[float, float, float]:
        """Overwrite the older iterate with the extrapolated one after its gradient step.

        Returns the squared norms of the residual, of the step, and of the last iteration's change.
        """
        latest, image = self._latest[frame], self._previous[frame]
        image -= latest
        drift = float(np.vdot(image, image).real)
        image *= -momentum
        image += latest
        residual = self._data[frame] - self._encoding.forward_frame(frame, image * self._phase)
        weighted = residual * self._weights[frame]
        step = self._encoding.adjoint_frame(frame, weighted)
        step *= self._conjugate_phase
        push, pull = float(np.vdot(step, step).real), _STEP * float(np.vdot(residual, weighted).real)
        # The eigenvalue came from two frames. Where it is too low, this ratio shows it before anything diverges.
        image += step if push <= pull else step * (pull / push)
        return float(np.vdot(residual, residual).real), push, drift

    def _largest_eigenvalue(self, frame: int) -> float:
        def normal(image: np.ndarray) -> np.ndarray:
            return self._encoding.adjoint_frame(
                frame, self._weights[frame] * self._encoding.forward_frame(frame, image)
            )

        return largest_eigenvalue(normal, self._encoding.img_shape, steps=8)

    def _noise_gain(self, frame: int) -> float:
        """The root mean square of a gradient step on white noise of unit size."""
        noise = np.random.default_rng(0).standard_normal(self._data.shape[1:], np.float32).astype(np.complex64)
        step = self._encoding.adjoint_frame(frame, self._weights[frame] * noise)
        return float(np.linalg.norm(step)) / math.sqrt(step.size)
