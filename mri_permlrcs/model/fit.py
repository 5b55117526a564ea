"""The model of a scan that is in order: y_k = A_k U b_k, with the coil maps inside A_k."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np
from sigpy.linop import Linop

from ..scan import Scan
from ..solver.altgdmin import PermAltGDMin
from ..threads import thread_map
from .calibration import Calibration, frame_gains
from .centre import central_lines, central_part, resolved_shape
from .coils import combine, expand
from .density import undersampling
from .encoding import Encoding, plan_encoding
from .fourier import resample
from .gridding import Gridding
from .linop import LinopEncoding
from .lowrank import fit_basis, low_rank_alg, spectral_start

LOW_RANK_STEPS = 4
_MEAN_STEPS = 8
_COIL_ENERGY = 0.9  # the share of the maps' energy in the virtual coils
_SPARE_COILS = 2  # beyond those that unfold what no frame samples
_NOISE_BLUR = 0.04  # of the field of view: it removes noise, and keeps what maps are made of
_MOST_ROUNDS = 4
_SETTLED = 0.01  # the change in the maps at which the rounds stop


@dataclass(frozen=True, eq=False)
class Model:
    """The series as basis images (r, sets, *img_shape) times B (r, frames), and its encoding at full resolution.

    Attributes:
        gains: (frames,), each frame's brightness and phase.
        mps: (sets, coils, *img_shape), or None with a user's operators.
        history: the relative residual after each iteration of AltGDMin.
        maps_misfit: the share of the mean coil images' energy that maps from elsewhere leave.
    """

    basis: np.ndarray
    B: np.ndarray
    gains: np.ndarray
    encoding: Encoding
    mps: np.ndarray | None
    history: list[float]
    maps_misfit: float = 0.0

    def series(self) -> np.ndarray:
        return np.tensordot(self.B.T, self.basis, 1)

    def mean(self) -> np.ndarray:
        return np.tensordot(self.B @ self.gains.conj() / len(self.gains), self.basis, 1)


Stages = Generator[str, None, Model]  # yields the name of the stage that each piece of work belongs to


def fit_model(scan: Scan, *, rank: int | None) -> Stages:
    """Maps and dynamics come, by turns, from the centre of k-space. The mean of all frames adds the detail."""
    centre = central_lines(central_part(scan))
    calibration = Calibration(scan, centre)
    gains, history, U = calibration.gains, [], None
    aliases = round(undersampling(centre.coord, centre.present, centre.img_shape))
    for _ in range(_MOST_ROUNDS):
        yield "low rank"
        maps = calibration.mps
        encoding = plan_encoding(centre.coord, maps, centre.present)
        compressed, data = in_fewer_coils(centre, encoding, _COIL_ENERGY)
        compressed = compressed.roughened()
        start = spectral_start(compressed, data, calibration.mean, rank) if U is None else U
        alg = low_rank_alg(centre, compressed, data, start, steps=LOW_RANK_STEPS)
        history += yield from _iterate(alg)
        basis = alg.U.T.reshape(-1, *encoding.frame_shape)
        if not calibration.adapts or len(basis) == 1:
            break
        yield "maps"
        residual = centre.ksp - encoding.unpack(encoding.forward(np.tensordot(alg.B.T, basis, 1)))
        change = calibration.follow_series(basis, alg.B, residual)
        basis = np.stack([combine(calibration.mps, expand(maps, image)) for image in basis])
        U = basis.reshape(len(basis), -1).T if len(maps) == len(calibration.mps) else None
        if change * aliases**2 < _SETTLED:  # unfolding amplifies an error in the maps
            break

    mps, B = calibration.maps_for(scan), alg.B
    misfit = 0.0 if calibration.adapts or scan.coils == 1 else calibration.misfit(_NOISE_BLUR)
    del calibration, alg, encoding, compressed, data  # gridding at full resolution needs the memory
    mean = combine(mps, Gridding(scan, gains).images(scan.ksp))
    resolved = resolved_shape(centre, scan)
    detail = mean - resample(resample(mean, resolved), scan.img_shape)
    basis = resample(resample(basis, resolved), scan.img_shape)
    basis = basis + np.multiply.outer(gains @ np.linalg.pinv(B, 1e-4), detail)
    return Model(basis, B, gains, plan_encoding(scan.coord, mps, scan.present), mps, history, misfit)


def fit_operators(scan: Scan, operators: list[Linop], *, rank: int | None) -> Stages:
    """The same with a user's A_k, which cannot be cut to the centre."""
    encoding = LinopEncoding(operators, scan)
    data = encoding.pack(scan.ksp)
    mean = fit_basis(scan, encoding, data, np.ones((1, scan.frames)), _MEAN_STEPS)[0]
    gains = frame_gains(encoding.project(mean.reshape(-1, 1)), data)
    yield "low rank"
    start = spectral_start(encoding, data, mean, rank)
    alg = low_rank_alg(scan, encoding, data, start, steps=LOW_RANK_STEPS)
    history = yield from _iterate(alg)
    return Model(alg.U.T.reshape(-1, *encoding.frame_shape), alg.B, gains, encoding, None, history)


def in_fewer_coils(scan: Scan, encoding: Encoding, keep: float) -> tuple[Encoding, np.ndarray]:
    """The encoding and data of `scan` in virtual coils that hold the share `keep` of the maps' energy."""
    aliases = round(undersampling(scan.coord, scan.present, scan.img_shape)) * encoding.frame_shape[0]
    return encoding.compressed(encoding.pack(scan.ksp), keep, aliases + _SPARE_COILS)


def roughened(model: Model, data: np.ndarray) -> Encoding:
    """The model's encoding in a faster form, if it has one. Its error on the mean goes into `data`, and cancels."""
    encoding, mean = model.encoding, model.mean()
    rough = encoding.roughened()
    if rough is not encoding:
        exact = encoding.project(mean.reshape(-1, 1)).reshape(data.shape)

        def add_error(frame: int) -> None:
            data[frame] += model.gains[frame] * (rough.forward_frame(frame, mean) - exact[frame])

        thread_map(add_error, range(len(data)))
    return rough


def _iterate(alg: PermAltGDMin) -> Generator[str, None, list[float]]:
    while not alg.done():
        yield "low rank"
        alg.update()
    return [iteration.residual for iteration in alg.history]
