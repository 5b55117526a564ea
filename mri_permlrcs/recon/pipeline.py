"""The reconstruction, stage by stage."""

import time
from collections.abc import Generator, Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np
from sigpy.alg import Alg
from sigpy.linop import Linop

from ..model.calibration import Calibration, frame_gains
from ..model.centre import central_part, without_readout_oversampling
from ..model.channels import Channels
from ..model.coils import combine
from ..model.density import undersampling
from ..model.encoding import Encoding, plan_encoding
from ..model.fourier import crop, resample
from ..model.gridding import Gridding
from ..model.linop import LinopEncoding
from ..model.lowrank import fit_basis, low_rank_alg
from ..model.noise import noise_level
from ..repair.finding import CONFIDENT, Finding
from ..repair.search import check
from ..scan import Scan
from ..solver.altgdmin import PermAltGDMin
from ..solver.permutation import invert
from .refine import Refinement, refinement_steps
from .result import Result

_LOW_RANK_STEPS = 4
_BASIS_STEPS = 4
_MEAN_STEPS = 8
_COIL_ENERGY = 0.9  # the share of the maps' energy in the virtual coils; more costs time and gains nothing
_SPARE_COILS = 2  # beyond those that unfold what no frame samples


@dataclass(frozen=True)
class Options:
    block_size: int | None
    unit: str
    per_frame: bool
    rank: int | None
    repair: bool
    refine: bool
    max_iter: int | None


@dataclass(frozen=True)
class _Model:
    """The series as basis images (r, *img_shape) times B (r, frames), and its encoding at full resolution."""

    basis: np.ndarray
    B: np.ndarray
    gains: np.ndarray
    encoding: Encoding
    mps: np.ndarray | None

    def series(self) -> np.ndarray:
        return np.tensordot(self.B.T, self.basis, 1)

    def mean(self) -> np.ndarray:
        return np.tensordot(self.B @ self.gains.conj() / len(self.gains), self.basis, 1)


