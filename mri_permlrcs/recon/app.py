"""The reconstruction as a SigPy App."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sigpy.app import App
from sigpy.linop import Linop

from ..errors import InputError, OrderWarning, require_count, require_weight
from ..model.linop import checked_operators
from ..repair.search import blank_finding
from ..scan import Geometry, Scan
from ..threads import serial_blas
from .pipeline import Options, Pipeline
from .result import Result


class PermLowRankRecon(App):
    """Recover the series x_k and the permutation P from ksp[k] = P A_k x_k.

    The stages are: the order, from held-out prediction; coil maps, from the repaired data; Perm-AltGDMin, which
    minimises sum_k |y_k - P A_k U b_k|^2; and a refinement under a locally low-rank prior. `run()` returns a `Result`,
    and warns with an `OrderWarning` if the data are inconsistent or their order is undecided.

    Args:
        ksp: (frames, coils, readouts, samples).
        coord: (frames, readouts, samples, ndim), where the scan says each sample lies, in cycles per field of view.
        img_shape: the image's ndim sizes.
        mps: (coils, *img_shape). They are estimated if absent.
        block_size: readouts move within consecutive blocks of this many. It is found if absent.
        unit: "readout" or "sample", what the permutation moves.
        per_frame: each frame has a permutation of its own.
        rank: of the low-rank stage. It is chosen from the data if absent.
        repair: False trusts the stored order.
        refine: False stops after the low-rank stage.
        max_iter: iterations of the refinement. The default follows the undersampling and the progress made.
        lamda: the strength of the prior, relative to the automatic one. 0 is plain least squares.
        operators: your own A_k in place of maps: a Linop for each frame, from an image to (coils, readouts, samples).
        present, noise, geometry, reference: as in `Scan`.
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
        refine: bool = True,
        max_iter: int | None = None,
        lamda: float = 1.0,
        operators: Sequence[Linop] | None = None,
        present: np.ndarray | None = None,
        noise: np.ndarray | None = None,
        geometry: Geometry | None = None,
        reference: Scan | None = None,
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
        options = Options(block_size, unit, bool(per_frame), rank, bool(repair), bool(refine), max_iter, lamda)
        alg = Pipeline(scan, options, None if operators is None else checked_operators(operators, scan))
        super().__init__(alg, show_pbar=show_pbar, leave_pbar=leave_pbar)

    def run(self) -> Result:
        with serial_blas():
            super().run()
        for message in self.alg.result.warnings:
            warnings.warn(message, OrderWarning, stacklevel=2)
        return self.alg.result

    def _pre_update(self) -> None:
        if self.show_pbar:
            self.pbar.set_description(self.alg.stage)

    def _summarize(self) -> None:
        if self.show_pbar:  # a stage may take fewer or more iterations than planned
            self.pbar.total = self.pbar.n + 1 if self.alg.done() else max(self.pbar.total, self.pbar.n + 2)


def reconstruct(scan: Scan, **options: Any) -> Result:
    """Run `PermLowRankRecon` on a scan, with any of its keyword options."""
    if not isinstance(scan, Scan):
        raise InputError(f"reconstruct takes a Scan, such as load(path) returns, not {type(scan).__name__}")
    own = {name: getattr(scan, name) for name in ("mps", "present", "noise", "geometry", "reference")}
    return PermLowRankRecon(scan.ksp, scan.coord, scan.img_shape, **own | options).run()
