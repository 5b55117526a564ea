"""The reconstruction, stage by stage."""

import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np
from sigpy.alg import Alg
from sigpy.linop import Linop

from ..model.centre import without_readout_oversampling
from ..model.channels import Channels
from ..model.encoding import Encoding, LineEncoding
from ..model.fit import LOW_RANK_STEPS, Model, fit_model, fit_operators, in_fewer_coils, roughened
from ..model.fourier import crop
from ..model.lowrank import fit_basis
from ..model.margin import with_margin, without_margin
from ..model.noise import noise_level
from ..model.unfolding import why_folded, why_unfit
from ..repair.finding import Finding
from ..repair.search import check
from ..scan import Scan
from .refine import LeastSquares, Refinement, refinement_steps
from .result import Result

_BASIS_STEPS = 4
# The share of the maps' energy that the virtual coils may drop under the full prior. Off a grid each coil costs more.
_COIL_LOSS_ON_LINES, _COIL_LOSS = 0.01, 0.1


@dataclass(frozen=True)
class Options:
    block_size: int | None
    unit: str
    per_frame: bool
    rank: int | None
    repair: bool
    refine: bool
    max_iter: int | None
    lamda: float
    correct: bool = True


class Pipeline(Alg):
    """An update is one short stage, or one iteration of a long one.

    Attributes:
        stage: the name of the stage that the next update works on.
        result: set by the last update.
    """

    result: Result

    def __init__(
        self, scan: Scan, options: Options, operators: list[Linop] | None, finding: Finding | None = None
    ) -> None:
        self._options, self._operators = options, operators
        super().__init__(3 + LOW_RANK_STEPS + (options.max_iter or refinement_steps(scan)) * options.refine)
        self._seconds: dict[str, float] = {}
        self._history: dict[str, list[float]] = {}
        self._stages = self._run(scan, finding)
        self.stage: str | None = "order"

    def _update(self) -> None:
        stage, start = str(self.stage), time.perf_counter()
        self.stage = next(self._stages, None)
        self._seconds[stage] = self._seconds.get(stage, 0) + time.perf_counter() - start

    def _done(self) -> bool:
        return self.stage is None

    def _run(self, stored: Scan, finding: Finding | None) -> Iterator[str]:
        options = self._options
        if finding is None and options.repair:
            finding = check(stored, block_size=options.block_size, unit=options.unit, per_frame=options.per_frame)
        elif finding is None:
            finding = Finding.unchecked(stored, unit=options.unit, per_frame=options.per_frame)
        yield "maps"

        scan, corrected = self._repaired(stored, finding)
        if self._operators is None:
            channels = Channels(without_readout_oversampling(scan), mix=True)
            scan = with_margin(channels.scan) if options.lamda else channels.scan
            model = yield from fit_model(scan, rank=options.rank)
        else:
            channels = Channels(scan, mix=False)
            scan = channels.scan
            model = yield from fit_operators(scan, self._operators, rank=options.rank)
        self._history["low rank"] = model.history

        loss = _COIL_LOSS_ON_LINES if isinstance(model.encoding, LineEncoding) else _COIL_LOSS
        encoding, data = in_fewer_coils(scan, model.encoding, 1 - loss * min(options.lamda, 1))
        if options.refine:
            refinement = self._refinement(scan, model, encoding, data)
            yield from _iterate(refinement, "refinement")
            series, self._history["refinement"] = refinement.series(), refinement.history
        else:
            data -= encoding.forward(model.series())
            series = replace(model, basis=model.basis + fit_basis(scan, encoding, data, model.B, _BASIS_STEPS)).series()

        mps = model.mps
        if mps is not None:
            series, mps = without_margin(series, mps, channels.scan.img_shape)
        series, mps = channels.restore(series, mps)
        shape = stored.geometry.matrix or stored.img_shape
        self.result = Result(
            img=np.ascontiguousarray(crop(series, shape)),
            finding=finding,
            mps=None if mps is None else crop(mps, shape),
            rank=len(model.B),
            history=self._history,
            seconds=self._seconds,
            settings=asdict(options),
            geometry=stored.geometry,
            map_sets=encoding.frame_shape[0],
            cautions=() if self._operators else tuple(filter(None, (why_folded(scan), why_unfit(model.maps_misfit)))),
            corrected=corrected,
        )

    def _repaired(self, stored: Scan, finding: Finding) -> tuple[Scan, bool]:
        """The scan to reconstruct, and whether it has the corrections. A user's operators fix the trajectory."""
        if self._options.correct and finding.correctable:
            scan = finding.correct(stored)
            if self._operators is None or np.array_equal(scan.coord, stored.coord):
                return scan, True
        return finding.restore(stored), False

    def _refinement(self, scan: Scan, model: Model, encoding: Encoding, data: np.ndarray) -> Refinement | LeastSquares:
        lamda, max_iter = self._options.lamda, self._options.max_iter
        if not lamda:
            return LeastSquares(encoding, data, model.series(), max_iter)
        noise, steps = noise_level(scan, model.gains), refinement_steps(scan)
        encoding = roughened(model, encoding, data)
        return Refinement(
            encoding, data, model.series(), model.mean(), noise=noise, lamda=lamda, steps=steps, max_iter=max_iter
        )


def _iterate(alg: Alg, stage: str) -> Iterator[str]:
    while not alg.done():
        yield stage
        alg.update()