class Pipeline(Alg):
    """An update is one short stage, or one iteration of a long one.

    Attributes:
        stage: the name of the stage that the next update works on.
        result: set by the last update.
    """

    result: Result

    def __init__(self, scan: Scan, options: Options, operators: list[Linop] | None) -> None:
        self._options, self._operators = options, operators
        self._refinement_steps = options.max_iter or refinement_steps(scan)
        super().__init__(3 + _LOW_RANK_STEPS + (self._refinement_steps if options.refine else 0))
        self._seconds: dict[str, float] = {}
        self._history: dict[str, list[float]] = {}
        self._stages = self._run(scan)
        self.stage: str | None = "order"

    def _update(self) -> None:
        stage, start = str(self.stage), time.perf_counter()
        self.stage = next(self._stages, None)
        self._seconds[stage] = self._seconds.get(stage, 0) + time.perf_counter() - start

    def _done(self) -> bool:
        return self.stage is None

    def _run(self, stored: Scan) -> Iterator[str]:
        options = self._options
        if options.repair:
            finding = check(stored, block_size=options.block_size, unit=options.unit, per_frame=options.per_frame)
        else:
            finding = Finding.unchecked(stored, unit=options.unit, per_frame=options.per_frame)
        yield "maps"

        block_size = _movable_block(finding, stored)
        if self._operators is None:
            channels = Channels(without_readout_oversampling(finding.restore(stored)), mix=True)
            model, perm = yield from self._fit_centre(channels.scan, block_size)
        else:
            channels = Channels(finding.restore(stored), mix=False)
            model, perm = yield from self._fit_operators(channels.scan, block_size)
        finding, scan = _updated(finding, perm), _reordered(channels.scan, perm)

        least = round(undersampling(scan.coord, scan.present, scan.img_shape)) + _SPARE_COILS
        encoding, data = model.encoding.compressed(model.encoding.pack(scan.ksp), _COIL_ENERGY, least)
        if options.refine:
            refinement = Refinement(
                encoding,
                data,
                model.series(),
                model.mean(),
                noise=noise_level(scan, model.gains),
                steps=self._refinement_steps,
                patient=options.max_iter is None,
            )
            yield from _iterate(refinement, "refinement")
            series, self._history["refinement"] = refinement.series(), refinement.history
        else:
            data -= encoding.forward(model.series())
            series = replace(model, basis=model.basis + fit_basis(scan, encoding, data, model.B, _BASIS_STEPS)).series()

        mps = channels.restore(series, model.mps)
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
        )

    def _fit_centre(self, scan: Scan, block_size: int) -> Generator[str, None, tuple[_Model, np.ndarray]]:
        """Maps and dynamics come from the centre of k-space. The mean of all frames adds the detail."""
        centre = central_part(scan)
        calibration = Calibration(centre)
        gains = calibration.gains
        encoding = plan_encoding(centre.coord, calibration.mps, centre.present)
        compressed = encoding.compressed(encoding.pack(centre.ksp), _COIL_ENERGY)
        alg = yield from self._fit_low_rank(centre, *compressed, calibration.mean, block_size)
        coarse = _Model(alg.U.T.reshape(-1, *centre.img_shape), alg.B, gains, encoding, calibration.mps)

        mps = scan.mps
        if mps is None:
            moving = encoding.unpack(encoding.forward(coarse.series() - np.multiply.outer(gains, coarse.mean())))
            calibration.remove_motion(moving, invert(alg.perm))
            mps = calibration.maps_for(scan.img_shape)
        mean = combine(mps, Gridding(scan, gains).images(_reordered(scan, alg.perm).ksp))
        detail = mean - resample(resample(mean, centre.img_shape), scan.img_shape)
        basis = resample(coarse.basis, scan.img_shape) + np.multiply.outer(gains @ np.linalg.pinv(alg.B, 1e-4), detail)
        return _Model(basis, alg.B, gains, plan_encoding(scan.coord, mps, scan.present), mps), alg.perm

    def _fit_operators(self, scan: Scan, block_size: int) -> Generator[str, None, tuple[_Model, np.ndarray]]:
        encoding = LinopEncoding(self._operators or [], scan)
        data = encoding.pack(scan.ksp)
        mean = fit_basis(scan, encoding, data, np.ones((1, scan.frames)), _MEAN_STEPS)[0]
        gains = frame_gains(encoding.project(mean.reshape(-1, 1)), data)
        alg = yield from self._fit_low_rank(scan, encoding, data, mean, block_size)
        return _Model(alg.U.T.reshape(-1, *scan.img_shape), alg.B, gains, encoding, None), alg.perm

    def _fit_low_rank(
        self, scan: Scan, encoding: Encoding, data: np.ndarray, mean: np.ndarray, block_size: int
    ) -> Generator[str, None, PermAltGDMin]:
        yield "low rank"
        rank = self._options.rank
        alg = low_rank_alg(scan, encoding, data, mean, rank=rank, block_size=block_size, steps=_LOW_RANK_STEPS)
        yield from _iterate(alg, "low rank")
        self._history["low rank"] = [iteration.residual for iteration in alg.history]
        return alg


def _iterate(alg: Alg, stage: str) -> Iterator[str]:
    while not alg.done():
        yield stage
        alg.update()


def _movable_block(finding: Finding, scan: Scan) -> int:
    """The block size of Perm-AltGDMin's P updates, which move whole readouts, alike in all frames. 1 means none."""
    shared = finding.unit == "readout" and finding.perm.ndim == 1 and scan.present.all()
    return (finding.block_size or 1) if shared and finding.verdict not in ("inconsistent", "not checked") else 1


def _is_identity(perm: np.ndarray) -> bool:
    return np.array_equal(perm, np.arange(len(perm)))


def _reordered(scan: Scan, perm: np.ndarray) -> Scan:
    return scan if _is_identity(perm) else scan.replace(ksp=scan.ksp[:, :, invert(perm)])


def _updated(finding: Finding, perm: np.ndarray) -> Finding:
    """The finding, followed by the moves that Perm-AltGDMin made on the restored scan."""
    if _is_identity(perm):
        return finding
    moved = perm[finding.perm] != finding.perm
    return replace(
        finding,
        perm=perm[finding.perm],
        confidence=np.where(moved, CONFIDENT, finding.confidence),
        undecided=finding.undecided & ~moved,
        verdict="misordered",
        pattern=None,
        reason=f"The low-rank fit placed {moved.sum()} readouts that the first search had not.",
    )
