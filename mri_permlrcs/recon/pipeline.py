"""The reconstruction, stage by stage."""

import time
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import asdict, dataclass

import numpy as np
from sigpy.alg import Alg
from sigpy.linop import Linop

from ..executors import INLINE
from ..model.fit import LOW_RANK_STEPS
from ..repair.finding import Finding
from ..repair.search import check
from ..scan import Scan
from .images import Method, images_of, sliced_stack
from .phases import PHASE_UPDATES, has_free_phases, with_fitted_phases
from .refine import refinement_steps
from .result import Result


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
    """An update is one short stage, one iteration of a long one, or one part of a volume.

    Attributes:
        stage: the name of the stage that the next update works on.
        result: set by the last update.
    """

    result: Result
    max_iter: int

    def __init__(
        self,
        scan: Scan,
        options: Options,
        operators: list[Linop] | None,
        finding: Finding | None = None,
        executor: Executor | None = None,
    ) -> None:
        self._options, self._operators, self._executor = options, operators, executor
        super().__init__(3 + LOW_RANK_STEPS + (options.max_iter or refinement_steps(scan)) * options.refine)
        self._seconds: dict[str, float] = {}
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
        if corrected and options.refine and self._operators is None and has_free_phases(scan, finding):
            self.max_iter += PHASE_UPDATES
            finding = yield from with_fitted_phases(scan, finding, options.rank)
            scan = finding.correct(stored)
        if self._operators is None and (stack := sliced_stack(scan)) is not None:
            self.max_iter = 2 + stack.shape[0]
        method = Method(options.rank, options.refine, options.max_iter, options.lamda)
        stages = images_of(scan, method, self._operators, self._executor or INLINE)
        del scan  # so that the stages can free it
        images = yield from stages
        self.result = Result(
            **images._asdict(),
            finding=finding,
            seconds=self._seconds,
            settings=asdict(options),
            geometry=stored.geometry,
            corrected=corrected,
        )

    def _repaired(self, stored: Scan, finding: Finding) -> tuple[Scan, bool]:
        """The scan to reconstruct, and whether it has the corrections. A user's operators fix the trajectory."""
        if self._options.correct and finding.correctable:
            scan = finding.correct(stored)
            if self._operators is None or np.array_equal(scan.coord, stored.coord):
                return scan, True
        return finding.restore(stored), False
