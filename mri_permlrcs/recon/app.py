"""The reconstruction as a SigPy App."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sigpy.app import App
from sigpy.linop import Linop

from ..errors import InputError, OrderWarning, require_count, require_weight
from ..keywords import keyword_errors
from ..model.linop import checked_operators
from ..repair.finding import Finding
from ..repair.search import blank_finding
from ..scan import Geometry, Scan
from ..threads import serial_blas
from .footprint import require_room
from .pipeline import Options, Pipeline
from .result import Result, in_python


@dataclass(frozen=True)
class Progress:
    """What a callback is told after each step of a reconstruction.

    Attributes:
        stage: what the step belonged to: "order", "maps", "low rank" or "refinement", or a stack's "slices".
        step: the steps that are finished, in all stages.
        steps: the steps that are expected in all. It can change on the way, and equals `step` at the end.
    """

    stage: str
    step: int
    steps: int


class PermLowRankRecon(App):
    """Recover the series x_k and the permutation P from ksp[k] = P A_k x_k.

    The stages are: the order and other faults, by Perm-AltGDMin on held-out predictions; coil maps, from the repaired
    data; a low-rank fit, which minimises sum_k |y_k - P A_k U b_k|^2; and a refinement under a locally low-rank prior.
    `run()` returns a `Result`, and warns with an `OrderWarning` if the images cannot be trusted.

    Args:
        ksp: (frames, coils, readouts, samples).
        coord: (frames, readouts, samples, ndim), where the scan says each sample lies, in cycles per field of view.
        img_shape: the image's ndim sizes.
        mps: (coils, *img_shape). They are estimated if absent.
        block_size: readouts move within consecutive blocks of this many. It is found if absent.
        unit: "readout" or "sample", what the permutation moves.
        per_frame: each frame has a permutation of its own.
        rank: of the low-rank stage. It is chosen from the data if absent.
        repair: False trusts the scan as it is stored.
        correct: False restores the order, and leaves the other faults, such as a gradient delay, uncorrected.
        finding: the order from an earlier `check` of this scan, which is then not searched for again.
        refine: False stops after the low-rank stage.
        max_iter: iterations of the refinement. The default follows the undersampling and the progress made.
        lamda: the strength of the prior, relative to the automatic one. 0 is plain least squares.
        operators: your own A_k in place of maps: a Linop for each frame, from an image to (coils, readouts, samples).
        present, noise, geometry, reference: as in `Scan`.
        executor: runs the parts of a volume side by side, as a `ProcessPoolExecutor` or Dask's executor does.
        callback: is called with a `Progress` after each step. An exception that it raises stops the work.
        show_pbar, leave_pbar: as in SigPy.
    """

    def __init__(
        self,
        ksp: ArrayLike,
        coord: ArrayLike,
        img_shape: Sequence[int],
        *,
        mps: np.ndarray | None = None,
        block_size: int | None = None,
        unit: str = "readout",
        per_frame: bool = False,
        rank: int | None = None,
        repair: bool = True,
        correct: bool = True,
        refine: bool = True,
        max_iter: int | None = None,
        lamda: float = 1.0,
        operators: Sequence[Linop] | None = None,
        present: np.ndarray | None = None,
        noise: np.ndarray | None = None,
        geometry: Geometry | None = None,
        reference: Scan | None = None,
        finding: Finding | None = None,
        executor: Executor | None = None,
        callback: Callable[[Progress], object] | None = None,
        show_pbar: bool = True,
        leave_pbar: bool = True,
    ) -> None:
        arrays: dict[str, Any] = {"ksp": ksp, "coord": coord, "img_shape": img_shape, "present": present}
        scan = Scan(**arrays, mps=mps, noise=noise, geometry=geometry or Geometry(), reference=reference)
        block_size = blank_finding(scan, block_size, unit, per_frame).block_size
        if rank is not None:
            rank = require_count("rank", rank, scan.frames, "the number of frames")
            require_count("rank", rank, scan.readouts * min(scan.samples, 16), "which a frame's samples can determine")
        if max_iter is not None:
            max_iter = require_count("max_iter", max_iter)
        lamda = require_weight("lamda", lamda)
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function that takes a Progress, not {type(callback).__name__}")
        if executor is not None and not isinstance(executor, Executor):
            raise InputError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}")
        if finding is not None:
            _check_finding(finding, scan, searches=block_size is not None or per_frame or not repair)
        require_room(scan, images=True)
        self._callback, self._summary = callback, scan.describe()
        search = (block_size, unit, bool(per_frame))
        options = Options(*search, rank, bool(repair), bool(refine), max_iter, lamda, bool(repair and correct))
        operators = None if operators is None else checked_operators(operators, scan)
        alg = Pipeline(scan, options, operators, finding, executor)
        super().__init__(alg, show_pbar=show_pbar, leave_pbar=leave_pbar)

    def __repr__(self) -> str:
        return f"PermLowRankRecon: {self._summary}"

    def run(self) -> Result:
        with keyword_errors():
            result = in_python(self._run_quietly())
        for message in result.warnings:
            warnings.warn(message, OrderWarning, stacklevel=2)
        return result

    def _run_quietly(self) -> Result:
        with serial_blas():
            super().run()
        return self.alg.result

    def _pre_update(self) -> None:
        self._stage = self.alg.stage
        if self.show_pbar:
            self.pbar.set_description(self._stage)

    def _summarize(self) -> None:
        step = self.alg.iter
        steps = step if self.alg.done() else max(self.alg.max_iter, step + 1)  # a stage may take more than planned
        if self.show_pbar:
            self.pbar.total = steps
        if self._callback is not None:
            self._callback(Progress(self._stage, step, steps))


def _check_finding(finding: object, scan: Scan, *, searches: bool) -> None:
    if not isinstance(finding, Finding):
        raise InputError(f"finding must be a Finding, such as check returns, not {type(finding).__name__}")
    if searches:
        raise InputError("a finding fixes the order, so leave out block_size, per_frame and repair=False")
    finding.require_fit(scan)


def reconstruct_quietly(scan: Scan, **options: Any) -> Result:
    """With the keywords of `PermLowRankRecon`. The warnings are left in the result, in the command line's words."""
    own = {name: getattr(scan, name) for name in ("mps", "present", "noise", "geometry", "reference")}
    return PermLowRankRecon(scan.ksp, scan.coord, scan.img_shape, **own | options)._run_quietly()
