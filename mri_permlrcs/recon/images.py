"""From a scan that is in order to its images: whole, or in parts that can run side by side.

Each generator yields the name of the stage that its next piece of work belongs to.
"""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from sigpy.linop import Linop

from ..errors import InputError
from ..executors import INLINE, completed
from ..model.centre import without_readout_oversampling
from ..model.channels import Channels
from ..model.encoding import LineEncoding
from ..model.fit import Model, fit_model, fit_operators, in_fewer_coils, roughened
from ..model.fourier import crop
from ..model.lowrank import fit_basis
from ..model.margin import with_margin, without_margin
from ..model.noise import noise_level
from ..model.unfolding import why_folded, why_unfit
from ..scan import Scan
from ..threads import serial_blas
from .refine import LeastSquares, Refinement, refinement_steps
from .stack import Stack, find_stack

Value = TypeVar("Value")
Stages = Generator[str, None, Value]

_BASIS_STEPS = 4
# The share of the maps' energy that the virtual coils may drop under the full prior. Off a grid each coil costs more.
_COIL_LOSS_ON_LINES, _COIL_LOSS = 0.01, 0.1
_SLAB, _OVERLAP = 32, 2  # pixels along the readout; the overlap keeps patches whole at the seams


@dataclass(frozen=True)
class Method:
    rank: int | None
    refine: bool
    max_iter: int | None
    lamda: float


class Images(NamedTuple):
    """The fields of a `Result` that come from the samples in order."""

    img: np.ndarray
    mps: np.ndarray | None
    rank: int
    history: dict[str, list[float]]
    map_sets: int
    cautions: tuple[str, ...]


def _is_volume_of_lines(scan: Scan) -> bool:
    return len(scan.img_shape) == 3 and LineEncoding.fits(scan.coord, scan.img_shape, scan.present)


def sliced_stack(scan: Scan) -> Stack | None:
    """The stack of a scan that goes slice by slice. Lines go in slabs, which keep their 3D maps and patches."""
    return None if _is_volume_of_lines(scan) else find_stack(scan)


def has_parts(scan: Scan) -> bool:
    """Whether `images_of` would have work for an executor."""
    return _is_volume_of_lines(scan) or find_stack(scan) is not None


def images_of(
    scan: Scan, method: Method, operators: list[Linop] | None = None, executor: Executor = INLINE
) -> Stages[Images]:
    shape = scan.geometry.matrix or scan.img_shape
    if operators is not None:
        channels = Channels(scan, mix=False)
        scan = channels.scan
        model = yield from fit_operators(scan, operators, rank=method.rank)
    elif (stack := sliced_stack(scan)) is not None:
        return (yield from _slice_by_slice(stack, method, executor))
    else:
        channels = Channels(without_readout_oversampling(scan), mix=True)
        scan = with_margin(channels.scan) if method.lamda else channels.scan
        model = yield from fit_model(scan, rank=method.rank)
    history = {"low rank": model.history}

    on_lines = isinstance(model.encoding, LineEncoding)
    loss = (_COIL_LOSS_ON_LINES if on_lines else _COIL_LOSS) * min(method.lamda, 1)
    encoding, data = in_fewer_coils(scan, model.encoding, 1 - loss)
    model = replace(model, encoding=encoding)
    if method.refine:
        refine = partial(_refined, method, noise_level(scan, model.gains), refinement_steps(scan))
        in_slabs = on_lines and len(shape) == 3
        stages = _slab_by_slab(refine, model, data, executor) if in_slabs else refine(model, data)
        series, history["refinement"] = yield from stages
    else:
        data -= encoding.forward(model.series())
        series = replace(model, basis=model.basis + fit_basis(scan, encoding, data, model.B, _BASIS_STEPS)).series()

    mps = model.mps
    if mps is not None:
        series, mps = without_margin(series, mps, channels.scan.img_shape)
    series, mps = channels.restore(series, mps)
    return Images(
        img=np.ascontiguousarray(crop(series, shape)),
        mps=None if mps is None else crop(mps, shape),
        rank=len(model.B),
        history=history,
        map_sets=encoding.frame_shape[0],
        cautions=() if operators else tuple(filter(None, (why_folded(scan), why_unfit(model.maps_misfit)))),
    )


_Refined = tuple[np.ndarray, list[float]]  # the series, and the residual at each iteration


def _refined(method: Method, noise: float, steps: int, model: Model, data: np.ndarray) -> Stages[_Refined]:
    alg: Refinement | LeastSquares
    if method.lamda:
        problem = (roughened(model, data), data, model.series(), model.mean())
        alg = Refinement(*problem, noise=noise, lamda=method.lamda, steps=steps, max_iter=method.max_iter)
    else:
        alg = LeastSquares(model.encoding, data, model.series(), method.max_iter)
    while not alg.done():
        yield "refinement"
        alg.update()
    return alg.series(), alg.history


def _slab_by_slab(
    refine: Callable[[Model, np.ndarray], Stages[_Refined]], model: Model, data: np.ndarray, executor: Executor
) -> Stages[_Refined]:
    """The data of each position along the readout are a problem of their own. The history is the strongest slab's."""
    encoding, width = model.encoding, data.shape[-1]
    assert isinstance(encoding, LineEncoding)
    edges = np.linspace(0, width, -(-width // _SLAB) + 1).astype(int)
    wide = [slice(max(start - _OVERLAP, 0), stop + _OVERLAP) for start, stop in pairwise(edges)]
    energies = [float(np.linalg.norm(data[..., columns])) for columns in wide]
    tasks = (
        (number, replace(model, basis=model.basis[..., x], encoding=encoding.columns(x), mps=None), data[..., x].copy())
        for number, x in enumerate(wide)
        if energies[number] > 0
    )
    series, histories = np.zeros((len(data), *encoding.frame_shape), np.complex64), {}
    for number, (slab, history) in (yield from _side_by_side(refine, tasks, executor, "refinement")).items():
        start, stop = edges[number : number + 2]
        series[..., start:stop], histories[number] = (
            slab[..., start - wide[number].start :][..., : stop - start],
            history,
        )
    return series, histories[int(np.argmax(energies))]


def _slice_by_slice(stack: Stack, method: Method, executor: Executor) -> Stages[Images]:
    """The brightest slice stands for the volume in the history and the cautions, since others may hold only noise."""
    done = yield from _side_by_side(partial(images_of, method=method), stack.slices(), executor, "slices")
    if not done:
        raise InputError("the coil maps are zero wherever the scan has signal")
    brightest = max(sorted(done), key=lambda z: np.abs(done[z].img).sum(dtype=float))
    img, mps = stack.joined({z: (one.img, np.asarray(one.mps)) for z, one in done.items()}, brightest)
    rank, map_sets = (max(getattr(one, name) for one in done.values()) for name in ("rank", "map_sets"))
    return done[brightest]._replace(img=img, mps=mps, rank=rank, map_sets=map_sets)


def _side_by_side(
    work: Callable[..., Stages[Value]], tasks: Iterable[tuple], executor: Executor, stage: str
) -> Stages[dict[int, Value]]:
    """Each task is its number, and then the arguments of `work`."""
    done = {}
    yield stage
    for task, future in completed(executor, partial(_to_the_end, work), tasks):
        done[task[0]] = future.result()
        yield stage
    return done


def _to_the_end(work: Callable[..., Stages[Value]], task: tuple) -> Value:
    stages = work(*task[1:])
    with serial_blas():
        while True:
            try:
                next(stages)
            except StopIteration as end:
                return end.value
