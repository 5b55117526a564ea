"""What each part of the method is worth. `benchmark.py --ablation` runs these.

The paper's two methods cannot estimate coil maps, so they get the maps that we estimate from the clean scan.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import mri_permlrcs as pl
from mri_permlrcs.model.encoding import Encoding, plan_encoding
from mri_permlrcs.model.linear import largest_eigenvalue
from mri_permlrcs.solver.paper import FixedStep
from mri_permlrcs.solver.sensing import Sensing

RANK = 4
ITERATIONS = 50


class BlockSums(Sensing):
    """The collapsed operators: each block's readouts added up. A block size of 1 changes nothing."""

    def __init__(self, encoding: Encoding, block_size: int) -> None:
        self.encoding = encoding
        frames, readouts, coils, samples = encoding.data_shape
        self.block_of = np.arange(readouts) // block_size
        self.sums = np.eye(self.block_of[-1] + 1, dtype=np.complex64)[:, self.block_of]
        self.shape = (frames, len(self.sums) * coils * samples, encoding.shape[2])

        def normal(image: np.ndarray) -> np.ndarray:
            return encoding.adjoint_frame(0, np.tensordot(self.sums.T @ self.sums, encoding.forward_frame(0, image), 1))

        # The paper's step divides by m, the size of a Gaussian A_k^H A_k. Here that size has to be measured.
        self.summed_rows = largest_eigenvalue(normal, encoding.frame_shape, steps=10)

    def collapse(self, data: np.ndarray) -> np.ndarray:
        return (self.sums @ data.reshape(len(data), len(self.block_of), -1)).reshape(len(data), -1)

    def spread(self, sums: np.ndarray) -> np.ndarray:
        return sums.reshape(len(sums), -1, *self.encoding.data_shape[2:])[:, self.block_of]

    def project(self, U: np.ndarray) -> np.ndarray:
        return np.stack([self.collapse(column) for column in np.moveaxis(self.encoding.project(U), -1, 0)], -1)

    def backproject(self, residual: np.ndarray, B: np.ndarray) -> np.ndarray:
        return self.encoding.backproject(self.spread(residual), B)


def algorithm_1(scrambled: pl.Scan, clean: pl.Scan, block_size: int, *, collapsed_only: bool = False) -> np.ndarray:
    mps = pl.reconstruct(clean, repair=False, refine=False, show_pbar=False).mps
    assert mps is not None
    encoding = plan_encoding(scrambled.coord, mps[None], scrambled.present)
    data = encoding.pack(scrambled.ksp)
    collapsed: Any = BlockSums(encoding, block_size)
    sums = collapsed.collapse(data)
    spectral = encoding.adjoint(collapsed.spread(sums)).reshape(len(data), -1).T
    U = np.linalg.svd(spectral, full_matrices=False)[0][:, :RANK]
    alg = FixedStep(collapsed, sums, U, block_size=1, max_iter=ITERATIONS)
    if not collapsed_only:
        whole: Any = BlockSums(encoding, 1)
        y, width = whole.collapse(data), data[0, 0].size
        alg = FixedStep(whole, y, alg.U, B=alg.B, block_size=block_size, width=width, max_iter=ITERATIONS)
    while not alg.done():
        alg.update()
    return (alg.U @ alg.B).T.reshape(-1, *scrambled.img_shape)


def ours(scan: pl.Scan, **options: Any) -> np.ndarray:
    return pl.reconstruct(scan, show_pbar=False, **options).img


VARIANTS: dict[str, Callable[[pl.Scan, pl.Scan, int], np.ndarray]] = {
    "no repair": lambda scrambled, clean, block_size: ours(scrambled, repair=False),
    "collapsed only": lambda *case: algorithm_1(*case, collapsed_only=True),
    "Algorithm 1": algorithm_1,
    "order and mean": lambda scrambled, clean, block_size: ours(scrambled, rank=1, refine=False),
    "low-rank stage": lambda scrambled, clean, block_size: ours(scrambled, refine=False),
    "true order": lambda scrambled, clean, block_size: ours(clean, repair=False),
}
