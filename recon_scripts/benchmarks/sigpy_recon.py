"""SENSE with a sparse temporal spectrum (k-t SPARSE-SENSE), from SigPy's own operators and solver.

python sigpy_recon.py CLEAN.npz MAPS.npy WEIGHT RESULT.npz
"""

import sys

import numpy as np
import sigpy as sp
import sigpy.mri as mr

ITERATIONS = 100


def reconstruct(ksp: np.ndarray, coord: np.ndarray, mps: np.ndarray, weight: float) -> np.ndarray:
    """`weight` is a share of the largest temporal Fourier coefficient of the adjoint reconstruction."""
    shape = mps.shape[1:]
    operators, data = [], []
    for samples, points in zip(ksp, coord, strict=True):
        if (points == points.round()).all():
            index = tuple(np.moveaxis(points.astype(int) + np.array(shape) // 2, -1, 0))
            mask, grid = np.zeros(shape, np.float32), np.zeros(mps.shape, np.complex64)
            mask[index], grid[:, *index] = 1, samples
            sense, measured = mr.linop.Sense(mps, weights=mask), grid
        else:
            density = mr.pipe_menon_dcf(points, img_shape=shape, show_pbar=False)
            sense, measured = mr.linop.Sense(mps, coord=points, weights=density), samples * density**0.5
        operators.append(
            sp.linop.Reshape((1, *sense.oshape), sense.oshape) * sense * sp.linop.Reshape(shape, (1, *shape))
        )
        data.append(measured)
    encoding, y = sp.linop.Diag(operators, oaxis=0, iaxis=0), np.array(data, np.complex64)
    spectrum = sp.linop.FFT(encoding.ishape, axes=(0,))
    sparsity = sp.prox.L1Reg(encoding.ishape, weight * np.abs(spectrum(encoding.H(y))).max())
    proxg = sp.prox.UnitaryTransform(sparsity, spectrum)
    return sp.app.LinearLeastSquares(encoding, y, proxg=proxg, max_iter=ITERATIONS, show_pbar=False).run()


if __name__ == "__main__":
    scan_path, maps_path, weight_text, result_path = sys.argv[1:]
    with np.load(scan_path) as scan:
        np.savez(result_path, img=reconstruct(scan["ksp"], scan["coord"], np.load(maps_path), float(weight_text)))
