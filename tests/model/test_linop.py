import numpy as np
import pytest
import sigpy as sp
import sigpy.mri
from direct import dft_matrix, distance, gaussian, trajectory

import mri_permlrcs as pl


@pytest.mark.parametrize("kind", ["lines", "free"])
@pytest.mark.parametrize("shape", [(16, 24), (15, 21)])
@pytest.mark.parametrize("coils", [None, 3])
def test_operators_match_the_direct_dft_and_sigpy(kind, shape, coils):
    rng = np.random.default_rng(0)
    coord, image = trajectory(kind, rng, shape), gaussian(rng, *shape)
    mps = gaussian(rng, coils, *shape) if coils else None
    weights = np.ones((1, *shape), np.complex64) if mps is None else mps
    for points, A in zip(coord, pl.frame_operators(coord, shape, mps), strict=True):
        matrix = (dft_matrix(points, shape) * weights.reshape(len(weights), 1, -1)).reshape(-1, image.size)
        ksp = gaussian(rng, *A.oshape)
        assert distance(A(image).ravel(), matrix @ image.ravel()) < 1e-4
        assert distance(A.H(ksp).ravel(), matrix.conj().T @ ksp.ravel()) < 1e-4
        assert distance(A(image), sp.nufft(weights * image, points, oversamp=2, width=6)) < 1e-4
        assert distance(A(image), sigpy.mri.linop.Sense(weights, coord=points)(image)) < 2e-2
        assert A.H.H is A


def test_operators_compose_with_sigpy():
    rng = np.random.default_rng(1)
    coord = trajectory("free", rng, (8, 9), frames=1, readouts=20)
    image, phase = gaussian(rng, 8, 9), np.exp(1j * rng.random((8, 9))).astype(np.complex64)
    A = 2 * pl.frame_operators(coord, (8, 9), gaussian(rng, 2, 8, 9))[0] * sp.linop.Multiply((8, 9), phase)
    assert distance(sp.app.LinearLeastSquares(A, A(image), max_iter=80, show_pbar=False).run(), image) < 1e-3


def test_bad_arguments_are_named():
    coord = trajectory("free", np.random.default_rng(2), (16, 16))
    with pytest.raises(pl.InputError, match="coord must have shape"):
        pl.frame_operators(coord[0], (16, 16))
    with pytest.raises(pl.InputError, match="mps must have shape"):
        pl.frame_operators(coord, (16, 16), np.ones((2, 16, 15)))
    with pytest.raises(RuntimeError):
        pl.frame_operators(coord, (16, 16))[0](np.ones(16))
